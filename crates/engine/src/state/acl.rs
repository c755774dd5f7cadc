//! Who may do what. Every core has a copy, and numbered events keep the copies alike.

use std::io;

use hawker_acl::{Denial, Dialect, Log, User, UserId, Users, read_user_file};
use hawker_commands::{CommandError, CommandSpec, CommandTable};
use hawker_config::Config;
use hawker_keyspace::DbIndex;
use hawker_resp::Args;

use crate::protocol::query::AccessChange;

/// A core's users, and its copy of ACL LOG.
pub(crate) struct AclState {
    pub users: Users,
    pub log: Log,
    /// Rules name commands as they were before `rename-command`.
    pub builtin_table: &'static CommandTable,
}

pub(crate) fn read_aclfile(
    table: &CommandTable,
    config: &Config,
    read: impl Fn(&str) -> io::Result<Vec<u8>>,
) -> Result<Vec<User>, String> {
    let path = &config.aclfile;
    let bytes = read(path).map_err(|error| format!("Error loading ACLs, opening file '{path}': {error}"))?;
    read_user_file(Dialect::new(table, config), path, &bytes)
}

impl AclState {
    /// Makes a change, and gives how many users it deleted.
    pub fn apply(&mut self, change: &AccessChange, config: &Config) -> Result<usize, CommandError> {
        let (users, log, dialect) = (&mut self.users, &mut self.log, Dialect::new(self.builtin_table, config));
        match change {
            AccessChange::SetUser(words) => users
                .set_user(dialect, words.args().at(0), words.args().slice(1..))
                .map_err(|error| CommandError::Acl(error.to_string().into()))?,
            AccessChange::DeleteUsers(names) => {
                return Ok(names.args().iter().filter(|name| users.remove(name)).count());
            }
            AccessChange::ReplaceUsers(defined) => users.replace_all(dialect, &config.requirepass, defined),
            AccessChange::ClearLog => log.entries.clear(),
        }
        Ok(0)
    }

    /// Whether a user may run a request of the right arity. One who has been deleted may run nothing.
    pub fn check(&self, user: UserId, db: DbIndex, row: &CommandSpec, args: Args) -> Result<(), Denial> {
        self.users.get(user).map_or(Err(Denial::Command(row.name)), |user| user.check(row, args, db.0))
    }

    /// The `user` lines of a rewritten configuration file. A line that only repeats `requirepass` is left out, or it
    /// would silently overrule a later edit of that setting.
    pub fn user_lines(&self, config: &Config) -> Vec<Vec<u8>> {
        let mut implied = Users::new(Dialect::new(self.builtin_table, config));
        implied.require_password(config.requirepass.as_bytes());
        let (mut lines, implied) = (self.users.describe(), implied.describe());
        lines.retain(|line| config.aclfile.is_empty() && !implied.contains(line));
        lines
    }

    pub fn user_name(&self, user: UserId) -> &[u8] {
        self.users.get(user).map_or(b"", User::name)
    }
}
