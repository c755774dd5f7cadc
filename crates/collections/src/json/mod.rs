//! A JSON document.
//!
//! A document is kept as its *canonical text*, which is what JSON.GET gives: it has no blanks, each number and each
//! string has one spelling, and no object has a name twice. So reading is copying, and the text is all of its state.
//!
//! A small value is one piece of text. A larger array or object is a [`Container`], which has its children in runs of
//! about a kilobyte. An edit rewrites one run at each level of its path, and a copy shares all the others.

mod cbor;
mod container;
mod float_array;
mod name_index;
mod node;
mod parse;
mod rdb;
mod run;
#[cfg(test)]
mod tests;
mod text;
mod value;

pub use self::container::Container;
pub use self::float_array::Precision;
pub use self::node::{Fate, Node};
pub use self::parse::{ParseError, Parsed, parse};
pub use self::text::{escape, label};
pub use self::value::{Child, Kind, Number, Value};
use crate::{Relocate, Relocation};

/// Arrays and objects nest no deeper than this.
pub const DEPTH_MAX: usize = 127;

#[derive(Clone, Default)]
pub struct Json {
    pub root: Node,
}

impl Relocate for Json {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.root.relocate(relocation);
    }
}
