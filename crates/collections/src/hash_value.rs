//! Hashes: one packed buffer while small, a table when large, and deadlines beside either only while there are any.

use either::Either::{Left, Right};

use crate::entry_table::{EntryTable, value_of};
use crate::{End, Entry, Keyed, Packed, SortedSet};

// Redis's default limits. Users see them, in the order of a small hash's fields.
const MAX_SMALL_LEN: usize = 512;
const MAX_SMALL_ITEM_BYTES: usize = 64;

#[derive(Clone)]
pub struct Hash(Repr);

#[derive(Clone)]
enum Repr {
    Plain(Fields),
    Timed(Box<Timed>),
}

#[derive(Clone)]
enum Fields {
    /// Fields and values in turn, in the order of insertion.
    Small(Packed),
    Large(Box<EntryTable>),
}

#[derive(Clone)]
struct Timed {
    fields: Fields,
    /// The fields that expire, scored by their deadlines. It is never empty.
    deadlines: SortedSet,
}

impl Default for Fields {
    fn default() -> Self {
        Fields::Small(Packed::default())
    }
}

impl Default for Hash {
    fn default() -> Self {
        Hash(Repr::Plain(Fields::default()))
    }
}

fn pair_of(entry: &Entry) -> (&[u8], &[u8]) {
    (entry.key(), value_of(entry))
}

/// The offset of a field, and its value.
#[inline]
fn find<'a>(packed: &'a Packed, field: &[u8]) -> Option<(usize, &'a [u8])> {
    let mut items = packed.iter();
    loop {
        let (offset, name, value) = (items.offset(), items.next()?, items.next()?);
        // Fields often share a prefix and a length, and the last byte tells them apart without a call.
        if name.last() == field.last() && name == field {
            return Some((offset, value));
        }
    }
}

impl Hash {
    /// The latest deadline that a field can have, as in Redis. A score holds it exactly.
    pub const MAX_DEADLINE_MS: u64 = (1 << 46) - 1;

    #[inline]
    fn fields(&self) -> &Fields {
        match &self.0 {
            Repr::Plain(fields) => fields,
            Repr::Timed(timed) => &timed.fields,
        }
    }

    #[inline]
    fn fields_mut(&mut self) -> &mut Fields {
        match &mut self.0 {
            Repr::Plain(fields) => fields,
            Repr::Timed(timed) => &mut timed.fields,
        }
    }

    #[inline]
    fn deadlines(&self) -> Option<&SortedSet> {
        if let Repr::Timed(timed) = &self.0 { Some(&timed.deadlines) } else { None }
    }

    #[inline]
    pub fn len(&self) -> usize {
        match self.fields() {
            Fields::Small(packed) => packed.len() / 2,
            Fields::Large(large) => large.table().len(),
        }
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        let field_bytes = match self.fields() {
            Fields::Small(packed) => packed.heap_bytes(),
            Fields::Large(large) => size_of::<EntryTable>() + large.heap_bytes(),
        };
        field_bytes + self.deadlines().map_or(0, |deadlines| size_of::<Timed>() + deadlines.heap_bytes())
    }

