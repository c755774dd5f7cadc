//! The libraries of functions.

use std::sync::Arc;

use hawker_commands::{CommandError, CommandResult};
use hawker_script::{Library, Script};

use super::cache::lower_case;
use crate::base::key::Map;
use crate::protocol::query::{Conflicts, LibraryChange};

#[derive(Default)]
pub(crate) struct Libraries {
    by_name: Map<Box<[u8]>, Arc<Library>>,
    /// By their names in lower case.
    functions: Map<Box<[u8]>, Arc<Script>>,
}

impl Libraries {
    pub fn iter(&self) -> impl ExactSizeIterator<Item = &Arc<Library>> {
        self.by_name.values()
    }

    pub fn function_count(&self) -> usize {
        self.functions.len()
    }

    pub fn function(&self, name: &[u8]) -> Option<&Arc<Script>> {
        self.functions.get(&lower_case(name)[..])
    }

    pub(crate) fn apply(&mut self, change: &LibraryChange) -> CommandResult {
        let mut by_name = self.by_name.clone();
        match change {
            LibraryChange::Delete(name) => drop(by_name.shift_remove(name).ok_or(CommandError::NoSuchLibrary)?),
            LibraryChange::Add(libraries, conflicts) => {
                if *conflicts == Conflicts::FlushFirst {
                    by_name.clear();
                }
                for library in libraries {
                    let earlier = by_name.insert(library.name.as_bytes().into(), library.clone());
                    if earlier.is_some() && *conflicts != Conflicts::Replace {
                        return Err(CommandError::LibraryExists(library.name.as_str().into()));
                    }
                }
            }
        }
        let mut functions = Map::default();
        for function in by_name.values().flat_map(|library| &library.functions) {
            if functions.insert(lower_case(function.name.as_bytes())[..].into(), function.clone()).is_some() {
                return Err(CommandError::FunctionExists(function.name.as_str().into()));
            }
        }
        *self = Libraries { by_name, functions };
        Ok(())
    }
}
