//! The scripts that have run past `busy-reply-threshold`. Their cores read no messages meanwhile, so all cores share this.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::{Acquire, Release};
use std::sync::{Mutex, MutexGuard};

use hawker_commands::{CommandError, CommandResult};
use hawker_resp::OwnedArgs;
use hawker_script::Verdict;

use super::ids::CoreId;

/// What keeps the server busy.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Busy {
    Script,
    Function,
}

impl Busy {
    pub fn error(self) -> CommandError {
        CommandError::Busy(if self == Busy::Script { "SCRIPT" } else { "FUNCTION" })
    }
}

#[derive(Clone)]
pub(crate) struct SlowScript {
    pub core: CoreId,
    pub kind: Busy,
    pub name: String,
    pub command: OwnedArgs,
    /// On the host's stopwatch.
    pub started_ns: u64,
    pub has_written: bool,
    pub is_killed: bool,
}

/// A server has one, which its [`crate::Host`] keeps.
#[derive(Default)]
pub struct SlowScripts {
    has_any: AtomicBool,
    running: Mutex<Vec<SlowScript>>,
}

impl SlowScripts {
    #[inline]
    pub(crate) fn busy(&self) -> Option<Busy> {
        if self.has_any.load(Acquire) { self.lock().first().map(|script| script.kind) } else { None }
    }

    pub(crate) fn first(&self) -> Option<SlowScript> {
        self.lock().first().cloned()
    }

    pub(crate) fn add(&self, script: SlowScript) {
        let mut running = self.lock();
        running.push(script);
        self.has_any.store(true, Release);
    }

    pub(crate) fn remove(&self, core: CoreId) {
        let mut running = self.lock();
        running.retain(|script| script.core != core);
        self.has_any.store(!running.is_empty(), Release);
    }

    /// Whether this core's script may go on. The lock decides between a first write and a kill.
    pub(crate) fn verdict(&self, core: CoreId, is_about_to_write: bool) -> Verdict {
        let mut running = self.lock();
        let script = running.iter_mut().find(|script| script.core == core).expect("the script was added");
        script.has_written |= is_about_to_write && !script.is_killed;
        if script.is_killed { Verdict::Stop } else { Verdict::GoOn }
    }

    /// Stops every one of this kind that has not written.
    pub(crate) fn kill(&self, kind: Busy) -> CommandResult {
        let mut running = self.lock();
        let mut result = match running.first() {
            None => Err(CommandError::NotBusy),
            Some(script) if script.has_written => Err(CommandError::Unkillable),
            Some(script) => Err(script.kind.error()),
        };
        for script in running.iter_mut().filter(|script| script.kind == kind && !script.has_written) {
            (script.is_killed, result) = (true, Ok(()));
        }
        result
    }

    fn lock(&self) -> MutexGuard<'_, Vec<SlowScript>> {
        self.running.lock().expect("a panic ends the process")
    }
}
