//! A data command on its way to a shard.

use std::ops::Range;
use std::sync::Arc;

use bitflags::bitflags;
use bytes::Bytes;
use hawker_acl::UserId;
use hawker_commands::{CommandId, flags};
use hawker_keyspace::{DbIndex, Destinations};
use hawker_resp::{Args, Protocol, Span};
use hawker_script::Script;

use crate::base::ids::{ClientId, ReplyTo};

bitflags! {
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub(crate) struct OpFlags: u32 {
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
        /// It is a script that may need keys of other shards, and is undone if it does.
        const SPECULATIVE = 1 << 11;
        /// A script calls it, and hears of its error.
        const FROM_SCRIPT = 1 << 13;
        /// Its effects stay out of the append-only file, or out of the replicas' stream.
        const SKIPS_FILE = 1 << 14;
        const SKIPS_REPLICAS = 1 << 15;
        /// Its client has sent ASKING, which holds for one command or transaction.
        const ASKING = 1 << 16;
        /// Its client has sent READONLY.
        const READS_REPLICA = 1 << 17;
        /// Its client uses TLS, so a node of a cluster redirects it to a port for that.
        const HAS_TLS = 1 << 18;
        /// It has come by IPv6, for which a node may announce another address.
        const HAS_IPV6 = 1 << 19;
    }
}

/// The flags of an op that overrides how keys expire or where its effects go.
pub(crate) const OVERRIDES: OpFlags = flags!(OpFlags: KEEPS_EXPIRED | REPLAYED | SKIPS_FILE | SKIPS_REPLICAS);

impl OpFlags {
    pub(crate) fn withheld(self) -> Destinations {
        let mut withheld = Destinations::empty();
        withheld.set(Destinations::FILE, self.contains(OpFlags::SKIPS_FILE));
        withheld.set(Destinations::REPLICAS, self.contains(OpFlags::SKIPS_REPLICAS));
        withheld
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
    /// It is empty for a request that has an allocation of its own.
    bytes: Range<usize>,
    spans: Range<usize>,
}

/// Ops with their arguments, in buffers that they share.
#[derive(Debug, Default)]
pub(crate) struct Requests {
    pub list: Vec<Request>,
    bytes: Vec<u8>,
    spans: Vec<Span>,
    /// What the EVALs and FCALLs among them run, by where their spans start.
    scripts: Vec<(usize, Arc<Script>)>,
    /// Likewise the large requests, which stay where they were read, with their lengths.
    large: Vec<(usize, Bytes, usize)>,
}

impl Requests {
    #[inline(always)]
    pub fn push(&mut self, op: Op, args: Args) {
        let hash = args.get(1).map_or(0, hawker_collections::hash);
        let spans = self.spans.len()..self.spans.len() + args.len();
        let start = self.bytes.len();
        match args.owner() {
            Some(owner) => self.large.push((spans.start, owner.clone(), args.bytes().len())),
            None => self.bytes.extend_from_slice(args.bytes()),
        }
        self.list.push(Request { op, hash, bytes: start..self.bytes.len(), spans });
        self.spans.extend_from_slice(args.spans());
    }

    /// They reach only the request's own bytes, since whoever keeps them copies all that they reach.
    #[inline]
    pub fn args(&self, request: &Request) -> Args<'_> {
        if request.bytes.is_empty()
            && let Some(args) = self.large_args(request)
        {
            return args;
        }
        Args::new(&self.bytes[request.bytes.clone()], &self.spans[request.spans.clone()])
    }

    #[cold]
    fn large_args(&self, request: &Request) -> Option<Args<'_>> {
        let (_, owner, len) =
            &self.large[self.large.binary_search_by_key(&request.spans.start, |large| large.0).ok()?];
        Some(Args::new(&owner[..*len], &self.spans[request.spans.clone()]).owned_by(owner))
    }

    /// Gives the last request its script, if it has one.
    #[inline]
    pub fn attach(&mut self, script: Option<Arc<Script>>) {
        if let Some((script, request)) = script.zip(self.list.last()) {
            self.scripts.push((request.spans.start, script));
        }
    }

    #[inline]
    pub fn script(&self, request: &Request) -> Option<&Arc<Script>> {
        let index = self.scripts.binary_search_by_key(&request.spans.start, |(start, _)| *start).ok()?;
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

    pub fn clear(&mut self) {
        self.list.clear();
        self.bytes.clear();
        self.spans.clear();
        self.scripts.clear();
        self.large.clear();
    }
}

#[cfg(test)]
mod tests {
    use hawker_commands::{CommandTable, FAMILIES};
    use hawker_resp::OwnedArgs;

    use super::*;
    use crate::base::ids::{ConnectionId, CoreId, ReplySlotId};

    #[test]
    fn a_request_does_not_reach_the_bytes_of_those_behind_it() {
        let reply_to = ReplyTo { core: CoreId(0), connection: ConnectionId(0), slot: ReplySlotId(0) };
        let table = CommandTable::new([("", FAMILIES[0].acl, FAMILIES[0].commands[0])]);
        let (command, (db, flags, client, user, order)) = (table.rows()[0].id, Default::default());
        let mut requests = Requests::default();
        for words in [["BLPOP", "q", "0"], ["SET", "key", "a long value"]] {
            let mut args = OwnedArgs::default();
            args.extend(words);
            requests.push(Op { command, db, flags, client, user, reply_to, order }, args.args());
        }
        assert_eq!(requests.args(&requests.list[0]).bytes(), b"BLPOPq0");
    }
}
