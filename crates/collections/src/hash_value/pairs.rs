//! A small hash. There may be millions, so it has no spare room, and one byte for each length.

use std::ops::Range;

use super::word::ThinBytes;

// Redis's default limits. Users see them, in the order of a small hash's fields.
const MAX_LEN: usize = 512;
const MAX_ITEM_BYTES: usize = 64;
const COUNT_BYTES: usize = size_of::<u16>();

/// The number of fields, and then fields and values in turn, in the order of insertion, each after its length. An empty
/// one has no bytes.
#[derive(Clone, Default)]
#[repr(transparent)]
pub(super) struct Pairs(pub(super) ThinBytes);

#[inline]
fn next_item<'a>(bytes: &mut &'a [u8]) -> Option<&'a [u8]> {
    let (&len, rest) = bytes.split_first()?;
    let item;
    (item, *bytes) = rest.split_at(len.into());
    Some(item)
}

impl Pairs {
    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.0.heap_bytes()
    }

    #[inline]
    pub(super) fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.0.first_chunk().map_or(0, |&count| u16::from_ne_bytes(count).into())
    }

    fn set_len(&mut self, len: usize) {
        match len {
            0 => self.0.resize(0),
            _ => self.0.as_mut()[..COUNT_BYTES].copy_from_slice(&(len as u16).to_ne_bytes()),
        }
    }

    #[inline]
    pub(super) fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let mut bytes = self.0.get(COUNT_BYTES..).unwrap_or_default();
        std::iter::from_fn(move || Some((next_item(&mut bytes)?, next_item(&mut bytes)?)))
    }

    /// Where a field's value is.
    #[inline]
    fn find(&self, field: &[u8]) -> Option<Range<usize>> {
        let mut end = COUNT_BYTES;
        for (name, value) in self.iter() {
            end += 2 + name.len() + value.len();
            // Fields often share a prefix and a length, and the last byte tells them apart without a call.
            if name.last() == field.last() && name == field {
                return Some(end - value.len()..end);
            }
        }
        None
    }

    #[inline]
    pub(super) fn get(&self, field: &[u8]) -> Option<&[u8]> {
        self.find(field).map(|value| &self.0[value])
    }

    /// Tells whether the field is new, or gives `None` if a small hash cannot hold it.
    #[inline]
    pub(super) fn insert(&mut self, field: &[u8], value: &[u8]) -> Option<bool> {
        if field.len().max(value.len()) > MAX_ITEM_BYTES {
            return None;
        }
        let found = self.find(field);
        match found.clone() {
            Some(old) if old.len() == value.len() => self.0.as_mut()[old].copy_from_slice(value),
            Some(old) => self.splice(old.start - 1..old.end, &[value]),
            None if self.len() >= MAX_LEN => return None,
            None => {
                let (len, end) = (self.len(), self.0.len().max(COUNT_BYTES));
                self.splice(end..end, &[field, value]);
                self.set_len(len + 1);
            }
        }
        Some(found.is_none())
    }

    pub(super) fn remove(&mut self, field: &[u8]) -> bool {
        let Some(value) = self.find(field) else { return false };
        self.splice(value.start - 2 - field.len()..value.end, &[]);
        self.set_len(self.len() - 1);
        true
    }

    fn splice(&mut self, old: Range<usize>, items: &[&[u8]]) {
        let (old_len, size) = (self.0.len().max(COUNT_BYTES), items.iter().map(|item| 1 + item.len()).sum::<usize>());
        let new_len = old_len - old.len() + size;
        if new_len > old_len {
            self.0.resize(new_len);
        }
        let bytes = self.0.as_mut();
        if old.end < old_len {
            bytes.copy_within(old.end..old_len, old.start + size);
        }
        let mut at = old.start;
        for item in items {
            bytes[at] = item.len() as u8;
            bytes[at + 1..][..item.len()].copy_from_slice(item);
            at += 1 + item.len();
        }
        if new_len < old_len {
            self.0.resize(new_len);
        }
    }
}
