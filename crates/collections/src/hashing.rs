//! The one hash function behind every [`Table`](crate::Table).

use std::hash::{BuildHasher, Hasher};
use std::sync::OnceLock;

use ahash::RandomState;

static KEYS: OnceLock<RandomState> = OnceLock::new();

fn keys_from(seed: u64) -> RandomState {
    let mut rng = fastrand::Rng::with_seed(seed);
    RandomState::with_seeds(rng.u64(..), rng.u64(..), rng.u64(..), rng.u64(..))
}

/// Chooses the process-wide hash keys. Without this call they are fixed, so that a simulation can be replayed.
///
/// The keys never change once set or used, since tables would lose their items: a later call has no effect.
pub fn seed_hashing(seed: u64) {
    KEYS.get_or_init(|| keys_from(seed));
}

/// Hashes a key, field or member.
#[inline]
pub fn hash(bytes: &[u8]) -> u64 {
    let mut hasher = KEYS.get_or_init(|| keys_from(0)).build_hasher();
    hasher.write(bytes);
    hasher.finish()
}

/// The same keys, for a map of another crate.
#[derive(Clone, Copy, Debug, Default)]
pub struct Hashing;

impl BuildHasher for Hashing {
    type Hasher = ahash::AHasher;

    fn build_hasher(&self) -> ahash::AHasher {
        KEYS.get_or_init(|| keys_from(0)).build_hasher()
    }
}
