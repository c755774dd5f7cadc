//! Why a user may not do something.

use hawker_commands::CommandError;

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Denial {
    Command(&'static str),
    Key(Vec<u8>),
    Channel(Vec<u8>),
    /// The number that the command names, or else the command.
    Database(String),
    /// A name in a certificate that is no user's, or one who is off.
    Certificate,
    /// A wrong password, given with this command.
    Password(&'static str),
    /// SORT's BY or GET, which may read any key.
    SortOption(&'static str),
}

impl Denial {
    /// The `reason` and the `object` of its entry in ACL LOG, if it has one.
    pub fn in_log(&self) -> Option<(&'static str, &[u8])> {
        match self {
            Denial::Command(name) => Some(("command", name.as_bytes())),
            Denial::Key(key) => Some(("key", key)),
            Denial::Channel(channel) => Some(("channel", channel)),
            Denial::Database(object) => Some(("database", object.as_bytes())),
            Denial::Certificate => Some(("tls-cert", b"")),
            Denial::Password(command) => Some(("auth", command.as_bytes())),
            Denial::SortOption(_) => None,
        }
    }

    /// The sentence that the user is told, which names no key or channel.
    fn brief(&self, user: &[u8]) -> String {
        match self {
            Denial::Key(_) => "No permissions to access a key".into(),
            Denial::Channel(_) => "No permissions to access a channel".into(),
            Denial::Database(_) => "No permissions to access database".into(),
            _ => self.in_full(user),
        }
    }

    /// The sentence of ACL DRYRUN.
    pub fn in_full(&self, user: &[u8]) -> String {
        let text = String::from_utf8_lossy;
        let action = match self {
            Denial::Command(name) | Denial::Password(name) => format!("run the '{name}' command"),
            Denial::Key(key) => format!("access the '{}' key", text(key)),
            Denial::Channel(channel) => format!("access the '{}' channel", text(channel)),
            Denial::Database(object) => format!("access database {object}"),
            Denial::Certificate => "log in".into(),
            Denial::SortOption(option) => {
                return format!("{option} option of SORT denied due to insufficient ACL permissions.");
            }
        };
        format!("User {} has no permissions to {action}", text(user))
    }

    /// The reply to a command that is refused as it is sent.
    pub fn error(&self, user: &[u8]) -> CommandError {
        match self {
            Denial::Password(_) => CommandError::WrongPassword,
            Denial::SortOption(_) => CommandError::Acl(self.brief(user).into()),
            _ => CommandError::NoPermission(self.brief(user).into()),
        }
    }

    /// What a script's call gets.
    pub fn error_in_script(&self, user: &[u8]) -> CommandError {
        match self {
            Denial::SortOption(_) => self.error(user),
            _ => CommandError::Acl(format!("ACL failure in script: {}", self.brief(user)).into()),
        }
    }

    /// The reply to a command that was allowed when it was queued.
    pub fn error_at_exec(&self) -> CommandError {
        CommandError::PermissionLost(match self {
            Denial::Command(_) | Denial::Password(_) | Denial::Certificate => "execute the command or subcommand",
            Denial::Database(_) => "access the database",
            Denial::Key(_) | Denial::SortOption(_) => "touch the specified keys",
            Denial::Channel(_) => "access one of the channels used as arguments",
        })
    }
}
