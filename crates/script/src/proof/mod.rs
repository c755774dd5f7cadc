//! The proof that a script touches only its `KEYS`.
//!
//! It follows values through the script's bytecode, so it cannot read the source differently than Lua does. It holds if
//!
//! - `redis`, `redis.call` and `KEYS` never get to where they cannot be followed: into a table, an argument, a result or
//!   a variable that may also hold something else. The globals are read-only, so no other value can be one of them;
//! - the script names none of the globals that could fetch them another way;
//! - every call names its command by a constant, and has an element of `KEYS` wherever that command takes a key.
//!
//! A library must also keep no state between calls, since every core has its own copy.

mod bytecode;
mod calls;
mod flow;
mod value;

pub use flow::Form;
use hawker_commands::{CommandTable, ReportParts};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Proof {
    OnlyKeys { may_publish: bool },
    Unproven,
}

impl Proof {
    pub fn may_publish(self) -> bool {
        self != Proof::OnlyKeys { may_publish: false }
    }
}

impl std::fmt::Display for Proof {
    fn fmt(&self, f: &mut std::fmt::Formatter) -> std::fmt::Result {
        f.write_str(if *self == Proof::Unproven { "it may touch any key" } else { "it touches only its declared keys" })
    }
}

/// What Lua's compiler made, and so is safe to load.
#[derive(Debug)]
pub struct Bytecode(Box<[u8]>);

impl Bytecode {
    pub fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// Tries the proof. If it holds, the calls whose results are unused are marked in their line numbers, which are all that
/// a native function can see of its call.
pub fn examine(mut dump: Vec<u8>, form: Form, table: &CommandTable) -> (Bytecode, Proof) {
    let Some(findings) = flow::follow(&bytecode::read(&dump), form, table) else {
        return (Bytecode(dump.into()), Proof::Unproven);
    };
    for offset in findings.unused_results {
        let line = dump[offset..].first_chunk_mut().expect("every instruction has a line");
        *line = (!i32::from_ne_bytes(*line)).to_ne_bytes();
    }
    (Bytecode(dump.into()), Proof::OnlyKeys { may_publish: findings.may_publish })
}

/// The figures that the code might ask the server for, by the strings in it.
pub fn reports_named(code: &Bytecode) -> ReportParts {
    fn of(function: &bytecode::Function) -> ReportParts {
        let own = ReportParts::named_by(function.constants.iter().flatten().copied());
        function.children.iter().map(of).fold(own, ReportParts::union)
    }
    of(&bytecode::read(code.as_bytes()))
}

/// Lines start at 1, and -1 is Lua's own "no line".
pub fn is_result_unused(line: i32) -> bool {
    line < -1
}

pub fn true_line(line: i32) -> i32 {
    if is_result_unused(line) { !line } else { line }
}
