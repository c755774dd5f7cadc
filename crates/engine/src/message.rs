//! What cores send each other: numbered batches of work, and messages that need no number.

use std::ops::Range;
use std::sync::Arc;

use bitflags::bitflags;
use bytes::Bytes;
use hawker_acl::{Denial, Refusal, UserId};
use hawker_commands::CommandId;
use hawker_keyspace::{DbIndex, Placement, ShardId};
use hawker_resp::{Args, OwnedArgs, Protocol, Span, Written};
use hawker_script::Script;
use smallvec::SmallVec;

use crate::ConnectionId;
use crate::audience::Topic;
use crate::claim::{Wait, Watch};
use crate::eviction::{EvictionLetter, EvictionTask};
use crate::key::Key;
use crate::observation::SlowCommand;
use crate::scripts::Retention;
use crate::shard::{Loan, Shard};
use crate::store::{LoadChunk, SnapshotOrder};
use crate::survey::{Question, Report};

/// A place in the one serial order: a round's number, which is also its time, and a place in that round.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct Ticket {
    pub number: u64,
    pub place: u32,
}

/// The number that CLIENT ID gives. The default stands for the server itself.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub(crate) struct ClientId(pub u64);

/// A place in a connection's sequence of replies.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SlotId(pub u32);

/// Where a reply goes. A connection keeps its id until all its slots are answered.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct ReplyTo {
    pub core: ShardId,
    pub connection: ConnectionId,
    pub slot: SlotId,
}

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct OpFlags: u16 {
        const RESP3 = 1;
        const CAN_BLOCK = 1 << 1;
        const TRACKS_READS = 1 << 2;
        const NO_TOUCH = 1 << 3;
        /// It touches no key, whatever its arguments look like.
        const KEYLESS = 1 << 4;
        /// It is a further piece of a command that another op counts in the statistics.
        const UNCOUNTED = 1 << 5;
        /// Memory was full when it was sent, which a script has to know.
        const MEMORY_FULL = 1 << 6;
        /// It writes nothing and was sent during CLIENT PAUSE, so it removes no expired key either.
        const KEEPS_EXPIRED = 1 << 7;
        /// It comes from a log or a primary, so it neither blocks nor finds a key expired.
        const REPLAYED = 1 << 8;
        /// Nobody reads its reply.
        const MUTED = 1 << 9;
        /// Its reply is charged to its connection's budget.
        const BUDGETED = 1 << 10;
        /// A script calls it, and hears of its error.
        const FROM_SCRIPT = 1 << 13;
        /// Its effects stay out of the append-only file, or out of the replicas' stream.
        const SKIPS_FILE = 1 << 14;
        const SKIPS_REPLICAS = 1 << 15;
    }
}

/// A data command, or one shard's piece of it.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Op {
    pub command: CommandId,
    pub db: DbIndex,
    pub flags: OpFlags,
    pub client: ClientId,
    /// Whose rights the calls of a script have.
    pub user: UserId,
    pub reply_to: ReplyTo,
    /// Orders the effects of the ops that share a ticket but not a shard.
    pub order: u32,
}

impl Op {
    #[inline]
    pub fn protocol(&self) -> Protocol {
        if self.flags.contains(OpFlags::RESP3) { Protocol::Resp3 } else { Protocol::Resp2 }
    }
}

#[derive(Debug)]
pub(crate) struct Request {
    pub op: Op,
    /// The hash of the first argument, which is nearly always a key: for prefetching.
    pub hash: u64,
    bytes: Range<usize>,
    spans: Range<usize>,
}

/// Ops with their arguments, in buffers that they share.
#[derive(Debug, Default)]
pub(crate) struct Requests {
    pub list: Vec<Request>,
    bytes: Vec<u8>,
    spans: Vec<Span>,
    /// What the EVALs and FCALLs among them run, by where their bytes start.
    scripts: Vec<(usize, Arc<Script>)>,
}

impl Requests {
    #[inline]
    pub fn push(&mut self, op: Op, args: Args) {
        let hash = args.get(1).map_or(0, hawker_collections::hash);
        let spans = self.spans.len()..self.spans.len() + args.len();
        let bytes = self.bytes.len()..self.bytes.len() + args.bytes().len();
        self.list.push(Request { op, hash, bytes, spans });
        self.bytes.extend_from_slice(args.bytes());
        self.spans.extend_from_slice(args.spans());
    }

