//! The thread that talks to the primary: the handshake, the snapshot, and then the stream and its confirmations.

use std::fs::File;
use std::io::{self, Seek, Write};
use std::sync::{Arc, Mutex};
use std::thread;
use std::time::{Duration, Instant};

use hawker_config::{Config, Endpoint};
use hawker_engine::Peer;
use hawker_keyspace::DbIndex;
use hawker_persist::{Damage, aof};
use hawker_resp::parse_integer;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::history::{ID_BYTES, id_from};
use super::wire::Wire;
use crate::files;
use crate::store::check::{ReplayCheck, Source};
use crate::store::keeper::Input;
use crate::store::{Store, lock};

const ACK_PERIOD: Duration = Duration::from_secs(1);
/// The socket is not read while this much waits to be run.
const QUEUED_BYTES_MAX: usize = 1 << 20;
/// An unfinished command or transaction above this is looked at again only when it has doubled, or the primary pauses.
const LONG_BLOCK_BYTES: usize = 256 * 1024;
const LONG_BLOCK_PAUSE: Duration = Duration::from_millis(5);

/// From the thread to the keeper.
pub enum News {
    Accepted(Peer, Resumption),
    Snapshot(Snapshot),
    Commands(Commands),
    /// The stream has something that this server cannot run. The whole commands before that have been passed on.
    Unusable(Damage),
    Ended(String),
}

pub enum Resumption {
    /// Perhaps under a new id.
    Continues(Option<String>),
    AfterSnapshot,
}

/// In a file with no name, so that nothing is left of it whatever happens.
pub struct Snapshot {
    pub file: Arc<File>,
    pub is_being_checked: bool,
    pub id: String,
    pub offset: u64,
}

/// Whole commands and transactions, as the primary sent them.
#[derive(Default)]
pub struct Commands {
    pub bytes: Vec<u8>,
    pub last_db: Option<DbIndex>,
    pub wants_ack: bool,
}

impl Commands {
    pub fn append(&mut self, later: Commands) {
        if self.bytes.is_empty() {
            self.bytes = later.bytes;
        } else {
            self.bytes.extend(later.bytes);
        }
        (self.last_db, self.wants_ack) = (later.last_db.or(self.last_db), self.wants_ack || later.wants_ack);
    }
}

#[derive(Clone, Copy)]
pub struct State {
    pub is_cut: bool,
    /// There is none until the snapshot is loaded.
    pub applied_offset: Option<u64>,
    pub owes_ack: bool,
    synced_offset: Option<u64>,
    queued_bytes: usize,
    pub heard: Instant,
    /// How much of the snapshot has come, and its size if that is known.
    pub snapshot_bytes: (u64, Option<u64>),
}

/// What the thread and the keeper share.
pub struct Line {
    state: Mutex<State>,
    pub bell: EventFd,
}

impl Line {
    /// `resumes` is the id of the data's history and the first byte that it lacks.
    pub fn dial(
        store: &Arc<Store>,
        config: &Arc<Config>,
        primary: Endpoint,
        resumes: Option<(String, u64)>,
        hands_over: bool,
    ) -> io::Result<Arc<Line>> {
        let state = State {
            is_cut: false,
            applied_offset: None,
            owes_ack: false,
            synced_offset: None,
            queued_bytes: 0,
            heard: Instant::now(),
            snapshot_bytes: (0, None),
        };
        let bell = EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?;
        let line = Arc::new(Line { state: Mutex::new(state), bell });
        let caller = Caller { store: store.clone(), config: config.clone(), line: line.clone() };
        thread::Builder::new().name("hawker-primary".into()).spawn(move || {
            let news =
                caller.talk(&primary, resumes, hands_over).unwrap_or_else(|error| News::Ended(error.to_string()));
            caller.tell(news);
        })?;
        Ok(line)
    }

    pub fn state(&self) -> State {
        *lock(&self.state)
    }

    /// Changes the state, and leaves the thread asleep.
    pub fn note<R>(&self, change: impl FnOnce(&mut State) -> R) -> R {
        change(&mut lock(&self.state))
    }

    pub fn update(&self, change: impl FnOnce(&mut State)) {
        self.note(change);
        self.wake_if(true);
    }

    pub fn confirm(&self, offset: u64, at_once: bool) {
        self.note(|state| (state.applied_offset, state.owes_ack) = (Some(offset), state.owes_ack || at_once));
        self.wake_if(at_once);
    }

