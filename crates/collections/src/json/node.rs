//! Owning and changing a value.

use std::ops::Range;

use triomphe::{Arc, ThinArc};

use super::text::{self, Children};
use super::{Container, Kind, Number, Value};
use crate::{Relocate, Relocation};

/// An array or object with a longer text is a [`Container`]. A longer value of any kind is allocated by itself.
pub(super) const SMALL_BYTES: usize = 512;

pub(super) type Bytes = ThinArc<(), u8>;

pub(super) fn heap_bytes(bytes: &Bytes) -> usize {
    (2 * size_of::<usize>() + bytes.slice.len()).next_multiple_of(8)
}

/// A value that owns its memory, or shares it with its copies.
#[derive(Clone)]
pub struct Node(Form);

#[derive(Clone)]
enum Form {
    Text(Bytes),
    /// It has children.
    Container(Arc<Container>),
}

/// What becomes of a child that has been visited.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Fate {
    Keep,
    Remove,
}

impl Default for Node {
    fn default() -> Node {
        Node::text(b"null")
    }
}

impl From<Value<'_>> for Node {
    /// It copies the text of an array or object, so it is for small ones.
    fn from(value: Value) -> Node {
        match value {
            Value::Text(text) => Node::text(text),
            Value::Container(_) if value.text_len() <= SMALL_BYTES => Node::text(&value.to_text()),
            Value::Container(container) => Node(Form::Container(Arc::new(container.clone()))),
        }
    }
}

impl From<Number> for Node {
    fn from(number: Number) -> Node {
        let mut text = Vec::with_capacity(24);
        number.write(&mut text);
        Node::text(&text)
    }
}

impl From<bool> for Node {
    fn from(value: bool) -> Node {
        Node::text(if value { b"true" } else { b"false" })
    }
}

impl Node {
    #[inline]
    fn text(text: &[u8]) -> Node {
        Node(Form::Text(Bytes::from_header_and_slice((), text)))
    }

    #[inline]
    pub(super) fn from_canonical(text: &[u8]) -> Node {
        if text.len() > SMALL_BYTES && text[0] != b'"' { Node::large(text) } else { Node::text(text) }
    }

    /// The string, array or object that a text starts with.
    pub(super) fn large(text: &[u8]) -> Node {
        match text[0] {
            b'"' => Node::text(&text[..text::value_len(text).expect("the text is whole")]),
            _ => Node(Form::Container(Arc::new(Container::split(text)))),
        }
    }

    /// An empty array or object, and for any other kind zero.
    pub fn cleared(kind: Kind) -> Node {
        Node::text(match kind {
            Kind::Array => b"[]",
            Kind::Object => b"{}",
            _ => b"0",
        })
    }

