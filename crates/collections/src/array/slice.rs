//! The elements of one span of an array's indexes.

use std::collections::VecDeque;
use std::ops::Range;

use either::Either;
use triomphe::Arc;

use super::Element;
use crate::{Relocate, Relocation};

/// A slice of more elements is dense, if that is at most twice as large.
const SPARSE_LEN_USUAL: usize = 32;
/// A slice of more elements is dense, however far apart they are.
const SPARSE_LEN_MAX: usize = 128;

/// A copy shares a dense slice, and copies a sparse one.
#[derive(Clone)]
pub(super) enum Slice {
    /// Offsets in order, each with its element.
    Sparse(Vec<(u16, Element)>),
    Dense(Arc<Window>),
}

/// A place for each offset from that of the first element to that of the last.
#[derive(Clone)]
pub(super) struct Window {
    first: u16,
    count: u16,
    places: VecDeque<Option<Element>>,
}

/// The capacity for so many places, which has at most an eighth to spare. Sizes are counted by it, so that a copy
/// counts as much as its original.
#[inline]
fn room_for(len: usize) -> usize {
    let step = (len.next_power_of_two() / 16).max(4);
    (len + step - 1) & !(step - 1)
}

#[inline]
fn search(items: &[(u16, Element)], offset: usize) -> Result<usize, usize> {
    items.binary_search_by_key(&offset, |item| item.0.into())
}

impl Window {
    fn span(&self) -> Range<usize> {
        self.first.into()..usize::from(self.first) + self.places.len()
    }

    #[inline]
    fn set(&mut self, offset: usize, element: Element) -> Option<Element> {
        let old = self.span();
        if !old.contains(&offset) {
            let new = old.start.min(offset)..old.end.max(offset + 1);
            if new.len() > self.places.capacity() {
                self.places.reserve_exact(room_for(new.len()) - old.len());
            }
            (new.start..old.start).for_each(|_| self.places.push_front(None));
            (old.end..new.end).for_each(|_| self.places.push_back(None));
            self.first = new.start as u16;
        }
        let replaced = self.places[offset - usize::from(self.first)].replace(element);
        self.count += u16::from(replaced.is_none());
        replaced
    }

    /// The places of those offsets that it has.
    fn places_of(&self, offsets: Range<usize>) -> Range<usize> {
        let span = self.span();
        let place = |offset: usize| offset.clamp(span.start, span.end) - span.start;
        place(offsets.start)..place(offsets.end)
    }

    fn remove(&mut self, offsets: Range<usize>, mut removed: impl FnMut(Element)) {
        let places = self.places.range_mut(self.places_of(offsets));
        for element in places.filter_map(Option::take) {
            self.count -= 1;
            removed(element);
        }
        while matches!(self.places.back(), Some(None)) {
            self.places.pop_back();
        }
        while matches!(self.places.front(), Some(None)) {
            self.places.pop_front();
            self.first += 1;
        }
        if self.places.capacity() > room_for(self.places.len()) * 5 / 4 {
            self.places.shrink_to(room_for(self.places.len()));
        }
    }
}

impl Slice {
    pub fn new(offset: usize, element: Element) -> Slice {
        Slice::Sparse(vec![(offset as u16, element)])
    }

    pub fn count(&self) -> usize {
        match self {
            Slice::Sparse(items) => items.len(),
            Slice::Dense(window) => window.count.into(),
        }
    }

    /// How many elements it has room for.
    #[inline]
    pub fn capacity(&self) -> usize {
        match self {
            Slice::Sparse(items) if items.len() == 1 => 1,
            Slice::Sparse(items) => room_for(items.len()),
            Slice::Dense(window) => room_for(window.places.len()),
        }
    }

    /// Without what the elements point to.
    #[inline]
    pub fn heap_bytes(&self) -> usize {
        match self {
            Slice::Sparse(_) => self.capacity() * size_of::<(u16, Element)>(),
            Slice::Dense(_) => size_of::<(usize, Window)>() + self.capacity() * size_of::<Element>(),
        }
    }

