//! Running a command while clients are paused, memory is full, keys are locked, or somebody runs MONITOR.

use hawker_commands::{CommandError, Flags, Row, flags};
use hawker_resp::Args;

use super::dispatch::Flow;
use super::{ConnectionId, Coordinator};
use crate::Restrictions;
use crate::message::OpFlags;
use crate::site::Site;

/// The restrictions that are dealt with here.
pub(super) const LIMITS: Restrictions =
    flags!(Restrictions: MEMORY_FULL | WRITES_PAUSED | MONITORED | KEYS_LOCKED | LETTERS_BEHIND | STORE_BEHIND);

const CHANGES: Flags = flags!(Flags: WRITE | MAY_REPLICATE);

impl Coordinator {
    /// Takes a command that has passed all other checks.
    #[cold]
    pub(super) fn run_restricted(&mut self, site: &mut Site, id: ConnectionId, row: &Row, args: Args) -> Flow {
        let (restrictions, connection) = (site.restrictions, self.connection(id));
        let flags = connection.flags_of(site, row, args).any;
        if connection.details.is_monitor && flags.intersects(CHANGES | Flags::READONLY) {
            return self.reject(site, id, Some(row), CommandError::MonitorUsesKeys);
        }
        let is_paused = restrictions.contains(Restrictions::WRITES_PAUSED);
        if restrictions.contains(Restrictions::ALL_PAUSED) || (is_paused && flags.intersects(CHANGES)) {
            return Flow::Suspend;
        }
        if restrictions.contains(Restrictions::STORE_BEHIND) && flags.intersects(CHANGES) {
            return Flow::Suspend;
        }
        let is_sent = !connection.queues(row) && (row.is_data() || row.name == "exec");
        let is_behind = restrictions.contains(Restrictions::LETTERS_BEHIND);
        if is_sent && (is_behind || connection.is_locked_out(site, row, args)) {
            return Flow::Suspend;
        }
        if restrictions.contains(Restrictions::MEMORY_FULL) {
            match self.admit_when_full(site, id, row, flags) {
                Ok(None) => {}
                Ok(Some(wait)) => return wait,
                Err(error) => return self.reject(site, id, Some(row), error),
            }
        }

        let mut marks = site.memory_flag();
        marks.set(OpFlags::KEEPS_EXPIRED, is_paused);
        let connection = self.connection(id);
        let is_queued = connection.queues(row);
        connection.op_flags.insert(marks);
        let flow = self.run(site, id, row, args);
        let connection = self.connection(id);
        connection.op_flags.remove(marks);

        if !restrictions.contains(Restrictions::MONITORED) || !flow.has_run() || is_queued {
            return flow;
        }
        connection.show_to_monitors(site, connection.db, row, args);
        // A script's calls are to be shown before the connection's next command.
        if row.runs_script() { Flow::Fence } else { flow }
    }
}

impl Site {
    pub(super) fn memory_flag(&self) -> OpFlags {
        if self.restrictions.contains(Restrictions::MEMORY_FULL) { OpFlags::MEMORY_FULL } else { OpFlags::empty() }
    }
}
