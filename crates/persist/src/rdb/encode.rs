//! Writing records.

use hawker_collections::{Entry, Keyed, Value};

use super::primitives::LZF;
use super::{code, stream};

/// The compressor clears a table of 256 KB for each string, which shorter ones do not repay.
const COMPRESSED_BYTES_MIN: usize = 4096;

/// Called between the elements of a value. It may take what has been written so far, so that a huge value needs no
/// huge buffer.
pub(super) type Spill<'a> = &'a mut dyn FnMut(&mut Vec<u8>);

pub struct Encoder {
    pub out: Vec<u8>,
    compresses: bool,
}

pub(super) fn type_code(entry: &Entry) -> u8 {
    match entry.as_object() {
        None => code::STRING,
        Some(Value::List(_)) => code::LIST,
        Some(Value::Set(_)) => code::SET,
        Some(Value::SortedSet(_)) => code::ZSET,
        Some(Value::Hash(hash)) if hash.next_deadline_ms().is_some() => code::TIMED_HASH,
        Some(Value::Hash(_)) => code::HASH,
        Some(Value::Stream(_)) => code::STREAM_2,
    }
}

impl Encoder {
    pub fn new(compresses: bool) -> Encoder {
        Encoder { out: Vec::new(), compresses }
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
    pub fn key(&mut self, entry: &Entry, spill: Spill) {
        if let Some(deadline_ms) = entry.deadline_ms() {
            self.out.push(code::DEADLINE_MS);
            self.out.extend(deadline_ms.to_le_bytes());
        }
        self.out.push(type_code(entry));
        self.string(entry.key());
        self.value(entry, spill);
    }

    /// The last record. Only the checksum follows.
    pub fn end(&mut self) {
        self.out.push(code::END);
    }

    #[inline]
    pub(super) fn value(&mut self, entry: &Entry, spill: Spill) {
        match entry.as_object() {
            None => self.string(entry.as_string().unwrap_or_default()),
            Some(Value::List(list)) => self.each(list.len(), list.iter(), spill, Self::string),
            Some(Value::Set(set)) => self.each(set.len(), set.iter(), spill, |this, member| this.string(&member)),
            // Redis builds its skip list fastest from the top down.
            Some(Value::SortedSet(set)) => self.each(set.len(), set.iter().rev(), spill, |this, (member, score)| {
                this.string(member);
                this.out.extend(score.to_le_bytes());
            }),
            Some(Value::Hash(hash)) => {
                let earliest_ms = hash.next_deadline_ms();
                self.out.extend(earliest_ms.iter().flat_map(|earliest_ms| earliest_ms.to_le_bytes()));
                self.each(hash.len(), hash.iter(), spill, |this, (field, value)| {
                    if let Some(earliest_ms) = earliest_ms {
                        this.number(hash.deadline_ms(field).map_or(0, |deadline_ms| deadline_ms - earliest_ms + 1));
                    }
                    this.string(field);
                    this.string(value);
                });
            }
            Some(Value::Stream(stream)) => stream::write(self, stream, spill),
        }
    }

    pub(super) fn each<T>(
        &mut self,
        count: usize,
        items: impl Iterator<Item = T>,
        spill: Spill,
        mut write: impl FnMut(&mut Self, T),
    ) {
        self.number(count as u64);
        for item in items {
            write(self, item);
            spill(&mut self.out);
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
        if !(self.compresses && bytes.len() >= COMPRESSED_BYTES_MIN && self.compressed(bytes)) {
            self.number(bytes.len() as u64);
            self.out.extend_from_slice(bytes);
        }
    }

    /// Tells whether compressing was worth it.
    fn compressed(&mut self, bytes: &[u8]) -> bool {
        let mut buffer = vec![0; bytes.len() - bytes.len() / 16];
        let Ok(len) = lzf_rust::compress(bytes, &mut buffer) else { return false };
        self.out.push(LZF);
        self.number(len as u64);
        self.number(bytes.len() as u64);
        self.out.extend_from_slice(&buffer[..len]);
        true
    }
}
