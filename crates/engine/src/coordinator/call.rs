//! Running a server command on its coordinator, and the surveys by which it hears from other cores.

use std::sync::Arc;

use hawker_commands::{CommandId, CommandResult, Row};
use hawker_resp::{Args, OwnedArgs, Reply};

use super::commands::server_command;
use super::connection::Connection;
use super::dispatch::Flow;
use super::replies::{BUFFER_KEPT_BYTES, Sort};
use super::{ConnectionId, Coordinator, migrate};
use crate::message::{Letter, ReplyTo, SlotId, Task};
use crate::observation::Cost;
use crate::replication::{Event, Request};
use crate::site::Site;
use crate::store::{Requester, StoreRequest, ToStore};
use crate::survey::{Question, Report};

/// A server command, or what it does once its survey is complete.
pub(super) type Stage = fn(&mut Call, Args, &mut Reply) -> CommandResult;

/// What a server command can reach.
pub(super) struct Call<'a> {
    pub coordinator: &'a mut Coordinator,
    pub site: &'a mut Site,
    pub id: ConnectionId,
    /// What the survey before this stage brought.
    pub reports: Vec<Report>,
    pub flow: Flow,
    pub sort: Sort,
    /// The time that its stages have taken, without the waits between them.
    pub duration_ns: u64,
    /// The slot of the reply, if one has been reserved.
    slot: Option<SlotId>,
    asked: Option<(usize, Stage)>,
}

/// A server command that waits for reports.
pub(super) struct Survey {
    missing: usize,
    reports: Vec<Report>,
    then: Stage,
    pub command: CommandId,
    words: OwnedArgs,
    /// What the earlier stages wrote.
    reply: Vec<u8>,
    sort: Sort,
    duration_ns: u64,
}

