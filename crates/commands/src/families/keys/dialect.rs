//! The dialect of RDB in which payloads are written.

use hawker_config::{Config, RdbDialect};
use hawker_persist::rdb::{Dialect, Dumper, Inexpressible, Recipient};

use crate::prelude::*;

/// Whom to write for: the setting decides, or else whoever asks.
pub fn rdb_recipient(config: &Config, asker: Recipient) -> Recipient {
    match config.rdb_dialect {
        RdbDialect::Automatic => asker,
        RdbDialect::Redis => Recipient::Redis,
        RdbDialect::Valkey if asker == Recipient::EarlyValkey => asker,
        RdbDialect::Valkey => Recipient::Valkey,
    }
}

pub fn dumper(db: &View, config: &Config) -> Dumper {
    Dumper {
        recipient: rdb_recipient(config, Recipient::Anyone),
        origin: if db.is_from_valkey() { Dialect::Valkey } else { Dialect::Redis },
        compresses: config.rdbcompression,
    }
}

impl From<Inexpressible> for CommandError {
    fn from(reason: Inexpressible) -> CommandError {
        CommandError::Inexpressible(reason.to_string().into())
    }
}
