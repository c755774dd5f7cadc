//! What SLOWLOG, COMMANDLOG, LATENCY and MONITOR record, wherever a command runs.

use std::collections::BTreeMap;

use bytes::Bytes;
use hawker_commands::{CommandId, Flags, Route, Row, is};
use hawker_config::Config;
use hawker_keyspace::DbIndex;
use hawker_resp::Args;

use crate::message::{ClientId, Letter, Op, OpFlags, Ticket};
use crate::site::Site;

/// How many seconds with a spike are remembered for each event.
const SPIKES_MAX: usize = 160;

/// A command's words, with everything that could be a password replaced.
fn redacted<'a>(row: &Row, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> {
    let name = row.name;
    let follows = move |index: usize, back: usize, keyword| index > back && is(args.at(index - back), keyword);
    let is_secret = move |index: usize| match name {
        "auth" => index >= 1,
        "acl|setuser" | "acl|getuser" | "acl|deluser" => index >= 2,
        "acl|dryrun" => index >= 4,
        "hello" => follows(index, 1, "auth") || follows(index, 2, "auth"),
        "migrate" => follows(index, 1, "auth") || follows(index, 1, "auth2") || follows(index, 2, "auth2"),
        "config|set" => {
            index >= 3 && hawker_config::find(args.at(index - 1)).is_some_and(|setting| setting.is_secret())
        }
        _ => false,
    };
    args.iter().enumerate().map(move |(index, word)| if is_secret(index) { &b"(redacted)"[..] } else { word })
}

/// The three logs of COMMANDLOG. The first is SLOWLOG too.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum LogKind {
    Slow,
    LargeRequest,
    LargeReply,
}

impl LogKind {
    pub const ALL: [LogKind; 3] = [LogKind::Slow, LogKind::LargeRequest, LogKind::LargeReply];

    /// The least microseconds or bytes that enter it.
    fn threshold(self, config: &Config) -> u64 {
        let setting = match self {
            LogKind::Slow => config.slowlog_log_slower_than,
            LogKind::LargeRequest => config.commandlog_request_larger_than,
            LogKind::LargeReply => config.commandlog_reply_larger_than,
        };
        u64::try_from(setting).unwrap_or(u64::MAX)
    }

    pub fn max_len(self, config: &Config) -> usize {
        match self {
            LogKind::Slow => config.slowlog_max_len,
            LogKind::LargeRequest => config.commandlog_large_request_max_len,
            LogKind::LargeReply => config.commandlog_large_reply_max_len,
        }
    }
}

/// What running a command took.
#[derive(Clone, Copy)]
pub(crate) struct Cost {
    pub duration_ns: u64,
    pub reply_bytes: usize,
}

/// The least of each measure that a log or LATENCY wants to hear of.
#[derive(Clone, Copy)]
pub(crate) struct Notable {
    duration_ns: u64,
    bytes: usize,
}

impl Notable {
    pub fn new(config: &Config) -> Notable {
        let [slow_us, request_bytes, reply_bytes] = LogKind::ALL.map(|kind| kind.threshold(config));
        Notable {
            duration_ns: slow_us.saturating_mul(1000).min(spike_ns(config)),
            bytes: request_bytes.min(reply_bytes) as usize,
        }
    }

    /// A quick test that lets no notable command pass.
    #[inline]
    pub fn may_include(&self, args: Args, cost: Cost) -> bool {
        const FRAMING_BYTES_MAX: usize = 32;
        cost.duration_ns >= self.duration_ns
            || args.bytes().len() + FRAMING_BYTES_MAX * args.len() + cost.reply_bytes >= self.bytes
    }
}

/// Its length in RESP.
fn request_bytes(args: Args) -> usize {
    let header_bytes = |len: usize| len.checked_ilog10().unwrap_or(0) as usize + 4;
    header_bytes(args.len()) + args.iter().map(|word| header_bytes(word.len()) + word.len() + 2).sum::<usize>()
}

fn spike_ns(config: &Config) -> u64 {
    if config.latency_monitor_threshold == 0 {
        u64::MAX
    } else {
        config.latency_monitor_threshold.saturating_mul(1_000_000)
    }
}

#[derive(Clone, Debug)]
pub(crate) struct SlowCommand {
    pub client: ClientId,
    /// By [`LogKind`], its microseconds or bytes, if it enters that log.
    pub measures: [Option<u64>; 3],
    pub words: Vec<Vec<u8>>,
    /// The same for all pieces of a command that runs on several shards.
    pub piece_of: Option<(Ticket, CommandId)>,
}

