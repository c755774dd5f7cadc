//! The task that talks to the primary: the handshake, the snapshot, and then the stream and its confirmations.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hawker_config::{Config, Endpoint};
use hawker_keyspace::DbIndex;
use hawker_persist::rdb::Version;
use hawker_persist::{DecodeError, aof};
use hawker_resp::parse_integer;

use crate::check::{ReplayCheck, Source};
use crate::disk::File;
use crate::handle::StoreHandle;
use crate::history::{ID_BYTES, id_from};
use crate::host::TaskKind;
use crate::input::Input;
use crate::primary_link::{
    Commands, DownloadedSnapshot, LinkEvent, LinkState, PrimaryLink, QUEUED_BYTES_MAX, Resumption,
};
use crate::primary_socket::PrimarySocket;

const ACK_PERIOD: Duration = Duration::from_secs(1);
/// An unfinished command or transaction above this is looked at again only when it has doubled, or the primary pauses.
const LONG_BLOCK_BYTES: usize = 256 * 1024;
const LONG_BLOCK_PAUSE: Duration = Duration::from_millis(5);

/// Starts the task. `resumes` is the id of the data's history and the first byte that it lacks.
pub fn dial(
    store: &Arc<StoreHandle>,
    config: &Arc<Config>,
    primary: Endpoint,
    resumes: Option<(String, u64)>,
    hands_over: bool,
) -> io::Result<Arc<PrimaryLink>> {
    let link = Arc::new(PrimaryLink::new(store.now()));
    let reader = PrimaryReader { store: store.clone(), config: config.clone(), link: link.clone() };
    let task = async move {
        let last = reader.talk(&primary, resumes, hands_over).await;
        reader.tell(last.unwrap_or_else(|error| LinkEvent::Ended(error.to_string())));
    };
    store.host.spawn(TaskKind::PrimaryLink, Box::pin(task)).map(|()| link)
}

struct PrimaryReader {
    store: Arc<StoreHandle>,
    config: Arc<Config>,
    link: Arc<PrimaryLink>,
}

fn unexpected(request: &str, reply: &str) -> io::Error {
    io::Error::other(format!("it answered {request} with \"{}\"", reply.escape_debug()))
}

impl PrimaryReader {
    fn tell(&self, event: LinkEvent) {
        self.store.host.post(Input::Primary(self.link.clone(), event));
    }

    /// Gives the last event.
    async fn talk(
        &self,
        primary: &Endpoint,
        resumes: Option<(String, u64)>,
        hands_over: bool,
    ) -> io::Result<LinkEvent> {
        let mut socket = PrimarySocket::connect(primary, &self.config, self.store.clone(), self.link.clone())?;
        self.greet(&mut socket).await?;
        let can_resume = resumes.is_some();
        let (id, first) = resumes.map_or(("?".into(), "-1".into()), |(id, first)| (id, first.to_string()));
        let reply = socket.ask(&["PSYNC", &id, &first, "FAILOVER"][..3 + usize::from(hands_over)]).await?;
        match reply.split(' ').collect::<Vec<_>>()[..] {
            ["+CONTINUE", ref id @ ..] if can_resume => {
                self.tell(LinkEvent::Accepted(
                    socket.peer()?,
                    Resumption::Continues(id.first().and_then(|id| id_from(id.as_bytes()))),
                ));
            }
            ["+FULLRESYNC", id, offset] => {
                let offset = offset.parse::<i64>().ok().and_then(|offset| u64::try_from(offset).ok());
                let (id, offset) = id_from(id.as_bytes()).zip(offset).ok_or_else(|| unexpected("PSYNC", &reply))?;
                self.tell(LinkEvent::Accepted(socket.peer()?, Resumption::AfterSnapshot));
                tracing::info!("Receiving a snapshot from {primary}");
                let file = self.download(&mut socket).await?;
                self.tell(LinkEvent::Snapshot(DownloadedSnapshot { file, id, offset }));
            }
            _ => return Err(unexpected("PSYNC", &reply)),
        }
        self.follow(&mut socket).await
    }