    /// They reach only the request's own bytes, since whoever keeps them copies all that they reach.
    #[inline]
    pub fn args(&self, request: &Request) -> Args<'_> {
        Args::new(&self.bytes[request.bytes.clone()], &self.spans[request.spans.clone()])
    }

    /// Gives the last request its script, if it has one.
    #[inline]
    pub fn attach(&mut self, script: Option<Arc<Script>>) {
        if let Some((script, request)) = script.zip(self.list.last()) {
            self.scripts.push((request.bytes.start, script));
        }
    }

    #[inline]
    pub fn script(&self, request: &Request) -> Option<&Arc<Script>> {
        let index = self.scripts.binary_search_by_key(&request.bytes.start, |(start, _)| *start).ok()?;
        Some(&self.scripts[index].1)
    }

    /// A copy of some of the requests.
    pub fn extract(&self, range: Range<usize>) -> Requests {
        let mut copy = Requests::default();
        for request in &self.list[range] {
            copy.push(request.op, self.args(request));
            copy.attach(self.script(request).cloned());
        }
        copy
    }

    pub fn heap_bytes(&self) -> usize {
        self.bytes.capacity() + self.spans.capacity() * size_of::<Span>() + self.list.capacity() * size_of::<Request>()
    }

    fn clear(&mut self) {
        self.list.clear();
        self.bytes.clear();
        self.spans.clear();
        self.scripts.clear();
    }
}

/// Work that runs in one step, with all its keys at hand.
#[derive(Debug)]
pub(crate) struct Transaction {
    /// Sorted, and no key stands here twice. A transaction that gathers all shards names none.
    pub keys: Vec<Key>,
    /// The shard of each key.
    pub owners: SmallVec<[ShardId; 24]>,
    pub work: Work,
}

impl Transaction {
    #[inline]
    pub fn new(placement: Placement, keys: Vec<Key>, work: Work) -> Transaction {
        debug_assert!(keys.is_sorted_by(|a, b| a < b));
        Transaction { owners: keys.iter().map(|key| placement.shard_of(&key.name)).collect(), keys, work }
    }
}

#[derive(Debug)]
pub(crate) enum Work {
    Commands {
        requests: Requests,
        guard: Option<Guard>,
    },
    Watch {
        watch: Arc<Watch>,
        reply_to: ReplyTo,
    },
    /// Serves the waiters of the key with this index, now that the targets of their moves are at hand.
    Move {
        source: usize,
    },
    /// Reports copies of the keys of this MIGRATE.
    Export {
        request: OwnedArgs,
        db: DbIndex,
        reply_to: ReplyTo,
    },
    /// Removes the keys, which have been migrated, and reports that.
    Remove {
        client: ClientId,
        reply_to: ReplyTo,
    },
    /// Calls on one key that a script has left to be run after it. Nobody awaits their replies.
    Deferred(Requests),
}

/// The condition of an EXEC under WATCH.
#[derive(Debug)]
pub(crate) struct Guard {
    pub watch: Arc<Watch>,
    pub keys: Vec<Key>,
    /// Gets the length of EXEC's array, or the null that takes its place.
    pub header: ReplyTo,
    pub length: usize,
    pub protocol: Protocol,
}

/// What one ticket asks of one shard.
#[derive(Debug)]
pub(crate) struct Part {
    pub place: u32,
    pub task: Task,
}

#[derive(Debug)]
pub(crate) enum Task {
    /// Run the batch's next `count` requests in one step. Their keys are all on this shard.
    Run {
        count: u32,
    },
    /// The same, but they need the whole shard: they wait until its earlier parts are done and its keys are home.
    RunOnWholeShard {
        count: u32,
    },
    /// Lend this shard's keys of the transaction to the borrower, or be that borrower.
    Borrow {
        transaction: Arc<Transaction>,
        borrower: ShardId,
    },
    /// Lend the whole shard, so that the transaction can touch any key.
    Gather(Arc<Transaction>),
    /// Report the shard's sizes, once its earlier parts are done.
    Census(ReplyTo),
    /// Report up to so many of the longest queues, and of the most awaited.
    Queues(ReplyTo, usize),
    /// Remove some expired keys and spent waiters.
    Sweep,
    Eviction(EvictionTask),
    ResetStats,
    Snapshot(Arc<SnapshotOrder>),
    StopLogging,
    /// Whether effects go to replicas from here on.
    Feed(bool),
    Load(Box<LoadChunk>),
}

