//! What the proof knows of a value.

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Value<'a> {
    /// Anything but the next four.
    Other,
    Api,
    /// `redis.call` or `redis.pcall`.
    Call,
    Keys,
    /// One of those three on some paths only. It may be overwritten, but not read.
    Mixed,
    /// An element of `KEYS`, or nil.
    Key,
    Text(&'a [u8]),
    /// A constant that is no string.
    Scalar,
    /// The closure of the function's nth child.
    Closure(usize),
    Register,
    Unpack,
    /// `pairs` or `ipairs`, and the function that they give for `KEYS`.
    Pairs,
    NextKey,
}

impl Value<'_> {
    pub fn is_tracked(self) -> bool {
        matches!(self, Value::Api | Value::Call | Value::Keys | Value::Mixed)
    }

    /// The value goes out of sight.
    pub fn escape(self) -> Option<()> {
        (!self.is_tracked()).then_some(())
    }

    pub fn or(self, other: Self) -> Self {
        match self == other {
            true => self,
            false if self.is_tracked() || other.is_tracked() => Value::Mixed,
            false => Value::Other,
        }
    }
}
