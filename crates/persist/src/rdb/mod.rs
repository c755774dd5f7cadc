//! The RDB format.
//!
//! Hawker reads every encoding up to Redis's version 14 and Valkey's 80. It writes the plain ones, which Redis converts as it loads.

mod compact;
mod decode;
mod encode;
mod long_value;
mod packed_list;
mod primitives;
mod records;
mod stream;
mod value_types;
mod version;

use crc::{CRC_64_REDIS, Crc, Digest, Table};
pub use encode::Encoder;
use hawker_collections::{Entry, Features, Frozen, Keyed};
pub use long_value::LongValue;
use primitives::Reader;
pub use records::{KeyRecord, Record, Records};
pub use version::{Dialect, Inexpressible, Recipient, Version};

use crate::{DecodeError, Result, require};

static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

/// The checksum that ends a file, taken over all that comes before it.
pub fn checksum() -> Digest<'static, u64, Table<16>> {
    CRC.digest()
}

/// The byte that starts a record.
mod code {
    pub const STRING: u8 = 0;
    pub const LIST: u8 = 1;
    pub const SET: u8 = 2;
    pub const ZSET_TEXT: u8 = 3;
    pub const HASH: u8 = 4;
    pub const ZSET: u8 = 5;
    pub const OLD_MODULE: u8 = 6;
    pub const MODULE: u8 = 7;
    pub const HASH_ZIPMAP: u8 = 9;
    pub const LIST_ZIPLIST: u8 = 10;
    pub const SET_INTSET: u8 = 11;
    pub const ZSET_ZIPLIST: u8 = 12;
    pub const HASH_ZIPLIST: u8 = 13;
    pub const LIST_ZIPLISTS: u8 = 14;
    pub const STREAM_1: u8 = 15;
    pub const HASH_LISTPACK: u8 = 16;
    pub const ZSET_LISTPACK: u8 = 17;
    pub const LIST_LISTPACKS: u8 = 18;
    pub const STREAM_2: u8 = 19;
    pub const SET_LISTPACK: u8 = 20;
    pub const STREAM_3: u8 = 21;
    pub const EARLY_TIMED_HASH: u8 = 22;
    pub const EARLY_TIMED_HASH_LISTPACK: u8 = 23;
    pub const TIMED_HASH: u8 = 24;
    pub const TIMED_HASH_LISTPACK: u8 = 25;
    pub const STREAM_4: u8 = 26;
    pub const STREAM_5: u8 = 27;

    /// In Valkey's own versions.
    pub const VALKEY_TIMED_HASH: u8 = 22;
    /// The same once it has been read, where it must differ from Redis's type of that number.
    pub const READ_VALKEY_TIMED_HASH: u8 = 0x80 | VALKEY_TIMED_HASH;

    /// What modules attach to a key in Redis. In Valkey's own versions, a slot migration that is under way.
    pub const KEY_METADATA: u8 = 243;
    pub const SLOT_SIZES: u8 = 244;
    pub const LIBRARY: u8 = 245;
    pub const EARLY_LIBRARY: u8 = 246;
    pub const MODULE_DATA: u8 = 247;
    pub const IDLE_TIME: u8 = 248;
    pub const FREQUENCY: u8 = 249;
    pub const FIELD: u8 = 250;
    pub const DATABASE_SIZES: u8 = 251;
    pub const DEADLINE_MS: u8 = 252;
    pub const DEADLINE_S: u8 = 253;
    pub const SELECT: u8 = 254;
    pub const END: u8 = 255;
}

/// Ends a payload with its version and checksum.
fn seal(mut payload: Vec<u8>, version: Version) -> Vec<u8> {
    payload.extend(version.number.to_le_bytes());
    payload.extend(CRC.checksum(&payload).to_le_bytes());
    payload
}

/// The body and the version of a payload whose checksum is right.
pub fn unseal(payload: &[u8]) -> Option<(&[u8], Version)> {
    let (summed, sum) = payload.split_last_chunk()?;
    let (body, number) = summed.split_last_chunk()?;
    let version = Version::numbered(u16::from_le_bytes(*number));
    (CRC.checksum(summed) == u64::from_le_bytes(*sum)).then_some((body, version))
}

/// Makes payloads as DUMP gives them, each in the oldest version that holds its value.
#[derive(Clone, Copy, Debug)]
pub struct Dumper {
    pub recipient: Recipient,
    /// The dialect that the data came in.
    pub origin: Dialect,
    pub compresses: bool,
}

impl Dumper {
    fn encoder(self, features: Features) -> Encoder<'static> {
        Encoder::new(self.recipient.version(features, self.origin), self.compresses)
    }

    pub fn dump(self, entry: &Entry) -> std::result::Result<Vec<u8>, Inexpressible> {
        let mut encoder = self.encoder(entry.features());
        encoder.out.push(encoder.type_code(entry)?);
        encoder.value(entry);
        encoder.check_whole(entry.key())?;
        Ok(seal(encoder.out, encoder.version))
    }

    /// As [`Dumper::dump`], for a payload that goes straight to another server. A long list is compressed there.
    pub fn dump_for_sending(self, entry: &Entry) -> std::result::Result<Vec<u8>, Inexpressible> {
        match entry.as_object() {
            Some(hawker_collections::Value::List(list)) if self.compresses && list.len() >= packed_list::LEN_MIN => {
                let mut encoder = self.encoder(entry.features());
                encoder.out.push(code::LIST_LISTPACKS);
                packed_list::write(&mut encoder, list)
                    .map_err(|cause| Inexpressible::unreadable(entry.key(), cause))?;
                Ok(seal(encoder.out, encoder.version))
            }
            _ => self.dump(entry),
        }
    }

    pub fn dump_frozen(self, frozen: &Frozen) -> std::result::Result<Vec<u8>, Inexpressible> {
        if let Frozen::Whole(entry) = frozen {
            return self.dump_for_sending(entry);
        }
        let mut encoder = self.encoder(frozen.features());
        encoder.out.push(encoder.frozen_type_code(frozen)?);
        encoder.frozen_value(frozen);
        encoder.check_whole(frozen.key())?;
        Ok(seal(encoder.out, encoder.version))
    }
}

/// Makes a key out of what DUMP gave.
pub fn restore(key: &[u8], payload: &[u8], deadline_ms: Option<u64>) -> Result<Entry> {
    let (body, version) = unseal(payload).ok_or(DecodeError::Malformed("the checksum is wrong"))?;
    let mut reader = Reader::new(body);
    let type_code = decode::known_type(reader.byte()?, version, &reader)?;
    let entry = decode::value(&mut reader, type_code, key, deadline_ms)?;
    require(reader.rest().is_empty(), "there are bytes after the value")?;
    entry.ok_or(DecodeError::Malformed("the value is empty"))
}

/// What FUNCTION DUMP gives.
pub fn dump_libraries<'a>(sources: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut encoder = Encoder::new(Version::USUAL, false);
    sources.into_iter().for_each(|source| encoder.library(source));
    seal(encoder.out, Version::USUAL)
}

/// The sources in the body of such a payload.
pub fn libraries(body: &[u8]) -> Result<Vec<Vec<u8>>> {
    let (mut reader, mut sources) = (Reader::new(body), Vec::new());
    while !reader.rest().is_empty() {
        require(reader.byte()? == code::LIBRARY, "given type is not a function")?;
        sources.push(reader.string()?.into_owned());
    }
    Ok(sources)
}

#[cfg(test)]
mod tests;
