//! Which shard owns a key.

use crc::{CRC_16_XMODEM, Crc, Table};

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

/// Maps keys to shards. Each shard owns one contiguous range of slots.
#[derive(Clone, Copy, Debug)]
pub struct Placement {
    pub shard_count: usize,
    pub by_hashtag: bool,
}

impl Placement {
    #[inline]
    pub fn shard_of(self, key: &[u8]) -> ShardId {
        if self.shard_count == 1 {
            return ShardId(0);
        }
        let slot = if self.by_hashtag { hash_slot(key) } else { usize::from(CRC.checksum(key)) % SLOT_COUNT };
        ShardId((slot * self.shard_count / SLOT_COUNT) as u16)
    }

    pub fn shards(self) -> impl Iterator<Item = ShardId> {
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
    fn a_tag_keeps_keys_together_only_when_asked_to() {
        let shards_used = |by_hashtag| {
            let placement = Placement { shard_count: 4, by_hashtag };
            let shards = (0..100).map(|n| placement.shard_of(format!("{{tag}}{n}:job").as_bytes()));
            shards.collect::<std::collections::BTreeSet<_>>().len()
        };
        assert_eq!((shards_used(true), shards_used(false)), (1, 4));
    }
}
