//! What a coordinator knows about one client.

pub(crate) mod in_flight;
pub(crate) mod input;
pub(crate) mod login;
pub(crate) mod multi;
pub(crate) mod output;
pub(crate) mod replies;
pub(crate) mod tracking;

use std::sync::Arc;

use hawker_commands::CommandId;
use hawker_keyspace::DbIndex;
use hawker_resp::Protocol;

use self::in_flight::InFlight;
use self::input::{Input, Pause};
use self::login::Login;
use self::multi::MultiState;
use self::output::OutputBuffer;
use self::tracking::Tracking;
use crate::base::ids::{ClientId, ConnectionId, CoreId, ReplySlotId, ReplyTo, Requester};
use crate::base::peer::Peer;
use crate::base::replication::{ReplicaHandshake, ReplicaLink, ReplicationEvent};
use crate::base::restrictions::Restrictions;
use crate::protocol::event::SubscriptionKind;
use crate::protocol::op::{Op, OpFlags};
use crate::protocol::wait::Wait;
use crate::state::core_state::CoreState;
use crate::state::subscriptions::ByName;

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum State {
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
pub(crate) enum ReplyMode {
    #[default]
    On,
    Off,
    /// The three stages of SKIP: that command itself, the one after it, and the first that is answered again.
    SkipNext,
    Skipping,
    Skipped,
}

/// Where a connection's commands come from.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum ConnectionKind {
    /// A socket. That of a replica is one too.
    Client,
    /// The append-only file, while it is loaded.
    Log,
    /// This server's primary, by way of the store.
    Primary,
}

/// What one connection has to do with replication.
#[derive(Default)]
pub(crate) struct ReplicaState {
    pub handshake: ReplicaHandshake,
    /// It is a replica's.
    pub link: Option<Arc<ReplicaLink>>,
    /// It is in WAIT or WAITAOF.
    pub waits_as: Option<Requester>,
}

#[derive(Default)]
pub(crate) struct Subscribed {
    pub names: ByName<()>,
    /// What they take, on all cores.
    pub bytes: usize,
}

/// What only CLIENT reads.
#[derive(Default)]
pub(crate) struct Details {
    pub peer: Peer,
    pub created_ns: u64,
    /// All that it has sent, and been sent.
    pub input_bytes: u64,
    pub output_bytes: u64,
    pub name: String,
    pub library_name: String,
    pub library_version: String,
    pub no_evict: bool,
    pub no_touch: bool,
    pub is_monitor: bool,
    /// Another client knows its core, so it stays there.
    pub is_pinned: bool,
    /// When it last moved to another core.
    pub moved_ns: u64,
    /// It has sent CLIENT CAPA redirect.
    pub takes_redirects: bool,
}

pub(crate) struct Connection {
    pub id: ConnectionId,
    pub client: ClientId,
    pub kind: ConnectionKind,
    pub state: State,
    /// The core to which it is on its way. Meanwhile it runs nothing and writes nothing.
    pub moving_to: Option<CoreId>,
    pub active_ns: u64,
    pub last_command: Option<CommandId>,

    pub db: DbIndex,
    pub protocol: Protocol,
    pub login: Login,
    pub reply_mode: ReplyMode,
    /// Whether commands can skip the checks for access, MULTI, subscriptions, tracking and CLIENT REPLY.
    pub is_plain: bool,
    /// The same but for MULTI, so that commands need only be queued.
    pub is_plain_in_multi: bool,
    /// The same but for its user's rules, if there are any.
    pub is_plain_but_for_rules: bool,
    /// The flags of the next op, as far as they follow from the connection.
    pub op_flags: OpFlags,

    pub input: Input,
    pub in_flight: InFlight,
    pub output: OutputBuffer,
    pub multi: MultiState,

    /// The wait of the blocked command. Its reply takes no slot, so that pushes can pass it.
    pub wait: Option<Arc<Wait>>,
    /// The slot of a read that has been answered with -BUSY. Its real answer is still to come, and is dropped.
    pub abandoned_slot: Option<ReplySlotId>,
    /// The server command that waits for other cores, for shards or for the store.
    pub pending_call: Option<CommandId>,
    pub subscriptions: Option<Box<Subscribed>>,
    pub tracking: Option<Box<Tracking>>,
    pub replica: Option<Box<ReplicaState>>,
    pub details: Box<Details>,
}

impl Connection {
    pub fn new(id: ConnectionId, client: ClientId, kind: ConnectionKind, peer: Peer, now_ns: u64) -> Connection {
        let (reply_mode, op_flags) = match kind {
            ConnectionKind::Client => (ReplyMode::On, OpFlags::empty()),
            ConnectionKind::Log => (ReplyMode::Off, OpFlags::REPLAYED | OpFlags::SKIPS_FILE | OpFlags::SKIPS_REPLICAS),
            ConnectionKind::Primary => (ReplyMode::Off, OpFlags::REPLAYED | OpFlags::SKIPS_REPLICAS),
        };
        Connection {
            id,
            client,
            kind,
            state: State::Open,
            moving_to: None,
            active_ns: now_ns,
            last_command: None,
            db: DbIndex(0),
            protocol: Protocol::Resp2,
            login: Login::default(),
            reply_mode,
            is_plain: kind == ConnectionKind::Client,
            is_plain_in_multi: false,
            is_plain_but_for_rules: kind == ConnectionKind::Client,
            op_flags,
            input: Input::default(),
            in_flight: InFlight::default(),
            output: OutputBuffer::default(),
            multi: MultiState::default(),
            wait: None,
            abandoned_slot: None,
            pending_call: None,
            subscriptions: None,
            tracking: None,
            replica: None,
            details: Box::new(Details { peer, created_ns: now_ns, ..Details::default() }),
        }
    }

