//! What stands for the server where a command runs on a keyspace alone.

use hawker_config::Config;
use hawker_resp::Frame;

use crate::{MemoryGauge, Network, Subscriptions, Target};

/// It has no subscribers, no limit on memory and no network.
pub struct NoServer;

impl Subscriptions for NoServer {
    fn receivers(&self, _: &[u8], _: bool) -> usize {
        0
    }

    fn subscribers(&self, _: &[u8], _: bool) -> usize {
        0
    }

    fn channels(&self, _: bool) -> Vec<&[u8]> {
        Vec::new()
    }

    fn pattern_count(&self) -> usize {
        0
    }
}

impl MemoryGauge for NoServer {
    fn limit_and_used_bytes(&self, _: &Config) -> Option<(u64, u64)> {
        None
    }
}

impl Network for NoServer {
    fn exchange(&self, _: Target, _: &Config, _: &[u8], _: usize) -> Result<Vec<Frame>, &'static str> {
        Err("connecting to the client")
    }
}
