//! What a value may hold that only some file formats have a place for.

use crate::{Entry, Value};

bitflags::bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct Features: u8 {
        const FIELD_DEADLINES = 1;
        /// A stream remembers its producers' ids, or has its own limits for that.
        const IDEMPOTENCE = 2;
        /// A stream has pending entries that belong to no consumer.
        const RELEASED_ENTRIES = 4;
        const ARRAYS = 8;
    }
}

impl Entry {
    #[inline]
    pub fn features(&self) -> Features {
        match self.as_object() {
            Some(Value::Hash(hash)) if hash.next_deadline_ms().is_some() => Features::FIELD_DEADLINES,
            Some(Value::Stream(stream)) => stream.features(),
            Some(value) => value.rdb_type().map_or(Features::empty(), |(_, features)| features),
            None => Features::empty(),
        }
    }
}
