//! Some neighbouring children of a container, in one piece of text.

use smallvec::SmallVec;

use super::node::{Bytes, SMALL_BYTES};
use super::{Child, Node, Value, text};
use crate::{Relocate, Relocation};

/// A run that would pass either of these is split, at two thirds.
const CHILDREN_MAX: usize = 48;
const TEXT_BYTES_MAX: usize = 1536;

#[derive(Clone)]
pub(super) struct Run {
    /// The children's text with a comma before each, then the offset of each comma in two bytes.
    bytes: Bytes,
    len: u8,
    /// The value of the last child, if that is too large to stand in the text.
    pub large: Option<Node>,
    /// The ordinal of its first child.
    pub first: u32,
    /// What the index of names calls it. Unlike its position, this lasts while other runs come and go.
    pub id: u32,
}

impl Run {
    #[inline]
    pub fn len(&self) -> usize {
        self.len.into()
    }

    #[inline]
    fn parts(&self) -> (&[u8], &[[u8; 2]]) {
        let bytes = &self.bytes.slice;
        let (text, offsets) = bytes.split_at(bytes.len() - 2 * self.len());
        (text, offsets.as_chunks().0)
    }

    /// It leaves out a large value.
    #[inline]
    pub fn text(&self) -> &[u8] {
        self.parts().0
    }

    /// A child's label and value. A large value is left out.
    #[inline]
    fn child_text(&self, place: usize) -> &[u8] {
        let (text, offsets) = self.parts();
        let offset = |bytes: &[u8; 2]| usize::from(u16::from_ne_bytes(*bytes));
        &text[offset(&offsets[place]) + 1..offsets.get(place + 1).map_or(text.len(), offset)]
    }

    #[inline]
    pub fn child(&self, place: usize, is_member: bool) -> Child<'_> {
        let text = self.child_text(place);
        let (label, value) = text.split_at(if is_member { text::label_len(text) } else { 0 });
        match &self.large {
            Some(large) if value.is_empty() => Child { label, value: large.value() },
            _ => Child { label, value: Value::Text(value) },
        }
    }

    pub fn names(&self) -> impl Iterator<Item = &[u8]> {
        (0..self.len()).map(|place| self.child(place, true).escaped_name())
    }

    /// The place of the member with this name.
    #[inline]
    pub fn find(&self, name: &[u8]) -> Option<usize> {
        let (text, offsets) = self.parts();
        offsets.iter().position(|offset| text::has_name(&text[usize::from(u16::from_ne_bytes(*offset)) + 1..], name))
    }

    /// With a comma for each child.
    pub fn text_len(&self) -> usize {
        self.text().len() + self.large.as_ref().map_or(0, |large| large.value().text_len())
    }

    pub fn heap_bytes(&self) -> usize {
        let own = size_of::<Run>() + super::node::heap_bytes(&self.bytes);
        own + self.large.as_ref().map_or(0, Node::heap_bytes)
    }
}

/// Makes runs of the children that it is given.
#[derive(Default)]
pub(super) struct RunBuilder {
    text: Vec<u8>,
    offsets: SmallVec<[u16; CHILDREN_MAX]>,
    runs: Runs,
}

pub(super) type Runs = SmallVec<[Run; 2]>;

impl RunBuilder {
    #[inline]
    fn make_room(&mut self) {
        if self.text.capacity() == 0 {
            self.text.reserve(TEXT_BYTES_MAX + SMALL_BYTES);
        }
        while self.offsets.len() == CHILDREN_MAX || self.text.len() > TEXT_BYTES_MAX {
            self.emit((self.offsets.len() * 2).div_ceil(3), None);
        }
    }

    /// Takes a child's label and small value.
    #[inline]
    pub fn push_text(&mut self, child: &[u8]) {
        self.make_room();
        self.offsets.push(self.text.len() as u16);
        self.text.push(b',');
        self.text.extend_from_slice(child);
    }

    pub fn push(&mut self, label: &[u8], value: Node) {
        self.push_text(label);
        match value.value() {
            Value::Text(text) if text.len() <= SMALL_BYTES => self.text.extend_from_slice(text),
            _ => self.emit(self.offsets.len(), Some(value)),
        }
    }

    /// Takes some children of a run as they are.
    pub fn push_from(&mut self, run: &Run, places: std::ops::Range<usize>) {
        if places.is_empty() {
            return;
        }
        let (text, offsets) = run.parts();
        let offset = |place| offsets.get(place).map_or(text.len(), |bytes: &[u8; 2]| u16::from_ne_bytes(*bytes).into());
        let (start, end) = (offset(places.start), offset(places.end));
        let last_offset = self.text.len() + offset(places.end - 1) - start;
        if self.offsets.len() + places.len() <= CHILDREN_MAX && last_offset <= TEXT_BYTES_MAX {
            let shift = (self.text.len() as u16).wrapping_sub(start as u16);
            self.offsets
                .extend(offsets[places.clone()].iter().map(|bytes| u16::from_ne_bytes(*bytes).wrapping_add(shift)));
            self.text.reserve(text.len() + SMALL_BYTES);
            self.text.extend_from_slice(&text[start..end]);
        } else {
            places.clone().for_each(|place| self.push_text(run.child_text(place)));
        }
        if places.end == run.len() && run.large.is_some() {
            self.emit(self.offsets.len(), run.large.clone());
        }
    }

    /// Makes a run of the first so many children.
    fn emit(&mut self, count: usize, large: Option<Node>) {
        let end = self.offsets.get(count).map_or(self.text.len(), |&offset| offset.into());
        let rest = self.text.split_off(end);
        self.text.extend(self.offsets[..count].iter().flat_map(|offset| offset.to_ne_bytes()));
        self.runs.push(Run {
            bytes: Bytes::from_header_and_slice((), &self.text),
            len: count as u8,
            large,
            first: 0,
            id: 0,
        });
        self.text.clear();
        self.text.extend_from_slice(&rest);
        self.offsets.drain(..count);
        self.offsets.iter_mut().for_each(|offset| *offset -= end as u16);
    }

    /// The runs so far, whose `first` and `id` are yet to be set.
    pub fn finish(&mut self) -> Runs {
        if !self.offsets.is_empty() {
            self.emit(self.offsets.len(), None);
        }
        std::mem::take(&mut self.runs)
    }
}

impl Relocate for Run {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.bytes.relocate(relocation);
        self.large.relocate(relocation);
    }
}
