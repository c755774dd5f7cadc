//! Writing records.

use std::ops::Range;

use hawker_collections::cold::Unreadable;
use hawker_collections::{Entry, Features, Frozen, FrozenValue, Item, Keyed, List, Scored, Value};

use super::primitives::LZF;
use super::{Inexpressible, Version, code, stream, value_types};

/// The compressor clears a table of 256 KB for each string, which shorter ones do not repay.
const COMPRESSED_BYTES_MIN: usize = 4096;
/// An encoder with a sink passes on its output in parts of about this size, and reads long strings in such parts.
pub(super) const PART_BYTES: usize = 256 * 1024;
/// A compressed string starts with its size. One that is larger than this is compressed twice: to measure, and to write.
const COMPRESSED_BYTES_KEPT: usize = 4 << 20;

type Sink<'a> = &'a mut dyn FnMut(&[u8]);

pub struct Encoder<'a> {
    pub out: Vec<u8>,
    pub(super) version: Version,
    compresses: bool,
    sink: Option<Sink<'a>>,
    /// Why the last value is not whole.
    unreadable: Option<Unreadable>,
}

impl<'a> Encoder<'a> {
    pub fn new(version: Version, compresses: bool) -> Encoder<'a> {
        Encoder { out: Vec::new(), version, compresses, sink: None, unreadable: None }
    }

    /// Makes the output go to `sink` as it grows, so that a huge value needs no huge buffer. [`Self::flush`] ends that.
    pub fn with_sink(self, sink: Sink<'a>) -> Encoder<'a> {
        Encoder { sink: Some(sink), ..self }
    }

    /// Passes the output so far to the sink, if there is one.
    pub fn flush(&mut self) {
        if let Some(sink) = self.sink.as_mut().filter(|_| !self.out.is_empty()) {
            sink(&self.out);
            self.out.clear();
        }
    }

    #[inline]
    pub(super) fn flush_if_full(&mut self) {
        if self.out.len() >= PART_BYTES {
            self.flush();
        }
    }

    /// Adds whole records from another encoder.
    pub fn records(&mut self, records: &[u8]) {
        self.flush();
        match &mut self.sink {
            Some(sink) => sink(records),
            None => self.out.extend_from_slice(records),
        }
    }

    /// A fact about the file.
    pub fn field(&mut self, name: &str, value: &str) {
        self.out.push(code::FIELD);
        self.string(name.as_bytes());
        self.string(value.as_bytes());
    }

    pub fn library(&mut self, source: &[u8]) {
        self.out.push(code::LIBRARY);
        self.string(source);
    }

    /// The keys that follow are in this database. A file may turn to one any number of times.
    pub fn select(&mut self, db: u32) {
        self.out.push(code::SELECT);
        self.number(db.into());
    }

    #[inline]
    pub fn key(&mut self, entry: &Entry) -> Result<(), Inexpressible> {
        self.begin_key(entry.key(), entry.deadline_ms(), self.type_code(entry)?);
        self.value(entry);
        self.flush_if_full();
        self.check_whole(entry.key())
    }

    pub fn frozen_key(&mut self, frozen: &Frozen) -> Result<(), Inexpressible> {
        self.begin_key(frozen.key(), frozen.deadline_ms(), self.frozen_type_code(frozen)?);
        self.frozen_value(frozen);
        self.flush_if_full();
        self.check_whole(frozen.key())
    }

    /// Call this after a value, some of which may have been in the spill file.
    #[inline]
    pub(super) fn check_whole(&mut self, key: &[u8]) -> Result<(), Inexpressible> {
        self.unreadable.take().map_or(Ok(()), |cause| Err(Inexpressible::unreadable(key, cause)))
    }

    pub(super) fn frozen_type_code(&self, frozen: &Frozen) -> Result<u8, Inexpressible> {
        match frozen {
            Frozen::Whole(entry) => self.type_code(entry),
            Frozen::Contents(contents) => match &contents.value {
                FrozenValue::String(_) => Ok(code::STRING),
                FrozenValue::Set(_) => Ok(code::SET),
                FrozenValue::SortedSet(_) => Ok(code::ZSET),
                FrozenValue::Hash(hash) => self.hash_code(frozen.key(), hash.next_deadline_ms),
            },
        }
    }

    pub(super) fn frozen_value(&mut self, frozen: &Frozen) {
        match frozen {
            Frozen::Whole(entry) => self.value(entry),
            Frozen::Contents(contents) => match &contents.value {
                FrozenValue::String(string) => self.long_string(string.byte_len(), |part, out| string.read(part, out)),
                FrozenValue::Set(set) => self.each(set.members(), Self::string),
                FrozenValue::SortedSet(set) => self.each(set.elements(), Self::scored),
                FrozenValue::Hash(hash) => self.hash(hash.items(), hash.next_deadline_ms),
            },
        }
    }

    #[inline]
    fn begin_key(&mut self, key: &[u8], deadline_ms: Option<u64>, type_code: u8) {
        if let Some(deadline_ms) = deadline_ms {
            self.out.push(code::DEADLINE_MS);
            self.out.extend(deadline_ms.to_le_bytes());
        }
        self.out.push(type_code);
        self.string(key);
    }

    /// The last record. Only the checksum follows.
    pub fn end(&mut self) {
        self.out.push(code::END);
    }

    fn check(&self, key: &[u8], features: Features) -> Result<(), Inexpressible> {
        let missing = features - self.version.features();
        if missing.is_empty() { Ok(()) } else { Err(Inexpressible::new(key, missing, self.version)) }
    }

    #[inline]
    pub(super) fn type_code(&self, entry: &Entry) -> Result<u8, Inexpressible> {
        Ok(match entry.as_object() {
            None => code::STRING,
            Some(Value::List(_)) => code::LIST,
            Some(Value::Set(_)) => code::SET,
            Some(Value::SortedSet(_)) => code::ZSET,
            Some(Value::Hash(hash)) => self.hash_code(entry.key(), hash.next_deadline_ms())?,
            Some(Value::Stream(value)) => {
                self.check(entry.key(), value.features())?;
                stream::type_code(self.version)
            }
            Some(value) => {
                self.check(entry.key(), entry.features())?;
                value_types::type_code(value)
            }
        })
    }

    fn hash_code(&self, key: &[u8], next_deadline_ms: Option<u64>) -> Result<u8, Inexpressible> {
        if next_deadline_ms.is_none() {
            return Ok(code::HASH);
        }
        self.check(key, Features::FIELD_DEADLINES)?;
        Ok(if self.version.is_valkeys_own() { code::VALKEY_TIMED_HASH } else { code::TIMED_HASH })
    }

    #[inline]
    pub(super) fn value(&mut self, entry: &Entry) {
        match entry.as_object() {
            None => self.string(entry.as_string().unwrap_or_default()),
            Some(Value::List(list)) => self.unreadable = self.list(list).err(),
            Some(Value::Set(set)) => self.each((set.len(), set.iter()), |this, member| this.string(&member)),
            // Redis builds its skip list fastest from the top down.
            Some(Value::SortedSet(set)) => self.each((set.len(), set.iter().rev()), Self::scored),
            Some(Value::Hash(hash)) => self.hash((hash.len(), hash.items()), hash.next_deadline_ms()),
            Some(Value::Stream(stream)) => self.unreadable = stream::write(self, stream).err(),
            Some(value) => value_types::write(self, value),
        }
    }

    fn list(&mut self, list: &List) -> Result<(), Unreadable> {
        self.number(list.len() as u64);
        list.for_each(|element| {
            self.string(element);
            self.flush_if_full();
        })
    }

    fn scored(&mut self, (member, score): Scored) {
        self.string(member);
        self.out.extend(score.to_le_bytes());
    }

    fn hash<'i>(&mut self, items: (usize, impl Iterator<Item = Item<'i>>), earliest_ms: Option<u64>) {
        // Redis puts a deadline before its field, relative to the earliest. Valkey puts it after the value.
        let has_trailers = earliest_ms.is_some() && self.version.is_valkeys_own();
        let earliest_ms = earliest_ms.filter(|_| !has_trailers);
        self.out.extend(earliest_ms.iter().flat_map(|earliest_ms| earliest_ms.to_le_bytes()));
        self.each(items, |this, Item { name, value, deadline_ms }| {
            if let Some(earliest_ms) = earliest_ms {
                this.number(deadline_ms.map_or(0, |deadline_ms| deadline_ms - earliest_ms + 1));
            }
            this.string(name);
            this.string(value);
            if has_trailers {
                this.out.extend(deadline_ms.unwrap_or(u64::MAX).to_le_bytes());
            }
        });
    }

    /// Writes a count, and then so many items.
    pub(super) fn each<T>(
        &mut self,
        (count, items): (usize, impl Iterator<Item = T>),
        mut write: impl FnMut(&mut Self, T),
    ) {
        self.number(count as u64);
        for item in items {
            write(self, item);
            self.flush_if_full();
        }
    }

    #[inline]
    pub(super) fn number(&mut self, number: u64) {
        match number {
            ..0x40 => self.out.push(number as u8),
            0x40..0x4000 => self.out.extend((number as u16 | 0x4000).to_be_bytes()),
            0x4000..=0xffff_ffff => self.out.extend([0x80].into_iter().chain((number as u32).to_be_bytes())),
            _ => self.out.extend([0x81].into_iter().chain(number.to_be_bytes())),
        }
    }

    #[inline]
    pub(super) fn string(&mut self, bytes: &[u8]) {
        if bytes.len() > PART_BYTES && self.sink.is_some() {
            self.long_string(bytes.len(), |part, out| out.extend_from_slice(&bytes[part]));
        } else if !(self.compresses && bytes.len() >= COMPRESSED_BYTES_MIN && self.compressed(bytes)) {
            self.number(bytes.len() as u64);
            self.out.extend_from_slice(bytes);
        }
    }

    /// Tells whether compressing was worth it.
    fn compressed(&mut self, bytes: &[u8]) -> bool {
        let mut buffer = vec![0; worthwhile_len(bytes.len())];
        let Ok(len) = lzf_rust::compress(bytes, &mut buffer) else { return false };
        self.begin_compressed(len, bytes.len());
        self.out.extend_from_slice(&buffer[..len]);
        true
    }

    fn begin_compressed(&mut self, stored_len: usize, len: usize) {
        self.out.push(LZF);
        self.number(stored_len as u64);
        self.number(len as u64);
    }

    /// Writes a string of which `read` appends any part to a buffer. LZF refers only to what lies just behind, so parts
    /// that were compressed one by one read as one string.
    pub(super) fn long_string(&mut self, len: usize, read: impl Fn(Range<usize>, &mut Vec<u8>)) {
        let parts = (0..len).step_by(PART_BYTES).map(|start| start..len.min(start + PART_BYTES));
        let mut plain = Vec::new();
        let mut compress = |part: Range<usize>| {
            plain.clear();
            read(part, &mut plain);
            let mut buffer = vec![0; plain.len() + plain.len() / 16 + 16];
            let stored_len = lzf_rust::compress(&plain, &mut buffer).expect("LZF adds one byte in 32 at most");
            buffer.truncate(stored_len);
            buffer
        };
        let (mut stored_len, mut kept) = (0, Vec::new());
        let is_worthwhile = self.compresses
            && parts.clone().all(|part| {
                let (end, stored) = (part.end, compress(part));
                stored_len += stored.len();
                kept.extend((stored_len <= COMPRESSED_BYTES_KEPT).then(|| stored.into_boxed_slice()));
                stored_len <= worthwhile_len(end)
            });
        if is_worthwhile {
            self.begin_compressed(stored_len, len)
        } else {
            self.number(len as u64)
        }
        for (index, part) in parts.enumerate() {
            match kept.get(index) {
                _ if !is_worthwhile => read(part, &mut self.out),
                Some(stored) => self.out.extend_from_slice(stored),
                None => self.out.extend(compress(part)),
            }
            self.flush_if_full();
        }
    }
}

/// The most that `len` bytes may take when compressed.
fn worthwhile_len(len: usize) -> usize {
    len - len / 16
}
