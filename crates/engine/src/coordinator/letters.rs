//! Reading the numbered letters that cores send each other, and answering their questions.

use std::sync::Arc;

use hawker_commands::CommandError;
use hawker_keyspace::{Destinations, ShardId};
use hawker_resp::{Protocol, Reply};

use super::barrier::AfterBarrier;
use super::commands::names_event;
use super::connection::State;
use super::{ClientFilter, ConnectionId, Coordinator};
use crate::Restrictions;
use crate::message::{ClientId, Letter, ReplyTo};
use crate::replication::Event;
use crate::site::Site;
use crate::stats::Stats;
use crate::survey::{Question, Report};

impl Coordinator {
    pub fn read_letter(&mut self, site: &mut Site, number: u64, from: ShardId, letter: Letter) {
        match letter {
            Letter::Published { channel, payload, sharded } => self.deliver(&channel, &payload, sharded),
            Letter::Read { key, by } => self.remember_read(site, key, by),
            Letter::Changed { key, by } => self.invalidate_key(site, &key, by),
            Letter::Refused(refusal) => {
                site.access.log.record(Arc::unwrap_or_clone(refusal), site.config.acllog_max_len)
            }
            Letter::ScriptRefused { client, user, denial } => self.record_script_refusal(site, client, user, *denial),
            Letter::Flushed => self.invalidate_all(site),
            Letter::Invalidate { to, keys, tracker } => self.take_redirected(site, to, keys, (from, tracker)),
            Letter::RedirectBroken { tracker } => self.break_redirect(tracker),
            Letter::Listeners { topic, change } => {
                site.audience.change(from, topic, change);
                site.restrictions.set(Restrictions::MONITORED, !site.audience.monitors.is_empty());
                site.choose_events();
            }
            Letter::Script(script, retention) => {
                site.scripts.cache.add(script, retention);
                site.stats.counters.evicted_scripts += site.scripts.cache.evict(site.memory_limit_bytes);
            }
            Letter::UnlockKeys(owner) => {
                site.unlock_keys(owner);
                self.wake_suspended();
            }
            Letter::Eviction(letter) => self.read_eviction_letter(site, from, letter),
            Letter::Switched => site.tell_store(Event::Switched(number)),
            Letter::Monitored(line) => self.show_monitors(&line),
            Letter::Slow(command) => self.log_slow(site, *command),
            Letter::Ask { question, reply_to } => {
                let Some(report) = self.consider(site, &question, reply_to) else { return };
                if let Question::Libraries(change) = &*question
                    && !matches!(report, Report::Refused(_))
                    && from == site.core
                    && let destinations = Destinations::all() - self.connection(reply_to.connection).op_flags.withheld()
                    && !destinations.is_empty()
                {
                    change.log(number, destinations, &mut site.journal.effects);
                }
                site.outbox.parcel(reply_to.core).reports.push((reply_to, report));
            }
        }
    }

    /// Holds data commands back while other cores are far behind with the letters that such commands cause.
    pub fn review_letters(&mut self, site: &mut Site) {
        let is_behind = site.gauges.letter_bytes.total() > site.bounds.letter_bytes;
        if is_behind != site.restrictions.contains(Restrictions::LETTERS_BEHIND) {
            self.restrict(site, Restrictions::LETTERS_BEHIND, is_behind);
        }
    }

