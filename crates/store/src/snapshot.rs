//! Writing the shards' pieces of a snapshot as one RDB file.

use std::io::{self, Write};
use std::path::Path;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::Duration;

use hawker_commands::rdb_recipient;
use hawker_config::Config;
use hawker_engine::store::{SnapshotOrder, SnapshotPiece, SnapshotStart, encode_detached};
use hawker_persist::rdb::{self, Dialect, Encoder, Recipient, Version};

use crate::disk::{Draft, File, about};
use crate::history::Fields;
use crate::host::Host;
use crate::mailbox::Mailbox;

/// Syncing as it goes keeps the kernel from writing gigabytes at once at the end.
const SYNC_BYTES: usize = 64 << 20;

/// The pieces of one snapshot, to its end.
pub struct Pieces {
    pub mailbox: Arc<Mailbox<SnapshotPiece>>,
    pub order: Arc<SnapshotOrder>,
    pub unfinished_shards: usize,
    /// Only the function libraries are wanted.
    pub skips_keys: bool,
    pub asker: Recipient,
}

impl Pieces {
    /// The next piece, which stays in the backlog until it is [settled](Self::settle).
    async fn receive(&mut self) -> Option<SnapshotPiece> {
        if self.unfinished_shards == 0 {
            return None;
        }
        let piece = self.mailbox.receive().await;
        self.unfinished_shards -= usize::from(matches!(piece, SnapshotPiece::End));
        Some(piece)
    }

    fn settle(&self, piece: SnapshotPiece) {
        let bytes = piece.backlog_bytes();
        drop(piece);
        self.order.backlog_bytes.fetch_sub(bytes, Relaxed);
    }

    /// Takes the rest without writing it.
    pub async fn discard(mut self) {
        // The shards may still be waiting for a version. This one refuses nothing.
        self.order.version.get_or_init(|| Version::NEWEST);
        while let Some(piece) = self.receive().await {
            self.settle(piece);
        }
    }

    /// Waits for every shard to begin, and then lets them go on with the oldest version that holds all their keys.
    async fn begin(&mut self, config: &Config) -> io::Result<(Version, Vec<SnapshotStart>)> {
        let mut starts = Vec::new();
        while starts.len() < config.threads {
            let Some(SnapshotPiece::Begin(start)) = self.receive().await else {
                return Err(io::ErrorKind::Interrupted.into());
            };
            starts.push(start);
        }
        let features = starts.iter().filter(|_| !self.skips_keys).map(|start| start.features).collect();
        let origin = starts.iter().map(|start| start.origin).find(|&origin| origin != Dialect::default());
        let version = rdb_recipient(config, self.asker).version(features, origin.unwrap_or_default());
        Ok((*self.order.version.get_or_init(|| version), starts))
    }
}

/// The shards walk to the end even if the file fails, so all pieces are taken.
pub async fn save(
    host: &dyn Host,
    path: &Path,
    mut pieces: Pieces,
    config: &Config,
    fields: &Fields,
) -> Result<(), String> {
    let saved = async {
        let draft = Draft::begin(host.disk(), path)?;
        write(host.unix_time(), &mut Syncing { file: &*draft.file, unsynced_bytes: 0 }, &mut pieces, config, fields)
            .await?;
        draft.publish()
    };
    let result = saved.await.map_err(about(path));
    pieces.discard().await;
    result
}

pub async fn write(
    unix_time: Duration,
    out: &mut impl Write,
    pieces: &mut Pieces,
    config: &Config,
    fields: &Fields,
) -> io::Result<()> {
    let (version, starts) = pieces.begin(config).await?;
    let mut checksum = config.rdbchecksum.then(rdb::checksum);
    let mut encode = |fill: &dyn Fn(&mut Encoder) -> Result<(), rdb::Inexpressible>| {
        let mut written = Ok(());
        let mut sink = |bytes: &[u8]| {
            if written.is_ok() {
                checksum.iter_mut().for_each(|checksum| checksum.update(bytes));
                written = out.write_all(bytes);
            }
        };
        let mut encoder = Encoder::new(version, config.rdbcompression).with_sink(&mut sink);
        fill(&mut encoder).map_err(|reason| io::Error::new(io::ErrorKind::InvalidData, reason))?;
        encoder.flush();
        written
    };
    encode(&|encoder| {
        encoder.out.extend(version.header().as_bytes());
        encoder.field("hawker-ver", env!("CARGO_PKG_VERSION"));
        encoder.field(Dialect::FIELD, version.dialect.name());
        encoder.field("redis-bits", &usize::BITS.to_string());
        encoder.field("ctime", &unix_time.as_secs().to_string());
        fields.iter().for_each(|(name, value)| encoder.field(name, value));
        starts.iter().flat_map(|start| &start.libraries).for_each(|source| encoder.library(source));
        Ok(())
    })?;
    while let Some(piece) = pieces.receive().await {
        let written = encode(&|encoder| match &piece {
            _ if pieces.skips_keys => Ok(()),
            SnapshotPiece::Records(records) => {
                encoder.records(records);
                Ok(())
            }
            SnapshotPiece::Detached(db, keys) => encode_detached(encoder, *db, keys),
            SnapshotPiece::Failed(reason) => Err(reason.clone()),
            SnapshotPiece::Begin(_) | SnapshotPiece::End => Ok(()),
        });
        pieces.settle(piece);
        written?;
        if pieces.order.is_cancelled.load(Relaxed) {
            return Err(io::Error::other("it was cancelled"));
        }
    }
    encode(&|encoder| {
        encoder.end();
        Ok(())
    })?;
    out.write_all(&checksum.map_or(0, |checksum| checksum.finalize()).to_le_bytes())
}

struct Syncing<'a> {
    file: &'a dyn File,
    unsynced_bytes: usize,
}

impl Write for Syncing<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.unsynced_bytes >= SYNC_BYTES {
            self.flush()?;
        }
        self.unsynced_bytes += bytes.len();
        self.file.append(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        self.unsynced_bytes = 0;
        self.file.sync()
    }
}

#[cfg(test)]
mod tests {
    use std::pin::pin;
    use std::task::{Context, Waker};

    use hawker_keyspace::{ShardId, Stamp};

    use super::*;

    #[test]
    fn no_shard_goes_on_until_the_last_has_begun() {
        for shards_begun in [1, 2] {
            let (mailbox, order) = (Arc::new(Mailbox::default()), Arc::new(SnapshotOrder::default()));
            for shard in 0..shards_begun {
                let (cut, features, origin, libraries) = <(Stamp, _, _, _)>::default();
                let start = SnapshotStart { cut, shard: ShardId(shard), changes: 0, features, origin, libraries };
                mailbox.send(SnapshotPiece::Begin(start));
            }
            let config = Config { threads: 2, ..Config::default() };
            let mut pieces = Pieces {
                mailbox,
                order: order.clone(),
                unfinished_shards: 2,
                skips_keys: false,
                asker: Recipient::Anyone,
            };
            let begun = pin!(pieces.begin(&config)).poll(&mut Context::from_waker(Waker::noop()));
            assert_eq!(begun.is_ready(), shards_begun == 2);
            assert_eq!(order.version.get().is_some(), shards_begun == 2);
        }
    }
}
