//! The value of a key that is not a string.

use crate::stream::Stream;
use crate::{Hash, List, Set, SortedSet};

/// A type that a key can hold, other than a string. Only this module can name a `Kind`, and so implement it.
pub trait Object: Default + Clone + Send + Sync + Stored {
    /// Whether an empty one is still a key. Only a stream is.
    const OUTLIVES_ITS_ELEMENTS: bool;

    fn of(value: Value<'_>) -> Option<&Self>;
    fn as_value(&self) -> Value<'_>;
}

/// What an entry notes, to know which type it holds. No two types have the same kind.
pub trait Stored {
    const KIND: Kind;
}

macro_rules! values {
    ($($type:ident, $name:literal, outlives_its_elements: $outlives:literal;)*) => {
        /// An object of any type.
        #[derive(Clone, Copy)]
        pub enum Value<'a> {
            $($type(&'a $type),)*
        }

        pub enum Kind {
            $($type,)*
        }

        impl Value<'_> {
            /// The name that TYPE gives.
            pub fn type_name(self) -> &'static str {
                match self { $(Value::$type(_) => $name,)* }
            }

            /// The name that OBJECT ENCODING gives.
            pub fn encoding(self) -> &'static str {
                match self { $(Value::$type(object) => object.encoding(),)* }
            }

            #[inline]
            pub fn is_empty(self) -> bool {
                match self { $(Value::$type(object) => object.is_empty(),)* }
            }

            #[inline]
            pub fn heap_bytes(self) -> usize {
                match self { $(Value::$type(object) => object.heap_bytes(),)* }
            }
        }

        /// Evaluates an expression with a name standing for the type of a kind, which is given as a number.
        macro_rules! with_type {
            ($kind:expr, $alias:ident => $body:expr) => {
                match $kind {
                    $(kind if kind == $crate::value::Kind::$type as u8 => {
                        type $alias = $type;
                        $body
                    })*
                    _ => unreachable!("an entry holds an object of no known kind"),
                }
            };
        }
        pub(crate) use with_type;

        $(impl Stored for $type {
            const KIND: Kind = Kind::$type;
        }

        impl Object for $type {
            const OUTLIVES_ITS_ELEMENTS: bool = $outlives;

            #[inline]
            fn of(value: Value<'_>) -> Option<&Self> {
                if let Value::$type(object) = value { Some(object) } else { None }
            }

            #[inline]
            fn as_value(&self) -> Value<'_> {
                Value::$type(self)
            }
        })*
    };
}

values! {
    List, "list", outlives_its_elements: false;
    Set, "set", outlives_its_elements: false;
    Hash, "hash", outlives_its_elements: false;
    SortedSet, "zset", outlives_its_elements: false;
    Stream, "stream", outlives_its_elements: true;
}
