//! Libraries of functions, and their first line.

use std::sync::Arc;

use hawker_commands::{CommandError, CommandResult, CommandTable, is};

use crate::proof::Form;
use crate::registration::{BAD_NAME, valid_name};
use crate::script::{Chunk, Script, error, error_about, shebang};
use crate::server::Clock;
use crate::session::Registration;
use crate::vm::Vm;

#[derive(Debug)]
pub struct Library {
    pub name: String,
    /// There is at least one.
    pub functions: Vec<Arc<Script>>,
}

impl Library {
    /// Compiles a library, and runs its top level in `vm` to learn its functions.
    pub fn compile(source: &[u8], table: &CommandTable, vm: &mut Vm, clock: Clock) -> CommandResult<Library> {
        let (name, start) = name_of(source)?;
        let chunk = Chunk::compile(source, start, Form::Library, table)
            .map_err(|message| error(format!("Error compiling function: {message}")))?;
        let chunk = Arc::new(chunk);
        let function = |Registration { name, description, flags }| {
            Arc::new(Script { name, flags: Some(flags), description, form: Form::Library, chunk: chunk.clone() })
        };
        let functions: Vec<_> = vm.load_library(&chunk, clock)?.into_iter().map(function).collect();
        if functions.is_empty() {
            return Err(error("No functions registered"));
        }
        Ok(Library { name, functions })
    }

    pub fn source(&self) -> &Arc<[u8]> {
        self.functions[0].source()
    }
}

/// The library's name, and where its code starts.
fn name_of(source: &[u8]) -> CommandResult<(String, usize)> {
    if !source.starts_with(b"#!") {
        return Err(error("Missing library metadata"));
    }
    let Some((Some(words), start)) = shebang(source) else { return Err(error("Invalid library metadata")) };
    let (words, mut name) = (words.args(), None);
    for word in words.slice(1..) {
        let Some((_, value)) = word.split_at_checked(5).filter(|(key, _)| key.eq_ignore_ascii_case(b"name=")) else {
            return Err(error_about("Invalid metadata value given: ", word));
        };
        if name.replace(value).is_some() {
            return Err(error("Invalid metadata value, name argument was given multiple times"));
        }
    }
    let name = valid_name(name.ok_or_else(|| error("Library name was not given"))?).ok_or_else(|| error(BAD_NAME))?;
    let engine = &words.at(0)[2..];
    if !is(engine, "lua") {
        return Err(error(format!("Engine '{}' not found", CommandError::excerpt(engine))));
    }
    Ok((name, start))
}
