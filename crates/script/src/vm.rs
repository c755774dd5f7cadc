//! One core's interpreter.

use std::sync::{Arc, Weak};

use hashbrown::HashMap;
use hawker_commands::CommandResult;
use hawker_resp::{Args, Reply};

use crate::api::Scope;
use crate::convert::{self, ALREADY_COUNTED, Failure};
use crate::lua::{Kind, Lua, Outcome, Return, Stack};
use crate::proof::Form;
use crate::registration::CALLBACKS;
use crate::sandbox;
use crate::script::{Chunk, Script, error};
use crate::server::{Clock, Server};
use crate::session::{Purpose, Random, Registration, Scratch, Session};

const LOAD_TIMEOUT_NS: u64 = 500_000_000;
/// A scratch buffer that has grown beyond this is freed after the run.
const SCRATCH_KEPT_BYTES: usize = 64 * 1024;
/// Lua collects garbage only while it runs. An idle interpreter keeps at most twice what is alive, and this.
const GARBAGE_KEPT_BYTES: usize = 8 << 20;

/// A chunk in this interpreter: a script's function, or a library's table of callbacks.
struct Loaded {
    /// It also keeps the address, by which chunks are found, from being used again.
    chunk: Weak<Chunk>,
    /// Its index in Lua's registry.
    slot: i32,
}

pub struct Vm {
    lua: Lua,
    loaded: HashMap<usize, Loaded>,
    free_slots: Vec<i32>,
    scratch: Scratch,
    /// What the last full collection left.
    live_bytes: usize,
}

impl Vm {
    /// `seed` starts `math.random`.
    pub fn new(seed: u64) -> Vm {
        let mut lua = Lua::new();
        lua.enter(None, |stack| {
            sandbox::build(stack);
            stack.push_native(note_position);
            stack.set_item(Stack::REGISTRY, sandbox::ERROR_HANDLER);
            stack.collect_garbage();
            stack.start_ticking();
        });
        let scratch = Scratch { random: Random::with_seed(seed as i32), ..Scratch::default() };
        Vm { lua, loaded: HashMap::new(), free_slots: Vec::new(), scratch, live_bytes: 0 }
    }

    pub fn used_bytes(&self) -> usize {
        self.lua.used_bytes()
    }

    /// A script that would take the interpreter beyond this gets an error.
    pub fn limit_memory(&mut self, limit_bytes: usize) {
        self.lua.set_limit(limit_bytes);
    }

    /// Runs a script, and writes its result or its error.
    pub fn run(
        &mut self,
        script: &Script,
        (keys, arguments): (Args, Args),
        server: &mut dyn Server,
        reply: &mut Reply,
    ) -> Option<Failure> {
        let slot = match self.slot_of(script, server) {
            Ok(slot) => slot,
            Err(error) => {
                self.tidy();
                return Some(convert::write_error(reply, error.to_string().as_bytes(), false));
            }
        };
        let mut session = Session::new(Purpose::Run(server), &mut self.scratch);
        let failure = self.lua.enter(Some(&mut session), |stack| {
            stack.get_item(Stack::REGISTRY, sandbox::ERROR_HANDLER);
            stack.get_item(Stack::REGISTRY, slot);
            let has_returned = if script.is_function() {
                stack.get_field(2, &script.name);
                convert::push_words(stack, keys);
                convert::push_words(stack, arguments);
                stack.call(2, Some(1))
            } else {
                sandbox::with_arguments(stack, keys, arguments, |stack| stack.call(0, Some(1)))
            };
            let is_stopped = stack.with_session(|_, session| session.is_stopped);
            let failure = if has_returned && !is_stopped {
                convert::write_value(stack, reply)
            } else {
                Some(write_raised(stack, script, reply))
            };
            recover(stack);
            failure
        });
        self.tidy();
        failure
    }

    /// Frees what a run has left, if that is much.
    #[inline]
    fn tidy(&mut self) {
        if self.scratch.bytes.capacity().max(self.scratch.words.heap_bytes()) > SCRATCH_KEPT_BYTES {
            (self.scratch.bytes, self.scratch.words) = Default::default();
        }
        if self.lua.is_short_of_memory() || self.lua.used_bytes() > 2 * self.live_bytes + GARBAGE_KEPT_BYTES {
            self.forget_deleted();
            self.lua.enter(None, |stack| stack.collect_garbage());
            self.live_bytes = self.lua.used_bytes();
        }
    }

    #[inline]
    fn slot_of(&mut self, script: &Script, server: &dyn Server) -> CommandResult<i32> {
        let address = Arc::as_ptr(&script.chunk).addr();
        if let Some(loaded) = self.loaded.get(&address) {
            return Ok(loaded.slot);
        }
        match script.form {
            Form::Script => self.load_script(&script.chunk)?,
            Form::Library => drop(self.load_library(&script.chunk, &|| server.clock_ns())?),
        }
        Ok(self.loaded[&address].slot)
    }

