//! Randomness that is not for cryptography.

use std::hash::{BuildHasher, RandomState};

/// Forty hexadecimal digits.
pub fn random_id() -> String {
    (0..5).map(|_| format!("{:08x}", random_seed() as u32)).collect()
}

/// A fresh seed. The standard library keys each `RandomState` from the operating system's randomness.
pub fn random_seed() -> u64 {
    RandomState::new().hash_one(())
}
