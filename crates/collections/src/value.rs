//! The value of a key that is not a string.

use crate::stream::Stream;
use crate::{
    Array, Bloom, Entry, Features, Hash, Json, Keyed, List, RdbType, RdbWriter, Set, SortedSet, TypeVisitor, ValueType,
};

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
    (
        core { $($core:ident, $name:literal, outlives_its_elements: $outlives:literal;)* }
        value_types { $($own:ident,)* }
    ) => {
        values! { $($core, $name, $outlives, $core::encoding;)* $($own, $own::NAME, false, |_| $own::ENCODING;)* }

        impl Value<'_> {
            /// The [`ValueType::RDB_TYPE`] and [`ValueType::FEATURES`]. A core type has none.
            #[inline]
            pub fn rdb_type(self) -> Option<(RdbType, Features)> {
                match self {
                    $(Value::$own(_) => Some(($own::RDB_TYPE, $own::FEATURES)),)*
                    _ => None,
                }
            }

            /// As [`ValueType::save`]. Panics on a core type.
            pub fn save(self, out: &mut impl RdbWriter) {
                match self {
                    $(Value::$own(object) => object.save(out),)*
                    _ => panic!("a core type has no `ValueType`"),
                }
            }
        }

        impl Entry {
            /// A copy by [`ValueType::share`]. There is none of a core type.
            pub(crate) fn share_value_type(&mut self) -> Option<Entry> {
                $(if let Some(copy) = self.object_mut().map($own::share) {
                    return Some(Entry::object(self.key(), copy, self.deadline_ms()));
                })*
                None
            }
        }

        /// Visits the first [`ValueType`] whose name and RDB type are wanted.
        pub fn visit_value_type<V: TypeVisitor>(
            is_wanted: impl Fn(&str, RdbType) -> bool,
            visitor: V,
        ) -> Option<V::Output> {
            $(if is_wanted($own::NAME, $own::RDB_TYPE) {
                return Some(visitor.visit::<$own>());
            })*
            None
        }
    };
    ($($type:ident, $name:expr, $outlives:literal, $encoding:expr;)*) => {
        /// An object of any type.
        #[derive(Clone, Copy)]
        pub enum Value<'a> {
            $($type(&'a $type),)*
        }

        pub(crate) mod types {
            $(pub type $type = super::$type;)*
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
                match self { $(Value::$type(object) => ($encoding)(object),)* }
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
                        type $alias = $crate::value::types::$type;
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
    // Each of these has many encodings in RDB, which `persist` knows, and its own way of freezing.
    core {
        List, "list", outlives_its_elements: false;
        Set, "set", outlives_its_elements: false;
        Hash, "hash", outlives_its_elements: false;
        SortedSet, "zset", outlives_its_elements: false;
        Stream, "stream", outlives_its_elements: true;
    }
    value_types {
        Array,
        Json,
        Bloom,
    }
}
