//! The values of the `maxmemory-*` settings.

use crate::InvalidValue;
use crate::syntax::{OneOf, Syntax, parse_memory};

/// Which keys go first when memory is short.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionOrder {
    LeastRecent,
    LeastRecentlyModified,
    LeastFrequent,
    Random,
    NearestDeadline,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum EvictionPolicy {
    NoEviction,
    AllKeys(EvictionOrder),
    /// Only keys with a deadline.
    Volatile(EvictionOrder),
}

impl EvictionPolicy {
    pub fn order(self) -> Option<EvictionOrder> {
        match self {
            Self::NoEviction => None,
            Self::AllKeys(order) | Self::Volatile(order) => Some(order),
        }
    }

    pub fn name(self) -> String {
        EVICTION_POLICIES.print(&self)
    }
}

pub(crate) const EVICTION_POLICIES: OneOf<EvictionPolicy> = OneOf(&[
    ("volatile-lru", EvictionPolicy::Volatile(EvictionOrder::LeastRecent)),
    ("volatile-lfu", EvictionPolicy::Volatile(EvictionOrder::LeastFrequent)),
    ("volatile-random", EvictionPolicy::Volatile(EvictionOrder::Random)),
    ("volatile-ttl", EvictionPolicy::Volatile(EvictionOrder::NearestDeadline)),
    ("volatile-lrm", EvictionPolicy::Volatile(EvictionOrder::LeastRecentlyModified)),
    ("allkeys-lru", EvictionPolicy::AllKeys(EvictionOrder::LeastRecent)),
    ("allkeys-lfu", EvictionPolicy::AllKeys(EvictionOrder::LeastFrequent)),
    ("allkeys-random", EvictionPolicy::AllKeys(EvictionOrder::Random)),
    ("allkeys-lrm", EvictionPolicy::AllKeys(EvictionOrder::LeastRecentlyModified)),
    ("noeviction", EvictionPolicy::NoEviction),
]);

/// A size, or a share of another size.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Portion {
    Bytes(u64),
    Percent(u8),
}

impl Portion {
    pub fn bytes_of(self, whole_bytes: u64) -> u64 {
        match self {
            Self::Bytes(bytes) => bytes,
            Self::Percent(percent) => whole_bytes / 100 * u64::from(percent),
        }
    }
}

pub(crate) struct MemoryOrPercent;

impl Syntax<Portion> for MemoryOrPercent {
    fn parse(&self, text: &str, _: &Portion) -> Result<Portion, InvalidValue> {
        match text.strip_suffix('%').map(str::parse::<u64>) {
            Some(Ok(percent @ ..=100)) => Ok(Portion::Percent(percent as u8)),
            Some(Ok(_)) => Err("percentage argument must be less or equal to 100".into()),
            _ => Ok(Portion::Bytes(parse_memory(text).ok_or("argument must be a memory or percent value")?)),
        }
    }

    fn print(&self, value: &Portion) -> String {
        match value {
            Portion::Bytes(bytes) => bytes.to_string(),
            Portion::Percent(percent) => format!("{percent}%"),
        }
    }
}
