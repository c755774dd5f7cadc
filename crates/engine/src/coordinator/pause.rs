//! CLIENT PAUSE and UNPAUSE.

use hawker_commands::prelude::*;
use hawker_commands::{keyword, number};

use super::Coordinator;
use super::call::Call;
use super::connection::{Connection, Pause};
use crate::Restrictions;
use crate::site::Site;
use crate::survey::Question;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum PauseScope {
    Writes,
    All,
}

/// When each pause ends. A pause of all commands is one of writes too.
#[derive(Default)]
pub(super) struct ClientPause {
    writes_until_ns: Option<u64>,
    all_until_ns: Option<u64>,
}

impl ClientPause {
    pub fn next_end_ns(&self) -> Option<u64> {
        self.all_until_ns.or(self.writes_until_ns)
    }
}

impl Connection {
    /// Whether a command of it is held back, which counts as being blocked.
    pub(super) fn is_paused(&self, site: &Site) -> bool {
        self.pause == Pause::Suspended && site.restrictions.contains(Restrictions::WRITES_PAUSED)
    }
}

impl Coordinator {
    /// A new pause never shortens or narrows one that is in force.
    pub(super) fn pause_clients(&mut self, site: &mut Site, scope: PauseScope, until_ns: u64) {
        let pause = &mut self.client_pause;
        pause.writes_until_ns = pause.writes_until_ns.max(Some(until_ns));
        pause.all_until_ns = pause.all_until_ns.max((scope == PauseScope::All).then_some(until_ns));
        self.apply_pause(site);
    }

    pub(super) fn unpause_clients(&mut self, site: &mut Site) {
        self.client_pause = ClientPause::default();
        self.apply_pause(site);
    }

    #[inline]
    pub(super) fn end_due_pause(&mut self, site: &mut Site) {
        let (pause, now_ns) = (&mut self.client_pause, site.time.monotonic_ns);
        if pause.next_end_ns().is_some_and(|end_ns| end_ns <= now_ns) {
            pause.all_until_ns = None;
            pause.writes_until_ns.take_if(|end_ns| *end_ns <= now_ns);
            self.apply_pause(site);
        }
    }

    pub(super) fn apply_pause(&mut self, site: &mut Site) {
        let pauses_writes = self.client_pause.writes_until_ns.is_some() || site.standing.is_failing_over;
        self.restrict(site, Restrictions::WRITES_PAUSED, pauses_writes);
        self.restrict(site, Restrictions::ALL_PAUSED, self.client_pause.all_until_ns.is_some());
    }
}

pub(super) fn pause(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 4 {
        return Err(CommandError::subcommand_syntax(args));
    }
    let scope = keyword(args.get(3).unwrap_or(b"all"), &[("write", PauseScope::Writes), ("all", PauseScope::All)])
        .map_err(|_| CommandError::PauseMode)?;
    let timeout_ms = number::timeout_from_ms(args.at(2), call.site.time.unix_us() / 1000)?.unwrap_or(0);
    let until_ns = call.site.time.monotonic_ns.saturating_add(timeout_ms.saturating_mul(1_000_000));
    reply.ok();
    // The reply waits for the writes that were admitted, and for a pass of eviction, so that nothing changes after it.
    call.ask_cores(Question::Pause { scope, until_ns }, |call, _, _| {
        call.await_shards();
        Ok(())
    });
    Ok(())
}

pub(super) fn unpause(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.ok();
    call.tell_cores(Question::Unpause);
    Ok(())
}
