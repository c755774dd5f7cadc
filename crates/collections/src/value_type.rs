//! The one trait behind a type that keeps to a folder of its own.

use std::borrow::Cow;
use std::ops::Range;

use crate::{Features, Relocate};

/// All that the server needs to know of a type, apart from its commands.
///
/// `Clone` is COPY, and `Drop` frees it, on a thread of its own if it is large. `Default` is a new key's value until a
/// command has filled it. `Relocate` is its part in defragmentation.
pub trait ValueType: Default + Clone + Send + Sync + Relocate {
    /// The name that TYPE gives.
    const NAME: &'static str;
    /// The name that OBJECT ENCODING gives.
    const ENCODING: &'static str;
    const RDB_TYPE: RdbType;
    /// What an RDB version must have to hold it.
    const FEATURES: Features = Features::empty();

    /// The bytes that it has allocated. This is asked before and after every write, so it must take constant time.
    fn heap_bytes(&self) -> usize;

    /// Whether its key is to be removed after a write.
    fn is_empty(&self) -> bool {
        false
    }

    /// A copy for a snapshot to write on another thread. Neither this nor the next write may copy all of a large value.
    fn share(&mut self) -> Self {
        self.clone()
    }

    /// Writes its RDB form, of which DUMP and DEBUG DIGEST are made too.
    fn save(&self, out: &mut impl RdbWriter);

    /// Reads its RDB form, and trusts nothing in it. `version` is that of a module's encoding, and otherwise 0.
    fn load<R: RdbReader>(input: &mut R, version: u16) -> Result<Self, R::Error>;

    /// Steps over its RDB form, so that another thread can load it. A module's value marks its own end, and is not asked.
    fn skip<R: RdbReader>(input: &mut R) -> Result<(), R::Error> {
        Self::load(input, 0).map(drop)
    }
}

/// How an RDB file says what type a value has.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum RdbType {
    /// By one of Redis's own codes.
    Code(u8),
    /// As a module's type, whose name is [`ValueType::NAME`]. It is written in this version of its encoding.
    Module { version: u16 },
}

/// The items that an RDB form is made of.
pub trait RdbWriter {
    fn unsigned(&mut self, value: u64);
    fn signed(&mut self, value: i64);
    fn double(&mut self, value: f64);
    fn string(&mut self, bytes: &[u8]);

    /// A string that is not in one piece. `read` appends any part of it to a buffer.
    fn string_in_parts(&mut self, len: usize, read: impl Fn(Range<usize>, &mut Vec<u8>));
}

/// Reads what an [`RdbWriter`] wrote.
pub trait RdbReader {
    type Error;

    fn unsigned(&mut self) -> Result<u64, Self::Error>;
    fn signed(&mut self) -> Result<i64, Self::Error>;
    fn double(&mut self) -> Result<f64, Self::Error>;
    fn string(&mut self) -> Result<Cow<'_, [u8]>, Self::Error>;
    fn skip_string(&mut self) -> Result<(), Self::Error>;

    /// The error for a value that is damaged.
    fn malformed(what: &'static str) -> Self::Error;
    /// The error for a sound value that Hawker cannot load.
    fn unsupported(what: String) -> Self::Error;

    fn require(condition: bool, otherwise: &'static str) -> Result<(), Self::Error> {
        if condition { Ok(()) } else { Err(Self::malformed(otherwise)) }
    }
}

/// Something to do with a type that is known only at run time. See [`visit_value_type`](crate::visit_value_type).
pub trait TypeVisitor {
    type Output;

    fn visit<T: ValueType + crate::Object>(self) -> Self::Output;
}
