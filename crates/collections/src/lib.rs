//! The key table and the compact value types.

#![allow(unsafe_code)]

mod entry;
mod hashing;
mod list;
pub mod packed;
mod table;
mod value;

pub use entry::Entry;
pub use hashing::{hash, seed_hashing};
pub use list::List;
pub use packed::{End, Packed};
pub use table::{CURSOR_BITS, Keyed, Position, Table, prefetch};
pub use value::{Object, Value};
