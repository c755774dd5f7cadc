//! Hashes: one packed buffer while small, a table when large, and deadlines beside either only while there are any.
//!
//! Any number of fields expire in logarithmic time, because they are only hidden then, and freed a few at a time.

mod pairs;
#[cfg(test)]
mod tests;
mod word;

use either::Either::{self, Left, Right};
use pairs::Pairs;
use word::{Form, Word};

use crate::arena::{ANY_LEN, FrozenItems, Item};
use crate::item_table::ItemTable;
use crate::{End, Relocate, Relocation, SortedSet};

/// Its items repeat their deadlines, so that a snapshot needs nothing else.
type Fields = ItemTable<ANY_LEN>;

#[derive(Clone, Default)]
#[repr(transparent)]
pub struct Hash(Word);

#[derive(Clone)]
struct Full {
    fields: Either<Pairs, Box<Fields>>,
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

    /// The fields with an earlier deadline than this are hidden.
    #[inline]
    fn hides_before_ms(&self) -> u64 {
        if self.hidden_len > 0 { self.hidden_before_ms } else { 0 }
    }

    fn free_hidden(&mut self, count: usize) {
        let Full { fields, deadlines, .. } = self;
        deadlines.range(0..count).for_each(|(field, _)| _ = remove_field(unboxed(fields), field));
        deadlines.remove_range(0..count);
        self.hidden_len -= count;
    }
}

impl Relocate for Full {
    fn relocate(&mut self, relocation: &mut Relocation) {
        match &mut self.fields {
            Left(small) => small.0.relocate(relocation),
            Right(large) => large.relocate(relocation),
        }
        self.deadlines.relocate(relocation);
    }
}

impl Relocate for Hash {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.0.relocate(relocation);
    }
}

fn pair_of(item: Item<'_>) -> (&[u8], &[u8]) {
    (item.name, item.value)
}

fn is_hidden(item: Item, hidden_before_ms: u64) -> bool {
    item.deadline_ms.is_some_and(|ms| ms < hidden_before_ms)
}

fn set_deadline(fields: &mut Fields, name: &[u8], deadline_ms: Option<u64>) {
    let value = fields.get(name).expect("the field exists").value.to_vec();
    fields.insert(Item { name, value: &value, deadline_ms });
}

#[inline]
fn unboxed(fields: &mut Either<Pairs, Box<Fields>>) -> Either<&mut Pairs, &mut Fields> {
    fields.as_mut().map_right(|large| &mut **large)
}

#[inline]
fn remove_field(fields: Either<&mut Pairs, &mut Fields>, field: &[u8]) -> bool {
    fields.either(|small| small.remove(field), |large| large.remove(field))
}

impl Hash {
    /// The latest deadline that a field can have, as in Redis. A score holds it exactly.
    pub const MAX_DEADLINE_MS: u64 = (1 << 46) - 1;

    #[inline]
    pub(crate) fn is_embedded(&self) -> bool {
        self.0.is_embedded()
    }

    #[inline]
    pub(crate) fn embedded_size(&self) -> Option<usize> {
        self.0.embedded_size()
    }

    /// # Safety
    /// As for `Word::embed_at`.
    pub(crate) unsafe fn embed_at(&self, place: *mut u8) {
        // SAFETY: the caller's promise.
        unsafe { self.0.embed_at(place) }
    }

    /// With the hidden ones.
    #[inline]
    fn fields(&self) -> Either<&Pairs, &Fields> {
        match self.0.get() {
            Form::Bare(pairs) => Left(pairs),
            Form::Full(full) => full.fields.as_ref().map_right(|large| &**large),
        }
    }

    /// The fields, of which `field` is not a hidden one.
    #[inline]
    fn fields_to_write(&mut self, field: &[u8]) -> Either<&mut Pairs, &mut Fields> {
        match self.0.get_mut() {
            Form::Bare(pairs) => Left(pairs),
            Form::Full(full) => {
                if full.hides(field) {
                    remove_field(unboxed(&mut full.fields), field);
                    full.deadlines.remove(field);
                    full.hidden_len -= 1;
                }
                unboxed(&mut full.fields)
            }
        }
    }

