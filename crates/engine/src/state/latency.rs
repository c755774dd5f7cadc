//! Measuring commands, for SLOWLOG, COMMANDLOG and LATENCY.

use hawker_commands::{CommandSpec, Flags};
use hawker_config::Config;
use hawker_resp::Args;

use super::redaction::abridged;
use crate::base::ids::ClientId;
use crate::base::time::Time;
use crate::protocol::latency::{LogKind, SlowCommand, Spikes};

/// What running a command took.
#[derive(Clone, Copy)]
pub(crate) struct Cost {
    pub duration_ns: u64,
    pub reply_bytes: usize,
}

#[derive(Default)]
pub(crate) struct LatencyMonitor {
    pub notable: Notable,
    spike_ns: u64,
    pub spikes: Spikes,
}

/// The least of each measure that a log or LATENCY wants to hear of.
#[derive(Clone, Copy, Default)]
pub(crate) struct Notable {
    duration_ns: u64,
    bytes: usize,
}

impl Notable {
    fn new(config: &Config) -> Notable {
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
pub(crate) fn request_bytes(args: Args) -> usize {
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

impl LatencyMonitor {
    /// While slots or hot keys are counted every command is notable, so that counting needs no test of its own on their path.
    pub fn configure(&mut self, config: &Config, counts_all: bool) {
        self.notable = if counts_all { Notable::default() } else { Notable::new(config) };
        self.spike_ns = spike_ns(config);
    }

    /// Records for LATENCY that some work took this long, if that is above the threshold.
    pub fn note_spike(&mut self, event: &'static str, duration_ns: u64, time: Time) {
        if duration_ns >= self.spike_ns {
            self.spikes.entry(event).or_default().add(time.unix_us() / 1_000_000, duration_ns / 1_000_000);
        }
    }

    /// Takes a command that may be [`Notable`], and gives it back if a log wants it.
    #[cold]
    pub fn note_slow(
        &mut self,
        config: &Config,
        time: Time,
        client: ClientId,
        row: &CommandSpec,
        args: Args,
        cost: Cost,
    ) -> Option<SlowCommand> {
        self.note_spike(
            if row.flags.contains(Flags::FAST) { "fast-command" } else { "command" },
            cost.duration_ns,
            time,
        );
        let all = [cost.duration_ns / 1000, request_bytes(args) as u64, cost.reply_bytes as u64];
        let measures = LogKind::ALL.map(|kind| Some(all[kind as usize]).filter(|&it| it >= kind.threshold(config)));
        (measures != [None; 3] && !row.flags.contains(Flags::SKIP_SLOWLOG)).then(|| SlowCommand {
            client,
            measures,
            words: abridged(config, row, args),
            piece_of: None,
        })
    }
}
