//! Which shard owns a key.

use std::sync::Arc;

use crc::{CRC_16_XMODEM, Crc, Table};
use hashbrown::HashTable;
use hawker_collections::hash;
use hawker_config::Config;

/// The number of Redis Cluster slots.
pub const SLOT_COUNT: usize = 16384;

static CRC: Crc<u16, Table<16>> = Crc::<u16, Table<16>>::new(&CRC_16_XMODEM);

/// One slice of the keys.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ShardId(pub u16);

impl ShardId {
    #[inline]
    pub fn index(self) -> usize {
        usize::from(self.0)
    }
}

/// The part of a key that decides its slot: the text in its first `{...}`, if that is not empty.
#[inline]
pub fn hash_tag(key: &[u8]) -> &[u8] {
    let tag = memchr::memchr(b'{', key).and_then(|open| {
        let rest = &key[open + 1..];
        memchr::memchr(b'}', rest).map(|close| &rest[..close])
    });
    tag.filter(|tag| !tag.is_empty()).unwrap_or(key)
}

/// A key's Redis Cluster slot.
pub fn hash_slot(key: &[u8]) -> usize {
    usize::from(CRC.checksum(hash_tag(key))) % SLOT_COUNT
}

/// Maps keys to shards. A key's *home* follows from its slot: each shard has one contiguous range of them. A bounded
/// number of keys live elsewhere.
#[derive(Clone, Debug)]
pub struct Placement {
    pub shard_count: usize,
    by_hashtag: bool,
    /// Each ends in a colon.
    prefixes: Vec<Vec<u8>>,
    moved: Option<Arc<MovedKeys>>,
    /// Some keys are on their way to another shard.
    is_changing: bool,
}

#[derive(Debug)]
struct MovedKeys {
    /// A bit for each slot that has any, so that other keys are not looked up.
    slots: [u64; SLOT_COUNT / 64],
    /// `None` is a key that is on its way.
    shards: HashTable<(Arc<[u8]>, Option<ShardId>)>,
}

impl Default for Placement {
    fn default() -> Placement {
        Placement { shard_count: 1, by_hashtag: true, prefixes: Vec::new(), moved: None, is_changing: false }
    }
}

impl Placement {
    /// Every key is at home.
    pub fn new(config: &Config) -> Placement {
        Placement {
            shard_count: config.threads,
            by_hashtag: config.shard_by_hashtag,
            prefixes: config.shard_by_prefix.split_whitespace().map(|word| format!("{word}:").into()).collect(),
            ..Placement::default()
        }
    }

    /// The same homes, with these keys away from them. One with no shard is on its way.
    pub fn with_moved(&self, keys: impl IntoIterator<Item = (Arc<[u8]>, Option<ShardId>)>) -> Placement {
        let mut moved = MovedKeys { slots: [0; _], shards: HashTable::new() };
        for (key, shard) in keys {
            let slot = self.slot_of(&key);
            moved.slots[slot / 64] |= 1 << (slot % 64);
            moved.shards.entry(hash(&key), |(other, _)| *other == key, |(key, _)| hash(key)).insert((key, shard));
        }
        let is_changing = moved.shards.iter().any(|(_, shard)| shard.is_none());
        Placement { moved: (!moved.shards.is_empty()).then(|| moved.into()), is_changing, ..self.clone() }
    }

    #[inline]
    pub fn is_changing(&self) -> bool {
        self.is_changing
    }

    /// How many keys are away from home.
    pub fn moved_count(&self) -> usize {
        self.moved.as_ref().map_or(0, |moved| moved.shards.len())
    }

    /// The part of a key that decides its home: its hash tag or else all of it, cut after `PREFIX:NAME:`.
    #[inline]
    pub fn group_of<'k>(&self, key: &'k [u8]) -> &'k [u8] {
        if !self.by_hashtag {
            return key;
        }
        let tag = hash_tag(key);
        let Some(prefix) = self.prefixes.iter().find(|prefix| tag.first() == prefix.first() && tag.starts_with(prefix))
        else {
            return tag;
        };
        memchr::memchr(b':', &tag[prefix.len()..]).map_or(tag, |colon| &tag[..prefix.len() + colon])
    }

    #[inline]
    fn slot_of(&self, key: &[u8]) -> usize {
        usize::from(CRC.checksum(self.group_of(key))) % SLOT_COUNT
    }

    #[inline]
    fn home_of_slot(&self, slot: usize) -> ShardId {
        ShardId((slot * self.shard_count / SLOT_COUNT) as u16)
    }

    pub fn home_of(&self, key: &[u8]) -> ShardId {
        self.home_of_slot(self.slot_of(key))
    }

    /// The shard that owns a key, unless the key is on its way to another.
    #[inline]
    pub fn route(&self, key: &[u8]) -> Option<ShardId> {
        if self.shard_count == 1 {
            return Some(ShardId(0));
        }
        let slot = self.slot_of(key);
        let moved = self.moved.as_ref().filter(|moved| moved.slots[slot / 64] & 1 << (slot % 64) != 0);
        match moved.and_then(|moved| moved.shards.find(hash(key), |(other, _)| **other == *key)) {
            Some(&(_, shard)) => shard,
            None => Some(self.home_of_slot(slot)),
        }
    }

    /// The same in a placement that is not changing, as a shard's never is.
    #[inline]
    pub fn shard_of(&self, key: &[u8]) -> ShardId {
        self.route(key).expect("the placement is settled")
    }

    pub fn shards(&self) -> impl Iterator<Item = ShardId> + use<> {
        (0..self.shard_count as u16).map(ShardId)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn slots_are_redis_clusters() {
        assert_eq!(hash_slot(b"123456789"), 0x31c3);
        assert_eq!(hash_slot(b"foo"), 12182);
        assert_eq!(hash_slot(b"a{foo}b{bar}"), 12182);
        assert_eq!(hash_tag(b"a{}{foo}"), b"a{}{foo}");
        assert_eq!(hash_tag(b"a{{foo}}"), b"{foo");
    }

    #[test]
    fn a_tag_or_a_prefix_keeps_keys_together_only_when_asked_to() {
        let shards_used = |shard_by_hashtag, start: &str| {
            let config =
                Config { threads: 4, shard_by_hashtag, shard_by_prefix: "bull app:v2".into(), ..Config::default() };
            let shards = (0..100).map(|n| Placement::new(&config).shard_of(format!("{start}{n}:job").as_bytes()));
            shards.collect::<std::collections::BTreeSet<_>>().len()
        };
        let starts = ["{tag}", "bull:mail:", "app:v2:mail:", "bull:{mail}", "bull:", "bulls:mail:"];
        assert_eq!(starts.map(|start| shards_used(true, start) == 1), [true, true, true, true, false, false]);
        assert!(starts.iter().all(|start| shards_used(false, start) > 1));
    }

    #[test]
    fn a_moved_key_leaves_the_rest_of_its_slot_at_home() {
        let homes = Placement::new(&Config { threads: 4, ..Config::default() });
        let placement = homes.with_moved([(b"foo"[..].into(), Some(ShardId(0))), (b"bar"[..].into(), None)]);
        let routes = ["foo", "{foo}:other", "bar"].map(|key| placement.route(key.as_bytes()));
        assert_eq!(routes, [Some(ShardId(0)), Some(ShardId(2)), None]);
        assert!(placement.is_changing() && !homes.is_changing());
    }
}