    /// Gives the report, unless that comes later.
    fn consider(&mut self, site: &mut Site, question: &Question, asker: ReplyTo) -> Option<Report> {
        let is_asked_here = asker.core == site.core;
        let is_asker = |id| is_asked_here && id == asker.connection;
        Some(match question {
            Question::Confirm => Report::Done,
            Question::Stats { with_latency } => {
                self.check_clients(site);
                self.check_memory(site);
                Report::Core(Box::new((site.stats.copy(*with_latency), self.count_clients(site))))
            }
            Question::ResetStats => {
                site.stats = Stats::new(site.table);
                site.gauges.reset_stats();
                Report::Done
            }
            Question::Configure(changes) => {
                let config = Arc::make_mut(&mut site.config);
                for (setting, value) in changes {
                    setting.set(config, value).expect("the value was checked");
                }
                if is_asked_here {
                    site.host.reconfigure(config);
                }
                site.choose_events();
                self.limit_tracked_keys(site);
                site.apply_limits();
                self.apply_memory_settings(site);
                self.slow_log.trim(site);
                self.plan_idle_check(site);
                if changes.iter().any(|(setting, _)| setting.name == "requirepass") {
                    site.access.users.require_password(site.config.requirepass.as_bytes());
                    self.review_logins(site, is_asker);
                }
                Report::Done
            }
            Question::ChangeAccess(change) => {
                let outcome = site.change_access(change);
                self.review_logins(site, is_asker);
                outcome.map_or_else(Report::Failed, Report::Count)
            }
            Question::Describe(filter) => {
                let clients = self.matching(site, filter).into_iter().map(|id| &self.connections[id.0 as usize]);
                let clients = clients.chain(self.link_to_primary(site).filter(|link| filter.matches(site, link)));
                Report::Clients(clients.map(|connection| (connection.client, connection.describe(site))).collect())
            }
            Question::Kill { filter, asker } => {
                let victims = self.matching(site, filter);
                for &id in &victims {
                    let state = if self.connection(id).client == *asker { State::Closing } else { State::Aborting };
                    self.stop(site, id, state);
                }
                let drops_primary = self.link_to_primary(site).is_some_and(|link| filter.matches(site, link));
                if drops_primary {
                    site.tell_store(Event::DropPrimary);
                }
                Report::Count(victims.len() + usize::from(drops_primary))
            }
            Question::Unblock { client, with_error } => Report::Count(self.unblock(site, *client, *with_error).into()),
            Question::Pause { scope, until_ns } => {
                self.pause_clients(site, *scope, *until_ns);
                self.begin_barrier(AfterBarrier::Report(asker));
                return None;
            }
            Question::Unpause => {
                self.unpause_clients(site);
                Report::Done
            }
            Question::SlowLog { kind, count } => Report::SlowLog(self.slow_log.newest(site, *kind, *count)),
            Question::ResetSlowLog(kind) => {
                self.slow_log.clear(*kind);
                Report::Done
            }
            Question::Spikes { forget } => {
                let report = Report::Spikes(site.spikes.clone());
                site.spikes.retain(|event, _| !forget.as_ref().is_some_and(|names| names_event(names, event)));
                report
            }
            Question::PurgeMemory => {
                site.host.purge_memory();
                Report::Done
            }
            Question::Sleep { until_ns } => {
                site.host.sleep(until_ns.saturating_sub(site.host.stopwatch_ns()));
                Report::Done
            }
            Question::SetActiveExpiry(is_on) => {
                site.expires_actively = *is_on;
                Report::Done
            }
            Question::Locate(client) if self.by_client.contains_key(client) => Report::Found(site.core),
            Question::Locate(_) => Report::Done,
            Question::FlushScripts => {
                site.scripts.flush();
                Report::Done
            }
            Question::Libraries(change) => {
                site.scripts.change_libraries(change).map_or_else(Report::Refused, |()| Report::Done)
            }
            Question::LockKeys(keys) => {
                site.lock_keys(keys.clone(), asker);
                return None;
            }
        })
    }

    fn matching(&self, site: &Site, filter: &ClientFilter) -> Vec<ConnectionId> {
        self.by_client.values().copied().filter(|id| filter.matches(site, &self.connections[id.0 as usize])).collect()
    }

    fn unblock(&mut self, site: &mut Site, client: ClientId, with_error: bool) -> bool {
        let Some(&id) = self.by_client.get(&client) else { return false };
        if self.connection(id).awaits_replicas() {
            return self.connection(id).stop_awaiting_replicas(site, with_error);
        }
        if !with_error {
            return self.time_out(id);
        }
        let (mut reply, command) = (Vec::new(), self.connection(id).wait.as_ref().map(|wait| wait.command));
        Reply::new(&mut reply, Protocol::Resp2).error(CommandError::Unblocked);
        let command = command.filter(|_| self.end_wait(id, &reply));
        command.inspect(|&command| site.stats.record_failure(command, &CommandError::Unblocked)).is_some()
    }
}