    #[inline]
    pub fn value(&self) -> Value<'_> {
        match &self.0 {
            Form::Text(bytes) => Value::Text(&bytes.slice),
            Form::Container(container) => Value::Container(container),
        }
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match &self.0 {
            Form::Text(bytes) => heap_bytes(bytes),
            Form::Container(container) => container.heap_bytes(),
        }
    }

    /// Changes the values at some *locations*, each of which is the ordinals that lead to one. They must be sorted.
    /// A value is changed after those inside it, and once for each time that it is named.
    pub fn update<T: AsRef<[u32]>>(&mut self, targets: &[T], change: &mut impl FnMut(&T, &mut Node) -> Fate) {
        self.update_at_depth(targets, 0, change);
    }

    fn update_at_depth<T: AsRef<[u32]>>(
        &mut self,
        targets: &[T],
        depth: usize,
        change: &mut impl FnMut(&T, &mut Node) -> Fate,
    ) -> Fate {
        let (own, inner) = targets.split_at(targets.partition_point(|target| target.as_ref().len() == depth));
        let groups = inner.chunk_by(|a, b| a.as_ref()[depth] == b.as_ref()[depth]);
        self.update_children(groups.map(|group| (group[0].as_ref()[depth] as usize, group)), |group, child| {
            child.update_at_depth(group, depth + 1, change)
        });
        own.iter().fold(Fate::Keep, |_, target| change(target, self))
    }

    /// Changes or removes the children with some ordinals, which must rise.
    fn update_children<T>(
        &mut self,
        targets: impl Iterator<Item = (usize, T)>,
        mut change: impl FnMut(T, &mut Node) -> Fate,
    ) {
        let mut targets = targets.peekable();
        if targets.peek().is_none() {
            return;
        }
        let text = match &mut self.0 {
            Form::Text(bytes) => &bytes.slice,
            Form::Container(container) => {
                Arc::make_mut(container).update_children(targets, change);
                return self.shrink();
            }
        };
        let (mut children, mut next, mut out) = (Children::of(text), 0, TextBuilder::new(text));
        for (ordinal, target) in targets {
            out.push_children(&mut children, ordinal - next);
            let (label, value) = children.next().expect("there is such a child");
            let mut value = Node::text(value);
            if change(target, &mut value) == Fate::Keep {
                out.push(label, &value);
            }
            next = ordinal + 1;
        }
        *self = out.finish(children);
    }

    /// Replaces some elements of an array.
    pub fn splice_elements(&mut self, ordinals: Range<usize>, values: &[Node]) {
        assert_eq!(self.value().kind(), Kind::Array);
        self.splice(ordinals, b"", values);
    }

    /// Adds a member at the end of an object, which must have none with this [label](super::label).
    pub fn push_member(&mut self, label: &[u8], value: Node) {
        assert_eq!(self.value().kind(), Kind::Object);
        let len = self.value().len();
        self.splice(len..len, label, &[value]);
    }

    /// Replaces some children by others with one label. An object only ever gets one, and loses none.
    fn splice(&mut self, ordinals: Range<usize>, label: &[u8], values: &[Node]) {
        let text = match &mut self.0 {
            Form::Text(bytes) => &bytes.slice,
            Form::Container(container) => {
                Arc::make_mut(container).splice(ordinals, label, values);
                return self.shrink();
            }
        };
        let (mut children, mut out) = (Children::of(text), TextBuilder::new(text));
        out.push_children(&mut children, ordinals.start);
        children.by_ref().take(ordinals.len()).for_each(drop);
        values.iter().for_each(|value| out.push(label, value));
        *self = out.finish(children);
    }

    /// Makes text again of a container that has become small.
    fn shrink(&mut self) {
        if self.value().text_len() <= SMALL_BYTES / 2 {
            *self = Node::from(self.value());
        }
    }

    /// Adds a string to the end of this one.
    pub fn append_string(&mut self, suffix: Value) {
        let (Value::Text([start @ .., b'"']), Value::Text([b'"', end @ ..])) = (self.value(), suffix) else {
            panic!("both are strings")
        };
        *self = Node::text(&[start, end].concat());
    }

    /// Applies a merge patch, as RFC 7396 defines it.
    pub fn merge(&mut self, patch: Value) {
        if patch.kind() != Kind::Object {
            return *self = patch.into();
        } else if self.value().kind() != Kind::Object {
            *self = Node::cleared(Kind::Object);
        }
        let (mut known, mut new) = (Vec::new(), Vec::new());
        for child in patch.children() {
            match self.value().member(child.escaped_name()) {
                Some((ordinal, _)) => known.push((ordinal, child.value)),
                None if child.value.kind() == Kind::Null => {}
                None => new.push(child),
            }
        }
        known.sort_unstable_by_key(|&(ordinal, _)| ordinal);
        self.update_children(known.into_iter(), |patch, member| {
            member.merge(patch);
            if patch.kind() == Kind::Null { Fate::Remove } else { Fate::Keep }
        });
        for child in new {
            let mut member = Node::default();
            member.merge(child.value);
            self.push_member(child.label, member);
        }
    }
}

/// Writes the text of an array or object anew, with a comma before each child until it is finished.
struct TextBuilder {
    text: Vec<u8>,
    brackets: [u8; 2],
}

impl TextBuilder {
    fn new(old: &[u8]) -> TextBuilder {
        TextBuilder { text: Vec::with_capacity(old.len() + 64), brackets: [old[0], old[old.len() - 1]] }
    }

    /// Takes children with the bracket or comma before the first.
    fn push_text(&mut self, children: &[u8]) {
        if children.len() > 1 {
            self.text.push(b',');
            self.text.extend_from_slice(&children[1..]);
        }
    }

    fn push_children(&mut self, children: &mut Children, count: usize) {
        let start = children.rest;
        children.take(count).for_each(drop);
        self.push_text(&start[..start.len() - children.rest.len()]);
    }

    fn push(&mut self, label: &[u8], value: &Node) {
        self.text.push(b',');
        self.text.extend_from_slice(label);
        value.value().append_to(&mut self.text);
    }

    fn finish(mut self, children: Children) -> Node {
        self.push_text(&children.rest[..children.rest.len() - 1]);
        match self.text.first_mut() {
            Some(comma) => *comma = self.brackets[0],
            None => self.text.push(self.brackets[0]),
        }
        self.text.push(self.brackets[1]);
        Node::from_canonical(&self.text)
    }
}

impl Relocate for Bytes {
    fn relocate(&mut self, relocation: &mut Relocation) {
        if Bytes::strong_count(self) == 1 {
            relocation.renew(self.heap_ptr().addr(), heap_bytes(self), || {
                *self = Bytes::from_header_and_slice((), &self.slice);
                self.heap_ptr().addr()
            });
        }
    }
}

impl Relocate for Node {
    fn relocate(&mut self, relocation: &mut Relocation) {
        match &mut self.0 {
            Form::Text(bytes) => bytes.relocate(relocation),
            Form::Container(container) => container.relocate(relocation),
        }
    }
}
