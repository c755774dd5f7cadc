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
}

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
        (self.parse)(config, &String::from_utf8_lossy(value))
    }

    /// Whether CONFIG SET may change it.
    pub fn is_mutable(&self) -> bool {
        self.role != Role::Fixed
    }

    /// Whether it is accepted only so that Redis's configurations and tools work.
    pub fn is_ignored(&self) -> bool {
        self.role == Role::Ignored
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
