//! Totals for the whole server, which every core adds to and reads. None of them decides the order of commands.

use std::sync::atomic::Ordering::Relaxed;
use std::sync::atomic::{AtomicI64, AtomicU64};

use hawker_config::Config;

/// A sum of shares, each of which has one owner.
#[derive(Debug, Default)]
pub(crate) struct Gauge(AtomicI64);

impl Gauge {
    pub fn total(&self) -> u64 {
        self.0.load(Relaxed).max(0) as u64
    }

    /// Replaces an owner's `share` of the total.
    pub fn update(&self, share: &mut i64, new_share: i64) {
        self.0.fetch_add(new_share - std::mem::replace(share, new_share), Relaxed);
    }
}

#[derive(Debug)]
pub struct Gauges {
    /// What stands in for a `maxmemory` of 0.
    default_limit_bytes: u64,
    /// These two are kept up only while a limit needs them.
    pub(crate) key_bytes: Gauge,
    pub(crate) client_bytes: Gauge,
    /// For each core, the memory of its largest client that may be evicted.
    pub(crate) largest_client_bytes: Vec<AtomicU64>,
}

impl Gauges {
    /// `allowance_bytes` is the memory at which the process would be killed, if there is such a limit.
    pub fn new(cores: usize, allowance_bytes: Option<u64>) -> Gauges {
        Gauges {
            // The rest is for the allocator's waste, the threads, and files that are being written.
            default_limit_bytes: allowance_bytes.map_or(0, |bytes| bytes / 4 * 3),
            key_bytes: Gauge::default(),
            client_bytes: Gauge::default(),
            largest_client_bytes: (0..cores).map(|_| AtomicU64::new(0)).collect(),
        }
    }

    /// The `maxmemory` in force. 0 is no limit.
    pub fn memory_limit_bytes(&self, config: &Config) -> u64 {
        if config.maxmemory == 0 { self.default_limit_bytes } else { config.maxmemory }
    }

    pub(crate) fn used_bytes(&self) -> u64 {
        self.key_bytes.total() + self.client_bytes.total()
    }
}
