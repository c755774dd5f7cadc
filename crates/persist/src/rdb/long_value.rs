//! Reading a list or a stream a part at a time, since it may be larger than memory.

use hawker_collections::cold::Cooling;
use hawker_collections::stream::{Stream, Threshold, Trim};
use hawker_collections::{Entry, List};

use super::primitives::Reader;
use super::{code, decode, stream};
use crate::{DecodeError, Result};

/// A key whose value has been read only so far.
pub struct LongValue {
    key: Vec<u8>,
    pub deadline_ms: Option<u64>,
    type_code: u8,
    nodes_left: u64,
    value: Partial,
}

enum Partial {
    List(List),
    /// With the number of entries that have been forgotten.
    Stream(Box<Stream>, usize),
}

impl LongValue {
    /// Reads the number of nodes, if the type is one that can be read in parts.
    pub(super) fn begin(reader: &mut Reader, type_code: u8, key: &[u8], deadline_ms: Option<u64>) -> Option<LongValue> {
        let value = match type_code {
            code::LIST | code::LIST_ZIPLISTS | code::LIST_LISTPACKS => Partial::List(List::default()),
            code::STREAM_1 | code::STREAM_2 | code::STREAM_3 | code::STREAM_4 | code::STREAM_5 => {
                Partial::Stream(Box::default(), 0)
            }
            _ => return None,
        };
        Some(LongValue { key: key.into(), deadline_ms, type_code, nodes_left: reader.number().ok()?, value })
    }

    pub fn key(&self) -> &[u8] {
        &self.key
    }

    /// Takes the whole nodes at the start of `bytes`. Gives their length, and the key once its value is whole.
    pub fn read(&mut self, bytes: &[u8]) -> Result<(usize, Option<Entry>)> {
        let mut reader = Reader::new(bytes);
        loop {
            let taken = bytes.len() - reader.rest().len();
            match self.read_next(&mut reader) {
                Ok(None) => {}
                Ok(entry) => return Ok((bytes.len() - reader.rest().len(), entry)),
                Err(DecodeError::Truncated) => return Ok((taken, None)),
                Err(damage) => return Err(damage.in_key(&self.key)),
            }
        }
    }

    /// A node that is cut off adds nothing.
    fn read_next(&mut self, reader: &mut Reader) -> Result<Option<Entry>> {
        let (key, deadline_ms) = (&self.key, self.deadline_ms);
        match &mut self.value {
            Partial::List(list) if self.nodes_left > 0 => decode::list_node(reader, self.type_code, list)?,
            Partial::Stream(stream, _) if self.nodes_left > 0 => stream::read_next_node(reader, &mut stream.log)?,
            Partial::List(list) => return Ok(Some(Entry::object(key, std::mem::take(list), deadline_ms))),
            Partial::Stream(stream, forgotten) => {
                stream::skip_rest(&mut reader.clone(), self.type_code)?;
                stream::read_rest(reader, self.type_code, stream, *forgotten)?;
                return Ok(Some(Entry::object(key, std::mem::take(&mut **stream), deadline_ms)));
            }
        }
        self.nodes_left -= 1;
        Ok(None)
    }

    /// Makes the middle of what has been read cold.
    pub fn cool(&mut self, cooling: &Cooling) {
        _ = match &mut self.value {
            Partial::List(list) => list.cool(cooling, &mut { usize::MAX }),
            Partial::Stream(stream, _) => stream.log.cool(cooling, &mut { usize::MAX }),
        };
    }

    /// Drops what has been read, for a reader that only checks the rest.
    pub fn forget(&mut self) {
        match &mut self.value {
            Partial::List(list) => *list = List::default(),
            Partial::Stream(stream, forgotten) => {
                *forgotten += stream.log.trim(Threshold::MaxLen(0), Trim::Exact).count
            }
        }
    }
}
