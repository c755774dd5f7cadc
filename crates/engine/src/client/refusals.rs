//! Naming a refused or unknown command and its client in the server's log.

use hawker_commands::{CommandError, CommandSpec};
use hawker_resp::Args;

use super::connection::Connection;
use crate::state::core_state::CoreState;

const NAME_BYTES_MAX: usize = 32;
const REASON_CHARS_MAX: usize = 200;

/// No argument is logged, since one may be a password.
pub(crate) fn log_refusal(
    connection: &Connection,
    core: &CoreState,
    row: Option<&CommandSpec>,
    args: Args,
    error: &CommandError,
) {
    if error.is_redirection() {
        return;
    }
    let word = |index| args.get(index).map_or(Vec::new(), |it| it[..it.len().min(NAME_BYTES_MAX)].to_ascii_lowercase());
    let (command, reason) = match (row, error) {
        (_, CommandError::UnknownCommand(_)) => (word(0), "ERR unknown command".into()),
        (_, CommandError::UnknownSubcommand(_)) => ([word(0), word(1)].join(&b'|'), "ERR unknown subcommand".into()),
        (row, error) => (row.map_or_else(|| word(0), |row| row.name.into()), error.to_string()),
    };
    let code = reason.split(' ').next().unwrap_or_default();
    let Some(unlogged) = core.gauges.refusals.take_turn(&command, code, core.time.monotonic_ns) else { return };
    let (details, user) = (&connection.details, core.acl.user_name(connection.login.user));
    let reason: String = reason.chars().take(REASON_CHARS_MAX).collect();
    let more = if unlogged == 0 { String::new() } else { format!(" ({unlogged} earlier refusals were not logged)") };
    tracing::info!(
        "Refused \"{}\" from client id={} addr={} name={:.64} user={} lib-name={:.64}: {reason:?}{more}",
        command.escape_ascii(),
        connection.client.0,
        details.peer.address,
        details.name,
        user.escape_ascii(),
        details.library_name,
    );
}
