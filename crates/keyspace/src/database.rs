//! A shard's numbered databases, and the totals kept beside their tables.

use hawker_collections::cold::Cooling;
use hawker_collections::{Entry, Features, Keyed, Position, Relocate, Relocation, Table, Value, hash};

use crate::Placement;
use crate::deadlines::Deadlines;
use crate::key_sizes::{KeySize, KeySizes};
use crate::long_queues::{LONG_BYTES_MIN, LongQueues};
use crate::queues::Register;
use crate::saving::{Flushed, Saving};
use crate::slots::SlotIndex;

/// The number that SELECT takes.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct DbIndex(pub u32);

impl DbIndex {
    /// The database with this number, on a server that has so many.
    pub fn checked(number: i64, databases: usize) -> Option<DbIndex> {
        u32::try_from(number).ok().map(DbIndex).filter(|db| db.index() < databases)
    }

    #[inline]
    pub fn index(self) -> usize {
        self.0 as usize
    }
}

/// What an entry adds to its database's totals.
#[derive(Clone, Copy)]
pub(crate) struct Footprint {
    bytes: usize,
    deadline_ms: Option<u64>,
    next_expiry_ms: Option<u64>,
    features: Features,
    pub(crate) size: KeySize,
}

impl Footprint {
    #[inline(always)]
    pub(crate) fn of(entry: &Entry) -> Footprint {
        let value = entry.as_object();
        let size = KeySize::of(entry, value);
        if !matches!(value, None | Some(Value::List(_) | Value::Set(_) | Value::SortedSet(_))) {
            return Footprint::with_parts(entry, size);
        }
        let deadline_ms = entry.deadline_ms();
        let bytes = if let Some(value) = value { entry.heap_bytes_with(value) } else { entry.heap_bytes() };
        Footprint { bytes, deadline_ms, next_expiry_ms: deadline_ms, features: Default::default(), size }
    }

    /// For the types that may have features, or parts with deadlines.
    fn with_parts(entry: &Entry, size: KeySize) -> Footprint {
        let deadline_ms = entry.deadline_ms();
        let features = entry.features();
        Footprint { bytes: entry.heap_bytes(), deadline_ms, next_expiry_ms: next_expiry_ms(entry), features, size }
    }
}

/// The last millisecond in which all of an entry is alive.
#[inline(always)]
pub(crate) fn next_expiry_ms(entry: &Entry) -> Option<u64> {
    let part_deadline_ms = match entry.as_object() {
        Some(Value::Hash(hash)) => hash.next_deadline_ms(),
        Some(Value::Stream(stream)) => stream.idempotence.as_ref().and_then(|state| state.next_deadline_ms()),
        _ => return entry.deadline_ms(),
    };
    entry.deadline_ms().into_iter().chain(part_deadline_ms).min()
}

#[derive(Clone, Copy, Debug, Default)]
pub struct DatabaseSize {
    pub keys: usize,
    pub keys_with_deadline: usize,
    /// Hashes in which a field has a deadline.
    pub keys_with_field_deadline: usize,
    /// The sum of all deadlines, from which INFO takes the average time to live.
    pub deadline_sum_ms: u128,
    pub entry_bytes: usize,
    pub table_bytes: usize,
}

#[derive(Default)]
pub(crate) struct Database {
    pub(crate) table: Table<Entry>,
    pub(crate) deadlines: Deadlines,
    /// Entries of which anything can expire.
    pub(crate) volatile: usize,
    pub(crate) saving: Option<Box<Saving>>,
    pub(crate) keys_with_deadline: usize,
    /// For each bit of [`Features`], how many keys have it.
    keys_with_feature: [usize; Features::all().bits().count_ones() as usize],
    deadline_sum_ms: u128,
    pub(crate) entry_bytes: usize,
    pub(crate) long_queues: LongQueues,
    pub(crate) slots: Option<Box<SlotIndex>>,
    pub(crate) queues: Register,
    key_sizes: KeySizes,
}

impl Database {
    #[inline]
    pub(crate) fn insert(&mut self, hash: u64, entry: Entry) -> Position {
        let footprint = Footprint::of(&entry);
        if let Some(slots) = &mut self.slots {
            slots.add(entry.key(), hash);
        }
        let position = self.table.insert_at_new(hash, entry);
        self.add(hash, footprint);
        self.key_sizes.add(footprint.size);
        self.exempt(hash, position);
        if footprint.bytes >= LONG_BYTES_MIN {
            self.note_large(position, true);
        }
        position
    }

