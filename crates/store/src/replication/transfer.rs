//! Sending a snapshot to the replicas that cannot resume.

use std::io::{self, Write};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use hawker_config::Config;
use hawker_engine::replication::{CloseMode, ReplicaHandshake};
use hawker_engine::store::{Notice, SnapshotOrder, SnapshotPiece};

use super::replicas::{ReplicaSink, ReplicaStage};
use super::stream::Stream;
use crate::disk::File;
use crate::history::Fields;
use crate::host::Host;
use crate::input::JobOutput;
use crate::mailbox::Mailbox;
use crate::snapshot::{self, Pieces};
use crate::time::Instant;

/// How much of a snapshot may be on its way to a socket, and how much is handed over at a time.
const WINDOW_BYTES: u64 = 2 << 20;
const STEP_BYTES: usize = 256 * 1024;
const WINDOW_PAUSE: Duration = Duration::from_millis(1);

/// A snapshot for replicas whose sending has yet to begin.
pub struct Transfer {
    pieces: Arc<Mailbox<SnapshotPiece>>,
    order: Option<Arc<SnapshotOrder>>,
    /// That of all who get it.
    handshake: ReplicaHandshake,
}

impl Transfer {
    pub fn new(pieces: Arc<Mailbox<SnapshotPiece>>) -> Transfer {
        Transfer { pieces, order: None, handshake: ReplicaHandshake::default() }
    }

    pub fn is_ordered(&self) -> bool {
        self.order.is_some()
    }

    /// Orders the snapshot, unless no replica waits any more. Tells whether any of them wants the stream after it.
    pub fn order(&mut self, stream: &mut Stream) -> Option<bool> {
        self.handshake = stream.replicas.at(ReplicaStage::Waiting).next()?.handshake.clone();
        let form = |handshake: &ReplicaHandshake| {
            (handshake.takes_end_mark, handshake.wants_functions_only, handshake.recipient())
        };
        let mut starts_feeding = false;
        for replica in stream.replicas.at(ReplicaStage::Waiting) {
            if form(&replica.handshake) == form(&self.handshake) {
                replica.stage = ReplicaStage::Chosen;
                starts_feeding |= !replica.handshake.wants_snapshot_only;
            }
        }
        let order = self.order.insert(Arc::new(SnapshotOrder { starts_feeding, ..SnapshotOrder::default() }));
        stream.store.host.notify(0, Notice::Snapshot(order.clone()));
        Some(starts_feeding)
    }

    /// The stream has come exactly as far as the snapshot.
    pub fn send(self, stream: &mut Stream) {
        let (history, config, mut sinks) = (&stream.history, stream.config.clone(), Vec::new());
        for replica in stream.replicas.at(ReplicaStage::Chosen) {
            if !replica.is_legacy {
                replica.sink.feed(format!("+FULLRESYNC {} {}\r\n", history.id, history.offset));
            }
            replica.stage = ReplicaStage::Receiving;
            sinks.push(replica.sink.clone());
        }
        let (Transfer { pieces, order, handshake }, fields) = (self, history.fields());
        let (order, skips_keys) = (order.expect("a snapshot was ordered"), handshake.wants_functions_only);
        let mut pieces = Pieces {
            mailbox: pieces,
            unfinished_shards: config.threads,
            order,
            skips_keys,
            asker: handshake.recipient(),
        };
        let mut out =
            Sockets { host: stream.store.host.clone(), sinks, timeout: Duration::from_secs(config.repl_timeout) };
        stream.store.spawn_job(async move {
            let sent = if handshake.takes_end_mark {
                send_with_end_mark(&mut out, &mut pieces, &config, &fields).await
            } else {
                send_with_length(&mut out, &mut pieces, &config, &fields).await
            };
            if let Err(error) = sent {
                if error.kind() == io::ErrorKind::InvalidData {
                    tracing::warn!("Cannot send a snapshot to a replica: {error}");
                }
                out.sinks.iter().for_each(|sink| sink.close(CloseMode::Now));
            }
            pieces.discard().await;
            Ok(JobOutput::Nothing)
        });
    }
}

async fn send_with_end_mark(
    out: &mut Sockets,
    pieces: &mut Pieces,
    config: &Config,
    fields: &Fields,
) -> io::Result<()> {
    let mark = out.host.random_id();
    out.write_all(format!("$EOF:{mark}\r\n").as_bytes())?;
    snapshot::write(out.host.unix_time(), out, pieces, config, fields).await?;
    out.write_all(mark.as_bytes())
}

/// The length has to come first, so the snapshot goes through a file.
async fn send_with_length(out: &mut Sockets, pieces: &mut Pieces, config: &Config, fields: &Fields) -> io::Result<()> {
    let host = out.host.clone();
    let spooled = match host.disk().create_nameless(&config.dir) {
        Ok(file) => {
            let mut spool = Spool { file, last_word: host.now(), sockets: out };
            snapshot::write(host.unix_time(), &mut spool, pieces, config, fields).await.map(|()| spool.file)
        }
        Err(error) => Err(error),
    };
    let file = spooled.inspect_err(|error| {
        tracing::warn!("Cannot keep a snapshot in {:?} for a replica without `capa eof`: {error}", config.dir)
    })?;
    out.write_all(format!("${}\r\n", file.size()?).as_bytes())?;
    file.rewind()?;
    let mut bytes = Vec::new();
    while file.read_onto(&mut bytes, STEP_BYTES)? > 0 {
        out.write_all(&bytes)?;
        bytes.clear();
    }
    Ok(())
}

/// Writes to a file, and meanwhile keeps the replicas from giving up.
struct Spool<'a> {
    file: Arc<dyn File>,
    sockets: &'a mut Sockets,
    last_word: Instant,
}

impl Write for Spool<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let now = self.sockets.host.now();
        if (now - self.last_word).as_secs() > 0 {
            self.last_word = now;
            self.sockets.write_all(b"\n")?;
        }
        self.file.append(bytes).map(|()| bytes.len())
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes to several replicas at the pace of the slowest, and fails once none is left.
struct Sockets {
    host: Arc<dyn Host>,
    sinks: Vec<Arc<ReplicaSink>>,
    timeout: Duration,
}

impl Write for Sockets {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = Bytes::copy_from_slice(&bytes[..bytes.len().min(STEP_BYTES)]);
        for sink in &self.sinks {
            let start = self.host.now();
            while sink.unsent_bytes() > WINDOW_BYTES && !sink.is_closed() {
                if self.host.now() - start > self.timeout {
                    tracing::warn!("Dropping a replica that has not read its snapshot for repl-timeout");
                    sink.close(CloseMode::Now);
                }
                // This is called from inside the encoding of a value, so it cannot yield.
                self.host.sleep(WINDOW_PAUSE);
            }
            sink.feed(bytes.clone());
        }
        self.sinks.retain(|sink| !sink.is_closed());
        if self.sinks.is_empty() { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
