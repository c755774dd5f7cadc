//! Redis's file formats: RDB, the payload of DUMP, and the append-only file. Nothing here touches a file.
//!
//! The decoders trust nothing. A length is never allocated before its bytes are known to be there.

pub mod aof;
pub mod rdb;

/// Why some bytes cannot be read.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Damage {
    #[error("it ends too early")]
    Truncated,
    #[error("{0}")]
    Malformed(&'static str),
    #[error("it has {0}, which Hawker cannot load")]
    Unsupported(String),
}

pub type Result<T> = std::result::Result<T, Damage>;

fn require(condition: bool, otherwise: &'static str) -> Result<()> {
    if condition { Ok(()) } else { Err(Damage::Malformed(otherwise)) }
}
