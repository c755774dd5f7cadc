//! Turning any JSON into canonical text. `serde_json` reads it, so the errors have the words that Redis's have.

use std::fmt;

use serde::de::{self, DeserializeSeed, MapAccess, SeqAccess, Visitor};
use smallvec::SmallVec;

use super::float_array::FloatArray;
use super::text::{self, Children};
use super::{DEPTH_MAX, Node, Number, Precision};

/// Valkey's documents may be deeper than those that a command can make here.
const LOADED_DEPTH_MAX: usize = 160;

pub type ParseError = serde_json::Error;

pub struct Parsed {
    pub node: Node,
    /// How deeply its arrays and objects nest.
    pub depth: usize,
}

/// With a `precision`, the numbers of arrays are rounded to it.
pub fn parse(json: &str, precision: Option<Precision>) -> Result<Parsed, ParseError> {
    parse_within(json, precision, DEPTH_MAX)
}

pub(super) fn parse_saved(json: &str) -> Result<Node, ParseError> {
    parse_within(json, None, LOADED_DEPTH_MAX).map(|parsed| parsed.node)
}

fn parse_within(json: &str, precision: Option<Precision>, depth_max: usize) -> Result<Parsed, ParseError> {
    let out = Vec::with_capacity(json.len() + 32);
    let mut writer = Writer { out, precision, depth: 0, deepest: 0, name_hashes: SmallVec::new() };
    let mut reader = serde_json::Deserializer::from_str(json);
    if depth_max > DEPTH_MAX {
        reader.disable_recursion_limit();
    }
    (&mut writer).deserialize(&mut reader)?;
    reader.end()?;
    Ok(Parsed { node: Node::from_canonical(&writer.out), depth: writer.deepest })
}

struct Writer {
    out: Vec<u8>,
    precision: Option<Precision>,
    depth: usize,
    deepest: usize,
    /// Of the members so far of every object that is open.
    name_hashes: SmallVec<[u64; 32]>,
}

impl Writer {
    #[inline]
    fn open<E: de::Error>(&mut self, bracket: u8) -> Result<usize, E> {
        self.depth += 1;
        self.deepest = self.deepest.max(self.depth);
        self.out.push(bracket);
        if self.depth > LOADED_DEPTH_MAX { Err(E::custom("recursion limit exceeded")) } else { Ok(self.out.len() - 1) }
    }

    /// Each child has a comma after it, and the bracket takes the place of the last.
    #[inline]
    fn close(&mut self, bracket: u8) {
        self.depth -= 1;
        self.out.pop_if(|last| *last == b',');
        self.out.push(bracket);
    }

    /// Rewrites the object at the end of the output, so that each name has its first place and its last value.
    #[cold]
    fn drop_repeated_names(&mut self, start: usize) {
        let object = self.out.split_off(start);
        let mut members: Vec<_> = Children::of(&object).enumerate().collect();
        members.sort_by_key(|&(_, (label, _))| label);
        let groups = members.chunk_by(|a, b| a.1.0 == b.1.0);
        let mut kept: Vec<_> = groups.map(|group| (group[0].0, group[group.len() - 1].1)).collect();
        kept.sort_unstable_by_key(|&(ordinal, _)| ordinal);
        for (ordinal, (label, value)) in kept {
            self.out.push(if ordinal == 0 { b'{' } else { b',' });
            self.out.extend_from_slice(label);
            self.out.extend_from_slice(value);
        }
        self.out.push(b'}');
    }
}

#[inline]
fn has_repeats(hashes: &mut [u64]) -> bool {
    // Most hashes differ in their low byte, so only a few need comparing.
    if hashes.len() <= 64 {
        let mut seen = [0u64; 4];
        return hashes.iter().enumerate().any(|(index, hash)| {
            let (word, bit) = (&mut seen[(hash >> 6) as usize % 4], 1 << (hash % 64));
            std::mem::replace(word, *word | bit) & bit != 0 && hashes[..index].contains(hash)
        });
    }
    hashes.sort_unstable();
    hashes.windows(2).any(|pair| pair[0] == pair[1])
}

impl<'de> DeserializeSeed<'de> for &mut Writer {
    type Value = ();

    #[inline]
    fn deserialize<D: de::Deserializer<'de>>(self, deserializer: D) -> Result<(), D::Error> {
        deserializer.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut Writer {
    type Value = ();

    fn expecting(&self, f: &mut fmt::Formatter) -> fmt::Result {
        f.write_str("any valid JSON value")
    }

    #[inline]
    fn visit_unit<E>(self) -> Result<(), E> {
        self.out.extend_from_slice(b"null");
        Ok(())
    }

    #[inline]
    fn visit_bool<E>(self, value: bool) -> Result<(), E> {
        self.out.extend_from_slice(if value { b"true" } else { b"false" });
        Ok(())
    }

    #[inline]
    fn visit_i64<E>(self, value: i64) -> Result<(), E> {
        self.out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
        Ok(())
    }

    #[inline]
    fn visit_u64<E>(self, value: u64) -> Result<(), E> {
        self.out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes());
        Ok(())
    }

    #[inline]
    fn visit_f64<E>(self, value: f64) -> Result<(), E> {
        Number::Float(value).write(&mut self.out);
        Ok(())
    }

    /// A string is borrowed from the input only if it had no escape, and so it needs none.
    #[inline]
    fn visit_borrowed_str<E>(self, string: &'de str) -> Result<(), E> {
        self.out.push(b'"');
        self.out.extend_from_slice(string.as_bytes());
        self.out.push(b'"');
        Ok(())
    }

    fn visit_str<E>(self, string: &str) -> Result<(), E> {
        text::write_string(&mut self.out, string);
        Ok(())
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut elements: A) -> Result<(), A::Error> {
        let mut start = self.open(b'[')? + 1;
        let mut floats = self.precision.map(|precision| FloatArray::new(precision, start));
        while elements.next_element_seed(&mut *self)?.is_some() {
            if let Some(array) = &mut floats
                && !array.take_element(&mut self.out, start).map_err(de::Error::custom)?
            {
                floats = None;
            }
            self.out.push(b',');
            start = self.out.len();
        }
        floats.inspect(|array| array.finish(&mut self.out));
        self.close(b']');
        Ok(())
    }

    fn visit_map<A: MapAccess<'de>>(self, mut members: A) -> Result<(), A::Error> {
        let (start, first_hash) = (self.open(b'{')?, self.name_hashes.len());
        let mut name_start = self.out.len();
        while members.next_key_seed(&mut *self)?.is_some() {
            self.name_hashes.push(crate::hash(&self.out[name_start..]));
            self.out.push(b':');
            members.next_value_seed(&mut *self)?;
            self.out.push(b',');
            name_start = self.out.len();
        }
        self.close(b'}');
        if has_repeats(&mut self.name_hashes[first_hash..]) {
            self.drop_repeated_names(start);
        }
        self.name_hashes.truncate(first_hash);
        Ok(())
    }
}
