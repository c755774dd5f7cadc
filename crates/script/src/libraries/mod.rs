//! The libraries that Redis adds to Lua's own.

mod bit;
mod json;
mod json_decode;
mod json_encode;
mod msgpack;
mod random;
mod structs;
mod support;

use support::number;

use crate::lua::{Native, Outcome, Stack};

pub fn open(stack: &Stack, globals: i32) {
    let libraries: [(&str, &[(&str, Native)]); 4] = [
        ("bit", bit::FUNCTIONS),
        ("cmsgpack", msgpack::FUNCTIONS),
        ("struct", structs::FUNCTIONS),
        ("os", &[("clock", clock)]),
    ];
    for (name, functions) in libraries {
        stack.add_functions(stack.push_table(0), functions);
        stack.set_field(globals, name);
    }
    json::push(stack);
    stack.set_field(globals, "cjson");
    stack.get_field(globals, "math");
    stack.add_functions(stack.top(), random::FUNCTIONS);
    stack.pop(1);
}

fn clock(stack: &mut Stack) -> Outcome {
    let now_ns = stack.with_session(|_, session| session.purpose.server().clock_ns());
    number(stack, now_ns as f64 / 1e9)
}
