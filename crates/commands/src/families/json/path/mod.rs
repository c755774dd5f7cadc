//! Paths into a document, in Redis's dialect of JSONPath.
//!
//! That is older than RFC 9535 and differs from it: names may have `-`, `$` or `:` in them, an index below the start means
//! the first element, comparisons take paths with many matches, and `=~` matches a regular expression.

mod filter;
mod parse;
mod select;
#[cfg(test)]
mod tests;

use std::borrow::Cow;

use hawker_collections::json::{Node, Value};
use smallvec::SmallVec;

use self::select::Selector;
pub use self::select::{Budget, Location, Match, Matches};
use crate::JsonError;

type Result<T> = std::result::Result<T, JsonError>;

/// A path as it was sent. As in Redis, a mistake in it shows only when there is a document to look at.
#[derive(Clone, Copy)]
pub struct Path<'a> {
    pub text: &'a str,
    pub is_legacy: bool,
}

/// A path that has been parsed.
pub struct Query<'a>(SmallVec<[Segment<'a>; 4]>);

/// A name is escaped, as it is in a document's text.
type Name<'a> = Cow<'a, [u8]>;

enum Segment<'a> {
    Name(Name<'a>),
    Index(i64),
    /// Several names, or several indexes.
    Union(Vec<Segment<'a>>),
    Slice {
        start: i64,
        end: i64,
        step: usize,
    },
    Wildcard,
    /// The value itself, and all inside it.
    Descendants,
    Filter(Box<Condition<'a>>),
}

enum Condition<'a> {
    Any(Vec<Condition<'a>>),
    All(Vec<Condition<'a>>),
    Exists(Term<'a>),
    Compare(Term<'a>, Operator, Term<'a>),
}

enum Term<'a> {
    FromCurrent(Vec<Segment<'a>>),
    FromRoot(Vec<Segment<'a>>),
    Literal(Node),
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Operator {
    Equal,
    NotEqual,
    Less,
    LessOrEqual,
    Greater,
    GreaterOrEqual,
    Matches,
}

impl<'a> Path<'a> {
    #[inline]
    pub fn new(text: &'a str) -> Path<'a> {
        Path { text, is_legacy: !matches!(text.as_bytes(), [b'$'] | [b'$', b'.' | b'[', ..]) }
    }

    #[inline]
    pub fn is_root(self) -> bool {
        matches!(self.text, "$" | ".")
    }

    #[inline]
    pub fn parse(self) -> Result<Query<'a>> {
        if self.is_root() { Ok(Query(SmallVec::new())) } else { parse::query(self) }
    }

    /// Its matches, for a command that has no other path.
    #[inline]
    pub fn select<'v>(self, root: Value<'v>) -> Result<Matches<'v>> {
        self.parse()?.select(root, &mut Budget::for_document(root))
    }
}

impl Query<'_> {
    #[inline]
    pub fn select<'v>(&self, root: Value<'v>, budget: &mut Budget) -> Result<Matches<'v>> {
        Selector::new(root, budget).matches(&self.0)
    }

    /// Whether it has only single names and indexes, and so at most one match.
    pub fn is_static(&self) -> bool {
        self.0.iter().all(|segment| matches!(segment, Segment::Name(_) | Segment::Index(_)))
    }

    /// The name with which it ends, if it does.
    pub fn last_name(&self) -> Option<&[u8]> {
        if let Some(Segment::Name(name)) = self.0.last() { Some(name) } else { None }
    }

    /// The matches of all but its last segment.
    pub fn select_parents<'v>(&self, root: Value<'v>, budget: &mut Budget) -> Result<Matches<'v>> {
        Selector::new(root, budget).matches(&self.0[..self.0.len() - 1])
    }
}
