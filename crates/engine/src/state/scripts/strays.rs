//! The scripts that have lately strayed from the shard of their declared keys, and so get all shards for a while.

use hawker_collections::hash;
use hawker_script::Script;

use crate::base::key::Map;

const PAUSE_MAX_NS: u64 = 10_000_000_000;
const SCRIPTS_MAX: usize = 10_000;

/// By the hash of its name: until when a script pauses, and how long that pause is.
#[derive(Default)]
pub(crate) struct Strays(Map<u64, (u64, u64)>);

impl Strays {
    pub fn is_pausing(&self, script: &Script, now_ns: u64) -> bool {
        !self.0.is_empty() && self.0.get(&hash(script.name.as_bytes())).is_some_and(|&(until_ns, _)| now_ns < until_ns)
    }

    /// The pause doubles for a script that strays again soon after one, so a rare stray costs its script little.
    pub fn note(&mut self, script: &Script, now_ns: u64, first_pause_ns: u64) {
        if self.0.len() >= SCRIPTS_MAX {
            self.0.clear();
        }
        let (until_ns, pause_ns) = self.0.entry(hash(script.name.as_bytes())).or_default();
        if now_ns >= *until_ns {
            let is_soon = now_ns < *until_ns + (*pause_ns).max(10 * first_pause_ns);
            *pause_ns = if is_soon { 2 * *pause_ns } else { 0 }.clamp(first_pause_ns, PAUSE_MAX_NS);
            *until_ns = now_ns + *pause_ns;
        }
    }
}
