//! The scripts and libraries that a core knows, and its interpreters.
//!
//! Every core has its own registry, and numbered events keep them alike. A request takes its [`Script`] along from the
//! coordinator, so routing and execution cannot disagree about it.

mod cache;
pub(crate) mod invocation;
mod libraries;
mod strays;

use std::sync::Arc;

use hawker_commands::{CommandError, CommandId, CommandResult, CommandSpec, CommandTable, Flags, ScriptSource};
use hawker_keyspace::UndoLog;
use hawker_resp::Args;
use hawker_script::{Library, Script, ScriptFlags, Vm};

use self::cache::ScriptCache;
use self::invocation::split_arguments;
use self::libraries::Libraries;
use self::strays::Strays;
use crate::base::host::Host;
use crate::base::key::Key;
use crate::protocol::event::{CoreEvent, Retention};
use crate::protocol::op::Requests;
use crate::protocol::query::LibraryChange;
use crate::protocol::query_result::VmSizes;
use crate::protocol::round::Round;

pub(crate) struct Scripts {
    pub cache: ScriptCache,
    pub libraries: Libraries,
    table: &'static CommandTable,
    /// Scripts and functions have an interpreter each, made when it is first needed, which a flush drops.
    script_vm: Option<Vm>,
    function_vm: Option<Vm>,
    /// For the seeds of `math.random`.
    rng: fastrand::Rng,
    pub memory_limit_bytes: usize,
    /// For a script's result and for the replies to its calls.
    pub buffers: [Vec<u8>; 2],
    /// What the last step's script left to be run on each of its keys.
    pub deferred_calls: Vec<(Key, Requests)>,
    pub strays: Strays,
    /// Empty, for the next speculative run.
    pub speculation_buffers: (UndoLog, Vec<(CommandId, u64)>),
}

impl Scripts {
    pub fn new(table: &'static CommandTable, rng: fastrand::Rng) -> Scripts {
        let (cache, libraries, script_vm, function_vm, buffers, deferred_calls) = Default::default();
        let (strays, speculation_buffers, memory_limit_bytes) = Default::default();
        Scripts {
            cache,
            libraries,
            table,
            script_vm,
            function_vm,
            rng,
            memory_limit_bytes,
            buffers,
            deferred_calls,
            strays,
            speculation_buffers,
        }
    }

    /// What a request of EVAL, FCALL or one of their kin would run.
    pub fn find(&self, row: &CommandSpec, args: Args) -> Option<&Arc<Script>> {
        split_arguments(row, args).ok()?;
        match row.script_source.expect("it runs a script") {
            ScriptSource::Text => self.cache.by_source(args.at(1)),
            ScriptSource::Sha => self.cache.by_sha(args.at(1)),
            ScriptSource::Function => self.libraries.function(args.at(1)),
        }
    }

    /// The script that a request has to take along.
    #[inline]
    pub fn script_of(&self, row: &CommandSpec, args: Args) -> Option<Arc<Script>> {
        if row.runs_script() { self.find(row, args).cloned() } else { None }
    }

    /// Compiles a script that is new. The other cores hear of it in this round, and so before any client does.
    pub fn load(&mut self, source: &[u8], retention: Retention, round: &mut Round) -> CommandResult<Arc<Script>> {
        let cache = &mut self.cache;
        let script = match cache.by_source(source) {
            Some(script) if retention == Retention::Evictable || cache.is_pinned(source) => return Ok(script.clone()),
            _ if retention == Retention::Pinned && !cache.may_pin_more() => return Err(CommandError::ScriptCacheFull),
            Some(script) => script.clone(),
            None => Arc::new(Script::compile(source, self.table)?),
        };
        tracing::debug!("Script {} is loaded: {}", script.name, script.proof());
        cache.add(script.clone(), retention);
        // This core gets the event too, or a flush that is on its way would leave it alone without the script.
        round.post_to_all(&CoreEvent::Script(script.clone(), retention));
        Ok(script)
    }

    /// Loads the script of an EVAL, which must be done before it is routed. One that does not compile stays unknown.
    #[inline]
    pub fn ensure_loaded(&mut self, row: &CommandSpec, args: Args, round: &mut Round) {
        if row.script_source == Some(ScriptSource::Text) && split_arguments(row, args).is_ok() {
            _ = self.load(args.at(1), Retention::Evictable, round);
        }
    }

    pub fn flush(&mut self) {
        (self.cache, self.script_vm) = Default::default();
    }

    /// Checks a library's source and learns its functions. It is not yet added. The store has tried one that
    /// `is_replayed`, so no limit on time or memory refuses that.
    pub fn compile_library(
        &mut self,
        source: &[u8],
        is_replayed: bool,
        host: &dyn Host,
    ) -> CommandResult<Arc<Library>> {
        let mut vm = self.take_vm(true);
        if is_replayed {
            vm.limit_memory(usize::MAX);
        }
        let clock = || if is_replayed { 0 } else { host.stopwatch_ns() };
        let library = Library::compile(source, self.table, &mut vm, &clock);
        self.put_vm_back(true, vm);
        let library = library?;
        tracing::debug!("Library {} is loaded: {}", library.name, library.functions[0].proof());
        Ok(Arc::new(library))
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

    /// Takes an interpreter out, so that what runs in it can borrow the core's state.
    pub fn take_vm(&mut self, for_functions: bool) -> Vm {
        let mut vm = self.vm(for_functions).take().unwrap_or_else(|| Vm::new(self.rng.u64(..)));
        vm.limit_memory(self.memory_limit_bytes);
        vm
    }

    pub fn put_vm_back(&mut self, for_functions: bool, vm: Vm) {
        *self.vm(for_functions) = Some(vm);
    }

    fn vm(&mut self, for_functions: bool) -> &mut Option<Vm> {
        if for_functions { &mut self.function_vm } else { &mut self.script_vm }
    }
}

/// The flags of a request that runs this script. Those of a script that declares its own follow from them.
pub(crate) fn flags_with_script(row: &CommandSpec, script: Option<&Script>) -> Flags {
    let Some(script) = script else { return row.flags };
    let flags = if script.has_flag(ScriptFlags::ALLOW_STALE) { row.flags } else { row.flags - Flags::STALE };
    match script.flags {
        None => flags,
        Some(declared) if declared.contains(ScriptFlags::NO_WRITES) => flags - Flags::MAY_REPLICATE,
        Some(declared) if declared.contains(ScriptFlags::ALLOW_OOM) => flags | Flags::WRITE,
        Some(_) => flags | Flags::WRITE | Flags::DENYOOM,
    }
}