    fn load_script(&mut self, chunk: &Arc<Chunk>) -> CommandResult {
        let slot = self.vacant_slot();
        self.lua.enter(None, |stack| {
            if !stack.load_bytecode(&chunk.code) {
                return Err(error(format!("Error compiling script (new function): {}", message_of(stack))));
            }
            stack.set_item(Stack::REGISTRY, slot);
            Ok(())
        })?;
        self.occupy(slot, chunk);
        Ok(())
    }

    /// Runs a library's top level, and keeps its callbacks.
    pub(crate) fn load_library(&mut self, chunk: &Arc<Chunk>, clock: Clock) -> CommandResult<Vec<Registration>> {
        self.forget_deleted();
        let slot = self.vacant_slot();
        let purpose = Purpose::Load {
            clock,
            deadline_ns: clock() + LOAD_TIMEOUT_NS,
            registered: Vec::new(),
            names: Default::default(),
        };
        let mut session = Session::new(purpose, &mut self.scratch);
        let outcome = self.lua.enter(Some(&mut session), |stack| {
            let callbacks = stack.push_table(0);
            stack.push_copy(callbacks);
            stack.set_field(Stack::REGISTRY, CALLBACKS);
            sandbox::choose_scope(stack, Scope::Loading);
            let has_returned = stack.load_bytecode(&chunk.code) && stack.call(0, None);
            sandbox::choose_scope(stack, Scope::Running);
            if !has_returned {
                let is_stopped = stack.with_session(|_, session| session.is_stopped);
                let message = if is_stopped { "ERR FUNCTION LOAD timeout".into() } else { message_of(stack) };
                recover(stack);
                return Err(error(format!("Error registering functions: {message}")));
            }
            stack.push_copy(callbacks);
            stack.set_item(Stack::REGISTRY, slot);
            Ok(())
        });
        let Purpose::Load { registered, .. } = session.purpose else { unreachable!("a session keeps its purpose") };
        if outcome.is_ok() {
            self.occupy(slot, chunk);
        }
        self.tidy();
        outcome.map(|()| registered)
    }

    fn vacant_slot(&self) -> i32 {
        self.free_slots.last().copied().unwrap_or(sandbox::FIRST_FREE_SLOT + self.loaded.len() as i32)
    }

    fn occupy(&mut self, slot: i32, chunk: &Arc<Chunk>) {
        self.free_slots.pop();
        self.loaded.insert(Arc::as_ptr(chunk).addr(), Loaded { chunk: Arc::downgrade(chunk), slot });
    }

    /// Lets go of the scripts and libraries that have been evicted, deleted or replaced.
    fn forget_deleted(&mut self) {
        for (_, Loaded { slot, .. }) in self.loaded.extract_if(|_, loaded| loaded.chunk.strong_count() == 0) {
            self.free_slots.push(slot);
            self.lua.enter(None, |stack| {
                stack.push_boolean(false);
                stack.set_item(Stack::REGISTRY, slot);
            });
        }
    }
}

/// Undoes what a script may have left: a hook that stops everything, or a collector that does nothing.
fn recover(stack: &mut Stack) {
    stack.with_session(|stack, session| {
        if session.is_stopped {
            stack.start_ticking();
        }
        if session.has_used_collector {
            stack.reset_collector();
        }
    });
}

/// The error handler. It notes where the error was raised, or where the native function that raised it was called.
fn note_position(stack: &mut Stack) -> Outcome {
    let frame = stack.frame(1).and_then(|frame| if frame.is_native { stack.frame(2) } else { Some(frame) });
    stack.with_session(|_, session| session.note_error_at(frame));
    Ok(Return::Values(1))
}

/// The text of the error on top of the stack, with its code.
fn message_of(stack: &mut Stack) -> String {
    let (place, kind) = (stack.top(), stack.kind(-1));
    let text = |stack: &mut Stack| stack.bytes(-1).map(|bytes| String::from_utf8_lossy(bytes).into_owned());
    match kind {
        Kind::Table => {
            stack.get_field(place, "err");
            let message = text(stack).unwrap_or_else(|| "ERR unknown error".into());
            stack.pop(1);
            message
        }
        Kind::Boolean => format!("ERR {}", stack.is_true(place)),
        _ => format!("ERR {}", text(stack).as_deref().unwrap_or(kind.name())),
    }
}

#[cold]
fn write_raised(stack: &mut Stack, script: &Script, reply: &mut Reply) -> Failure {
    let (is_stopped, position) = stack.with_session(|_, session| (session.is_stopped, session.error_position.take()));
    let mut message =
        if is_stopped { "ERR Script killed by user with SCRIPT KILL...".into() } else { message_of(stack) };
    message += &match position {
        Some((source, line)) => format!(" script: {}, on {source}:{line}.", script.name),
        None => format!(" script: {}", script.name),
    };
    let error = stack.top();
    let is_counted = stack.kind(error) == Kind::Table && stack.get_field(error, ALREADY_COUNTED) == Kind::Boolean;
    convert::write_error(reply, message.as_bytes(), is_counted)
}
