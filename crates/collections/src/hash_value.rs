//! Hashes: one packed buffer while small, a table when large, and deadlines beside either only while there are any.
//!
//! Any number of fields expire in logarithmic time, because they are only hidden then, and freed a few at a time.

mod pairs;
#[cfg(test)]
mod tests;

use either::Either::{self, Left, Right};
use pairs::Pairs;

use crate::entry_table::{EntryTable, value_of};
use crate::{End, Entry, Keyed, SortedSet};

#[derive(Clone)]
pub struct Hash(Repr);

const _: () = assert!(size_of::<Hash>() == 2 * size_of::<usize>());

#[derive(Clone)]
enum Repr {
    /// Small, with no deadlines.
    Bare(Pairs),
    Full(Box<Full>),
}

#[derive(Clone)]
struct Full {
    fields: Either<Pairs, EntryTable>,
    /// The fields that expire, scored by their deadlines.
    deadlines: SortedSet,
    /// The first so many of `deadlines` have expired, and wait to be freed.
    hidden_len: usize,
    /// While any are hidden, they are exactly those with an earlier deadline than this.
    hidden_before_ms: u64,
}

impl Full {
    #[inline]
    fn hides(&self, field: &[u8]) -> bool {
        self.hidden_len > 0 && self.deadlines.score(field).is_some_and(|ms| (ms as u64) < self.hidden_before_ms)
    }

    fn free_hidden(&mut self, count: usize) {
        let Full { fields, deadlines, .. } = self;
        deadlines.range(0..count).for_each(|(field, _)| _ = remove_field(fields.as_mut(), field));
        deadlines.remove_range(0..count);
        self.hidden_len -= count;
    }
}

impl Default for Hash {
    fn default() -> Self {
        Hash(Repr::Bare(Pairs::default()))
    }
}

fn pair_of(entry: &Entry) -> (&[u8], &[u8]) {
    (entry.key(), value_of(entry))
}

#[inline]
fn remove_field(fields: Either<&mut Pairs, &mut EntryTable>, field: &[u8]) -> bool {
    fields.either(|small| small.remove(field), |large| large.remove(field).is_some())
}

impl Hash {
    /// The latest deadline that a field can have, as in Redis. A score holds it exactly.
    pub const MAX_DEADLINE_MS: u64 = (1 << 46) - 1;

    /// With the hidden ones.
    #[inline]
    fn fields(&self) -> Either<&Pairs, &EntryTable> {
        match &self.0 {
            Repr::Bare(pairs) => Left(pairs),
            Repr::Full(full) => full.fields.as_ref(),
        }
    }

    /// The fields, of which `field` is not a hidden one.
    #[inline]
    fn fields_to_write(&mut self, field: &[u8]) -> Either<&mut Pairs, &mut EntryTable> {
        match &mut self.0 {
            Repr::Bare(pairs) => Left(pairs),
            Repr::Full(full) => {
                if full.hides(field) {
                    remove_field(full.fields.as_mut(), field);
                    full.deadlines.remove(field);
                    full.hidden_len -= 1;
                }
                full.fields.as_mut()
            }
        }
    }

    #[inline]
    fn full(&self) -> Option<&Full> {
        if let Repr::Full(full) = &self.0 { Some(full) } else { None }
    }

    fn make_full(&mut self) -> &mut Full {
        if let Repr::Bare(pairs) = &mut self.0 {
            let (fields, deadlines) = (Left(std::mem::take(pairs)), SortedSet::default());
            self.0 = Repr::Full(Box::new(Full { fields, deadlines, hidden_len: 0, hidden_before_ms: 0 }));
        }
        let Repr::Full(full) = &mut self.0 else { unreachable!() };
        full
    }

    fn drop_unused_deadlines(&mut self) {
        if let Repr::Full(full) = &mut self.0
            && full.deadlines.is_empty()
        {
            match &mut full.fields {
                Left(pairs) => self.0 = Repr::Bare(std::mem::take(pairs)),
                Right(_) => full.deadlines = SortedSet::default(),
            }
        }
    }

    #[inline]
    fn hides(&self, field: &[u8]) -> bool {
        self.full().is_some_and(|full| full.hides(field))
    }

    #[inline]
    fn stored_len(&self) -> usize {
        self.fields().either(|small| small.iter().count(), |large| large.table().len())
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.stored_len() - self.full().map_or(0, |full| full.hidden_len)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        if let Repr::Bare(pairs) = &self.0 { pairs.is_empty() } else { self.len() == 0 }
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.fields().either(Pairs::heap_bytes, EntryTable::heap_bytes)
            + self.full().map_or(0, |full| size_of::<Full>() + full.deadlines.heap_bytes())
    }

