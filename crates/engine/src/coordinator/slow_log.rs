//! SLOWLOG and COMMANDLOG. Each core keeps the entries of its own clients, and their ids put them in one order.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hawker_commands::keyword;
use hawker_commands::prelude::*;
use hawker_resp::parse_integer;

use super::Coordinator;
use super::call::Call;
use crate::observation::{LogKind, SlowCommand};
use crate::site::Site;
use crate::survey::{Question, Report};

#[derive(Clone)]
pub(crate) struct SlowEntry {
    id: u64,
    unix_s: u64,
    /// Microseconds, or bytes.
    measure: u64,
    command: Arc<SlowCommand>,
    address: String,
    name: String,
}

#[derive(Default)]
struct Entries {
    /// Oldest first.
    list: VecDeque<SlowEntry>,
    /// The log's greatest length at the last trim. Entries that it has pushed out must not come back when it is raised.
    max_len: usize,
}

/// By [`LogKind`].
#[derive(Default)]
pub(super) struct SlowLog([Entries; 3]);

impl SlowLog {
    /// Drops the entries that are not among the server's newest.
    pub fn trim(&mut self, site: &Site) {
        for (kind, log) in LogKind::ALL.into_iter().zip(&mut self.0) {
            let max_len = std::mem::replace(&mut log.max_len, kind.max_len(&site.config)).min(log.max_len);
            let first_id = site.gauges.next_log_ids[kind as usize].load(Relaxed).saturating_sub(max_len as u64);
            log.list.drain(..log.list.partition_point(|entry| entry.id < first_id));
        }
    }

    pub fn newest(&mut self, site: &Site, kind: LogKind, count: usize) -> Vec<SlowEntry> {
        self.trim(site);
        self.0[kind as usize].list.iter().rev().take(count).cloned().collect()
    }

    pub fn clear(&mut self, kind: LogKind) {
        self.0[kind as usize].list = VecDeque::new();
    }
}

impl Coordinator {
    pub(super) fn log_slow(&mut self, site: &Site, command: SlowCommand) {
        self.slow_log.trim(site);
        let command = Arc::new(command);
        for (index, (log, measure)) in self.slow_log.0.iter_mut().zip(command.measures).enumerate() {
            let Some(measure) = measure else { continue };
            // The slowest or largest piece stands for its command.
            let mut recent = log.list.iter_mut().rev().take(site.placement.shard_count);
            if let Some(other) =
                recent.find(|other| command.piece_of.is_some() && other.command.piece_of == command.piece_of)
            {
                if measure > other.measure {
                    (other.measure, other.command) = (measure, command.clone());
                }
                continue;
            }
            let details = self.by_client.get(&command.client).map(|id| &self.connections[id.0 as usize].details);
            let (address, name) = details.map(|it| (it.peer.address.clone(), it.name.clone())).unwrap_or_default();
            let (id, unix_s) = (site.gauges.next_log_ids[index].fetch_add(1, Relaxed), site.time.unix_us() / 1_000_000);
            log.list.push_back(SlowEntry { id, unix_s, measure, command: command.clone(), address, name });
        }
    }
}

fn reported_entries(call: &mut Call) -> Vec<SlowEntry> {
    let entries = |report| if let Report::SlowLog(entries) = report { entries } else { Vec::new() };
    call.reports.drain(..).flat_map(entries).collect()
}

/// COMMANDLOG names its log in its last word.
fn wanted_log(call: &Call, args: Args) -> CommandResult<LogKind> {
    if call.site.table.find(args)?.name.starts_with("slowlog") {
        return if args.len() > 3 { Err(CommandError::subcommand_syntax(args)) } else { Ok(LogKind::Slow) };
    }
    let kinds =
        [("slow", LogKind::Slow), ("large-request", LogKind::LargeRequest), ("large-reply", LogKind::LargeReply)];
    keyword(args.at(args.len() - 1), &kinds).map_err(|_| CommandError::UnknownCommandLog)
}

fn wanted_count(args: Args) -> CommandResult<usize> {
    match args.get(2).map(parse_integer) {
        None => Ok(10),
        Some(Some(count @ -1..)) => Ok(usize::try_from(count).unwrap_or(usize::MAX)),
        Some(_) => Err(CommandError::SlowLogCount),
    }
}

pub(super) fn get(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    call.ask_cores(
        Question::SlowLog { kind: wanted_log(call, args)?, count: wanted_count(args)? },
        |call, args, reply| {
            let mut entries = reported_entries(call);
            entries.sort_unstable_by_key(|entry| entry.id);
            reply.array_of(entries.iter().rev().take(wanted_count(args)?), |reply, entry| {
                reply.array(6);
                [entry.id, entry.unix_s, entry.measure].into_iter().for_each(|n| reply.integer(n));
                reply.array_of(&entry.command.words, |reply, word| reply.bulk(word));
                reply.bulk(entry.address.as_bytes());
                reply.bulk(entry.name.as_bytes());
            });
            Ok(())
        },
    );
    Ok(())
}

pub(super) fn len(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    call.ask_cores(Question::SlowLog { kind: wanted_log(call, args)?, count: usize::MAX }, |call, args, reply| {
        reply.integer(reported_entries(call).len().min(wanted_log(call, args)?.max_len(&call.site.config)));
        Ok(())
    });
    Ok(())
}

pub(super) fn reset(call: &mut Call, args: Args, reply: &mut Reply) -> CommandResult {
    call.tell_cores(Question::ResetSlowLog(wanted_log(call, args)?));
    reply.ok();
    Ok(())
}
