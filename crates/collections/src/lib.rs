//! The key table and the compact value types.

#![allow(unsafe_code)]

mod arena;
pub mod array;
pub mod bloom;
pub mod cold;
mod entry;
mod features;
mod frozen;
mod hash_value;
mod hashing;
mod item_table;
pub mod json;
mod list;
mod ordered_map;
mod packed;
mod relocation;
mod set;
mod shared;
mod short_pointer;
mod sorted_set;
pub mod stream;
mod table;
mod value;
mod value_type;
mod vectors;

pub use arena::Item;
pub use array::Array;
pub use bloom::Bloom;
pub use entry::{Entry, FrozenString};
pub use features::Features;
pub use frozen::{Contents, Frozen, FrozenValue};
pub use hash_value::{FrozenHash, Hash};
pub use hashing::{Hashing, hash, seed_hashing};
pub use json::Json;
pub use list::List;
pub use ordered_map::OrderedMap;
pub use packed::{End, Packed};
pub use relocation::{KeptPages, Relocate, Relocation, RelocationCursor};
pub use set::{FrozenSet, Member, Set};
pub use sorted_set::{FrozenSortedSet, Scored, SortedSet, SortedSetBuilder};
pub use table::{CURSOR_BITS, Keyed, Keys, OwnKeys, Position, Table};
pub use value::{Object, Value, visit_value_type};
pub use value_type::{RdbReader, RdbType, RdbWriter, TypeVisitor, ValueType};
pub use vectors::with_wide_vectors;