fn abridged(config: &Config, row: &Row, args: Args) -> Vec<Vec<u8>> {
    let (words_max, word_bytes_max) = (config.slowlog_entry_max_argc, config.slowlog_entry_max_string_len as usize);
    let kept = if args.len() > words_max { words_max - 1 } else { args.len() };
    let abridge = |word: &[u8]| match word.split_at_checked(word_bytes_max) {
        Some((start, rest @ [_, ..])) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
        _ => word.to_vec(),
    };
    let rest = (kept < args.len()).then(|| format!("... ({} more arguments)", args.len() - kept).into_bytes());
    redacted(row, args).take(kept).map(abridge).chain(rest).collect()
}

/// The times at which one kind of work held a core up.
#[derive(Clone, Debug, Default)]
pub(crate) struct SpikeHistory {
    /// The worst of each Unix second that had any.
    pub ms_by_second: BTreeMap<u64, u64>,
    pub worst_ms: u64,
}

impl SpikeHistory {
    pub fn add(&mut self, unix_s: u64, duration_ms: u64) {
        let worst_of_second = self.ms_by_second.entry(unix_s).or_default();
        *worst_of_second = duration_ms.max(*worst_of_second);
        self.worst_ms = self.worst_ms.max(duration_ms);
        if self.ms_by_second.len() > SPIKES_MAX {
            self.ms_by_second.pop_first();
        }
    }
}

/// By the name of the event.
pub(crate) type Spikes = BTreeMap<&'static str, SpikeHistory>;

impl Site {
    /// Records for LATENCY that some work took this long, if that is above the threshold.
    pub fn note_spike(&mut self, event: &'static str, duration_ns: u64) {
        if duration_ns >= spike_ns(&self.config) {
            self.spikes.entry(event).or_default().add(self.time.unix_us() / 1_000_000, duration_ns / 1_000_000);
        }
    }

    /// Takes a command that may be [`Notable`], and gives it back if a log wants it.
    #[cold]
    pub fn note_slow(&mut self, client: ClientId, row: &Row, args: Args, cost: Cost) -> Option<SlowCommand> {
        self.note_spike(if row.flags.contains(Flags::FAST) { "fast-command" } else { "command" }, cost.duration_ns);
        let all = [cost.duration_ns / 1000, request_bytes(args) as u64, cost.reply_bytes as u64];
        let measures =
            LogKind::ALL.map(|kind| Some(all[kind as usize]).filter(|&it| it >= kind.threshold(&self.config)));
        (measures != [None; 3] && !row.flags.contains(Flags::SKIP_SLOWLOG)).then(|| SlowCommand {
            client,
            measures,
            words: abridged(&self.config, row, args),
            piece_of: None,
        })
    }

    /// The same on a shard. The entry goes to the client's core, which knows its address and name.
    #[cold]
    pub fn note_slow_op(&mut self, op: &Op, ticket: Ticket, args: Args, cost: Cost) {
        let row = &self.table[op.command];
        if let Some(mut command) = self.note_slow(op.client, row, args, cost) {
            // These are no client's request or reply.
            if op.flags.intersects(OpFlags::FROM_SCRIPT | OpFlags::REPLAYED) {
                command.measures[1..].fill(None);
            }
            let is_piece = row.route != Route::Together && self.placement.shard_count > 1;
            let command = SlowCommand { piece_of: is_piece.then_some((ticket, row.id)), ..command };
            self.round.post(op.reply_to.core, Letter::Slow(Box::new(command)));
        }
    }

    /// Shows a command to the clients that run MONITOR, if there are any.
    #[inline]
    pub fn tell_monitors(&mut self, db: DbIndex, source: &str, row: &Row, args: Args) {
        if !self.audience.monitors.is_empty() && !row.flags.contains(Flags::ADMIN) {
            let letter = Letter::Monitored(monitor_line(self.time.unix_us(), db, source, redacted(row, args)));
            self.audience.monitors.cores().for_each(|core| self.round.post(core, letter.clone()));
        }
    }
}

#[cold]
fn monitor_line<'a>(unix_us: u64, db: DbIndex, source: &str, words: impl Iterator<Item = &'a [u8]>) -> Bytes {
    let (seconds, micros) = (unix_us / 1_000_000, unix_us % 1_000_000);
    let mut line = format!("+{seconds}.{micros:06} [{} {}]", db.0, source.escape_debug()).into_bytes();
    for word in words {
        line.extend(b" \"");
        for &byte in word {
            match byte {
                0x07 => line.extend(b"\\a"),
                0x08 => line.extend(b"\\b"),
                b'\'' => line.push(byte),
                _ => line.extend(byte.escape_ascii()),
            }
        }
        line.push(b'"');
    }
    line.extend(b"\r\n");
    line.into()
}
