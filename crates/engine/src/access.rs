//! Who may do what. Every core has a copy, and numbered letters keep the copies alike.

use std::io;

use hawker_acl::{
    DEFAULT_USER, Denial, Dialect, Log, Place, Refusal, User, UserId, Users, read_declared_users, read_user_file,
};
use hawker_commands::{CommandError, CommandTable, Row};
use hawker_config::Config;
use hawker_keyspace::DbIndex;
use hawker_resp::{Args, OwnedArgs};

use crate::command_table;
use crate::message::Letter;
use crate::site::Site;

/// The users and the commands' names, as the server starts with them.
#[derive(Clone)]
pub struct Access {
    pub users: Users,
    /// The table that requests are looked up in, after `rename-command`.
    pub table: &'static CommandTable,
}

impl Default for Access {
    fn default() -> Access {
        Access { users: Users::new(dialect(&Config::default())), table: command_table() }
    }
}

impl Access {
    /// Follows `requirepass`, `aclfile`, `user` and `rename-command`. Call it once, since it may leak a table.
    pub fn configure(config: &Config, read: impl Fn(&str) -> io::Result<Vec<u8>>) -> Result<Access, String> {
        let declared = &config.declarations.users;
        let defined = match (config.aclfile.is_empty(), declared.is_empty()) {
            (true, _) => read_declared_users(dialect(config), declared)?,
            (false, true) => read_aclfile(config, read)?,
            (false, false) => return Err("define users in the aclfile or by 'user' lines, not both".into()),
        };
        let mut users = Users::new(dialect(config));
        users.replace_all(dialect(config), &config.requirepass, &defined);
        if !config.aclfile.is_empty()
            && users.default_user().is_open()
            && defined.iter().all(|it| it.name() != DEFAULT_USER)
        {
            tracing::warn!("The aclfile does not define the default user, who may do everything without a password");
        }
        let table = match &config.declarations.renamed_commands[..] {
            [] => command_table(),
            renames => Box::leak(Box::new(command_table().with_renames(renames)?)),
        };
        Ok(Access { users, table })
    }
}

pub(crate) fn dialect(config: &Config) -> Dialect<'static> {
    Dialect::new(command_table(), config)
}

pub(crate) fn read_aclfile(config: &Config, read: impl Fn(&str) -> io::Result<Vec<u8>>) -> Result<Vec<User>, String> {
    let path = &config.aclfile;
    let bytes = read(path).map_err(|error| format!("Error loading ACLs, opening file '{path}': {error}"))?;
    read_user_file(dialect(config), path, &bytes)
}

/// A change that every core makes to its own copy, with the same outcome.
#[derive(Debug)]
pub(crate) enum AccessChange {
    /// A name, and its rules.
    SetUser(OwnedArgs),
    DeleteUsers(OwnedArgs),
    ReplaceUsers(Vec<User>),
    ClearLog,
}

/// A core's users, and its copy of ACL LOG.
pub(crate) struct Gatekeeper {
    pub users: Users,
    pub log: Log,
}

impl Site {
    /// Makes a change, and gives how many users it deleted.
    pub fn change_access(&mut self, change: &AccessChange) -> Result<usize, CommandError> {
        let (Gatekeeper { users, log }, dialect) = (&mut self.access, dialect(&self.config));
        match change {
            AccessChange::SetUser(words) => users
                .set_user(dialect, words.args().at(0), words.args().slice(1..))
                .map_err(|error| CommandError::Acl(error.to_string().into()))?,
            AccessChange::DeleteUsers(names) => {
                return Ok(names.args().iter().filter(|name| users.remove(name)).count());
            }
            AccessChange::ReplaceUsers(defined) => users.replace_all(dialect, &self.config.requirepass, defined),
            AccessChange::ClearLog => log.entries.clear(),
        }
        Ok(0)
    }

    /// Whether a user may run a request of the right arity. One who has been deleted may run nothing.
    pub fn check_access(&self, user: UserId, db: DbIndex, row: &Row, args: Args) -> Result<(), Denial> {
        self.access.users.get(user).map_or(Err(Denial::Command(row.name)), |user| user.check(row, args, db.0))
    }

    /// The `user` lines of a rewritten configuration file. A line that only repeats `requirepass` is left out, or it
    /// would silently overrule a later edit of that setting.
    pub fn user_lines(&self) -> Vec<Vec<u8>> {
        let mut implied = Users::new(dialect(&self.config));
        implied.require_password(self.config.requirepass.as_bytes());
        let (mut lines, implied) = (self.access.users.describe(), implied.describe());
        lines.retain(|line| self.config.aclfile.is_empty() && !implied.contains(line));
        lines
    }

    pub fn user_name(&self, user: UserId) -> &[u8] {
        self.access.users.get(user).map_or(b"", User::name)
    }

    /// Counts a refusal, and puts it in every core's log. `client` is its line of CLIENT LIST.
    pub fn record_refusal(&mut self, denial: Denial, place: Place, user: Vec<u8>, client: &str) {
        let counters = &mut self.stats.counters;
        *match denial {
            Denial::Command(_) => &mut counters.acl_access_denied_cmd,
            Denial::Key(_) => &mut counters.acl_access_denied_key,
            Denial::Channel(_) => &mut counters.acl_access_denied_channel,
            Denial::Password(_) => &mut counters.acl_access_denied_auth,
            Denial::Database(_) => &mut counters.acl_access_denied_db,
            Denial::Certificate => &mut counters.acl_access_denied_tls_cert,
            Denial::SortOption(_) => return,
        } += 1;
        let (client, unix_ms) = (client.trim_end().into(), self.time.unix_us() / 1000);
        self.round.post_to_all(&Letter::Refused(Refusal { denial, place, user, client, unix_ms }.into()));
    }
}