    /// The keeper has taken so much from its queue.
    pub fn release(&self, bytes: usize) {
        let before = self.note(|state| {
            let left = state.queued_bytes.saturating_sub(bytes);
            std::mem::replace(&mut state.queued_bytes, left)
        });
        self.wake_if(before >= QUEUED_BYTES_MAX);
    }

    pub fn confirm_synced(&self, offset: u64) {
        if self.state().synced_offset != Some(offset) {
            self.update(|state| (state.synced_offset, state.owes_ack) = (Some(offset), true));
        }
    }

    fn wake_if(&self, is_needed: bool) {
        if is_needed {
            self.bell.write(1).expect("a 64-bit count of rings does not overflow");
        }
    }
}

struct Caller {
    store: Arc<Store>,
    config: Arc<Config>,
    line: Arc<Line>,
}

fn unexpected(request: &str, reply: &str) -> io::Error {
    io::Error::other(format!("it answered {request} with \"{}\"", reply.escape_debug()))
}

impl Caller {
    fn tell(&self, news: News) {
        self.store.tell_keeper(Input::Primary(self.line.clone(), news));
    }

    /// Gives the last news.
    fn talk(&self, primary: &Endpoint, resumes: Option<(String, u64)>, hands_over: bool) -> io::Result<News> {
        let mut wire = Wire::connect(primary, &self.config, self.store.clone(), self.line.clone())?;
        self.greet(&mut wire)?;
        let can_resume = resumes.is_some();
        let (id, first) = resumes.map_or(("?".into(), "-1".into()), |(id, first)| (id, first.to_string()));
        let reply = wire.ask(["PSYNC", &id, &first].into_iter().chain(hands_over.then_some("FAILOVER")))?;
        match reply.split(' ').collect::<Vec<_>>()[..] {
            ["+CONTINUE", ref id @ ..] if can_resume => {
                self.tell(News::Accepted(
                    wire.peer()?,
                    Resumption::Continues(id.first().and_then(|id| id_from(id.as_bytes()))),
                ));
            }
            ["+FULLRESYNC", id, offset] => {
                let offset = offset.parse::<i64>().ok().and_then(|offset| u64::try_from(offset).ok());
                let (id, offset) = id_from(id.as_bytes()).zip(offset).ok_or_else(|| unexpected("PSYNC", &reply))?;
                self.tell(News::Accepted(wire.peer()?, Resumption::AfterSnapshot));
                tracing::info!("Receiving a snapshot from {primary}");
                let file = Arc::new(self.download(&mut wire)?);
                self.tell(News::Snapshot(Snapshot { file, is_being_checked: false, id, offset }));
            }
            _ => return Err(unexpected("PSYNC", &reply)),
        }
        self.follow(&mut wire)
    }

    fn greet(&self, wire: &mut Wire) -> io::Result<()> {
        let config = &*self.config;
        let reply = wire.ask(["PING"])?;
        if !["+", "-NOAUTH", "-NOPERM", "-ERR operation not permitted"].iter().any(|start| reply.starts_with(start)) {
            return Err(unexpected("PING", &reply));
        }
        if !config.masterauth.is_empty() {
            let user = Some(&*config.masteruser).filter(|user| !user.is_empty());
            let reply = wire.ask(["AUTH"].into_iter().chain(user).chain([&*config.masterauth]))?;
            if !reply.starts_with('+') {
                // The error for an unknown command repeats its arguments.
                return Err(unexpected("AUTH", &reply.replace(&config.masterauth, "(the password)")));
            }
        }
        let own_port = if config.tls_replication && config.tls_port != 0 { config.tls_port } else { config.port };
        let port = if config.replica_announce_port == 0 { own_port } else { config.replica_announce_port };
        // A primary that does not know an option can do without it.
        wire.ask(["REPLCONF", "listening-port", &port.to_string()])?;
        if !config.replica_announce_ip.is_empty() {
            wire.ask(["REPLCONF", "ip-address", &config.replica_announce_ip])?;
        }
        wire.ask(["REPLCONF", "capa", "eof", "capa", "psync2"]).map(drop)
    }

