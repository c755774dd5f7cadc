//! Taking on a replica: from the backlog if it can resume, and otherwise with a snapshot.

use std::fs::File;
use std::io::{self, BufReader, Seek, Write};
use std::sync::{Arc, mpsc};
use std::thread;
use std::time::{Duration, Instant};

use bytes::Bytes;
use hawker_commands::{CommandError, CommandResult};
use hawker_config::Config;
use hawker_engine::replication::{Attachment, Closing, Introduction, Outcome};
use hawker_engine::store::{Notice, SnapshotOrder, SnapshotPiece};

use super::Replication;
use super::replicas::{Outlet, Replica, Stage};
use crate::files;
use crate::host::random_id;
use crate::store::Lane;
use crate::store::keeper::Input;
use crate::store::log::Log;
use crate::store::snapshot::{self, Pieces};

/// How much of a snapshot may be on its way to a socket, and how much is handed over at a time.
const WINDOW_BYTES: u64 = 2 << 20;
const STEP_BYTES: usize = 256 * 1024;
const WINDOW_PAUSE: Duration = Duration::from_millis(1);

/// A snapshot for replicas whose sending has yet to begin.
pub struct Transfer {
    pieces: mpsc::Receiver<SnapshotPiece>,
    order: Option<Arc<SnapshotOrder>>,
    /// That of all who get it.
    introduction: Introduction,
}

impl Replication {
    pub(super) fn attach(&mut self, attachment: Attachment) -> CommandResult<Outcome> {
        if self.failover.is_some() {
            return Err(CommandError::SyncDuringFailover);
        } else if self.upstream.as_ref().is_some_and(|upstream| !upstream.is_up()) {
            return Err(CommandError::SyncWithoutPrimary);
        }
        let resumes = attachment.resumes.as_ref();
        let missed = resumes.and_then(|(id, first)| self.history.since(id, u64::try_from(*first).ok()?));
        let could_not_resume = resumes.is_some_and(|(id, _)| id != b"?");
        let stage = if missed.is_some() { Stage::Online } else { Stage::Waiting };
        let replica = Replica::new(self.store.clone(), attachment, stage);
        if let Some(missed) = missed {
            tracing::info!("Replica {} resumes, with {} bytes from the backlog", replica.address, missed.len());
            let id = if replica.introduction.takes_new_id { format!(" {}", self.history.id) } else { String::new() };
            replica.outlet.feed(format!("+CONTINUE{id}\r\n"));
            replica.outlet.feed(missed);
            self.waits.ask_afresh();
        } else {
            tracing::info!("Replica {} needs a snapshot", replica.address);
        }
        self.replicas.0.push(replica);
        Ok(if stage == Stage::Online { Outcome::Resumed } else { Outcome::SendsSnapshot { could_not_resume } })
    }

    pub fn wants_snapshot(&self) -> bool {
        self.replicas.count(|replica| replica.stage == Stage::Waiting) > 0
    }

    /// Starts the keeper's job, which ends with [`Input::Finished`]. The shards' pieces are to go to the result.
    pub fn begin_transfer(&mut self) -> mpsc::Sender<SnapshotPiece> {
        let (sender, pieces) = mpsc::channel();
        (self.transfer, self.is_stirred) =
            (Some(Transfer { pieces, order: None, introduction: Introduction::default() }), true);
        sender
    }

    pub fn end_transfer(&mut self) {
        self.replicas.end_transfer();
        self.waits.ask_afresh();
        self.is_stirred = true;
    }

    /// Orders the snapshot, at a moment when its place in the stream can be told.
    pub(super) fn order_snapshot(&mut self, log: &mut Log) {
        let is_steady = self.is_steady();
        let Some(transfer) = self.transfer.as_mut().filter(|transfer| is_steady && transfer.order.is_none()) else {
            return;
        };
        let Some(first) = self.replicas.at(Stage::Waiting).next() else {
            self.transfer = None;
            return self.store.tell_keeper(Input::Finished(Ok(None)));
        };
        transfer.introduction = first.introduction.clone();
        let form = |introduction: &Introduction| (introduction.takes_end_mark, introduction.wants_functions_only);
        let mut starts_feeding = false;
        for replica in self
            .replicas
            .at(Stage::Waiting)
            .filter(|replica| form(&replica.introduction) == form(&transfer.introduction))
        {
            replica.stage = Stage::Chosen;
            starts_feeding |= !replica.introduction.wants_snapshot_only;
        }
        let order = Arc::new(SnapshotOrder { starts_feeding, ..SnapshotOrder::default() });
        transfer.order = Some(order.clone());
        self.store.post().notify(0, Notice::Snapshot(order));
        if self.upstream.is_some() {
            // The same core gets the primary's next commands after this.
            self.send_snapshot();
        } else {
            if starts_feeding {
                self.history.keep();
            }
            log.await_cut();
        }
    }

