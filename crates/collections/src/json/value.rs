//! Reading a document.

use std::borrow::Cow;
use std::cmp::Ordering;

use either::Either;

use super::{Container, text};

/// A document, or any part of one.
#[derive(Clone, Copy)]
pub enum Value<'a> {
    /// In canonical form.
    Text(&'a [u8]),
    Container(&'a Container),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Kind {
    Null,
    Boolean,
    Number,
    String,
    Array,
    Object,
}

/// An element or a member. Its *ordinal* is its place among the children of its parent.
#[derive(Clone, Copy)]
pub struct Child<'a> {
    /// A member's `"name":`. An element has none.
    pub label: &'a [u8],
    pub value: Value<'a>,
}

impl<'a> Child<'a> {
    /// A member's name, still escaped.
    #[inline]
    pub fn escaped_name(self) -> &'a [u8] {
        &self.label[1..self.label.len() - 2]
    }

    pub fn name(self) -> Cow<'a, [u8]> {
        text::unescape(&self.label[..self.label.len() - 1])
    }
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Number {
    /// It fits an `i64` or a `u64`.
    Integer(i128),
    /// It is finite.
    Float(f64),
}

impl Number {
    pub(super) fn read(text: &[u8]) -> Number {
        let text = str::from_utf8(text).expect("a number is ASCII");
        match text.contains(['.', 'e']) {
            true => Number::Float(text.parse().expect("the text is canonical")),
            false => Number::Integer(text.parse().expect("the text is canonical")),
        }
    }

    #[inline]
    pub fn write(self, out: &mut Vec<u8>) {
        match self {
            Number::Integer(value) => out.extend_from_slice(itoa::Buffer::new().format(value).as_bytes()),
            Number::Float(value) => out.extend_from_slice(ryu::Buffer::new().format_finite(value).as_bytes()),
        }
    }

    pub fn as_i64(self) -> Option<i64> {
        if let Number::Integer(value) = self { value.try_into().ok() } else { None }
    }

    pub fn as_f64(self) -> f64 {
        match self {
            Number::Integer(value) => value as f64,
            Number::Float(value) => value,
        }
    }

    pub fn compare(self, other: Number) -> Ordering {
        match (self, other) {
            (Number::Integer(a), Number::Integer(b)) => a.cmp(&b),
            _ => self.as_f64().partial_cmp(&other.as_f64()).expect("both are finite"),
        }
    }
}

impl<'a> Value<'a> {
    #[inline]
    pub fn kind(self) -> Kind {
        match self {
            Value::Container(container) => container.kind(),
            Value::Text(text) => match text[0] {
                b'n' => Kind::Null,
                b't' | b'f' => Kind::Boolean,
                b'"' => Kind::String,
                b'[' => Kind::Array,
                b'{' => Kind::Object,
                _ => Kind::Number,
            },
        }
    }

    /// The text of a value of this kind, which is no array or object.
    #[inline]
    fn scalar(self, kind: Kind) -> Option<&'a [u8]> {
        if let Value::Text(text) = self { (self.kind() == kind).then_some(text) } else { None }
    }

    pub fn boolean(self) -> Option<bool> {
        self.scalar(Kind::Boolean).map(|text| text[0] == b't')
    }

    pub fn number(self) -> Option<Number> {
        self.scalar(Kind::Number).map(Number::read)
    }

    /// A string's bytes, which are UTF-8.
    pub fn string(self) -> Option<Cow<'a, [u8]>> {
        self.scalar(Kind::String).map(text::unescape)
    }

    #[inline]
    pub fn text_len(self) -> usize {
        match self {
            Value::Text(text) => text.len(),
            Value::Container(container) => container.text_len(),
        }
    }

    /// Gives its canonical text, a piece at a time.
    #[inline]
    pub fn write(self, out: &mut impl FnMut(&[u8])) {
        match self {
            Value::Text(text) => out(text),
            Value::Container(container) => container.write(out),
        }
    }

    pub fn append_to(self, out: &mut Vec<u8>) {
        out.reserve(self.text_len());
        self.write(&mut |piece| out.extend_from_slice(piece));
    }

    pub fn to_text(self) -> Vec<u8> {
        let mut text = Vec::new();
        self.append_to(&mut text);
        text
    }

    /// The memory that it takes as a part of its document.
    pub fn heap_bytes(self) -> usize {
        match self {
            Value::Text(text) => text.len(),
            Value::Container(container) => container.heap_bytes(),
        }
    }

    /// The number of its children.
    pub fn len(self) -> usize {
        match self {
            Value::Text(text) => text::Children::of(text).count(),
            Value::Container(container) => container.len(),
        }
    }

    /// Whether it has no children.
    pub fn is_empty(self) -> bool {
        self.children().next().is_none()
    }

    #[inline]
    pub fn children(self) -> impl Iterator<Item = Child<'a>> {
        self.children_from(0)
    }

    /// The children from this ordinal on.
    #[inline]
    pub fn children_from(self, ordinal: usize) -> impl Iterator<Item = Child<'a>> {
        match self {
            Value::Text(text) => Either::Left(
                text::Children::of(text).skip(ordinal).map(|(label, text)| Child { label, value: Value::Text(text) }),
            ),
            Value::Container(container) => Either::Right(container.children_from(ordinal)),
        }
    }

    #[inline]
    pub fn child(self, ordinal: usize) -> Option<Child<'a>> {
        self.children_from(ordinal).next()
    }

    /// The ordinal and the value of an object's member. The name is [escaped](super::escape).
    #[inline]
    pub fn member(self, name: &[u8]) -> Option<(usize, Value<'a>)> {
        match self {
            _ if self.kind() != Kind::Object => None,
            Value::Text(text) => text::Children::of(text)
                .enumerate()
                .find(|(_, (label, _))| label.len() == name.len() + 3 && text::has_name(label, name))
                .map(|(ordinal, (_, value))| (ordinal, Value::Text(value))),
            Value::Container(container) => container.member(name),
        }
    }

    /// Whether two values are the same, but for the order of members.
    pub fn equals(self, other: Value, numbers_are_equal: fn(Number, Number) -> bool) -> bool {
        match (self, other) {
            _ if self.kind() != other.kind() => false,
            (Value::Text(a), Value::Text(b)) if a == b => true,
            (Value::Text(a), Value::Text(b)) if self.kind() == Kind::Number => {
                numbers_are_equal(Number::read(a), Number::read(b))
            }
            _ if !matches!(self.kind(), Kind::Array | Kind::Object) || self.len() != other.len() => false,
            _ if self.kind() == Kind::Array => {
                self.children().zip(other.children()).all(|(a, b)| a.value.equals(b.value, numbers_are_equal))
            }
            _ => self.children().all(|child| {
                other
                    .member(child.escaped_name())
                    .is_some_and(|(_, value)| child.value.equals(value, numbers_are_equal))
            }),
        }
    }
}