    #[inline]
    fn full(&self) -> Option<&Full> {
        if let Form::Full(full) = self.0.get() { Some(full) } else { None }
    }

    fn make_full(&mut self) -> &mut Full {
        if let Form::Bare(pairs) = self.0.get_mut() {
            let (fields, deadlines) = (Left(std::mem::take(pairs)), SortedSet::default());
            self.0 = Word::full(Box::new(Full { fields, deadlines, hidden_len: 0, hidden_before_ms: 0 }));
        }
        let Form::Full(full) = self.0.get_mut() else { unreachable!() };
        full
    }

    fn drop_unused_deadlines(&mut self) {
        if let Form::Full(full) = self.0.get_mut()
            && full.deadlines.is_empty()
        {
            match &mut full.fields {
                Left(pairs) => self.0 = Word::bare(std::mem::take(pairs)),
                Right(_) => full.deadlines = SortedSet::default(),
            }
        }
    }

    #[inline]
    fn hides(&self, field: &[u8]) -> bool {
        self.full().is_some_and(|full| full.hides(field))
    }

    #[inline]
    fn shows(&self, item: Item) -> bool {
        !self.full().is_some_and(|full| is_hidden(item, full.hides_before_ms()))
    }

    #[inline]
    fn stored_len(&self) -> usize {
        self.fields().either(Pairs::len, |large| large.len())
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.stored_len() - self.full().map_or(0, |full| full.hidden_len)
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        if let Form::Bare(pairs) = self.0.get() { pairs.is_empty() } else { self.len() == 0 }
    }

    #[inline]
    pub fn heap_bytes(&self) -> usize {
        self.fields().either(Pairs::heap_bytes, |large| size_of::<Fields>() + large.heap_bytes())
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
        match self.fields() {
            Left(small) => small.get(field).filter(|_| !self.hides(field)),
            Right(large) => large.get(field).filter(|&item| self.shows(item)).map(|item| item.value),
        }
    }

    /// Sets a field, which then has no deadline, and tells whether it is new.
    #[inline]
    pub fn insert(&mut self, field: &[u8], value: &[u8]) -> bool {
        self.forget_deadline(field);
        self.write(Item::new(field, value))
    }

    /// As [`Hash::insert`], but the field keeps its deadline.
    #[inline]
    pub fn update(&mut self, field: &[u8], value: &[u8]) -> bool {
        self.write(Item { name: field, value, deadline_ms: self.deadline_ms(field) })
    }

    /// The item's deadline must be the one that is noted for its field.
    #[inline]
    fn write(&mut self, item: Item) -> bool {
        match self.fields_to_write(item.name) {
            Right(large) => large.insert(item),
            Left(small) => small.insert(item.name, item.value).unwrap_or_else(|| self.make_large().insert(item)),
        }
    }

    #[cold]
    fn make_large(&mut self) -> &mut Fields {
        let Full { fields, deadlines, .. } = self.make_full();
        let mut large = Box::<Fields>::default();
        for (name, value) in fields.as_ref().left().into_iter().flat_map(Pairs::iter) {
            large.insert(Item { name, value, deadline_ms: deadlines.score(name).map(|score| score as u64) });
        }
        *fields = Right(large);
        fields.as_mut().right().expect("it was just put there")
    }

    /// Removes a field, and tells whether it was there.
    #[inline]
    pub fn remove(&mut self, field: &[u8]) -> bool {
        self.forget_deadline(field);
        remove_field(self.fields_to_write(field), field)
    }

    pub fn iter(&self) -> impl Iterator<Item = (&[u8], &[u8])> {
        self.fields().map_either(
            |small| small.iter().filter(|(field, _)| !self.hides(field)),
            |large| large.iter().filter(|&item| self.shows(item)).map(pair_of),
        )
    }

