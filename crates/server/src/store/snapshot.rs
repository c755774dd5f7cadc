//! Writing the shards' pieces of a snapshot as one RDB file.

use std::cell::RefCell;
use std::fs::File;
use std::io::{self, Write};
use std::path::Path;
use std::sync::atomic::Ordering::Relaxed;
use std::time::SystemTime;

use hawker_commands::rdb_recipient;
use hawker_config::Config;
use hawker_engine::store::{SnapshotPiece, SnapshotStart, encode_detached};
use hawker_persist::rdb::{self, Dialect, Encoder, Version};
use hawker_store::SnapshotPieces;

use crate::files;

/// Syncing as it goes keeps the kernel from writing gigabytes at once at the end.
const SYNC_BYTES: usize = 64 << 20;

/// The pieces of one snapshot, to its end.
pub struct Pieces {
    source: SnapshotPieces,
    unfinished_shards: usize,
}

impl Pieces {
    pub fn new(source: SnapshotPieces, config: &Config) -> Pieces {
        Pieces { source, unfinished_shards: config.threads }
    }

    /// The next piece, which stays in the backlog until it is [settled](Self::settle).
    fn receive(&mut self) -> Option<SnapshotPiece> {
        let piece = (self.unfinished_shards > 0).then(|| self.source.receiver.recv().ok())??;
        self.unfinished_shards -= usize::from(matches!(piece, SnapshotPiece::End));
        Some(piece)
    }

    fn settle(&self, piece: SnapshotPiece) {
        let bytes = piece.backlog_bytes();
        drop(piece);
        self.source.order.backlog_bytes.fetch_sub(bytes, Relaxed);
    }

    /// Takes the rest without writing it.
    pub fn discard(mut self) {
        // The shards may still be waiting for a version. This one refuses nothing.
        self.source.order.version.get_or_init(|| Version::NEWEST);
        while let Some(piece) = self.receive() {
            self.settle(piece);
        }
    }

    /// Waits for every shard to begin, and then lets them go on with the oldest version that holds all their keys.
    fn begin(&mut self, config: &Config) -> io::Result<(Version, Vec<SnapshotStart>)> {
        let mut starts = Vec::new();
        while starts.len() < config.threads {
            let Some(SnapshotPiece::Begin(start)) = self.receive() else {
                return Err(io::ErrorKind::Interrupted.into());
            };
            starts.push(start);
        }
        let features = starts.iter().filter(|_| !self.source.skips_keys).map(|start| start.features).collect();
        let origin = starts.iter().map(|start| start.origin).find(|&origin| origin != Dialect::default());
        let version = rdb_recipient(config, self.source.asker).version(features, origin.unwrap_or_default());
        Ok((*self.source.order.version.get_or_init(|| version), starts))
    }
}

/// The shards walk to the end even if the file fails, so all pieces are taken.
pub fn save(path: &Path, mut pieces: Pieces, config: &Config, fields: &[(&str, String)]) -> Result<(), String> {
    let result =
        files::write_whole(path, |file| write(&mut Syncing { file, unsynced_bytes: 0 }, &mut pieces, config, fields));
    pieces.discard();
    result
}

pub fn write(out: &mut impl Write, pieces: &mut Pieces, config: &Config, fields: &[(&str, String)]) -> io::Result<()> {
    let (version, starts) = pieces.begin(config)?;
    let (mut checksum, failure) = (config.rdbchecksum.then(rdb::checksum), RefCell::new(None));
    let mut sink = |bytes: &[u8]| {
        if failure.borrow().is_none() {
            checksum.iter_mut().for_each(|checksum| checksum.update(bytes));
            failure.replace(out.write_all(bytes).err());
        }
    };
    let mut encoder = Encoder::new(version, config.rdbcompression).with_sink(&mut sink);
    encoder.out.extend(version.header().as_bytes());
    encoder.field("hawker-ver", env!("CARGO_PKG_VERSION"));
    encoder.field(Dialect::FIELD, version.dialect.name());
    encoder.field("redis-bits", &usize::BITS.to_string());
    encoder.field("ctime", &SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs().to_string());
    fields.iter().for_each(|(name, value)| encoder.field(name, value));
    starts.iter().flat_map(|start| &start.libraries).for_each(|source| encoder.library(source));
    encoder.flush();

    while let Some(piece) = pieces.receive() {
        let written = match &piece {
            _ if pieces.source.skips_keys => Ok(()),
            SnapshotPiece::Records(records) => {
                encoder.records(records);
                Ok(())
            }
            SnapshotPiece::Detached(db, keys) => encode_detached(&mut encoder, *db, keys),
            SnapshotPiece::Failed(reason) => Err(reason.clone()),
            SnapshotPiece::Begin(_) | SnapshotPiece::End => Ok(()),
        };
        pieces.settle(piece);
        written.map_err(|reason| io::Error::new(io::ErrorKind::InvalidData, reason))?;
        failure.take().map_or(Ok(()), Err)?;
        if pieces.source.order.is_cancelled.load(Relaxed) {
            return Err(io::Error::other("it was cancelled"));
        }
    }
    if pieces.unfinished_shards > 0 {
        return Err(io::ErrorKind::Interrupted.into());
    }
    encoder.end();
    encoder.flush();
    failure.take().map_or(Ok(()), Err)?;
    out.write_all(&checksum.map_or(0, |checksum| checksum.finalize()).to_le_bytes())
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

#[cfg(test)]
mod tests {
    use std::sync::{Arc, mpsc};

    use hawker_engine::store::SnapshotOrder;
    use hawker_keyspace::{ShardId, Stamp};
    use hawker_persist::rdb::Recipient;

    use super::*;

    #[test]
    fn no_shard_goes_on_until_the_last_has_begun() {
        for shards_begun in [1, 2] {
            let ((sender, receiver), order) = (mpsc::channel(), Arc::new(SnapshotOrder::default()));
            for shard in 0..shards_begun {
                let (cut, features, origin, libraries) = <(Stamp, _, _, _)>::default();
                let start = SnapshotStart { cut, shard: ShardId(shard), changes: 0, features, origin, libraries };
                sender.send(SnapshotPiece::Begin(start)).unwrap();
            }
            drop(sender);
            let source = SnapshotPieces { receiver, order: order.clone(), skips_keys: false, asker: Recipient::Anyone };
            let config = Config { threads: 2, ..Config::default() };
            assert!(write(&mut Vec::new(), &mut Pieces::new(source, &config), &config, &[]).is_err());
            assert_eq!(order.version.get().is_some(), shards_begun == 2);
        }
    }
}
