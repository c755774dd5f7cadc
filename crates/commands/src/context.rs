//! Everything that a running command can reach, and the one function that runs it.

use std::ops::{Deref, DerefMut};
use std::time::Duration;

use hawker_collections::Entry;
use hawker_config::Config;
use hawker_keyspace::View;
use hawker_resp::{Args, Frame, OwnedArgs, Reply};

use crate::{Block, BlockedRequest, CommandError, CommandSpec, Flags, Handler, MemoryGauge, Route};

/// Who is subscribed to what, on the whole server.
pub trait Subscriptions {
    /// How many clients a message to this channel reaches, by name and by pattern.
    fn receivers(&self, channel: &[u8], sharded: bool) -> usize;
    /// How many clients are subscribed to this channel by name.
    fn subscribers(&self, channel: &[u8], sharded: bool) -> usize;
    fn channels(&self, sharded: bool) -> Vec<&[u8]>;
    fn pattern_count(&self) -> usize;
}

/// Another server, as MIGRATE names it.
#[derive(Clone, Copy)]
pub struct Target<'a> {
    pub host: &'a [u8],
    pub port: &'a [u8],
    /// The longest that it may be silent.
    pub timeout: Duration,
}

/// The way to other servers.
pub trait Network {
    /// Sends requests, and waits for `count` replies. An error says what it was doing.
    fn exchange(
        &self,
        target: Target,
        config: &Config,
        requests: &[u8],
        count: usize,
    ) -> Result<Vec<Frame>, &'static str>;
}

/// What a command needs besides keys.
pub struct Environment<'a> {
    pub rng: &'a mut fastrand::Rng,
    pub subscriptions: &'a dyn Subscriptions,
    pub network: &'a dyn Network,
    pub memory: &'a dyn MemoryGauge,
    pub config: &'a Config,
    /// The command's Unix time in microseconds.
    pub now_us: u64,
    /// The id of the client that has sent it.
    pub client: u64,
    /// False inside a transaction or a script.
    pub can_block: bool,
    /// Whether the client caches what it reads.
    pub tracks_reads: bool,
    /// False where another shard logs the same command.
    pub logs: bool,
}

/// A keyspace [`View`] and the command's [`Environment`].
pub struct Context<'a> {
    view: View<'a>,
    pub environment: Environment<'a>,
    block: Option<Box<Block>>,
}

impl<'a> Context<'a> {
    #[inline]
    pub fn new(view: View<'a>, environment: Environment<'a>) -> Context<'a> {
        Context { view, environment, block: None }
    }

    /// A generator of the command's own, which borrows nothing.
    pub fn rng(&mut self) -> fastrand::Rng {
        self.environment.rng.fork()
    }

    /// The longest string that a command may build.
    pub fn max_string_bytes(&self) -> usize {
        let limit = if self.is_replaying() { usize::MAX } else { self.environment.config.proto_max_bulk_len as usize };
        limit.min(Entry::MAX_STRING_BYTES)
    }

    /// Whether the command may call [`Context::block`]. If not, it answers as if it had timed out at once.
    pub fn can_block(&self) -> bool {
        self.environment.can_block
    }

    /// Waits on `keys` instead of replying.
    pub fn block(&mut self, keys: Args, timeout_ms: Option<u64>, request: impl BlockedRequest + 'static) {
        assert!(self.can_block(), "a transaction or script cannot block");
        let keys = OwnedArgs::from(keys);
        self.block = Some(Box::new(Block { keys, timeout_ms, request: Box::new(request) }));
    }

    /// The wait that the last command asked for.
    #[inline]
    pub fn take_block(&mut self) -> Option<Box<Block>> {
        self.block.take()
    }

    /// Runs a data command whose arity has been checked, and writes its result or its error. Gives that error too.
    #[inline(always)]
    pub fn execute(&mut self, row: &CommandSpec, args: Args, reply: &mut Reply) -> Option<CommandError> {
        let Handler::Data(handler) = row.handler else { panic!("{} is not a data command", row.name) };
        if let Route::EveryShard(merge) = row.route
            && self.shards_in_view() > 1
        {
            return self.execute_on_every_shard(row, merge, args, reply);
        }
        let (start, db) = (reply.mark(), self.db());
        let logs = self.wants_effects() && self.environment.logs;
        if logs {
            self.begin_command();
        }
        let error = if args.bytes().len() > Entry::MAX_STRING_BYTES && would_store_too_long(row, args) {
            Some(CommandError::StringTooLong)
        } else {
            handler(self, args, reply).err()
        };
        self.select(db);
        if logs {
            // The log must outlast a change to `rename-command`.
            let name = row.name.split('|').next().unwrap_or_default();
            if crate::is(args.at(0), name) {
                self.log_if_changed(args);
            } else {
                self.log_if_changed([name.as_bytes()].into_iter().chain(args.slice(1..)).collect::<OwnedArgs>().args());
            }
        }
        if let Some(error) = &error {
            reply.rewind(start);
            reply.error(error);
        } else if self.environment.tracks_reads && row.flags.contains(Flags::READONLY) {
            for position in row.key_positions(args) {
                self.record_read(args.at(position.index));
            }
        }
        error
    }

    #[cold]
    fn execute_on_every_shard(
        &mut self,
        row: &CommandSpec,
        merge: crate::Merge,
        args: Args,
        reply: &mut Reply,
    ) -> Option<CommandError> {
        let (mut parts, mut error) = (vec![Vec::new(); self.shards_in_view()], None);
        for (n, part) in parts.iter_mut().enumerate() {
            let environment = Environment { rng: self.environment.rng, logs: n == 0, ..self.environment };
            let mut context = Context::new(self.view.shard(n), environment);
            error = context.execute(row, args, &mut Reply::new(part, reply.protocol()));
        }
        let parts: Vec<&[u8]> = parts.iter().map(Vec::as_slice).collect();
        merge.apply(&parts, &[], self.environment.rng, reply);
        error
    }
}

impl<'a> Deref for Context<'a> {
    type Target = View<'a>;

    #[inline]
    fn deref(&self) -> &View<'a> {
        &self.view
    }
}

impl DerefMut for Context<'_> {
    #[inline]
    fn deref_mut(&mut self) -> &mut Self::Target {
        &mut self.view
    }
}

/// `proto-max-bulk-len` may let in more than an entry can hold, or a snapshot load. RESTORE's payload is not stored as it is.
#[cold]
fn would_store_too_long(row: &CommandSpec, args: Args) -> bool {
    row.flags.contains(Flags::WRITE)
        && !row.name.starts_with("restore")
        && args.iter().any(|word| word.len() > Entry::MAX_STRING_BYTES)
}