impl Call<'_> {
    pub fn connection(&mut self) -> &mut Connection {
        self.coordinator.connection(self.id)
    }

    /// Puts a question to every core, this one too. `then` runs when all have reported.
    pub fn ask_cores(&mut self, question: Question, then: Stage) {
        let reply_to = self.begin_survey(self.site.placement.shard_count, then);
        self.site.round.post_to_all(&Letter::Ask { question: Arc::new(question), reply_to });
    }

    /// Asks every shard for its census. `then` runs when all have passed this ticket.
    pub fn ask_shards(&mut self, then: Stage) {
        self.task_shards(Task::Census, then);
    }

    /// Holds the reply back until every shard has passed this ticket.
    pub fn await_shards(&mut self) {
        self.ask_shards(|_, _, _| Ok(()));
    }

    /// Gives every shard a task that ends in a report.
    pub fn task_shards(&mut self, task: impl Fn(ReplyTo) -> Task, then: Stage) {
        let reply_to = self.begin_survey(self.site.placement.shard_count, then);
        self.site.round.task_all(|| task(reply_to));
    }

    /// `then` runs when the store has answered.
    pub fn ask_store(&mut self, request: StoreRequest, then: Stage) {
        let reply_to = self.begin_survey(1, then);
        self.site.host.store(ToStore::Request(request, Requester(reply_to)));
    }

    /// The same, about replication.
    pub fn ask_replication(&mut self, request: Request, then: Stage) -> Requester {
        let requester = Requester(self.begin_survey(1, then));
        self.site.tell_store(Event::Request(request, requester));
        requester
    }

    /// Holds the reply back until every core has read the letters posted so far.
    pub fn confirm(&mut self) {
        self.tell_cores(Question::Confirm);
    }

    /// Holds the reply back until every core has acted on the question.
    pub fn tell_cores(&mut self, question: Question) {
        self.ask_cores(question, |_, _, _| Ok(()));
    }

    /// Where the reports of its earlier stages came to.
    pub fn address(&self) -> ReplyTo {
        ReplyTo { core: self.site.core, connection: self.id, slot: self.slot.expect("it has had a survey") }
    }

    /// Whether the command runs inside EXEC. Ask this in the first stage, before any survey.
    pub fn is_in_transaction(&self) -> bool {
        self.slot.is_some()
    }

    /// The sum of the counts that were reported.
    pub fn reported_count(&self) -> usize {
        self.reports.iter().map(|report| if let Report::Count(count) = report { *count } else { 0 }).sum()
    }

    /// Expects so many more reports, and gives the address for them.
    pub fn begin_survey(&mut self, reports: usize, then: Stage) -> ReplyTo {
        let missing = self.asked.map_or(0, |(missing, _)| missing) + reports;
        self.asked = Some((missing, then));
        let slot = *self.slot.get_or_insert_with(|| self.coordinator.connection(self.id).replies.reserve());
        ReplyTo { core: self.site.core, connection: self.id, slot }
    }

    fn record(&mut self, row: &Row, args: Args, reply_bytes: usize) {
        let (client, site) = (self.connection().client, &mut *self.site);
        site.stats.command(row.id).record(self.duration_ns, site.config.latency_tracking);
        let cost = Cost { duration_ns: self.duration_ns, reply_bytes };
        if site.notable.may_include(args, cost)
            && let Some(command) = site.note_slow(client, row, args, cost)
        {
            self.coordinator.log_slow(site, command);
        }
    }

    /// Runs one stage, and gives the reply or keeps it for the next stage. Tells whether a survey is now under way.
    fn run(&mut self, stage: Stage, command: CommandId, args: Args, mut written: Vec<u8>) -> bool {
        let mut reply = Reply::new(&mut written, self.connection().protocol);
        let start = reply.mark();
        let started_ns = self.site.host.stopwatch_ns();
        if let Err(error) = stage(self, args, &mut reply) {
            reply.rewind(start);
            reply.error(&error);
            self.site.stats.record_failure(command, &error);
            if self.connection().is_replaying() {
                let flags = self.connection().op_flags;
                self.site.report_failed_replay(flags, &self.site.table[command], args, &error);
            }
        }
        self.duration_ns += self.site.host.stopwatch_ns().saturating_sub(started_ns);
        if self.asked.is_none() && self.flow.has_run() {
            self.record(&self.site.table[command], args, written.len());
        }
        let connection = self.coordinator.connection(self.id);
        if let Some((missing, then)) = self.asked {
            let (reports, words) = (Vec::new(), args.into());
            connection.survey = Some(Box::new(Survey {
                missing,
                reports,
                then,
                command,
                words,
                reply: written,
                sort: self.sort,
                duration_ns: self.duration_ns,
            }));
            return true;
        }
        match self.slot {
            Some(slot) => connection.replies.fill(slot, &written, self.sort),
            None => connection.replies.append(&written, self.sort),
        }
        written.clear();
        written.shrink_to(BUFFER_KEPT_BYTES);
        self.coordinator.scratch = written;
        self.coordinator.list(self.id);
        false
    }
}

impl Coordinator {
    /// Runs a server command. Inside EXEC its reply has a slot already.
    pub(super) fn call(
        &mut self,
        site: &mut Site,
        id: ConnectionId,
        row: &Row,
        args: Args,
        slot: Option<SlotId>,
    ) -> Flow {
        let written = std::mem::take(&mut self.scratch);
        let mut call = Call {
            coordinator: self,
            site,
            id,
            reports: Vec::new(),
            flow: Flow::Next,
            sort: Sort::Reply,
            duration_ns: 0,
            slot,
            asked: None,
        };
        if call.run(if row.migrates { migrate::lock } else { server_command(row).stage }, row.id, args, written) {
            call.connection().in_flight += 1;
            call.flow = Flow::Fence;
            // A survey can take long, so earlier replies do not wait for it.
            call.coordinator.list(id);
        }
        call.flow
    }

    pub fn take_report(&mut self, site: &mut Site, reply_to: ReplyTo, report: Report) {
        let (id, slot) = (reply_to.connection, Some(reply_to.slot));
        let pending = &mut self.connection(id).survey;
        let survey = pending.as_mut().expect("a report was asked for");
        survey.reports.push(report);
        let Some(survey) = pending.take_if(|survey| survey.reports.len() == survey.missing) else { return };
        let Survey { reports, then, command, words, reply, sort, duration_ns, .. } = *survey;
        let mut call =
            Call { coordinator: self, site, id, reports, flow: Flow::Next, sort, duration_ns, slot, asked: None };
        if !call.run(then, command, words.args(), reply) {
            self.connection(id).refresh();
            self.count_answer(id);
        }
    }
}