    /// The old data stays until the whole snapshot is here, since the primary may die before that.
    fn download(&self, wire: &mut Wire) -> io::Result<File> {
        let about =
            |error: io::Error| io::Error::other(format!("cannot keep its snapshot in {:?}: {error}", self.config.dir));
        let mut file = files::nameless_in(&self.config.dir).map_err(about)?;
        let header = wire.read_line()?;
        let mark = header.strip_prefix("$EOF:").filter(|mark| mark.len() == ID_BYTES).map(str::as_bytes);
        let total_bytes = header.strip_prefix('$').and_then(|count| count.parse::<u64>().ok());
        let mut done_bytes = 0;
        loop {
            let input = &wire.input;
            let (len, is_last) = match (mark, total_bytes) {
                (Some(mark), _) => (input.len().saturating_sub(ID_BYTES), input.ends_with(mark)),
                (_, Some(total)) => {
                    ((total - done_bytes).min(input.len() as u64) as usize, done_bytes + input.len() as u64 >= total)
                }
                (None, None) => return Err(unexpected("PSYNC", &header)),
            };
            file.write_all(&input[..len]).map_err(about)?;
            wire.input.drain(..len + if is_last && mark.is_some() { ID_BYTES } else { 0 });
            done_bytes += len as u64;
            self.line.note(|state| state.snapshot_bytes = (done_bytes, total_bytes));
            if is_last {
                return file.rewind().map(|()| file);
            }
            while !wire.fill(ACK_PERIOD)? {}
        }
    }

    fn follow(&self, wire: &mut Wire) -> io::Result<News> {
        let mut check = ReplayCheck::new(&self.config, Source::Primary);
        let (mut next_ack, mut scan_at_bytes) = (Instant::now(), 1);
        loop {
            if wire.input.len() >= scan_at_bytes {
                let (commands, damage) = take_commands(&mut wire.input, &mut check);
                if !commands.bytes.is_empty() {
                    self.line.note(|state| state.queued_bytes += commands.bytes.len());
                    self.tell(News::Commands(commands));
                }
                if let Some(damage) = damage {
                    return Ok(News::Unusable(damage));
                }
                scan_at_bytes =
                    wire.input.len() + if wire.input.len() > LONG_BLOCK_BYTES { wire.input.len() } else { 1 };
            }
            let state = self.line.note(|state| std::mem::replace(state, State { owes_ack: false, ..*state }));
            if state.owes_ack || next_ack <= Instant::now() {
                acknowledge(wire, &state)?;
                next_ack = Instant::now() + ACK_PERIOD;
            }
            let wait = next_ack.saturating_duration_since(Instant::now());
            if state.queued_bytes >= QUEUED_BYTES_MAX || state.applied_offset.is_none() {
                wire.rest(wait)?;
            } else if scan_at_bytes <= wire.input.len() + 1 || !wire.has_news {
                wire.fill(wait)?;
            } else if !wire.fill(LONG_BLOCK_PAUSE)? {
                scan_at_bytes = 0;
            }
        }
    }
}

fn acknowledge(wire: &mut Wire, state: &State) -> io::Result<()> {
    // An empty line tells the primary that this server is alive, and still loading.
    let Some(offset) = state.applied_offset else { return wire.write(b"\n") };
    let (offset, synced) = (offset.to_string(), state.synced_offset.map(|offset| offset.to_string()));
    wire.send(["REPLCONF", "ACK", &offset].into_iter().chain(synced.iter().flat_map(|offset| ["FACK", offset])))
}

/// Takes the whole commands and transactions at the start of `input`, up to any that cannot be run.
fn take_commands(input: &mut Vec<u8>, check: &mut ReplayCheck) -> (Commands, Option<Damage>) {
    let (mut commands, mut db, mut is_in_block) = (Commands::default(), None, false);
    commands.bytes.reserve(input.len().min(QUEUED_BYTES_MAX));
    let visit = |args: hawker_resp::Args| {
        check.check(args)?;
        let is_named = |name: &str| args.at(0).eq_ignore_ascii_case(name.as_bytes());
        if is_named("select") {
            db = parse_integer(args.at(1)).map(|number| DbIndex(number as u32));
        }
        is_in_block = is_named("multi") || (is_in_block && !is_named("exec"));
        commands.last_db = if is_in_block { commands.last_db } else { db };
        commands.wants_ack |= is_named("replconf");
        Ok(())
    };
    let result = aof::whole_blocks(input, visit, &mut commands.bytes);
    let len = commands.bytes.len();
    if *result.as_ref().unwrap_or(&len) != len || (result.is_err() && !input.starts_with(&commands.bytes)) {
        return (Commands::default(), Some(Damage::Malformed("it has a line that is not a command")));
    }
    input.drain(..len);
    input.shrink_to(QUEUED_BYTES_MAX.max(2 * input.len()));
    (commands, result.err().map(|(_, damage)| damage))
}
