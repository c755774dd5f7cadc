//! What an engine is made from.

use std::io;
use std::sync::Arc;

use hawker_acl::{DEFAULT_USER, Dialect, Users, read_declared_users};
use hawker_commands::CommandTable;
use hawker_config::Config;

use crate::base::host::Host;
use crate::base::ids::CoreId;
use crate::base::time::Time;
use crate::server_commands::command_table;
use crate::state::acl::read_aclfile;

pub struct Setup {
    pub core: CoreId,
    /// `threads` is the real number of cores, never 0.
    pub config: Arc<Config>,
    pub access: Access,
    pub seed: u64,
    pub time: Time,
    pub host: Arc<dyn Host>,
}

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
            (false, true) => read_aclfile(command_table(), config, read)?,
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

fn dialect(config: &Config) -> Dialect<'static> {
    Dialect::new(command_table(), config)
}