    pub fn encoding(&self) -> &'static str {
        match (self.fields(), self.next_deadline_ms()) {
            (Left(_), None) => "listpack",
            (Left(_), Some(_)) => "listpackex",
            (Right(_), _) => "hashtable",
        }
    }

    #[inline]
    pub fn get(&self, field: &[u8]) -> Option<&[u8]> {
        self.fields()
            .either(|small| small.get(field), |large| large.get(field).map(value_of))
            .filter(|_| !self.hides(field))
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
        let small = match self.fields_to_write(field) {
            Right(large) => return large.insert(field, value),
            Left(small) => small,
        };
        if let Some(is_new) = small.insert(field, value) {
            return is_new;
        }
        let mut large = EntryTable::default();
        small.iter().for_each(|(field, value)| large.insert_new(Entry::string(field, value, None)));
        let is_new = large.insert(field, value);
        self.make_full().fields = Right(large);
        is_new
    }

    /// Removes a field, and tells whether it was there.
    #[inline]
    pub fn remove(&mut self, field: &[u8]) -> bool {
        self.persist(field);
        remove_field(self.fields_to_write(field), field)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        let pairs = self.fields().map_either(Pairs::iter, |large| large.table().iter().map(pair_of));
        pairs.filter(|(field, _)| !self.hides(field))
    }

    /// One step of [`Table::scan`](crate::Table::scan). A small hash is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut((&'a [u8], &'a [u8]))) -> u64 {
        let Right(large) = self.fields() else {
            self.iter().for_each(visit);
            return 0;
        };
        large.table().scan(cursor, |entry| {
            if !self.hides(entry.key()) {
                visit(pair_of(entry));
            }
        })
    }

    /// A uniformly chosen field, with its value, of a hash that is not empty.
    pub fn random(&self, rng: &mut fastrand::Rng) -> (&[u8], &[u8]) {
        assert!(!self.is_empty());
        match self.fields() {
            Left(_) => self.iter().nth(rng.usize(..self.len())),
            Right(large) => {
                std::iter::from_fn(|| large.table().random(rng)).map(pair_of).find(|(field, _)| !self.hides(field))
            }
        }
        .expect("the hash is not empty")
    }

    /// The last Unix millisecond in which a field is alive.
    pub fn deadline_ms(&self, field: &[u8]) -> Option<u64> {
        self.full()?.deadlines.score(field).filter(|_| !self.hides(field)).map(|score| score as u64)
    }

    /// The earliest deadline of any field, or of one that has expired and is yet to be freed.
    #[inline]
    pub fn next_deadline_ms(&self) -> Option<u64> {
        self.full()?.deadlines.first_score().map(|score| score as u64)
    }

    /// The latest deadline, if every field has one.
    pub fn last_deadline_ms(&self) -> Option<u64> {
        let full = self.full().filter(|full| full.deadlines.len() == self.stored_len())?;
        full.deadlines.peek(End::Back).map(|(_, score)| score as u64)
    }

    /// Gives a deadline to a field that exists.
    pub fn set_deadline_ms(&mut self, field: &[u8], deadline_ms: u64) {
        debug_assert!(self.get(field).is_some(), "the field exists");
        let full = self.make_full();
        // The clock has been set back, and the field would be taken for a hidden one.
        if deadline_ms < full.hidden_before_ms {
            full.free_hidden(full.hidden_len);
        }
        full.deadlines.insert(field, deadline_ms as f64);
    }

    /// Clears a field's deadline, and tells whether it had one.
    #[inline]
    pub fn persist(&mut self, field: &[u8]) -> bool {
        let Repr::Full(full) = &mut self.0 else { return false };
        let had_deadline = !full.deadlines.is_empty() && !full.hides(field) && full.deadlines.remove(field);
        if had_deadline {
            self.drop_unused_deadlines();
        }
        had_deadline
    }

    /// The fields whose deadline is before `now_ms`.
    pub fn expired_fields(&self, now_ms: u64) -> impl Iterator<Item = &[u8]> {
        let deadlines =
            self.full().into_iter().flat_map(|full| full.deadlines.range(full.hidden_len..full.deadlines.len()));
        deadlines.take_while(move |&(_, deadline_ms)| (deadline_ms as u64) < now_ms).map(|(field, _)| field)
    }

    /// Removes the fields whose deadlines are before `now_ms`, and counts them. [`Hash::free_expired`] frees them.
    pub fn remove_expired(&mut self, now_ms: u64) -> usize {
        let Repr::Full(full) = &mut self.0 else { return 0 };
        let count = full.deadlines.count_by_score(|ms| (ms as u64) < now_ms).saturating_sub(full.hidden_len);
        if count > 0 {
            (full.hidden_len, full.hidden_before_ms) = (full.hidden_len + count, now_ms);
        }
        count
    }

    /// Frees up to `limit` fields that have been removed as expired, and tells whether any are left.
    pub fn free_expired(&mut self, limit: usize) -> bool {
        let Repr::Full(full) = &mut self.0 else { return false };
        full.free_hidden(full.hidden_len.min(limit));
        let has_more = full.hidden_len > 0;
        self.drop_unused_deadlines();
        has_more
    }
}
