//! The part of a request's target after its question mark.

use percent_encoding::{NON_ALPHANUMERIC, percent_decode, percent_encode};

#[derive(Clone, Copy)]
pub struct Query<'a>(pub &'a str);

impl Query<'_> {
    /// As bytes, since it may be a key.
    pub fn get(self, name: &str) -> Option<Vec<u8>> {
        let mut pairs = self.0.split('&').map(|pair| pair.split_once('=').unwrap_or((pair, "")));
        let (_, value) = pairs.find(|(own, _)| *own == name)?;
        Some(percent_decode(value.replace('+', " ").as_bytes()).collect())
    }
}

pub fn encode(value: &[u8]) -> String {
    percent_encode(value, NON_ALPHANUMERIC).to_string()
}
