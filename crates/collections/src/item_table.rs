//! The large form of a set, hash or sorted set: items in an arena, and a table that finds them by name.

use crate::arena::{Address, Arena, FrozenItems, Item, Write};
use crate::table::{Keys, Position};
use crate::{Relocate, Relocation, Table, hash};

/// So many addresses, with their tags, fill a cache line.
const SLOTS: usize = 10;
/// How far ahead a compaction loads the buckets that it will change.
const PREFETCH_AHEAD: usize = 8;

impl<const VALUE_BYTES: usize> Keys<Address> for Arena<VALUE_BYTES> {
    #[inline]
    fn key<'a>(&'a self, address: &'a Address) -> &'a [u8] {
        self.name(*address)
    }

    #[inline]
    fn prefetch(&self, address: &Address) {
        self.prefetch(*address);
    }
}

#[derive(Clone, Default)]
pub(crate) struct ItemTable<const VALUE_BYTES: usize>(Table<Address, Arena<VALUE_BYTES>, SLOTS>);

impl<const VALUE_BYTES: usize> ItemTable<VALUE_BYTES> {
    #[inline]
    pub(crate) fn len(&self) -> usize {
        self.0.len()
    }

    #[inline]
    pub(crate) fn arena(&self) -> &Arena<VALUE_BYTES> {
        &self.0.keys
    }

    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        self.0.heap_bytes() + self.arena().heap_bytes()
    }

    #[inline]
    pub(crate) fn get(&self, name: &[u8]) -> Option<Item<'_>> {
        self.0.get(hash(name), name).map(|&address| self.arena().get(address))
    }

    /// Where a name is, or else its hash, for [`Self::insert_new`].
    #[inline]
    pub(crate) fn find(&self, name: &[u8]) -> Result<Position, u64> {
        let hash = hash(name);
        self.0.find(hash, name).ok_or(hash)
    }

    #[inline]
    pub(crate) fn at(&self, position: Position) -> Item<'_> {
        self.arena().get(*self.0.at(position))
    }

    /// In the order of the arena, which is mostly that of insertion.
    pub(crate) fn iter(&self) -> impl Iterator<Item = Item<'_>> {
        self.arena().iter()
    }

    /// One step of [`Table::scan`].
    pub(crate) fn scan<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Item<'a>)) -> u64 {
        self.0.scan(cursor, |&address| visit(self.arena().get(address)))
    }

    pub(crate) fn random(&self, rng: &mut fastrand::Rng) -> Option<Item<'_>> {
        self.0.random(rng).map(|&address| self.arena().get(address))
    }

    #[inline]
    pub(crate) fn insert_new(&mut self, hash: u64, item: Item) -> Address {
        let address = self.0.keys.add(item);
        *self.0.insert_new(hash, address)
    }

    /// Puts an item in place of the one that has its name. [`Self::compact`] should follow.
    #[inline]
    pub(crate) fn replace_at(&mut self, position: Position, item: Item) -> Address {
        let old = *self.0.at(position);
        if !self.0.keys.overwrite(old, item) {
            *self.0.at_mut(position) = self.0.keys.add(item);
            self.0.keys.free(old);
        }
        *self.0.at(position)
    }

    /// [`Self::compact`] should follow.
    #[inline]
    pub(crate) fn remove_at(&mut self, position: Position) {
        let address = self.0.remove_at(position);
        self.0.keys.free(address);
    }

    /// Adds or replaces an item, and tells whether it is new. It may move others.
    #[inline]
    pub(crate) fn insert(&mut self, item: Item) -> bool {
        let found = self.find(item.name);
        match found {
            Ok(position) => self.replace_at(position, item),
            Err(hash) => self.insert_new(hash, item),
        };
        self.compact(Write::Insertion, |_, _| {});
        found.is_err()
    }

    /// Removes an item, and tells whether it was there. It may move others.
    #[inline]
    pub(crate) fn remove(&mut self, name: &[u8]) -> bool {
        let Ok(position) = self.find(name) else { return false };
        self.remove_at(position);
        self.compact(Write::Removal, |_, _| {});
        true
    }

    /// Frees at most one chunk of a sparse arena. `moved` gets each new address while the old ones can still be read.
    #[inline]
    pub(crate) fn compact(&mut self, write: Write, moved: impl FnMut(&Arena<VALUE_BYTES>, Address)) {
        if self.arena().is_sparse(write) {
            self.evacuate(moved);
        }
    }

    #[cold]
    fn evacuate(&mut self, mut moved: impl FnMut(&Arena<VALUE_BYTES>, Address)) {
        let Some((chunk, addresses)) = self.0.keys.evacuate() else { return };
        let hashes: Vec<u64> = addresses.iter().map(|&address| hash(self.arena().name(address))).collect();
        for (index, &address) in addresses.iter().enumerate() {
            if let Some(&later) = hashes.get(index + PREFETCH_AHEAD) {
                self.0.prefetch_bucket(later);
            }
            let position = self.0.find(hashes[index], self.arena().name(address)).expect("every item is in the table");
            *self.0.at_mut(position) = address;
            moved(self.arena(), address);
        }
        self.0.keys.release(chunk);
    }

    pub(crate) fn freeze(&mut self) -> FrozenItems<VALUE_BYTES> {
        let len = self.len();
        self.0.keys.freeze(len)
    }
}

