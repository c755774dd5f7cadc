//! Moving keys to other shards for good, while all shards are gathered.

use hawker_keyspace::{DbIndex, Placement};

use super::step::Step;
use crate::base::key::{Key, KeyRef};
use crate::protocol::placement::Relocation;

impl Step<'_> {
    /// As with a loan, nothing changes that a client or a snapshot could see.
    pub(crate) fn relocate(&mut self, Relocation { names, placement }: &Relocation) {
        for name in names {
            let (from, to) = (self.keyspaces[0].placement.shard_of(name).index(), placement.shard_of(name).index());
            for db in (0..self.core.config.databases as u32).map(DbIndex) {
                if let Some(entry) = self.keyspaces[from].lend(db, name) {
                    self.keyspaces[to].receive(db, entry);
                }
                if let Some(record) = self.keyspaces[from].take_queue_record(db, name) {
                    self.keyspaces[to].put_queue_record(db, record);
                }
                let key = Key::from(KeyRef { db, name });
                let registrations = self.waiters[from].take(&key);
                self.waiters[to].put(&key, registrations);
            }
        }
        self.keyspaces.iter_mut().for_each(|keyspace| keyspace.placement = Placement::clone(placement));
        self.core.stats.counters.key_moves += names.len() as u64;
    }
}
