//! Passwords, of which only the SHA-256 is kept.

use sha2::{Digest, Sha256};
use subtle::ConstantTimeEq;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct PasswordHash([u8; 32]);

impl PasswordHash {
    pub fn of(password: &[u8]) -> PasswordHash {
        PasswordHash(Sha256::digest(password).into())
    }

    /// Takes exactly 64 lower-case digits.
    pub fn from_hex(text: &[u8]) -> Option<PasswordHash> {
        let digit = |byte: u8| char::from(byte).to_digit(16).filter(|_| !byte.is_ascii_uppercase());
        let (pairs, []) = text.as_chunks() else { return None };
        let bytes = pairs.iter().map(|&[high, low]| Some((digit(high)? * 16 + digit(low)?) as u8));
        bytes.collect::<Option<Vec<_>>>()?.try_into().ok().map(PasswordHash)
    }

    pub fn to_hex(self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }

    /// The time taken tells nothing about where they differ, or which one matched.
    pub fn is_among(&self, known: &[PasswordHash]) -> bool {
        known.iter().fold(false, |found, known| found | bool::from(known.0.ct_eq(&self.0)))
    }
}