impl<const VALUE_BYTES: usize> Relocate for ItemTable<VALUE_BYTES> {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.0.relocate_with(relocation, |_, _| {});
        self.0.keys.relocate(relocation);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;
    use crate::arena::ANY_LEN;

    type Model = BTreeMap<Vec<u8>, (Vec<u8>, Option<u64>)>;

    fn assert_holds<'a>(items: impl Iterator<Item = Item<'a>>, model: &Model) {
        let mut items: Vec<_> = items.collect();
        items.sort_by_key(|item| item.name);
        let expected = model.iter().map(|(name, (value, deadline_ms))| Item { name, value, deadline_ms: *deadline_ms });
        assert!(items.into_iter().eq(expected));
    }

    #[test]
    fn matches_a_map_and_so_does_every_frozen_copy() {
        for (seed, names, longest) in [(1, 40, 3), (2, 3000, 2), (3, 3000, 200), (4, 300, 9000)] {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let (mut table, mut model, mut frozen) = (ItemTable::<ANY_LEN>::default(), Model::new(), Vec::new());
            for step in 0..24_000 {
                let number = rng.usize(..names);
                let name = format!("{number:0width$}", width = number % 80).into_bytes();
                let seen = table.get(&name).map(|item| (item.value.to_vec(), item.deadline_ms));
                assert_eq!(seen.as_ref(), model.get(&name));
                if rng.u8(..10) < if step / 6000 % 2 == 0 { 8 } else { 1 } {
                    let (value, deadline_ms) =
                        (vec![rng.u8(..); rng.usize(..longest)], rng.bool().then_some(step << 30));
                    let is_new = table.insert(Item { name: &name, value: &value, deadline_ms });
                    assert_eq!(is_new, model.insert(name, (value, deadline_ms)).is_none());
                } else {
                    assert_eq!(table.remove(&name), model.remove(&name).is_some());
                }
                match rng.u16(..3000) {
                    0..2 => frozen.push((table.freeze(), model.clone())),
                    2..6 => frozen.drain(..).for_each(|(items, model)| assert_holds(items.iter(), &model)),
                    6 => table = table.clone(),
                    7..10 => assert_holds(table.iter(), &model),
                    _ => assert_eq!(table.len(), model.len()),
                }
            }
            model.keys().for_each(|name| assert!(table.remove(name)));
            assert!(table.heap_bytes() < 4096, "{} bytes are left", table.heap_bytes());
        }
    }

    #[test]
    fn items_cost_little_more_than_their_bytes_and_removed_ones_are_given_back() {
        let (mut table, name) = (ItemTable::<0>::default(), |n: u32| format!("{n:016}"));
        (0..50_000).for_each(|n| _ = table.insert(Item::new(name(n).as_bytes(), b"")));
        assert!(table.heap_bytes() < 50_000 * 30, "{}", table.heap_bytes());
        (0..50_000).filter(|n| n % 10 > 0).for_each(|n| _ = table.remove(name(n).as_bytes()));
        assert!(table.heap_bytes() < 5000 * 120, "{}", table.heap_bytes());
    }
}