    /// The stream has come exactly as far as the snapshot.
    pub(super) fn send_snapshot(&mut self) {
        let Transfer { pieces, order, introduction } = self.transfer.take().expect("a snapshot was ordered");
        let (history, config, mut outlets) = (&self.history, self.config.clone(), Vec::new());
        for replica in self.replicas.at(Stage::Chosen) {
            if !replica.is_legacy {
                replica.outlet.feed(format!("+FULLRESYNC {} {}\r\n", history.id, history.offset));
            }
            replica.stage = Stage::Receiving;
            outlets.push(replica.outlet.clone());
        }
        let fields = history.fields();
        self.store.spawn(Lane::Job, move |_| {
            let order = order.expect("a snapshot was ordered");
            let skips_keys = introduction.wants_functions_only;
            let mut pieces = Pieces { receiver: pieces, order: &order, unfinished_shards: config.threads, skips_keys };
            let mut sockets = Sockets { outlets, timeout: Duration::from_secs(config.repl_timeout) };
            if send(&mut sockets, &mut pieces, &config, &fields, introduction.takes_end_mark).is_err() {
                sockets.outlets.iter().for_each(|outlet| outlet.close(Closing::Now));
            }
            pieces.for_each(drop);
            Input::Finished(Ok(None))
        });
    }
}

fn send(
    out: &mut Sockets,
    pieces: &mut Pieces,
    config: &Config,
    fields: &[(&str, String)],
    has_end_mark: bool,
) -> io::Result<()> {
    if has_end_mark {
        let mark = random_id();
        out.write_all(format!("$EOF:{mark}\r\n").as_bytes())?;
        snapshot::write(out, pieces, config, fields)?;
        out.write_all(mark.as_bytes())
    } else {
        // Its length has to come first, so it goes through a file.
        let spooled = files::nameless_in(&config.dir).and_then(|file| {
            let mut spool = Spool { file, sockets: out, last_word: Instant::now() };
            snapshot::write(&mut spool, pieces, config, fields).map(|()| spool.file)
        });
        let mut file = spooled.inspect_err(|error| {
            tracing::warn!("Cannot keep a snapshot in {:?} for a replica without `capa eof`: {error}", config.dir)
        })?;
        out.write_all(format!("${}\r\n", file.stream_position()?).as_bytes())?;
        file.rewind()?;
        io::copy(&mut BufReader::with_capacity(STEP_BYTES, file), out).map(drop)
    }
}

/// Writes to a file, and meanwhile keeps the replicas from giving up.
struct Spool<'a> {
    file: File,
    sockets: &'a mut Sockets,
    last_word: Instant,
}

impl Write for Spool<'_> {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        if self.last_word.elapsed().as_secs() > 0 {
            self.last_word = Instant::now();
            self.sockets.write_all(b"\n")?;
        }
        self.file.write(bytes)
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}

/// Writes to several replicas at the pace of the slowest, and fails once none is left.
struct Sockets {
    outlets: Vec<Arc<Outlet>>,
    timeout: Duration,
}

impl Write for Sockets {
    fn write(&mut self, bytes: &[u8]) -> io::Result<usize> {
        let bytes = Bytes::copy_from_slice(&bytes[..bytes.len().min(STEP_BYTES)]);
        for outlet in &self.outlets {
            let start = Instant::now();
            while outlet.unsent_bytes() > WINDOW_BYTES && !outlet.is_closed() {
                if start.elapsed() > self.timeout {
                    tracing::warn!("Dropping a replica that has not read its snapshot for repl-timeout");
                    outlet.close(Closing::Now);
                }
                thread::sleep(WINDOW_PAUSE);
            }
            outlet.feed(bytes.clone());
        }
        self.outlets.retain(|outlet| !outlet.is_closed());
        if self.outlets.is_empty() { Err(io::ErrorKind::BrokenPipe.into()) } else { Ok(bytes.len()) }
    }

    fn flush(&mut self) -> io::Result<()> {
        Ok(())
    }
}