    #[inline]
    pub(crate) fn remove(&mut self, hash: u64, position: Position) -> Entry {
        self.preserve(hash, position);
        let mut entry = self.table.remove_at(position);
        entry.set_marked(false);
        if let Some(slots) = &mut self.slots {
            slots.remove(entry.key(), hash);
        }
        let footprint = Footprint::of(&entry);
        self.subtract(footprint);
        self.key_sizes.remove(footprint.size);
        entry
    }

    /// Brings the totals up to date with an entry that was changed in place.
    #[inline]
    pub(crate) fn changed(&mut self, hash: u64, position: Position, before: Footprint) {
        self.subtract(before);
        let footprint = Footprint::of(self.table.at(position));
        self.add(hash, footprint);
        self.key_sizes.change(before.size, footprint.size);
        self.exempt(hash, position);
        if footprint.bytes >= LONG_BYTES_MIN {
            self.note_large(position, false);
        }
    }

    fn keys_with(&self, feature: Features) -> usize {
        self.keys_with_feature[feature.bits().ilog2() as usize]
    }

    #[inline]
    fn count_features(&mut self, features: Features, change: isize) {
        if !features.is_empty() {
            for (bit, count) in self.keys_with_feature.iter_mut().enumerate() {
                *count = count.wrapping_add_signed(change * isize::from(features.bits() >> bit & 1));
            }
        }
    }

    #[inline]
    fn add(&mut self, hash: u64, footprint: Footprint) {
        self.count_features(footprint.features, 1);
        self.entry_bytes += footprint.bytes;
        if let Some(expiry_ms) = footprint.next_expiry_ms {
            self.volatile += 1;
            self.deadlines.note(hash, expiry_ms, self.table.len());
            self.keys_with_deadline += usize::from(footprint.deadline_ms.is_some());
            self.deadline_sum_ms += u128::from(footprint.deadline_ms.unwrap_or(0));
        }
    }

    #[inline]
    fn subtract(&mut self, footprint: Footprint) {
        self.count_features(footprint.features, -1);
        self.entry_bytes -= footprint.bytes;
        if footprint.next_expiry_ms.is_some() {
            self.volatile -= 1;
            self.keys_with_deadline -= usize::from(footprint.deadline_ms.is_some());
            self.deadline_sum_ms -= u128::from(footprint.deadline_ms.unwrap_or(0));
        }
    }
}

#[derive(Clone, Copy, Debug, Default)]
pub struct KeyStats {
    pub hits: u64,
    pub misses: u64,
    pub expired: u64,
    pub evicted: u64,
    /// Fields of hashes that reached their own deadlines.
    pub expired_fields: u64,
    /// Writes, counted by key.
    pub changes: u64,
}

/// A keyspace's share of the server's count of memory.
#[derive(Clone, Copy, Debug, Default)]
pub struct ReportedSize {
    /// What that count holds for it.
    pub reported_bytes: i64,
    /// Bytes sent away in loans, less those received. With it, a key on its way between shards still counts, once.
    pub lent_bytes: i64,
}

/// All the keys of one shard.
#[derive(Default)]
pub struct Keyspace {
    pub(crate) databases: Vec<Database>,
    /// Which shard owns each key, at the place in the serial order that this shard has reached.
    pub placement: Placement,
    pub stats: KeyStats,
    pub reported_size: ReportedSize,
    /// Whether the data last loaded came in Valkey's dialect, in which it is then written.
    pub is_from_valkey: bool,
    pub(crate) flushed_while_saving: Vec<(Saving, Flushed)>,
    pub(crate) cooling: Option<Cooling>,
}

impl Keyspace {
    /// How many keys are worth loading at once.
    pub const PREFETCHED_KEYS: usize = 32;

    pub fn new(database_count: usize) -> Keyspace {
        Keyspace { databases: (0..database_count).map(|_| Database::default()).collect(), ..Keyspace::default() }
    }

    /// Whether the key is stored, expired or not.
    pub fn contains(&self, db: DbIndex, key: &[u8]) -> bool {
        self.get(db, key).is_some()
    }

    /// A stored entry, expired or not.
    pub fn get(&self, db: DbIndex, key: &[u8]) -> Option<&Entry> {
        self.databases[db.index()].table.get(hash(key), key)
    }

