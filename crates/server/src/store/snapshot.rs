//! Writing the shards' pieces of a snapshot as one RDB file.

use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::mpsc;
use std::time::SystemTime;

use hawker_config::Config;
use hawker_engine::store::{SnapshotOrder, SnapshotPiece};
use hawker_persist::rdb::{self, Encoder, Version};

use crate::files;

const SPILL_BYTES: usize = 256 * 1024;
/// Syncing as it goes keeps the kernel from writing gigabytes at once at the end.
const SYNC_BYTES: usize = 64 << 20;

/// The pieces of one snapshot, to its end.
pub struct Pieces<'a> {
    pub receiver: mpsc::Receiver<SnapshotPiece>,
    pub order: &'a SnapshotOrder,
    pub unfinished_shards: usize,
    /// Only the function libraries are wanted.
    pub skips_keys: bool,
}

impl Iterator for Pieces<'_> {
    type Item = SnapshotPiece;

    fn next(&mut self) -> Option<SnapshotPiece> {
        let piece = (self.unfinished_shards > 0).then(|| self.receiver.recv().ok())??;
        match &piece {
            SnapshotPiece::Records(records) => _ = self.order.backlog_bytes.fetch_sub(records.len(), Relaxed),
            SnapshotPiece::End => self.unfinished_shards -= 1,
            _ => {}
        }
        Some(piece)
    }
}

/// The shards walk to the end even if the file fails, so all pieces are taken.
pub fn save(path: &Path, mut pieces: Pieces, config: &Config, fields: &[(&str, String)]) -> Result<(), String> {
    let result =
        files::write_whole(path, |file| write(&mut Syncing { file, unsynced_bytes: 0 }, &mut pieces, config, fields));
    pieces.for_each(drop);
    result
}

pub fn write(out: &mut impl Write, pieces: &mut Pieces, config: &Config, fields: &[(&str, String)]) -> io::Result<()> {
    // The header depends on what all shards hold.
    let (mut starts, mut early) = (Vec::new(), Vec::new());
    while starts.len() < config.threads {
        match pieces.next().ok_or(io::ErrorKind::Interrupted)? {
            SnapshotPiece::Begin(start) => starts.push(start),
            piece => early.push(piece),
        }
    }
    let version = if starts.iter().any(|start| start.has_field_deadlines) { Version::NEWEST } else { Version::USUAL };
    let mut encoder = Encoder::new(config.rdbcompression);
    encoder.out.extend(version.header().as_bytes());
    encoder.field("hawker-ver", env!("CARGO_PKG_VERSION"));
    encoder.field("redis-bits", &usize::BITS.to_string());
    encoder.field("ctime", &SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().to_string());
    fields.iter().for_each(|(name, value)| encoder.field(name, value));
    starts.iter().flat_map(|start| &start.libraries).for_each(|source| encoder.library(source));

    let (mut checksum, mut result) = (config.rdbchecksum.then(rdb::checksum), Ok(()));
    let mut put = |bytes: &mut Vec<u8>| {
        checksum.iter_mut().for_each(|checksum| checksum.update(bytes));
        if result.is_ok() {
            result = out.write_all(bytes);
        }
        bytes.clear();
    };
    put(&mut encoder.out);
    let skips_keys = pieces.skips_keys;
    for piece in early.into_iter().chain(&mut *pieces).filter(|_| !skips_keys) {
        match piece {
            SnapshotPiece::Records(mut records) => put(&mut records),
            SnapshotPiece::Detached(db, keys) => {
                let mut spill = |bytes: &mut Vec<u8>| {
                    if bytes.len() >= SPILL_BYTES {
                        put(bytes)
                    }
                };
                encoder.select(db.0);
                keys.for_each(|entry| {
                    encoder.key(entry, &mut spill);
                    spill(&mut encoder.out);
                });
                put(&mut encoder.out);
            }
            SnapshotPiece::Begin(_) | SnapshotPiece::End => {}
        }
    }
    if pieces.unfinished_shards > 0 {
        return Err(io::ErrorKind::Interrupted.into());
    }
    encoder.end();
    put(&mut encoder.out);
    result.and_then(|()| out.write_all(&checksum.map_or(0, |checksum| checksum.finalize()).to_le_bytes()))
}

struct Syncing<'a> {
    file: &'a mut File,
    unsynced_bytes: usize,
}

impl Write for Syncing<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced_bytes >= SYNC_BYTES {
            self.flush()?;
        }
        self.file.write(bytes).inspect(|len| self.unsynced_bytes += len)
    }

    fn flush(&mut self) -> io::Result<()> {
        self.unsynced_bytes = 0;
        self.file.sync_data()
    }
}