    /// The offset of the last element.
    pub fn last(&self) -> usize {
        match self {
            Slice::Sparse(items) => items[items.len() - 1].0.into(),
            Slice::Dense(window) => window.span().end - 1,
        }
    }

    #[inline]
    pub fn get(&self, offset: usize) -> Option<&Element> {
        match self {
            Slice::Sparse(items) => search(items, offset).ok().map(|place| &items[place].1),
            Slice::Dense(window) => window.places.get(offset.wrapping_sub(window.first.into()))?.as_ref(),
        }
    }

    /// Returns the element that was there.
    #[inline]
    pub fn set(&mut self, offset: usize, element: Element) -> Option<Element> {
        let items = match self {
            Slice::Sparse(items) => items,
            Slice::Dense(window) => return Arc::make_mut(window).set(offset, element),
        };
        match search(items, offset) {
            Ok(place) => return Some(std::mem::replace(&mut items[place].1, element)),
            Err(place) => {
                items.reserve_exact(room_for(items.len() + 1) - items.len());
                items.insert(place, (offset as u16, element));
            }
        }
        let (first, count) = (items[0].0, items.len());
        let span = usize::from(items[count - 1].0 - first) + 1;
        if count > SPARSE_LEN_MAX || (count > SPARSE_LEN_USUAL && span <= 2 * count) {
            let mut window = Window { first, count: 0, places: VecDeque::with_capacity(room_for(span)) };
            items.drain(..).for_each(|(offset, element)| _ = window.set(offset.into(), element));
            *self = Slice::Dense(Arc::new(window));
        }
        None
    }

    /// Takes out the elements at these offsets. The slice may be empty afterwards.
    pub fn remove(&mut self, offsets: Range<usize>, mut removed: impl FnMut(Element)) {
        match self {
            Slice::Sparse(items) => {
                items.drain(Self::places_of(items, offsets)).for_each(|(_, element)| removed(element));
                items.shrink_to(room_for(items.len()));
            }
            Slice::Dense(window) => {
                let window = Arc::make_mut(window);
                window.remove(offsets, removed);
                let count = usize::from(window.count);
                if count == 0 || (count <= SPARSE_LEN_MAX / 2 && window.places.len() > 4 * count) {
                    let mut items = Vec::with_capacity(room_for(count));
                    let places = (window.first..).zip(window.places.drain(..));
                    items.extend(places.filter_map(|(offset, element)| Some((offset, element?))));
                    *self = Slice::Sparse(items);
                }
            }
        }
    }

    fn places_of(items: &[(u16, Element)], offsets: Range<usize>) -> Range<usize> {
        let place = |offset| search(items, offset).unwrap_or_else(|place| place);
        place(offsets.start)..place(offsets.end)
    }

    /// The elements at these offsets, each with its own.
    #[inline]
    pub fn range(&self, offsets: Range<usize>) -> impl DoubleEndedIterator<Item = (usize, &Element)> {
        match self {
            Slice::Sparse(items) => {
                Either::Left(items[Self::places_of(items, offsets)].iter().map(|item| (item.0.into(), &item.1)))
            }
            Slice::Dense(window) => {
                let places = window.places_of(offsets);
                let first = usize::from(window.first) + places.start;
                let places = window.places.range(places).enumerate();
                Either::Right(places.filter_map(move |(place, element)| Some((first + place, element.as_ref()?))))
            }
        }
    }
}

impl Relocate for Slice {
    fn relocate(&mut self, relocation: &mut Relocation) {
        match self {
            Slice::Sparse(items) => {
                relocation.buffer(items);
                relocation.each(items, |(_, element), relocation| element.relocate(relocation));
            }
            Slice::Dense(window) => window.relocate(relocation),
        }
    }
}

impl Relocate for Window {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.places.relocate(relocation);
    }
}
