//! Answering clients while a slow script holds a shard.

use hawker_commands::{CommandResult, Flags, Row, flags, is};
use hawker_resp::Args;

use super::connection::Pause;
use super::{ConnectionId, Coordinator};
use crate::site::Site;

pub(super) fn admit(site: &Site, row: &Row, args: Args) -> CommandResult {
    let Some(busy) = site.busy() else { return Ok(()) };
    let is_allowed = match row.name {
        "shutdown" => args.iter().any(|word| is(word, "nosave")),
        _ => row.flags.contains(Flags::ALLOW_BUSY),
    };
    if is_allowed { Ok(()) } else { Err(busy.error()) }
}

/// A shutdown or a load waits for a slow script, so neither may hold back what ends the script, or a login for that.
pub(super) fn may_end_script(site: &Site, row: &Row) -> bool {
    row.flags.contains(Flags::ALLOW_BUSY) && (site.busy().is_some() || row.name.ends_with("|kill"))
}

impl Coordinator {
    /// Refuses the lone reads that were sent before the script turned out slow, so that their clients can kill it.
    /// A write has its ticket and will run, so it has to wait.
    #[cold]
    pub fn refuse_stuck_reads(&mut self, site: &mut Site) {
        let Some(busy) = site.busy() else { return };
        let is_read = |row: &Row| {
            row.is_data() && !row.flags.intersects(flags!(Flags: WRITE | MAY_REPLICATE | BLOCKING | NO_MANDATORY_KEYS))
        };
        let mut refused = Vec::new();
        for (id, connection) in &mut self.connections {
            if (connection.in_flight, connection.pause, connection.forsaken) == (1, Pause::None, None)
                && connection.is_plain
                && connection.last_command.is_some_and(|command| is_read(&site.table[command]))
            {
                connection.forsaken = connection.replies.give_up_only_slot();
                refused.extend(connection.forsaken.map(|_| ConnectionId(id as u32)));
            }
        }
        for id in refused {
            self.fail(site, id, &busy.error());
            self.count_answer(id);
        }
    }
}
