//! What a coordinator knows about one client.

use std::collections::VecDeque;
use std::sync::Arc;

use bytes::BytesMut;
use hawker_commands::CommandId;
use hawker_keyspace::{DbIndex, ShardId};
use hawker_resp::{Parser, Protocol};

use super::call::Survey;
use super::login::Login;
use super::multi::{AgendaItem, Queue, Watching};
use super::output_limits::OutputBudget;
use super::replication::Ties;
use super::replies::Replies;
use super::route::Lane;
use super::tracking::Tracking;
use crate::audience::{ByName, Kind};
use crate::claim::Wait;
use crate::message::{ClientId, Op, OpFlags, ReplyTo, SlotId};
use crate::site::Site;
use crate::{ConnectionId, Peer};

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) enum State {
    Open,
    /// The peer will send no more, and what it has sent still runs.
    InputEnded,
    /// Nothing more runs. It is closed once its replies are written.
    Closing,
    /// It is closed at once, without its replies.
    Aborting,
    /// The driver has been told to close it.
    Released,
    /// The socket is gone. The id is kept until everything in flight is answered.
    Gone,
}

/// The setting of CLIENT REPLY.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(super) enum ReplyMode {
    #[default]
    On,
    Off,
    /// The three stages of SKIP: that command itself, the one after it, and the first that is answered again.
    SkipNext,
    Skipping,
    Skipped,
}

/// What the next command waits for.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(super) enum Pause {
    None,
    /// Until no more than this many answers are missing.
    InFlight(u32),
    /// Until the client has read some of its replies.
    Output,
    /// Until the server's restrictions change.
    Suspended,
}

pub(super) struct Connection {
    pub id: ConnectionId,
    pub client: ClientId,
    pub state: State,
    pub db: DbIndex,
    pub protocol: Protocol,
    /// Whether commands can skip the checks for access, MULTI, subscriptions, tracking and CLIENT REPLY.
    pub is_plain: bool,
    /// The flags of the next op, as far as they follow from the connection.
    pub op_flags: OpFlags,
    pub login: Login,
    pub last_command: Option<CommandId>,
    pub active_ns: u64,

    pub parser: Parser,
    pub input: BytesMut,
    pub pause: Pause,
    /// Answers that are still to come, from shards or from a survey.
    pub in_flight: u32,
    /// How many there may be. It narrows when replies are large, and doubles each time that it is used up.
    pub window: u32,
    /// The size of the requests since it last had none in flight.
    pub in_flight_bytes: usize,
    /// Its last requests were started while earlier ones were in flight.
    pub is_overlapping: bool,
    /// Where the commands in flight went, and where those of them that may publish went.
    pub lane: Lane,
    pub publishing_lane: Option<Lane>,

    pub replies: Replies,
    /// The length of the output that the driver is writing.
    pub writing_bytes: usize,
    pub spare_buffer: Vec<u8>,
    /// There is none until a limit applies to it.
    pub budget: Option<Box<OutputBudget>>,
    pub over_soft_limit_since_ns: Option<u64>,
    /// It is in the coordinator's list of connections with output.
    pub is_listed: bool,

    /// The wait of the blocked command. Its reply takes no slot, so that pushes can pass it.
    pub wait: Option<Arc<Wait>>,
    /// The slot of a read that has been answered with -BUSY. Its real answer is still to come, and is dropped.
    pub forsaken: Option<SlotId>,
    pub queue: Option<Box<Queue>>,
    pub watching: Option<Box<Watching>>,
    /// The rest of an EXEC that has server commands in it.
    pub agenda: VecDeque<AgendaItem>,
    pub survey: Option<Box<Survey>>,
    pub subscriptions: Option<Box<ByName<()>>>,
    /// What they take, on all cores.
    pub subscription_bytes: usize,
    pub tracking: Option<Box<Tracking>>,
    pub ties: Option<Box<Ties>>,
    pub reply_mode: ReplyMode,
    pub details: Box<Details>,
}

/// What only CLIENT reads.
pub(super) struct Details {
    pub peer: Peer,
    pub created_ns: u64,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub no_evict: bool,
    pub no_touch: bool,
    pub is_monitor: bool,
    /// It has sent CLIENT CAPA redirect, and then READONLY.
    pub takes_redirects: bool,
    pub reads_from_replica: bool,
}

