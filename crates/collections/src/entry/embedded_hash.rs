//! A small hash that lies in its key's allocation.
//!
//! Most small hashes are written by one command and then only read. Such a one needs no allocation of its own, and a
//! read of it waits for one cache miss fewer. The first change gives it its own, for good.

use super::{Entry, Header};
use crate::{Hash, Keyed, Object};

impl Entry {
    /// Takes a small hash into the entry. Call it when a new value is complete.
    #[inline]
    pub fn embed(&mut self) {
        if let Some(hash) = self.as_object().and_then(Hash::of)
            && let Some(size) = hash.embedded_size()
        {
            let entry = self.with_place(size);
            // SAFETY: the place has the size that the hash asked for, and `object_mut` never lends an embedded hash.
            unsafe { hash.embed_at(entry.place()) };
            *self = entry;
        }
    }

    /// Gives an embedded hash its own allocation.
    #[inline]
    pub(super) fn detach_hash(&mut self) {
        if let Some(hash) = self.as_object().and_then(Hash::of).filter(|hash| hash.is_embedded()) {
            let (hash, entry) = (hash.clone(), self.with_place(size_of::<Hash>()));
            // SAFETY: the place is aligned, and has room for a hash.
            unsafe { entry.place::<Hash>().write(hash) };
            *self = entry;
        }
    }

    /// An entry like this one, whose place for a hash has another size and is yet to be written.
    fn with_place(&self, size: usize) -> Entry {
        let header = Header(Header::of::<Hash>().0 & !u64::from(u16::MAX) | size as u64);
        let mut entry = Entry::allocate(header, self.key(), self.deadline_ms());
        entry.set_access(self.access());
        entry.set_marked(self.is_marked());
        entry
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn an_embedded_hash_matches_a_map_through_every_change_of_its_entry() {
        for seed in 0..300 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let (mut key, mut deadline_ms, mut model) = (b"key".to_vec(), None, BTreeMap::new());
            let mut entry = Entry::object(&key, Hash::default(), None);
            for _ in 0..60 {
                let (field, value) = (vec![b'f'; rng.usize(..12)], vec![rng.u8(..); rng.usize(..66)]);
                match rng.u8(..8) {
                    0 | 1 => {
                        entry.set_access(77);
                        entry.embed();
                        assert_eq!(entry.access(), 77);
                    }
                    2 => {
                        deadline_ms = rng.bool().then(|| rng.u64(..));
                        entry.set_deadline_ms(deadline_ms);
                    }
                    3 => {
                        key = vec![b'k'; rng.usize(..200)];
                        entry = if rng.bool() { entry.copied(&key) } else { entry.renamed(&key) };
                    }
                    4 => assert_eq!(entry.object_mut::<Hash>().unwrap().remove(&field), model.remove(&field).is_some()),
                    _ => {
                        let is_new = entry.object_mut::<Hash>().unwrap().insert(&field, &value);
                        assert_eq!(is_new, model.insert(field, value).is_none());
                    }
                }
                let pairs = entry.as_object().and_then(Hash::of).unwrap().iter();
                assert_eq!(
                    pairs.map(|(field, value)| (field.to_vec(), value.to_vec())).collect::<BTreeMap<_, _>>(),
                    model
                );
                assert_eq!((entry.key(), entry.deadline_ms()), (&key[..], deadline_ms), "seed {seed}");
            }
        }
    }

    #[test]
    fn an_embedded_hash_takes_four_bytes_more_than_its_pairs() {
        let mut hash = Hash::default();
        hash.insert(b"field", &[7; 21]);
        let mut entry = Entry::object(b"8 bytes.", hash, None);
        entry.embed();
        assert_eq!(entry.heap_bytes(), 8 + (4 + 28) + 8);
    }
}
