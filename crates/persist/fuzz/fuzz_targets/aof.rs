//! Any bytes, as an append-only file or as its manifest, give an error or a consistent result.

#![no_main]

use hawker_persist::aof::{Manifest, whole_blocks};

libfuzzer_sys::fuzz_target!(|bytes: &[u8]| {
    let mut commands = Vec::new();
    if let Ok(len) = whole_blocks(bytes, |_| Ok(()), &mut commands) {
        assert_eq!(whole_blocks(&bytes[..len], |_| Ok(()), &mut Vec::new()).ok(), Some(len));
    }
    if let Ok(manifest) = Manifest::parse(bytes) {
        assert_eq!(Manifest::parse(manifest.to_string().as_bytes()).ok(), Some(manifest));
    }
});
