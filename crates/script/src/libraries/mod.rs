//! The libraries that Redis adds to Lua's own.

mod bit;
mod json;
mod json_decode;
mod json_encode;
mod msgpack;
mod random;
mod structs;

pub use json::JsonSettings;
pub use random::Random;

use crate::lua::{Kind, Native, Outcome, Raise, Return, Stack};
use crate::sandbox::add_functions;

/// No setting lets values nest deeper than this, which bounds the native stack.
pub const DEPTH_MAX: usize = 2000;
pub const NO_MEMORY: &str = "not enough memory";

pub fn open(stack: &Stack, globals: i32) {
    let libraries: [(&str, &[(&str, Native)]); 4] = [
        ("bit", bit::FUNCTIONS),
        ("cmsgpack", msgpack::FUNCTIONS),
        ("struct", structs::FUNCTIONS),
        ("os", &[("clock", clock)]),
    ];
    for (name, functions) in libraries {
        add_functions(stack, stack.push_table(0), functions);
        stack.set_field(globals, name);
    }
    json::push(stack);
    stack.set_field(globals, "cjson");
    stack.get_field(globals, "math");
    add_functions(stack, stack.top(), random::FUNCTIONS);
    stack.pop(1);
}

fn clock(stack: &mut Stack) -> Outcome {
    let now_ns = stack.with_session(|_, session| session.purpose.server().clock_ns());
    number(stack, now_ns as f64 / 1e9)
}

fn number(stack: &Stack, value: impl Into<f64>) -> Outcome {
    stack.push_number(value.into());
    Ok(Return::Values(1))
}

/// Returns the string that `write` builds.
fn build_string(
    stack: &mut Stack,
    write: impl FnOnce(&mut Stack, &mut Vec<u8>, &JsonSettings) -> Result<(), Raise>,
) -> Outcome {
    stack.with_session(|stack, session| {
        let out = &mut session.scratch.bytes;
        out.clear();
        write(stack, out, &session.json)?;
        check_memory(stack, out.len())?;
        stack.push_bytes(out);
        Ok(Return::Values(1))
    })
}

/// Allocation is not refused while native code runs, so what can grow without bound asks here.
#[inline]
fn check_memory(stack: &Stack, wanted_bytes: usize) -> Result<(), Raise> {
    if wanted_bytes < stack.spare_bytes() { Ok(()) } else { Err(NO_MEMORY.into()) }
}

/// A table's number of keys, and the highest of them if all are positive integers.
fn survey_keys(stack: &mut Stack, table: i32) -> (usize, Option<usize>) {
    let (mut count, mut highest) = (0, Some(0));
    let Ok(()) = stack.for_each_pair::<std::convert::Infallible>(table, |stack| {
        count += 1;
        highest = highest.and_then(|highest: usize| {
            let key = (stack.kind(-2) == Kind::Number).then(|| stack.number(-2))??;
            (key >= 1.0 && key as usize as f64 == key).then_some(highest.max(key as usize))
        });
        Ok(())
    });
    (count, highest)
}
