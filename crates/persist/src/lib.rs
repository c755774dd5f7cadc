//! Redis's file formats: RDB, the payload of DUMP, and the append-only file. Nothing here touches a file.
//!
//! The decoders trust nothing. A length is never allocated before its bytes are known to be there.

pub mod aof;
pub mod rdb;

/// Why some bytes cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum DecodeError {
    #[error("it ends too early")]
    Truncated,
    #[error("{0}")]
    Malformed(&'static str),
    #[error("{0}, in the key \"{key}\"", key = .1.escape_ascii())]
    MalformedKey(&'static str, Box<[u8]>),
    #[error("it has {0}, which Hawker cannot load")]
    Unsupported(String),
}

impl DecodeError {
    /// The same, naming the key in which it was found.
    #[cold]
    pub fn in_key(self, key: &[u8]) -> DecodeError {
        const KEY_BYTES_MAX: usize = 256;
        let key = &key[..key.len().min(KEY_BYTES_MAX)];
        match self {
            DecodeError::Malformed(what) => DecodeError::MalformedKey(what, key.into()),
            DecodeError::Unsupported(what) => {
                DecodeError::Unsupported(format!("{what} in the key \"{}\"", key.escape_ascii()))
            }
            other => other,
        }
    }
}

pub type Result<T> = std::result::Result<T, DecodeError>;

fn require(condition: bool, otherwise: &'static str) -> Result<()> {
    if condition { Ok(()) } else { Err(DecodeError::Malformed(otherwise)) }
}
