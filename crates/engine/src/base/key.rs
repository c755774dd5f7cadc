//! A key's full name, and maps by it.

use std::hash::{BuildHasherDefault, Hash, Hasher};

use hawker_commands::{CommandSpec, KeyFlags, Reach};
use hawker_keyspace::DbIndex;
use hawker_resp::Args;
use indexmap::{Equivalent, IndexMap, IndexSet};
use smallvec::SmallVec;

#[derive(Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Key {
    pub db: DbIndex,
    pub name: SmallVec<[u8; 32]>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct KeyRef<'a> {
    pub db: DbIndex,
    pub name: &'a [u8],
}

impl Key {
    #[inline]
    pub fn borrow(&self) -> KeyRef<'_> {
        KeyRef { db: self.db, name: &self.name }
    }
}

/// A derived one would copy the name byte by byte.
impl Clone for Key {
    #[inline]
    fn clone(&self) -> Key {
        self.borrow().into()
    }
}

impl From<KeyRef<'_>> for Key {
    #[inline]
    fn from(key: KeyRef) -> Key {
        Key { db: key.db, name: SmallVec::from_slice(key.name) }
    }
}

/// The name comes last, so it needs no length before it.
impl Hash for KeyRef<'_> {
    #[inline(always)]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.db.hash(state);
        state.write(self.name);
    }
}

impl Hash for Key {
    #[inline]
    fn hash<H: Hasher>(&self, state: &mut H) {
        self.borrow().hash(state);
    }
}

impl Equivalent<Key> for KeyRef<'_> {
    #[inline]
    fn equivalent(&self, key: &Key) -> bool {
        *self == key.borrow()
    }
}

/// Hashes bytes with the process's seeded function, and folds numbers in.
#[derive(Default)]
pub(crate) struct Seeded(u64);

impl Hasher for Seeded {
    #[inline]
    fn write(&mut self, bytes: &[u8]) {
        self.0 ^= hawker_collections::hash(bytes);
    }

    #[inline]
    fn write_u64(&mut self, number: u64) {
        let product = u128::from(self.0 ^ number) * 0x9e37_79b9_7f4a_7c15;
        self.0 = product as u64 ^ (product >> 64) as u64;
    }

    #[inline]
    fn write_u32(&mut self, number: u32) {
        self.write_u64(number.into());
    }

    #[inline]
    fn write_usize(&mut self, number: usize) {
        self.write_u64(number as u64);
    }

    #[inline]
    fn finish(&self) -> u64 {
        self.0
    }
}

/// A map whose order depends only on what was done to it, so that a simulation replays.
pub(crate) type Map<K, V> = IndexMap<K, V, BuildHasherDefault<Seeded>>;
pub(crate) type Set<K> = IndexSet<K, BuildHasherDefault<Seeded>>;

/// Visits every key that a command may touch, unless its reach is [`Reach::AnyKey`].
#[inline]
pub(crate) fn for_each_key<'a>(
    row: &CommandSpec,
    db: DbIndex,
    args: Args<'a>,
    databases: usize,
    mut visit: impl FnMut(KeyRef<'a>),
) {
    if row.has_one_key {
        return visit(KeyRef { db, name: args.at(1) });
    }
    let other_db = match row.reach_of(args) {
        Reach::AlsoDatabase(number) => DbIndex::checked(number, databases),
        Reach::Keys | Reach::AnyKey => None,
    };
    for position in row.key_positions(args).iter().filter(|position| !position.flags.contains(KeyFlags::NOT_KEY)) {
        for db in std::iter::once(db).chain(other_db) {
            visit(KeyRef { db, name: args.at(position.index) });
        }
    }
}

/// About what a name takes in the tables of one core when a client registers on it.
pub(crate) fn registration_bytes(name: &[u8]) -> usize {
    const TABLE_ENTRY_BYTES: usize = 128;
    name.len() + TABLE_ENTRY_BYTES
}
