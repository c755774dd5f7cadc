//! The RDB format.
//!
//! Hawker reads every encoding up to version 12. It writes the plain ones, which Redis converts as it loads.

mod compact;
mod decode;
mod encode;
mod primitives;
mod records;
mod stream;

use crc::{CRC_64_REDIS, Crc, Digest, Table};
pub use encode::Encoder;
use hawker_collections::{Entry, Value};
use primitives::Reader;
pub use records::{KeyRecord, Record, Records};

use crate::{Damage, Result, require};

static CRC: Crc<u64, Table<16>> = Crc::<u64, Table<16>>::new(&CRC_64_REDIS);

/// The checksum that ends a file, taken over all that comes before it.
pub fn checksum() -> Digest<'static, u64, Table<16>> {
    CRC.digest()
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Version {
    pub number: u16,
    /// From version 80 on Valkey has numbers of its own, and gives other meanings to the types after 21.
    is_valkey: bool,
}

impl Version {
    pub const HEADER_BYTES: usize = 9;
    /// Redis 7.0's.
    pub const USUAL: Version = Version { number: 10, is_valkey: false };
    /// Redis 7.4's, which hash fields with deadlines need.
    pub const NEWEST: Version = Version { number: 12, is_valkey: false };

    fn numbered(number: u16) -> Version {
        Version { number, is_valkey: number >= 80 }
    }

    /// Reads the start of a file. A later version is taken too, since every record says what it is.
    pub fn parse(header: &[u8]) -> Result<Version> {
        let header = header.get(..Self::HEADER_BYTES).ok_or(Damage::Truncated)?;
        let digits = header.strip_prefix(b"REDIS").or(header.strip_prefix(b"VALKEY"));
        let number = digits.and_then(|digits| str::from_utf8(digits).ok()?.parse().ok()).filter(|&number| number > 0);
        number.map(Version::numbered).ok_or(Damage::Malformed("it is not an RDB file"))
    }

    pub fn header(self) -> String {
        format!("REDIS{:04}", self.number)
    }

    pub fn has_checksum(self) -> bool {
        self.number >= 5
    }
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

/// What DUMP gives.
pub fn dump(entry: &Entry, compresses: bool) -> Vec<u8> {
    let mut encoder = Encoder::new(compresses);
    encoder.out.push(encode::type_code(entry));
    encoder.value(entry, &mut |_| {});
    let is_timed = matches!(entry.as_object(), Some(Value::Hash(hash)) if hash.next_deadline_ms().is_some());
    seal(encoder.out, if is_timed { Version::NEWEST } else { Version::USUAL })
}

/// Makes a key out of what DUMP gave.
pub fn restore(key: &[u8], payload: &[u8], deadline_ms: Option<u64>) -> Result<Entry> {
    let (body, version) = unseal(payload).ok_or(Damage::Malformed("the checksum is wrong"))?;
    let mut reader = Reader::new(body);
    let type_code = decode::known_type(reader.byte()?, version, &reader)?;
    let entry = decode::value(&mut reader, type_code, key, deadline_ms)?;
    require(reader.rest().is_empty(), "there are bytes after the value")?;
    entry.ok_or(Damage::Malformed("the value is empty"))
}

/// What FUNCTION DUMP gives.
pub fn dump_libraries<'a>(sources: impl IntoIterator<Item = &'a [u8]>) -> Vec<u8> {
    let mut encoder = Encoder::new(false);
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
