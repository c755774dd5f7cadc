//! The scripts and libraries that a core knows, and its interpreters.
//!
//! Every core has its own registry, and numbered letters keep them alike. A request takes its [`Script`] along from the
//! coordinator, so routing and execution cannot disagree about it.

mod cache;
mod invocation;
mod libraries;
mod slow;

use std::sync::Arc;

pub(crate) use cache::Retention;
use cache::ScriptCache;
use hawker_commands::{CommandError, CommandResult, Flags, Row};
use hawker_resp::Args;
use hawker_script::{Script, ScriptFlags, Vm};
pub(crate) use invocation::{Reach, Source, refuse, split_arguments};
pub(crate) use libraries::{Conflicts, Libraries, LibraryChange};
pub use slow::SlowScripts;
pub(crate) use slow::{Busy, SlowScript};
use smallvec::SmallVec;

use crate::message::Letter;
use crate::site::Site;

#[derive(Default)]
pub(crate) struct Scripts {
    pub cache: ScriptCache,
    pub libraries: Libraries,
    /// Scripts and functions have an interpreter each, made when it is first needed, which a flush drops.
    script_vm: Option<Vm>,
    function_vm: Option<Vm>,
}

/// The memory of one core's interpreters.
#[derive(Clone, Copy, Default)]
pub(crate) struct VmSizes {
    pub script_bytes: usize,
    pub function_bytes: usize,
}

impl Scripts {
    /// What a request of EVAL, FCALL or one of their kin would run.
    pub fn find(&self, row: &Row, args: Args) -> Option<&Arc<Script>> {
        split_arguments(row, args).ok()?;
        match Source::of(row) {
            Source::Text => self.cache.by_source(args.at(1)),
            Source::Sha => self.cache.by_sha(args.at(1)),
            Source::Function => self.libraries.function(args.at(1)),
        }
    }

    pub fn flush(&mut self) {
        (self.cache, self.script_vm) = Default::default();
    }

    pub fn change_libraries(&mut self, change: &LibraryChange) -> CommandResult {
        self.libraries.apply(change)?;
        if self.libraries.iter().len() == 0 {
            self.function_vm = None;
        }
        Ok(())
    }

    pub fn vm_sizes(&self) -> VmSizes {
        let bytes = |vm: &Option<Vm>| vm.as_ref().map_or(0, Vm::used_bytes);
        VmSizes { script_bytes: bytes(&self.script_vm), function_bytes: bytes(&self.function_vm) }
    }

    fn vm(&mut self, for_functions: bool) -> &mut Option<Vm> {
        if for_functions { &mut self.function_vm } else { &mut self.script_vm }
    }
}

impl Site {
    /// Compiles a script that is new. The other cores hear of it in this round, and so before any client does.
    pub fn load_script(&mut self, source: &[u8], retention: Retention) -> CommandResult<Arc<Script>> {
        let cache = &mut self.scripts.cache;
        let script = match cache.by_source(source) {
            Some(script) if retention == Retention::Evictable || cache.is_pinned(source) => return Ok(script.clone()),
            _ if retention == Retention::Pinned && !cache.may_pin_more() => return Err(CommandError::ScriptCacheFull),
            Some(script) => script.clone(),
            None => Arc::new(Script::compile(source, self.table)?),
        };
        tracing::debug!("Script {} is loaded: {}", script.name, script.proof());
        cache.add(script.clone(), retention);
        // This core gets the letter too, or a flush that is on its way would leave it alone without the script.
        self.round.post_to_all(&Letter::Script(script.clone(), retention));
        Ok(script)
    }

    /// A request's flags. Those of a script that declares its own follow from them.
    pub fn flags_of(&mut self, row: &Row, args: Args) -> Flags {
        self.meet_script(row, args);
        let script = row.runs_script().then(|| self.scripts.find(row, args)).flatten();
        let Some(script) = script else { return row.flags };
        let flags = if script.has_flag(ScriptFlags::ALLOW_STALE) { row.flags } else { row.flags - Flags::STALE };
        match script.flags {
            None => flags,
            Some(declared) if declared.contains(ScriptFlags::NO_WRITES) => flags - Flags::MAY_REPLICATE,
            Some(declared) if declared.contains(ScriptFlags::ALLOW_OOM) => flags | Flags::WRITE,
            Some(_) => flags | Flags::WRITE | Flags::DENYOOM,
        }
    }

    /// Loads the script of an EVAL, which must be done before it is routed. One that does not compile stays unknown.
    #[inline]
    pub fn meet_script(&mut self, row: &Row, args: Args) {
        if row.runs_script() && Source::of(row) == Source::Text && split_arguments(row, args).is_ok() {
            _ = self.load_script(args.at(1), Retention::Evictable);
        }
    }

    /// The script that a request has to take along.
    #[inline]
    pub fn script_of(&self, row: &Row, args: Args) -> Option<Arc<Script>> {
        if row.runs_script() { self.scripts.find(row, args).cloned() } else { None }
    }

    /// Takes an interpreter out, so that what runs in it can have the site.
    pub fn take_vm(&mut self, for_functions: bool) -> Vm {
        let mut vm = self.scripts.vm(for_functions).take().unwrap_or_else(|| Vm::new(self.rng.u64(..)));
        vm.limit_memory(self.config.script_memory_limit as usize);
        vm
    }

    pub fn put_vm_back(&mut self, for_functions: bool, vm: Vm) {
        *self.scripts.vm(for_functions) = Some(vm);
    }
}

fn lower_case(name: &[u8]) -> SmallVec<[u8; 64]> {
    name.iter().map(u8::to_ascii_lowercase).collect()
}