    async fn greet(&self, socket: &mut PrimarySocket) -> io::Result<()> {
        let config = &*self.config;
        let reply = socket.ask(&["PING"]).await?;
        if !["+", "-NOAUTH", "-NOPERM", "-ERR operation not permitted"].iter().any(|start| reply.starts_with(start)) {
            return Err(unexpected("PING", &reply));
        }
        if !config.masterauth.is_empty() {
            let user = Some(&*config.masteruser).filter(|user| !user.is_empty());
            let reply =
                socket.ask(&["AUTH"].into_iter().chain(user).chain([&*config.masterauth]).collect::<Vec<_>>()).await?;
            if !reply.starts_with('+') {
                // The error for an unknown command repeats its arguments.
                return Err(unexpected("AUTH", &reply.replace(&config.masterauth, "(the password)")));
            }
        }
        let own_port = if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port };
        let port = if config.replica_announce_port == 0 { own_port } else { config.replica_announce_port };
        // A primary that does not know an option can do without it.
        socket.ask(&["REPLCONF", "listening-port", &port.to_string()]).await?;
        if !config.replica_announce_ip.is_empty() {
            socket.ask(&["REPLCONF", "ip-address", &config.replica_announce_ip]).await?;
        }
        socket.ask(&["REPLCONF", "capa", "eof", "capa", "psync2", "capa", "hawker"]).await?;
        // Valkey sends its newer types only to a replica that it takes for a Valkey that reads them.
        socket.ask(&["REPLCONF", "version", Version::NEWEST_VALKEY_READ]).await.map(drop)
    }

    /// The old data stays until the whole snapshot is here, since the primary may die before that.
    async fn download(&self, socket: &mut PrimarySocket) -> io::Result<Arc<dyn File>> {
        let about =
            |error: io::Error| io::Error::other(format!("cannot keep its snapshot in {:?}: {error}", self.config.dir));
        let file = self.store.disk().create_nameless(&self.config.dir).map_err(about)?;
        let header = socket.read_line().await?;
        let mark = header.strip_prefix("$EOF:").filter(|mark| mark.len() == ID_BYTES).map(str::as_bytes);
        let total_bytes = header.strip_prefix('$').and_then(|count| count.parse::<u64>().ok());
        let mut done_bytes = 0;
        loop {
            let input = &socket.input;
            let (len, is_last) = match (mark, total_bytes) {
                (Some(mark), _) => (input.len().saturating_sub(ID_BYTES), input.ends_with(mark)),
                (_, Some(total)) => {
                    ((total - done_bytes).min(input.len() as u64) as usize, done_bytes + input.len() as u64 >= total)
                }
                (None, None) => return Err(unexpected("PSYNC", &header)),
            };
            file.append(&input[..len]).map_err(about)?;
            socket.input.drain(..len + if is_last && mark.is_some() { ID_BYTES } else { 0 });
            done_bytes += len as u64;
            self.link.note(|state| state.snapshot_bytes = (done_bytes, total_bytes));
            if is_last {
                return file.rewind().map(|()| file);
            }
            while !socket.fill(ACK_PERIOD).await? {}
        }
    }

    async fn follow(&self, socket: &mut PrimarySocket) -> io::Result<LinkEvent> {
        let mut check = self.store.replay_check(&self.config, Source::Primary);
        let (mut next_ack, mut scan_at_bytes) = (self.store.now(), 1);
        loop {
            if socket.input.len() >= scan_at_bytes {
                let (commands, damage) = take_commands(&mut socket.input, &mut check, self.store.piece_bytes);
                if !commands.bytes.is_empty() {
                    self.link.note(|state| state.queued_bytes += commands.bytes.len());
                    self.tell(LinkEvent::Commands(commands));
                }
                if let Some(damage) = damage {
                    return Ok(LinkEvent::Unusable(damage));
                }
                scan_at_bytes =
                    socket.input.len() + if socket.input.len() > LONG_BLOCK_BYTES { socket.input.len() } else { 1 };
            }
            let state = self.link.note(|state| std::mem::replace(state, LinkState { owes_ack: false, ..*state }));
            if state.owes_ack || next_ack <= self.store.now() {
                acknowledge(socket, &state).await?;
                next_ack = self.store.now() + ACK_PERIOD;
            }
            let wait = next_ack - self.store.now();
            if state.queued_bytes >= QUEUED_BYTES_MAX || state.applied_offset.is_none() {
                socket.rest(wait).await?;
            } else if scan_at_bytes <= socket.input.len() + 1 || !socket.has_just_read {
                socket.fill(wait).await?;
            } else if !socket.fill(LONG_BLOCK_PAUSE).await? {
                scan_at_bytes = 0;
            }
        }
    }
}

async fn acknowledge(socket: &mut PrimarySocket, state: &LinkState) -> io::Result<()> {
    // An empty line tells the primary that this server is alive, and still loading.
    let Some(offset) = state.applied_offset else { return socket.write(b"\n").await };
    let (offset, synced) = (offset.to_string(), state.synced_offset.map(|offset| offset.to_string()));
    let words = ["REPLCONF", "ACK", &offset].into_iter().chain(synced.iter().flat_map(|offset| ["FACK", offset]));
    socket.send(&words.collect::<Vec<_>>()).await
}

/// Takes the whole commands and transactions at the start of `input`, up to any that cannot be run.
fn take_commands(input: &mut Vec<u8>, check: &mut ReplayCheck, piece_bytes: usize) -> (Commands, Option<DecodeError>) {
    let (mut commands, mut db, mut is_in_block) = (Commands::default(), None, false);
    let (mut offset, mut next_seam) = (0, piece_bytes);
    let visit = |item: aof::Item| {
        let aof::Item::Command(args) = item else {
            return Err(DecodeError::Malformed("it has a line that is not a command"));
        };
        if offset >= next_seam && !is_in_block {
            commands.seams.push((offset, db));
            next_seam = offset + piece_bytes;
        }
        offset += args.bytes().len();
        match check.check(args)? {
            row if row.is_data() => commands.is_serial |= row.runs_script() || row.migrates,
            row => match row.top_name() {
                "select" => {
                    // Such a transaction is sent in stages.
                    commands.is_serial |= is_in_block;
                    db = parse_integer(args.at(1)).map(|number| DbIndex(number as u32));
                }
                name @ ("multi" | "exec") => is_in_block = name == "multi",
                "replconf" => commands.wants_ack = true,
                _ => commands.is_serial = true,
            },
        }
        commands.last_db = if is_in_block { commands.last_db } else { db };
        Ok(())
    };
    let (len, result) = aof::scan(input, visit);
    commands.seams.retain(|&(offset, _)| offset < len);
    if len > 0 {
        let rest = input.split_off(len);
        commands.bytes = std::mem::replace(input, rest);
    }
    (commands, result.err().map(|(_, damage)| damage))
}