    /// Takes a key out for a loan. This is no change to the key, so nothing is recorded.
    pub fn lend(&mut self, db: DbIndex, key: &[u8]) -> Option<Entry> {
        let mut entry = self.take_out(db, key)?;
        self.cool_for_loan(&mut entry);
        Some(entry)
    }

    /// The same, with every chunk left where it is.
    pub(crate) fn take_out(&mut self, db: DbIndex, key: &[u8]) -> Option<Entry> {
        let (database, hash) = (&mut self.databases[db.index()], hash(key));
        database.table.find(hash, key).map(|position| database.remove(hash, position))
    }

    /// Puts in a key that [`Keyspace::lend`] took out, here or on another shard.
    pub fn receive(&mut self, db: DbIndex, entry: Entry) {
        self.databases[db.index()].insert(hash(entry.key()), entry);
    }

    /// Adds a key from a file, unless it is there already.
    #[inline]
    pub fn load(&mut self, db: DbIndex, hash: u64, mut entry: Entry, access: u32) -> Result<(), Entry> {
        let database = &mut self.databases[db.index()];
        if database.table.find(hash, entry.key()).is_some() {
            return Err(entry);
        }
        entry.set_access(access);
        database.insert(hash, entry);
        Ok(())
    }

    /// Starts loading the place where a key is or belongs.
    #[inline]
    pub fn prefetch_bucket(&self, db: DbIndex, hash: u64) {
        self.databases[db.index()].table.prefetch_bucket(hash);
    }

    /// Brings the keys with these hashes into the cache ahead of their commands. Each stage is a short loop, in which
    /// the processor waits for all of its cache misses at once.
    #[inline]
    pub fn prefetch(&self, db: DbIndex, hashes: &[u64]) {
        let table = &self.databases[db.index()].table;
        for hashes in hashes.chunks(Self::PREFETCHED_KEYS) {
            let mut entries = [None; Self::PREFETCHED_KEYS];
            hashes.iter().for_each(|&hash| table.prefetch_bucket(hash));
            hashes.iter().zip(&mut entries).for_each(|(&hash, entry)| *entry = table.prefetch_item(hash));
            entries[..hashes.len()].iter().flatten().for_each(|entry| entry.prefetch_value());
        }
    }

    /// Whether its keys are so few that they stay in the cache.
    #[inline]
    pub fn is_tiny(&self, db: DbIndex) -> bool {
        self.databases[db.index()].table.len() <= 2 * Self::PREFETCHED_KEYS
    }

    /// Whether active expiry has anything to look after.
    pub fn has_deadlines(&self) -> bool {
        self.databases.iter().any(|database| database.volatile > 0)
    }

    /// All that any key has.
    pub fn features(&self) -> Features {
        Features::all()
            .iter()
            .filter(|&feature| self.databases.iter().any(|database| database.keys_with(feature) > 0))
            .collect()
    }

    /// The memory of all entries and tables.
    pub fn heap_bytes(&self) -> usize {
        self.sizes().map(|size| size.entry_bytes + size.table_bytes).sum()
    }

    pub fn key_sizes(&self) -> impl Iterator<Item = &KeySizes> {
        self.databases.iter().map(|database| &database.key_sizes)
    }

    pub fn sizes(&self) -> impl Iterator<Item = DatabaseSize> {
        self.databases.iter().map(|database| DatabaseSize {
            keys: database.table.len(),
            keys_with_deadline: database.keys_with_deadline,
            keys_with_field_deadline: database.keys_with(Features::FIELD_DEADLINES),
            deadline_sum_ms: database.deadline_sum_ms,
            entry_bytes: database.entry_bytes,
            table_bytes: database.table.heap_bytes()
                + database.deadlines.heap_bytes()
                + database.slots.as_ref().map_or(0, |slots| slots.heap_bytes())
                + database.queues.bytes,
        })
    }
}

/// No key changes, so nothing is recorded, and a snapshot that is running sees no difference.
impl Relocate for Keyspace {
    fn relocate(&mut self, relocation: &mut Relocation) {
        relocation.each(&mut self.databases, |database, relocation| {
            database.deadlines.relocate(relocation);
            database.table.relocate_with(relocation, |entry, relocation| {
                let bytes = cfg!(debug_assertions).then(|| entry.heap_bytes());
                entry.relocate(relocation);
                debug_assert_eq!(Some(entry.heap_bytes()), bytes, "the totals count this size");
            });
        });
    }
}
