//! What the libraries share.

use crate::limits::NO_MEMORY;
use crate::lua::{Kind, Outcome, Raise, Return, Stack};
use crate::session::JsonSettings;

/// The field of a metatable that makes `cjson` encode its table as an array.
pub const ARRAY_MARK: &str = "__is_cjson_array";

pub fn number(stack: &Stack, value: impl Into<f64>) -> Outcome {
    stack.push_number(value.into());
    Ok(Return::Values(1))
}

/// Returns the string that `write` builds.
pub fn build_string(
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
pub fn check_memory(stack: &Stack, wanted_bytes: usize) -> Result<(), Raise> {
    if wanted_bytes < stack.spare_bytes() { Ok(()) } else { Err(NO_MEMORY.into()) }
}

/// A table's number of keys, and the highest of them if all are positive integers.
pub fn survey_keys(stack: &mut Stack, table: i32) -> (usize, Option<usize>) {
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