/// News for a core's coordinator. It is numbered, so that every core hears it in the same order, and before any command
/// that was sent in the knowledge of it.
#[derive(Clone, Debug)]
pub(crate) enum Letter {
    Published {
        channel: Bytes,
        payload: Bytes,
        sharded: bool,
    },
    /// A client that caches has read a key.
    Read {
        key: Bytes,
        by: ClientId,
    },
    Changed {
        key: Bytes,
        by: ClientId,
    },
    Flushed,
    /// An entry for ACL LOG.
    Refused(Arc<Refusal>),
    /// To the client's core, which knows the rest of the entry.
    ScriptRefused {
        client: ClientId,
        user: UserId,
        denial: Box<Denial>,
    },
    /// An invalidation that `tracker` has redirected. No keys means all of them.
    Invalidate {
        to: ClientId,
        keys: Option<Vec<Bytes>>,
        tracker: ClientId,
    },
    /// The client to which `tracker` redirects is gone.
    RedirectBroken {
        tracker: ClientId,
    },
    /// The sender's core has gained or lost a listener.
    Listeners {
        topic: Topic,
        change: i32,
    },
    /// The sender's core has loaded a script.
    Script(Arc<Script>, Retention),
    /// The MIGRATE with this reply is over.
    UnlockKeys(ReplyTo),
    Eviction(EvictionLetter),
    /// To the sender itself, whose standing has changed, so that it learns this round's number.
    Switched,
    /// A line for the clients that run MONITOR.
    Monitored(Bytes),
    /// A command of one of the receiver's clients belongs in the slow log.
    Slow(Box<SlowCommand>),
    Ask {
        question: Arc<Question>,
        reply_to: ReplyTo,
    },
}

impl Letter {
    /// The memory of a letter that clients can cause in any number.
    #[inline]
    pub fn counted_bytes(&self) -> usize {
        let text_bytes = match self {
            Letter::Published { channel, payload, .. } => channel.len() + payload.len(),
            Letter::Read { key: text, .. } | Letter::Changed { key: text, .. } | Letter::Monitored(text) => text.len(),
            Letter::Invalidate { keys, .. } => keys.iter().flatten().map(Bytes::len).sum(),
            Letter::Script(script, _) => script.heap_bytes(),
            Letter::Refused(_) | Letter::Slow(_) => 1024,
            _ => return 0,
        };
        size_of::<Letter>() + text_bytes
    }
}

/// One round's work for one core.
#[derive(Debug, Default)]
pub struct Batch {
    pub(crate) from: ShardId,
    pub(crate) unix_offset_ns: i64,
    /// The log wants to hear when the shard has passed this batch.
    pub(crate) is_marked: bool,
    pub(crate) letters: Vec<Letter>,
    pub(crate) letter_bytes: usize,
    pub(crate) parts: Vec<Part>,
    pub(crate) requests: Requests,
}

impl Batch {
    /// A measure of its work: about one for each command.
    #[inline]
    pub fn part_count(&self) -> usize {
        self.parts.len()
    }

    pub(crate) fn clear(&mut self) {
        self.is_marked = false;
        self.letters.clear();
        self.letter_bytes = 0;
        self.parts.clear();
        self.requests.clear();
    }
}

#[derive(Debug)]
pub(crate) struct Answer {
    pub reply_to: ReplyTo,
    /// A small one lies in its parcel's bytes.
    pub reply: Written,
}

/// All that one core has for another after some steps, sent together.
#[derive(Default)]
pub(crate) struct Parcel {
    pub answers: Vec<Answer>,
    pub bytes: Vec<u8>,
    /// Keys for that core's shard, on their way out or home.
    pub loans: Vec<Loan>,
    pub reports: Vec<(ReplyTo, Report)>,
    /// The answers wait until the log has come this far.
    pub log_number: u64,
}

/// What is addressed to a shard, wherever it is.
pub(crate) enum ShardMail {
    Batch(u64, Box<Batch>),
    Loans(Vec<Loan>),
}

/// Anything that one core sends another outside the numbered rounds.
pub struct Message(pub(crate) Content);

pub(crate) enum Content {
    Parcel(Box<Parcel>),
    /// A command has registered on its keys. Its reply may overtake this.
    Blocked(Arc<Wait>),
    /// A whole shard, on its way out or home.
    Shard(Box<Shard>),
    /// Mail for a shard that is on loan.
    Forwarded(ShardId, ShardMail),
    /// The owner forwards no more, and wants its shard back.
    Recall(ShardId),
}

#[cfg(test)]
mod tests {
    use hawker_resp::OwnedArgs;

    use super::*;
    use crate::coordinator::command_table;

    #[test]
    fn a_request_does_not_reach_the_bytes_of_those_behind_it() {
        let reply_to = ReplyTo { core: ShardId(0), connection: ConnectionId(0), slot: SlotId(0) };
        let (command, (db, flags, client, user, order)) = (command_table().rows()[0].id, Default::default());
        let mut requests = Requests::default();
        for words in [["BLPOP", "q", "0"], ["SET", "key", "a long value"]] {
            let mut args = OwnedArgs::default();
            args.extend(words);
            requests.push(Op { command, db, flags, client, user, reply_to, order }, args.args());
        }
        assert_eq!(requests.args(&requests.list[0]).bytes(), b"BLPOPq0");
    }
}
