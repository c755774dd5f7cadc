//! SLOWLOG. Each core keeps the entries of its own clients, and their ids put them in one order.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;

use hawker_commands::prelude::*;
use hawker_resp::parse_integer;

use super::Coordinator;
use super::call::Call;
use crate::observation::SlowCommand;
use crate::site::Site;
use crate::survey::{Question, Report};

#[derive(Clone)]
pub(crate) struct SlowEntry {
    id: u64,
    unix_s: u64,
    command: SlowCommand,
    address: String,
    name: String,
}

#[derive(Default)]
pub(super) struct SlowLog {
    /// Oldest first.
    entries: VecDeque<SlowEntry>,
    /// `slowlog-max-len` at the last trim. Entries that it has pushed out must not come back when it is raised.
    max_len: usize,
}

impl SlowLog {
    /// Drops the entries that are not among the server's newest.
    pub fn trim(&mut self, site: &Site) {
        let max_len = std::mem::replace(&mut self.max_len, site.config.slowlog_max_len).min(self.max_len);
        let first_id = site.gauges.next_slow_log_id.load(Relaxed).saturating_sub(max_len as u64);
        self.entries.drain(..self.entries.partition_point(|entry| entry.id < first_id));
    }

    pub fn newest(&mut self, site: &Site, count: usize) -> Vec<SlowEntry> {
        self.trim(site);
        self.entries.iter().rev().take(count).cloned().collect()
    }

    pub fn clear(&mut self) {
        self.entries = VecDeque::new();
    }
}

impl Coordinator {
    pub(super) fn log_slow(&mut self, site: &Site, command: SlowCommand) {
        let log = &mut self.slow_log;
        log.trim(site);
        // The slowest piece stands for its command.
        let mut recent = log.entries.iter_mut().rev().take(site.placement.shard_count).map(|entry| &mut entry.command);
        if let Some(other) = recent.find(|other| other.piece_of.is_some() && other.piece_of == command.piece_of) {
            if command.duration_ns > other.duration_ns {
                *other = command;
            }
            return;
        }
        let details = self.by_client.get(&command.client).map(|id| &self.connections[id.0 as usize].details);
        let (address, name) = details.map(|it| (it.peer.address.clone(), it.name.clone())).unwrap_or_default();
        let (id, unix_s) = (site.gauges.next_slow_log_id.fetch_add(1, Relaxed), site.time.unix_us() / 1_000_000);
        log.entries.push_back(SlowEntry { id, unix_s, command, address, name });
    }
}

fn reported_entries(call: &mut Call) -> Vec<SlowEntry> {
    let entries = |report| if let Report::SlowLog(entries) = report { entries } else { Vec::new() };
    call.reports.drain(..).flat_map(entries).collect()
}

fn wanted_count(args: Args) -> CommandResult<usize> {
    match args.get(2).map(parse_integer) {
        _ if args.len() > 3 => Err(CommandError::subcommand_syntax(args)),
        None => Ok(10),
        Some(Some(count @ -1..)) => Ok(usize::try_from(count).unwrap_or(usize::MAX)),
        Some(_) => Err(CommandError::SlowLogCount),
    }
}

pub(super) fn get(call: &mut Call, args: Args, _: &mut Reply) -> CommandResult {
    call.ask_cores(Question::SlowLog { count: wanted_count(args)? }, |call, args, reply| {
        let mut entries = reported_entries(call);
        entries.sort_unstable_by_key(|entry| entry.id);
        reply.array_of(entries.iter().rev().take(wanted_count(args)?), |reply, entry| {
            reply.array(6);
            [entry.id, entry.unix_s, entry.command.duration_ns / 1000].into_iter().for_each(|n| reply.integer(n));
            reply.array_of(&entry.command.words, |reply, word| reply.bulk(word));
            reply.bulk(entry.address.as_bytes());
            reply.bulk(entry.name.as_bytes());
        });
        Ok(())
    });
    Ok(())
}

pub(super) fn len(call: &mut Call, _: Args, _: &mut Reply) -> CommandResult {
    call.ask_cores(Question::SlowLog { count: usize::MAX }, |call, _, reply| {
        reply.integer(reported_entries(call).len().min(call.site.config.slowlog_max_len));
        Ok(())
    });
    Ok(())
}

pub(super) fn reset(call: &mut Call, _: Args, reply: &mut Reply) -> CommandResult {
    reply.ok();
    call.tell_cores(Question::ResetSlowLog);
    Ok(())
}