impl Connection {
    pub fn new(id: ConnectionId, client: ClientId, peer: Peer, now_ns: u64) -> Connection {
        let (name, library_name, library_version) = Default::default();
        let details = Details {
            peer,
            created_ns: now_ns,
            name,
            library_name,
            library_version,
            no_evict: false,
            no_touch: false,
            is_monitor: false,
            takes_redirects: false,
            reads_from_replica: false,
        };
        Connection {
            id,
            client,
            state: State::Open,
            db: DbIndex(0),
            protocol: Protocol::Resp2,
            is_plain: true,
            op_flags: OpFlags::empty(),
            login: Login::default(),
            last_command: None,
            active_ns: now_ns,
            parser: Parser::default(),
            input: BytesMut::new(),
            pause: Pause::None,
            in_flight: 0,
            window: u32::MAX,
            in_flight_bytes: 0,
            is_overlapping: false,
            lane: Lane::Several,
            publishing_lane: None,
            replies: Replies::default(),
            writing_bytes: 0,
            spare_buffer: Vec::new(),
            budget: None,
            over_soft_limit_since_ns: None,
            is_listed: false,
            wait: None,
            forsaken: None,
            queue: None,
            watching: None,
            agenda: VecDeque::new(),
            survey: None,
            subscriptions: None,
            subscription_bytes: 0,
            tracking: None,
            ties: None,
            reply_mode: ReplyMode::On,
            details: Box::new(details),
        }
    }

    /// Forgets what held for one command or transaction.
    pub fn end_command(&mut self, site: &Site) {
        if let Some(tracking) = self.tracking.as_mut().filter(|_| self.queue.is_none() && self.agenda.is_empty()) {
            tracking.is_marked &=
                self.last_command.is_some_and(|command| site.table[command].name.starts_with("client|"));
        }
        self.refresh();
    }

    /// Works out `is_plain` and `op_flags` again, after anything that they follow from may have changed.
    pub fn refresh(&mut self) {
        self.is_plain = self.queue.is_none()
            && !self.login.is_restricted
            && self.subscriptions.is_none()
            && self.tracking.is_none()
            && self.reply_mode == ReplyMode::On;
        self.op_flags.set(OpFlags::RESP3, self.protocol == Protocol::Resp3);
        self.op_flags.set(OpFlags::NO_TOUCH, self.details.no_touch);
        self.op_flags.set(OpFlags::TRACKS_READS, self.tracking.as_ref().is_some_and(|tracking| tracking.wants_reads()));
    }

    pub fn set_muted(&mut self, is_muted: bool) {
        self.replies.set_muted(is_muted);
        self.op_flags.set(OpFlags::MUTED, self.replies.is_muted());
    }

    /// Reserves the slot for an answer that is to come.
    #[inline]
    pub fn expect_answer(&mut self, core: ShardId) -> ReplyTo {
        let slot = self.replies.reserve();
        self.expect_answer_in(core, slot)
    }

    #[inline]
    pub fn expect_answer_in(&mut self, core: ShardId, slot: SlotId) -> ReplyTo {
        self.in_flight += 1;
        ReplyTo { core, connection: self.id, slot }
    }

    #[inline]
    pub fn op(&self, command: CommandId, db: DbIndex, flags: OpFlags, reply_to: ReplyTo) -> Op {
        Op { command, db, flags: self.op_flags | flags, client: self.client, user: self.login.user, reply_to, order: 0 }
    }

    pub fn unsent_bytes(&self) -> usize {
        self.replies.unsent_bytes() + self.writing_bytes
    }

    /// Whether this slot's command is the one that is blocked.
    #[inline]
    pub fn is_blocked_in(&self, slot: SlotId) -> bool {
        self.wait.as_ref().is_some_and(|wait| wait.reply_to.slot == slot)
    }

    /// The memory of its subscriptions, watched keys and tracked prefixes.
    pub fn registered_bytes(&self) -> usize {
        let watched_bytes = self.watching.as_ref().map_or(0, |watching| watching.bytes);
        self.subscription_bytes + watched_bytes + self.tracking.as_ref().map_or(0, |tracking| tracking.prefix_bytes)
    }

    /// Whether it counts in `blocked_clients`.
    pub fn is_blocked(&self) -> bool {
        self.wait.as_ref().is_some_and(|wait| !wait.claim.is_taken()) || self.awaits_replicas()
    }

    pub fn subscription_count(&self, kind: Kind) -> usize {
        self.subscriptions.as_ref().map_or(0, |subscriptions| subscriptions.of(kind).len())
    }
}