    /// The fields with their values and deadlines.
    pub fn items(&self) -> impl Iterator<Item = Item<'_>> {
        self.fields().map_either(
            |_| self.iter().map(|(name, value)| Item { name, value, deadline_ms: self.deadline_ms(name) }),
            |large| large.iter().filter(|&item| self.shows(item)),
        )
    }

    /// One step of [`Table::scan`](crate::Table::scan). A small hash is visited whole.
    pub fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut((&'a [u8], &'a [u8]))) -> u64 {
        let Right(large) = self.fields() else {
            self.iter().for_each(visit);
            return 0;
        };
        large.scan(cursor, |item| {
            if self.shows(item) {
                visit(pair_of(item));
            }
        })
    }

    /// A uniformly chosen field, with its value, of a hash that is not empty.
    pub fn random(&self, rng: &mut fastrand::Rng) -> (&[u8], &[u8]) {
        assert!(!self.is_empty());
        match self.fields() {
            Left(_) => self.iter().nth(rng.usize(..self.len())),
            Right(large) => std::iter::from_fn(|| large.random(rng)).find(|&item| self.shows(item)).map(pair_of),
        }
        .expect("the hash is not empty")
    }

    /// The last Unix millisecond in which a field is alive.
    pub fn deadline_ms(&self, field: &[u8]) -> Option<u64> {
        let full = self.full().filter(|full| !full.deadlines.is_empty())?;
        full.deadlines.score(field).map(|score| score as u64).filter(|&ms| ms >= full.hides_before_ms())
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
        if let Right(large) = &mut full.fields {
            set_deadline(large, field, Some(deadline_ms));
        }
    }

    /// Clears a field's deadline, and tells whether it had one.
    pub fn persist(&mut self, field: &[u8]) -> bool {
        let had_deadline = self.forget_deadline(field);
        if had_deadline && let Right(large) = self.fields_to_write(field) {
            set_deadline(large, field, None);
        }
        had_deadline
    }

    /// As [`Hash::persist`], for a field that is about to be written anew or removed.
    #[inline]
    fn forget_deadline(&mut self, field: &[u8]) -> bool {
        let Form::Full(full) = self.0.get_mut() else { return false };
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
        let Form::Full(full) = self.0.get_mut() else { return 0 };
        let count = full.deadlines.count_by_score(|ms| (ms as u64) < now_ms).saturating_sub(full.hidden_len);
        if count > 0 {
            (full.hidden_len, full.hidden_before_ms) = (full.hidden_len + count, now_ms);
        }
        count
    }

    /// Frees up to `limit` fields that have been removed as expired, and tells whether any are left.
    pub fn free_expired(&mut self, limit: usize) -> bool {
        let Form::Full(full) = self.0.get_mut() else { return false };
        full.free_hidden(full.hidden_len.min(limit));
        let has_more = full.hidden_len > 0;
        self.drop_unused_deadlines();
        has_more
    }

    pub(crate) fn freeze(&mut self) -> Option<FrozenHash> {
        let (len, next_deadline_ms) = (self.len(), self.next_deadline_ms());
        let Form::Full(full) = self.0.get_mut() else { return None };
        let items = full.fields.as_mut().right()?.freeze();
        Some(FrozenHash { items, len, hidden_before_ms: full.hides_before_ms(), next_deadline_ms })
    }
}

/// What a large hash held at one moment.
pub struct FrozenHash {
    items: FrozenItems<ANY_LEN>,
    len: usize,
    hidden_before_ms: u64,
    /// As [`Hash::next_deadline_ms`].
    pub next_deadline_ms: Option<u64>,
}

impl FrozenHash {
    /// How many fields there are, and the fields.
    pub fn items(&self) -> (usize, impl Iterator<Item = Item<'_>>) {
        (self.len, self.items.iter().filter(|&item| !is_hidden(item, self.hidden_before_ms)))
    }
}
