//! The value of a key that is not a string.

use crate::shared::Unshare;
use crate::stream::Stream;
use crate::{Hash, List, Set, SortedSet};

/// A type that a key can hold, other than a string.
pub trait Object: Default {
    /// Whether an empty one is still a key. Only a stream is.
    const OUTLIVES_ITS_ELEMENTS: bool;

    fn of(value: &Value) -> Option<&Self>;
    fn of_mut(value: &mut Value) -> Option<&mut Self>;
    fn into_value(self) -> Value;
}

macro_rules! values {
    ($($type:ident($stored:ty), $name:literal, outlives_its_elements: $outlives:literal;)*) => {
        #[derive(Clone)]
        pub enum Value {
            $($type($stored),)*
        }

        impl Value {
            /// The name that TYPE gives.
            pub fn type_name(&self) -> &'static str {
                match self { $(Value::$type(_) => $name,)* }
            }

            /// The name that OBJECT ENCODING gives.
            pub fn encoding(&self) -> &'static str {
                match self { $(Value::$type(object) => object.encoding(),)* }
            }

            pub fn is_empty(&self) -> bool {
                match self { $(Value::$type(object) => object.is_empty(),)* }
            }

            #[inline]
            pub fn heap_bytes(&self) -> usize {
                match self { $(Value::$type(object) => object.heap_bytes(),)* }
            }
        }

        $(impl Object for $type {
            const OUTLIVES_ITS_ELEMENTS: bool = $outlives;

            #[inline]
            fn of(value: &Value) -> Option<&Self> {
                if let Value::$type(object) = value { Some(object) } else { None }
            }

            #[inline]
            fn of_mut(value: &mut Value) -> Option<&mut Self> {
                if let Value::$type(object) = value { Some(object) } else { None }
            }

            fn into_value(self) -> Value {
                Value::$type(self.into())
            }
        })*
    };
}

values! {
    List(List), "list", outlives_its_elements: false;
    Set(Set), "set", outlives_its_elements: false;
    Hash(Hash), "hash", outlives_its_elements: false;
    SortedSet(SortedSet), "zset", outlives_its_elements: false;
    Stream(Box<Stream>), "stream", outlives_its_elements: true;
}

impl Unshare for Value {
    fn placeholder() -> Value {
        Value::List(List::default())
    }

    fn copy(&self) -> Value {
        self.clone()
    }
}
