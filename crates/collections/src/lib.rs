//! The key table and the compact value types.

#![allow(unsafe_code)]

mod entry;
mod entry_table;
mod hash_value;
mod hashing;
mod list;
mod packed;
mod set;
mod shared;
mod sorted_set;
pub mod stream;
mod table;
mod value;

pub use entry::Entry;
pub use hash_value::Hash;
pub use hashing::{hash, seed_hashing};
pub use list::List;
pub use packed::{End, Packed};
pub use set::{Member, Set};
pub use sorted_set::{Scored, SortedSet};
pub use table::{CURSOR_BITS, Keyed, Position, Table};
pub use value::{Object, Value};
