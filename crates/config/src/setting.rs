//! One row of the settings table.

use crate::{Config, SETTINGS};

/// Why a value was refused, in Redis's words.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("{0}")]
pub struct InvalidValue(String);

impl<T: Into<String> + AsRef<str>> From<T> for InvalidValue {
    fn from(reason: T) -> Self {
        Self(reason.into())
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Role {
    /// Read once, at start.
    Fixed,
    /// CONFIG SET changes it.
    Live,
    /// It tunes a part of Redis that Hawker does not have. It is checked and remembered, and does nothing.
    Ignored,
    /// It turns on something that Hawker does not have, and is taken only when it is off.
    Refused,
}

/// Settings that take several words. In any other a second word is a mistake, such as a trailing comment.
const LISTS: [&str; 8] = [
    "bind",
    "save",
    "client-output-buffer-limit",
    "latency-tracking-info-percentiles",
    "oom-score-adj-values",
    "replicaof",
    "shutdown-on-sigint",
    "shutdown-on-sigterm",
];
const SECRETS: [&str; 5] = ["requirepass", "masterauth", "masteruser", "tls-key-file-pass", "tls-client-key-file-pass"];

/// A named value in [`Config`].
#[derive(Debug)]
pub struct Setting {
    pub name: &'static str,
    pub aliases: &'static [&'static str],
    pub(crate) help: &'static [&'static str],
    pub(crate) role: Role,
    pub(crate) print: fn(&Config) -> String,
    pub(crate) parse: fn(&mut Config, &str) -> Result<(), InvalidValue>,
}

impl Setting {
    /// The value as CONFIG GET shows it.
    pub fn get(&self, config: &Config) -> String {
        (self.print)(config)
    }

    /// Leaves `config` as it was if the value is refused. Does not check [`Setting::is_mutable`].
    pub fn set(&self, config: &mut Config, value: &[u8]) -> Result<(), InvalidValue> {
        (self.parse)(config, str::from_utf8(value).map_err(|_| "argument must be valid UTF-8")?)
    }

    /// Whether CONFIG SET may change it.
    pub fn is_mutable(&self) -> bool {
        self.role != Role::Fixed
    }

    /// Whether it is taken only when it is off.
    pub fn is_refused(&self) -> bool {
        self.role == Role::Refused
    }

    /// Whether its value must stay out of logs, MONITOR and SLOWLOG.
    pub fn is_secret(&self) -> bool {
        SECRETS.contains(&self.name)
    }

    /// Whether CONFIG SET needs `enable-protected-configs`, since the setting says which file is overwritten.
    pub fn is_protected(&self) -> bool {
        matches!(self.name, "dir" | "dbfilename")
    }

    pub(crate) fn is_list(&self) -> bool {
        LISTS.contains(&self.name)
    }

    /// Whether it is accepted only so that Redis's configurations and tools work.
    pub fn is_ignored(&self) -> bool {
        self.role == Role::Ignored
    }

    /// Whether it is neither ignored nor refused.
    pub fn has_effect(&self) -> bool {
        matches!(self.role, Role::Fixed | Role::Live)
    }

    /// The lines of its description.
    pub fn help(&self) -> impl Iterator<Item = &'static str> + use<> {
        self.help.iter().map(|line| line.trim())
    }

    /// Its name, then its aliases.
    pub fn names(&self) -> impl Iterator<Item = &'static str> + use<> {
        std::iter::once(self.name).chain(self.aliases.iter().copied())
    }
}

/// Looks a setting up by name or alias, in any letter case, with `-` and `_` alike.
pub fn find(name: impl AsRef<[u8]>) -> Option<&'static Setting> {
    let fold = |&byte: &u8| if byte == b'_' { b'-' } else { byte.to_ascii_lowercase() };
    let matches = |known: &str| known.as_bytes().iter().map(fold).eq(name.as_ref().iter().map(fold));
    SETTINGS.iter().find(|setting| setting.names().any(matches))
}