    /// Forgets what held for one command or transaction.
    pub fn end_command(&mut self, core: &CoreState) {
        if let Some(tracking) =
            self.tracking.as_mut().filter(|_| self.multi.queue.is_none() && self.multi.plan.is_empty())
        {
            tracking.is_marked &= self.last_command.is_some_and(|command| core.table[command].top_name() == "client");
        }
        if self.op_flags.contains(OpFlags::ASKING) && self.multi.queue.is_none() && self.multi.plan.is_empty() {
            self.op_flags.set(OpFlags::ASKING, self.last_command.is_some_and(|id| core.table[id].name == "asking"));
        }
        self.refresh();
    }

    /// Works out `is_plain` and `op_flags` again, after anything that they follow from may have changed.
    pub fn refresh(&mut self) {
        let is_ordinary = !self.login.needs_password
            && self.subscriptions.is_none()
            && self.tracking.is_none()
            && self.reply_mode == ReplyMode::On;
        self.is_plain_but_for_rules = is_ordinary && self.multi.queue.is_none() && self.link().is_none();
        let is_plain = is_ordinary && !self.login.is_restricted;
        (self.is_plain, self.is_plain_in_multi) =
            (is_plain && self.multi.queue.is_none(), is_plain && self.multi.queue.is_some());
        self.op_flags.set(OpFlags::RESP3, self.protocol == Protocol::Resp3);
        self.op_flags.set(OpFlags::NO_TOUCH, self.details.no_touch);
        self.op_flags.set(OpFlags::TRACKS_READS, self.tracking.as_ref().is_some_and(|tracking| tracking.wants_reads()));
    }

    pub fn set_muted(&mut self, is_muted: bool) {
        self.output.replies.set_muted(is_muted);
        self.op_flags.set(OpFlags::MUTED, self.output.replies.is_muted());
    }

    /// Reserves the slot for an answer that is to come.
    #[inline]
    pub fn expect_answer(&mut self, core: CoreId) -> ReplyTo {
        let slot = self.output.replies.reserve();
        self.expect_answer_in(core, slot)
    }

    #[inline]
    pub fn expect_answer_in(&mut self, core: CoreId, slot: ReplySlotId) -> ReplyTo {
        self.in_flight.count += 1;
        ReplyTo { core, connection: self.id, slot }
    }

    #[inline]
    pub fn op(&self, command: CommandId, db: DbIndex, flags: OpFlags, reply_to: ReplyTo) -> Op {
        Op { command, db, flags: self.op_flags | flags, client: self.client, user: self.login.user, reply_to, order: 0 }
    }

    /// Whether this slot's command is the one that is blocked.
    #[inline]
    pub fn is_blocked_in(&self, slot: ReplySlotId) -> bool {
        self.wait.as_ref().is_some_and(|wait| wait.reply_to.slot == slot)
    }

    /// Whether it counts in `blocked_clients`.
    pub fn is_blocked(&self) -> bool {
        self.wait.as_ref().is_some_and(|wait| !wait.claim.is_taken()) || self.awaits_replicas()
    }

    /// Whether a command of it is held back, which counts as being blocked.
    pub fn is_paused(&self, core: &CoreState) -> bool {
        self.input.pause == Pause::Suspended && core.restrictions.contains(Restrictions::WRITES_PAUSED)
    }

    /// Whether its commands come from a log or a primary. They have been allowed once already, and nothing may refuse them now.
    #[inline]
    pub fn is_replaying(&self) -> bool {
        self.kind != ConnectionKind::Client
    }

    pub fn has_run_all(&self) -> bool {
        self.input.buffer.is_empty() && self.in_flight.count == 0 && self.multi.plan.is_empty()
    }

    #[inline]
    pub fn link(&self) -> Option<&Arc<ReplicaLink>> {
        self.replica.as_ref()?.link.as_ref()
    }

    pub fn awaits_replicas(&self) -> bool {
        self.replica.as_ref().is_some_and(|replica| replica.waits_as.is_some())
    }

    /// Has the store answer its WAIT now, and tells whether it was in one.
    pub fn stop_awaiting_replicas(&mut self, core: &mut CoreState, with_error: bool) -> bool {
        let requester = self.replica.as_mut().and_then(|replica| replica.waits_as.take());
        requester.inspect(|&requester| core.tell_store(ReplicationEvent::EndWait { requester, with_error })).is_some()
    }

    pub fn subscription_count(&self, kind: SubscriptionKind) -> usize {
        self.subscriptions.as_ref().map_or(0, |subscribed| subscribed.names.of(kind).len())
    }

    /// The memory of its subscriptions, watched keys and tracked prefixes.
    pub fn registered_bytes(&self) -> usize {
        self.subscriptions.as_ref().map_or(0, |subscribed| subscribed.bytes)
            + self.multi.watching.as_ref().map_or(0, |watching| watching.bytes)
            + self.tracking.as_ref().map_or(0, |tracking| tracking.prefix_bytes)
    }

    pub fn heap_bytes(&self) -> usize {
        let buffer_bytes = self.input.heap_bytes() + self.in_flight.bytes + self.output.heap_bytes();
        let queued_bytes = self.multi.queue.as_ref().map_or(0, |queue| queue.heap_bytes());
        let blocked_bytes = self.wait.as_ref().map_or(0, |wait| wait.keys.heap_bytes());
        size_of::<Connection>() + buffer_bytes + queued_bytes + blocked_bytes + self.registered_bytes()
    }
}