    pub fn encoding(&self) -> &'static str {
        match (self.fields(), self.deadlines()) {
            (Fields::Small(_), None) => "listpack",
            (Fields::Small(_), Some(_)) => "listpackex",
            (Fields::Large(_), _) => "hashtable",
        }
    }

    #[inline]
    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        match self.fields() {
            Fields::Small(packed) => find(packed, field).map(|(_, value)| value),
            Fields::Large(large) => large.get(field).map(value_of),
        }
    }

    /// Sets a field, which then has no deadline, and tells whether it is new.
    #[inline]
    pub fn insert(&mut self, field: &[u8], value: &[u8]) -> bool {
        self.persist(field);
        self.update(field, value)
    }

    /// As [`Hash::insert`], but the field keeps its deadline.
    #[inline]
    pub fn update(&mut self, field: &[u8], value: &[u8]) -> bool {
        let packed = match self.fields_mut() {
            Fields::Large(large) => return large.insert(field, value),
            Fields::Small(packed) => packed,
        };
        if field.len().max(value.len()) <= MAX_SMALL_ITEM_BYTES {
            if let Some((offset, _)) = find(packed, field) {
                packed.replace(offset + Packed::encoded_len(field.len()), value);
                return false;
            }
            if packed.len() < 2 * MAX_SMALL_LEN {
                packed.insert(packed.byte_len(), &[field, value]);
                return true;
            }
        }
        let mut large = Box::<EntryTable>::default();
        self.iter().for_each(|(field, value)| large.insert_new(Entry::string(field, value, None)));
        *self.fields_mut() = Fields::Large(large);
        self.update(field, value)
    }

    /// Removes a field, and tells whether it was there.
    #[inline]
    pub fn remove(&mut self, field: &[u8]) -> bool {
        self.persist(field);
        match self.fields_mut() {
            Fields::Small(packed) => {
                find(packed, field).map(|(offset, _)| offset).map(|offset| packed.remove(offset, 2)).is_some()
            }
            Fields::Large(large) => large.remove(field).is_some(),
        }
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        match self.fields() {
            Fields::Small(packed) => {
                let mut items = packed.iter();
                Left(std::iter::from_fn(move || items.next().zip(items.next())))
            }
            Fields::Large(large) => Right(large.table().iter().map(pair_of)),
        }
    }

    /// One step of [`Table::scan`](crate::Table::scan). A small hash is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut((&'a [u8], &'a [u8]))) -> u64 {
        if let Fields::Large(large) = self.fields() {
            return large.table().scan(cursor, |entry| visit(pair_of(entry)));
        }
        self.iter().for_each(visit);
        0
    }

    /// A uniformly chosen field, with its value, of a hash that is not empty.
    pub fn random(&self, rng: &mut fastrand::Rng) -> (&[u8], &[u8]) {
        match self.fields() {
            Fields::Small(_) => self.iter().nth(rng.usize(..self.len())),
            Fields::Large(large) => large.table().random(rng).map(pair_of),
        }
        .expect("the hash is not empty")
    }

    /// The last Unix millisecond in which a field is alive.
    pub fn deadline_ms(&self, field: &[u8]) -> Option<u64> {
        self.deadlines()?.score(field).map(|score| score as u64)
    }

    /// The earliest deadline of any field.
    #[inline]
    pub fn next_deadline_ms(&self) -> Option<u64> {
        self.deadlines()?.first_score().map(|score| score as u64)
    }

    /// The latest deadline, if every field has one.
    pub fn last_deadline_ms(&self) -> Option<u64> {
        let deadlines = self.deadlines().filter(|deadlines| deadlines.len() == self.len())?;
        deadlines.peek(End::Back).map(|(_, score)| score as u64)
    }

    /// Gives a deadline to a field that exists.
    pub fn set_deadline_ms(&mut self, field: &[u8], deadline_ms: u64) {
        debug_assert!(self.get(field).is_some(), "the field exists");
        if let Repr::Plain(fields) = &mut self.0 {
            self.0 = Repr::Timed(Box::new(Timed { fields: std::mem::take(fields), deadlines: SortedSet::default() }));
        }
        if let Repr::Timed(timed) = &mut self.0 {
            timed.deadlines.insert(field, deadline_ms as f64);
        }
    }

    /// Clears a field's deadline, and tells whether it had one.
    #[inline]
    pub fn persist(&mut self, field: &[u8]) -> bool {
        let Repr::Timed(timed) = &mut self.0 else { return false };
        let had_deadline = timed.deadlines.remove(field);
        if timed.deadlines.is_empty() {
            self.0 = Repr::Plain(std::mem::take(&mut timed.fields));
        }
        had_deadline
    }

    /// The fields whose deadline is before `now_ms`.
    pub fn expired_fields(&self, now_ms: u64) -> impl Iterator<Item = &[u8]> {
        let deadlines = self.deadlines().into_iter().flat_map(SortedSet::iter);
        deadlines.take_while(move |&(_, deadline_ms)| (deadline_ms as u64) < now_ms).map(|(field, _)| field)
    }

    /// Removes the fields whose deadlines are before `now_ms`, and counts them.
    pub fn remove_expired(&mut self, now_ms: u64) -> usize {
        let (len, mut field) = (self.len(), Vec::new());
        while let Some((next, deadline_ms)) = self.deadlines().and_then(|deadlines| deadlines.peek(End::Front))
            && (deadline_ms as u64) < now_ms
        {
            next.clone_into(&mut field);
            self.remove(&field);
        }
        len - self.len()
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn behaves_like_a_map_with_deadlines() {
        for seed in 0..12 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let (mut hash, mut model) = (Hash::default(), BTreeMap::<Vec<u8>, (Vec<u8>, Option<u64>)>::new());
            let (spread, longest) = [(8, 64), (60, 66), (1500, 9)][seed as usize % 3];
            for now_ms in 0..2000 {
                let (field, value) = (rng.u32(..spread).to_string().into_bytes(), vec![7; rng.usize(..longest)]);
                let old = model.get(&field).cloned();
                assert_eq!(hash.get(&field).map(|value| (value.to_vec(), hash.deadline_ms(&field))), old);
                match (rng.u8(..10), old) {
                    (0, _) => assert_eq!(hash.remove(&field), model.remove(&field).is_some()),
                    (1, _) => {
                        let len = model.len();
                        model.retain(|_, (_, deadline_ms)| deadline_ms.is_none_or(|ms| ms >= now_ms));
                        assert_eq!(hash.remove_expired(now_ms), len - model.len());
                        assert_eq!(hash.next_deadline_ms(), model.values().filter_map(|(_, ms)| *ms).min());
                        let all: Option<Vec<_>> = model.values().map(|(_, ms)| *ms).collect();
                        assert_eq!(hash.last_deadline_ms(), all.and_then(|all| all.into_iter().max()));
                    }
                    (2..6, Some((value, _))) => {
                        let deadline_ms = now_ms + rng.u64(..u64::from(spread));
                        hash.set_deadline_ms(&field, deadline_ms);
                        model.insert(field, (value, Some(deadline_ms)));
                    }
                    (6, Some((_, deadline_ms))) => {
                        assert!(!hash.update(&field, &value));
                        model.insert(field, (value, deadline_ms));
                    }
                    _ => assert_eq!(hash.insert(&field, &value), model.insert(field, (value, None)).is_none()),
                }
                assert_eq!(hash.len(), model.len(), "seed {seed}");
            }
            let copy = hash.clone();
            let seen = copy.iter().map(|(field, value)| (field.to_vec(), (value.to_vec(), copy.deadline_ms(field))));
            assert_eq!(seen.collect::<BTreeMap<_, _>>(), model);
        }
    }
}
