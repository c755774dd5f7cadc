//! The libraries of functions.

use std::sync::Arc;

use hawker_commands::{CommandError, CommandResult};
use hawker_keyspace::{DbIndex, Destinations, Effects, Stamp};
use hawker_resp::OwnedArgs;
use hawker_script::{Library, Script};

use super::lower_case;
use crate::key::Map;
use crate::site::Site;

/// Every core applies these in the same order, so all refuse the same ones.
#[derive(Debug)]
pub(crate) enum LibraryChange {
    /// Adds all or none. Adding none with [`Conflicts::FlushFirst`] is a flush.
    Add(Vec<Arc<Library>>, Conflicts),
    Delete(Box<[u8]>),
}

impl LibraryChange {
    /// Logs a change that was made by a letter of this round.
    pub fn log(&self, number: u64, destinations: Destinations, effects: &mut Effects) {
        // A shard chooses afresh before its next step.
        effects.wanted = destinations;
        effects.stamp = Stamp { number, place: 0, order: 0 };
        let mut log = |words: &[&[u8]]| {
            effects.log_verbatim(DbIndex(0), [&b"FUNCTION"[..]].iter().chain(words).collect::<OwnedArgs>().args())
        };
        match self {
            LibraryChange::Delete(name) => log(&[b"DELETE", name]),
            LibraryChange::Add(libraries, conflicts) => {
                if *conflicts == Conflicts::FlushFirst {
                    log(&[b"FLUSH"]);
                }
                libraries.iter().for_each(|library| log(&[b"LOAD", b"REPLACE", library.source()]));
            }
        }
    }
}

/// What becomes of a library whose name is taken.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Conflicts {
    Refuse,
    Replace,
    FlushFirst,
}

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

    pub(super) fn apply(&mut self, change: &LibraryChange) -> CommandResult {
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

impl Site {
    /// Checks a library's source and learns its functions. It is not yet added. The store has tried one that
    /// `is_replayed`, so no limit on time or memory refuses that.
    pub fn compile_library(&mut self, source: &[u8], is_replayed: bool) -> CommandResult<Arc<Library>> {
        let mut vm = self.take_vm(true);
        if is_replayed {
            vm.limit_memory(usize::MAX);
        }
        let clock = || if is_replayed { 0 } else { self.host.stopwatch_ns() };
        let library = Library::compile(source, self.table, &mut vm, &clock);
        self.put_vm_back(true, vm);
        let library = library?;
        tracing::debug!("Library {} is loaded: {}", library.name, library.functions[0].proof());
        Ok(Arc::new(library))
    }
}
