//! The versions of the format, in Redis's line and in Valkey's, and the choice of one to write.

use hawker_collections::Features;

use crate::{DecodeError, Result};

/// Both share the versions up to 11. After that Redis counts on, and Valkey starts anew at 80.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Dialect {
    #[default]
    Redis,
    Valkey,
}

impl Dialect {
    /// The field in which a file of a shared version keeps its dialect.
    pub const FIELD: &str = "hawker-dialect";

    pub fn name(self) -> &'static str {
        match self {
            Dialect::Redis => "redis",
            Dialect::Valkey => "valkey",
        }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub number: u16,
    pub dialect: Dialect,
}

/// Who is to read what is written.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Recipient {
    /// Most likely Hawker itself. It gets the dialect that the data came in, unless only Redis's can hold it.
    Anyone,
    Redis,
    Valkey,
    /// A Valkey before 9.0, which has no version of its own.
    EarlyValkey,
}

impl Recipient {
    /// The recipient that announces itself by `REPLCONF version`, which only Valkey sends.
    pub fn of_valkey(major_version: u8) -> Recipient {
        if major_version >= 9 { Recipient::Valkey } else { Recipient::EarlyValkey }
    }

    /// The oldest version that holds all these features, or else as many as the recipient can read.
    pub fn version(self, features: Features, origin: Dialect) -> Version {
        let valkey = |number| Version { number, dialect: Dialect::Valkey };
        let redis = |number| Version { number, dialect: Dialect::Redis };
        let oldest =
            |versions: &[Version]| versions.iter().copied().find(|version| version.features().contains(features));
        let of_valkey = oldest(&[valkey(10), valkey(VALKEY_FIRST)]);
        let of_redis = oldest(&[10, 12, 13].map(redis)).unwrap_or(Version::NEWEST);
        match self {
            Recipient::Anyone => of_valkey.filter(|_| origin == Dialect::Valkey).unwrap_or(of_redis),
            Recipient::Redis => of_redis,
            Recipient::Valkey => of_valkey.unwrap_or(valkey(VALKEY_FIRST)),
            Recipient::EarlyValkey => valkey(10),
        }
    }
}

const VALKEY_FIRST: u16 = 80;

impl Version {
    pub const HEADER_BYTES: usize = 9;
    /// Redis 7.0's, which is the oldest that Hawker writes.
    pub const USUAL: Version = Version { number: 10, dialect: Dialect::Redis };
    /// Redis 8.8's, which holds everything.
    pub const NEWEST: Version = Version { number: 14, dialect: Dialect::Redis };

    /// The latest release of Valkey whose files Hawker reads.
    pub const NEWEST_VALKEY_READ: &str = "9.1.0";

    pub fn numbered(number: u16) -> Version {
        Version { number, dialect: if number >= VALKEY_FIRST { Dialect::Valkey } else { Dialect::Redis } }
    }

    /// Reads the start of a file. A later version is taken too, since every record says what it is.
    pub fn parse(header: &[u8]) -> Result<Version> {
        let header = header.get(..Self::HEADER_BYTES).ok_or(DecodeError::Truncated)?;
        let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"));
        let number = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok()).filter(|&number| number > 0);
        number.map(Version::numbered).ok_or(DecodeError::Malformed("it is not an RDB file"))
    }

    /// Takes note of a field that tells who wrote a file of a shared version.
    pub fn read_field(&mut self, name: &[u8], value: &[u8]) {
        if name == b"valkey-ver" || (name == Dialect::FIELD.as_bytes() && value == Dialect::Valkey.name().as_bytes()) {
            self.dialect = Dialect::Valkey;
        }
    }

    pub fn header(self) -> String {
        if self.is_valkeys_own() { format!("VALKEY{:03}", self.number) } else { format!("REDIS{:04}", self.number) }
    }

    pub fn has_checksum(self) -> bool {
        self.number >= 5
    }

    /// Whether both servers have this version, so that its number does not tell the dialect.
    pub fn is_shared(self) -> bool {
        self.number <= 11
    }

    /// Such a version gives other meanings to the types after 21.
    pub(super) fn is_valkeys_own(self) -> bool {
        self.number >= VALKEY_FIRST
    }

    pub(super) fn features(self) -> Features {
        match self.number {
            ..12 => Features::empty(),
            12 | VALKEY_FIRST.. => Features::FIELD_DEADLINES,
            13 => Features::FIELD_DEADLINES | Features::IDEMPOTENCE,
            _ => Features::all(),
        }
    }
}

/// A value that cannot be written: the version has no place for it, or a part of it cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("the key \"{}\" {why}", key.escape_ascii())]
pub struct Inexpressible {
    key: Vec<u8>,
    why: String,
}

impl Inexpressible {
    fn of(key: &[u8], why: String) -> Inexpressible {
        const KEY_BYTES_MAX: usize = 256;
        Inexpressible { key: key[..key.len().min(KEY_BYTES_MAX)].into(), why }
    }

    #[cold]
    pub(super) fn unreadable(key: &[u8], cause: hawker_collections::cold::Unreadable) -> Inexpressible {
        Inexpressible::of(key, format!("is not whole, since {cause}"))
    }

    #[cold]
    pub(super) fn new(key: &[u8], missing: Features, version: Version) -> Inexpressible {
        let what = if missing.contains(Features::FIELD_DEADLINES) {
            "fields with deadlines"
        } else if missing.contains(Features::ARRAYS) {
            "an array"
        } else if missing.contains(Features::RELEASED_ENTRIES) {
            "entries that XNACK has released"
        } else {
            "the ids or limits of idempotent producers"
        };
        let server = if version.dialect == Dialect::Valkey { "Valkey" } else { "Redis" };
        Inexpressible::of(key, format!("has {what}, which RDB version {} cannot hold for {server}", version.number))
    }
}
