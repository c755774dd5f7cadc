//! The key table and the compact value types.

#![allow(unsafe_code)]

mod list;
pub mod packed;

pub use list::List;
pub use packed::{End, Packed};
