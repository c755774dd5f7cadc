//! Running a script within a step. Each of its calls is an op like a client's, whose answer is taken back for it.

use hawker_acl::Denial;
use hawker_commands::{CommandError, CommandResult, CommandSpec, Flags, Route};
use hawker_keyspace::{DbIndex, hash_tag};
use hawker_resp::{Args, Budget, BufferChain, Protocol, Reply, Written};
use hawker_script::{CallResult, Caller, Propagation, Script, ScriptFlags, Server, Verdict};

use super::deferred::Deferred;
use super::slot_checks::ScriptSlots;
use super::speculation::{SPECULATION_MS_MAX, Speculation};
use super::step::{BusyHook, Recipient, Step, reply_budget};
use crate::base::key::for_each_key;
use crate::base::slow_scripts::{Busy, SlowScript};
use crate::protocol::event::CoreEvent;
use crate::protocol::op::{OVERRIDES, Op, OpFlags};
use crate::state::admission::{Admission, Candidate, Rejection, ScriptFacts, Sender, admit};
use crate::state::latency::Cost;
use crate::state::observers::{note_slow_op, tell_monitors};
use crate::state::scripts::invocation::{ScriptReach, split_arguments};

/// One run of a script.
struct Run<'r, 'a> {
    step: &'r mut Step<'a>,
    busy: &'r mut BusyHook<'r>,
    script: &'r Script,
    /// The EVAL or FCALL.
    op: &'r Op,
    args: Args<'r>,
    reach: ScriptReach<'r>,
    db: DbIndex,
    is_read_only: bool,
    has_written: bool,
    started_ns: u64,
    is_slow: bool,
    /// There is none unless calls may be deferred.
    deferred: Option<Deferred>,
    speculation: Option<Speculation>,
    /// There are some for a client's script in a cluster.
    slots: Option<ScriptSlots>,
    /// The reply to the last call.
    reply: &'r mut BufferChain,
}

impl Step<'_> {
    /// Tells whether it was answered, as it is unless it has strayed.
    #[inline(never)]
    pub(crate) fn run_script(&mut self, busy: &mut BusyHook, op: &Op, args: Args, script: &Script) -> bool {
        let row = &self.core.table[op.command];
        let [mut buffer, reply] = std::mem::take(&mut self.core.scripts.buffers);
        let gauges = op.flags.intersects(OpFlags::MUTED | OpFlags::BUDGETED).then(|| self.core.gauges.clone());
        let budget = gauges.as_deref().and_then(|gauges| reply_budget(gauges, op));
        let (mut result, mut reply) = (Reply::detachable(&mut buffer, op.protocol(), budget), BufferChain::from(reply));
        let started_ns = self.core.stopwatch_ns;
        let refusal = match script.flags {
            Some(flags) if flags.contains(ScriptFlags::NO_CLUSTER) && self.is_routed(op) => {
                Some(CommandError::ScriptNotForCluster)
            }
            Some(flags) if row.flags.contains(Flags::READONLY) && !flags.contains(ScriptFlags::NO_WRITES) => {
                Some(CommandError::WritingScriptAsReadOnly)
            }
            _ => None,
        };
        if let Some(error) = refusal {
            result.error(&error);
            self.core.stats.record_failure(op.command, &error);
        } else {
            let (keys, arguments) = split_arguments(row, args).expect("only a sound request has a script");
            let mut vm = self.core.scripts.take_vm(script.is_function());
            let mut run = Run::new(self, busy, op, args, script, keys, &mut reply);
            let failure = vm.run(script, (keys, arguments), &mut run, &mut result);
            let has_run = run.finish();
            self.core.scripts.put_vm_back(script.is_function(), vm);
            if !has_run {
                return false;
            }
            match failure {
                Some(failure) if failure.is_counted => self.core.stats.command(op.command).failed += 1,
                Some(failure) => self.core.stats.record_failure(op.command, &failure.text),
                None => {}
            }
        }
        let result = result.finish();
        let reply_bytes = result.byte_count();
        match result {
            Written::Inline(range) => self.answer(op.reply_to, &buffer[range]),
            detached => self.core.outbox.answer_detached(op.reply_to, detached),
        }
        let core = &mut *self.core;
        core.stopwatch_ns = started_ns;
        let duration_ns = core.lap_ns();
        core.stats.command(op.command).record(duration_ns, core.config.latency_tracking);
        let cost = Cost { duration_ns, reply_bytes };
        if core.latency.notable.may_include(args, cost) {
            note_slow_op(core, op, self.when.ticket, args, cost);
        }
        core.scripts.buffers = [buffer, reply.into_buffer()].map(|mut buffer| {
            buffer.clear();
            buffer.shrink_to(64 * 1024);
            buffer
        });
        true
    }

    /// Whether a cluster's rules hold for the op.
    #[inline]
    fn is_routed(&self, op: &Op) -> bool {
        self.core.is_in_cluster() && !op.flags.contains(OpFlags::REPLAYED)
    }

    /// Runs an op whose reply is not for the client, and puts that into `reply`, which is empty. Gives false, and no
    /// reply, if that would not fit an interpreter's memory.
    #[inline]
    pub(crate) fn execute_for_script(&mut self, op: &Op, args: Args, reply: &mut BufferChain) -> bool {
        // The time since the last command was Lua's.
        self.core.lap_ns();
        self.execute_at_once(op, args, reply)
    }

    #[inline]
    fn execute_at_once(&mut self, op: &Op, args: Args, reply: &mut BufferChain) -> bool {
        let (budget, mut written) = (Budget::new(self.core.config.script_memory_limit), Written::Refused);
        let recipient = Recipient::Script(reply.tail_mut(), &budget, &mut written);
        assert!(self.execute(op, args, recipient), "a script cannot block");
        match written {
            Written::Inline(_) => {}
            Written::Detached { chain, .. } => *reply = *chain,
            Written::Refused => return false,
        }
        true
    }
}

impl<'r, 'a> Run<'r, 'a> {
    fn new(
        step: &'r mut Step<'a>,
        busy: &'r mut BusyHook<'r>,
        op: &'r Op,
        args: Args<'r>,
        script: &'r Script,
        keys: Args<'r>,
        reply: &'r mut BufferChain,
    ) -> Run<'r, 'a> {
        let core = &mut *step.core;
        let reach = ScriptReach::of(&core.config, script, keys);
        let is_speculative = op.flags.contains(OpFlags::SPECULATIVE);
        *match reach {
            ScriptReach::DeclaredKeys => &mut core.stats.counters.scripts_on_declared_keys,
            ScriptReach::Tag(_) => &mut core.stats.counters.scripts_on_one_hashtag,
            ScriptReach::AnyKey => &mut core.stats.counters.scripts_on_all_shards,
        } += u64::from(!is_speculative);
        Run {
            is_read_only: core.table[op.command].flags.contains(Flags::READONLY)
                || script.has_flag(ScriptFlags::NO_WRITES),
            started_ns: core.stopwatch_ns,
            deferred: step.may_defer_calls(op).then(Deferred::default),
            speculation: is_speculative.then(|| Speculation::begin(step)),
            slots: step.is_routed(op).then(|| ScriptSlots::new(script, keys)),
            db: op.db,
            has_written: false,
            is_slow: false,
            step,
            busy,
            script,
            op,
            args,
            reach,
            reply,
        }
    }

    /// Tells whether what it did stands.
    fn finish(self) -> bool {
        if let Some(deferred) = self.deferred {
            deferred.finish(self.step);
        }
        if self.is_slow {
            let core = &mut *self.step.core;
            core.host.slow_scripts().remove(core.id);
            core.notice_slow_scripts();
        }
        self.speculation.is_none_or(|speculation| speculation.end(self.step, self.op))
    }

    /// A call of a speculative script. An error is counted and may be logged, so that makes the script stray too.
    fn call_speculatively(&mut self, words: Args, caller: Caller) -> Option<()> {
        let row = self.step.core.table.find(words).ok()?;
        matches!(self.admission(row, words), Admission::Run).then_some(())?;
        self.speculation.as_mut()?.prepare(self.step, row, self.db, words).then_some(())?;
        self.check_slot(row, words).ok()?;
        self.has_written |= row.flags.contains(Flags::WRITE);
        let op = self.op_of_call(row, caller);
        self.step.core.lap_ns();
        let started_ns = self.step.core.stopwatch_ns;
        let fits = self.step.execute_at_once(&Op { flags: op.flags | OpFlags::UNCOUNTED, ..op }, words, self.reply);
        self.speculation.as_mut()?.note_call(row.id, self.step.core.stopwatch_ns - started_ns);
        (fits && !self.reply.slices().next().is_some_and(|start| start.starts_with(b"-"))).then_some(())
    }

    #[inline]
    fn admission(&mut self, row: &CommandSpec, args: Args) -> Admission {
        let script = ScriptFacts {
            op_flags: self.op.flags,
            is_read_only: self.is_read_only,
            has_written: self.has_written,
            declares_flags: self.script.flags.is_some(),
        };
        admit(
            self.step.core,
            &Candidate { row, args, db: self.db, user: Some(self.op.user), sender: Sender::Script(script) },
        )
    }

    #[inline]
    fn admit(&mut self, row: &CommandSpec, args: Args) -> CommandResult {
        match self.admission(row, args) {
            Admission::Run => self.check_keys(row, args).and_then(|()| self.check_slot(row, args)),
            Admission::Wait(_) => unreachable!("a script cannot wait"),
            Admission::Refuse(Rejection::Error(error)) => Err(error),
            Admission::Refuse(Rejection::Denied(denial)) => Err(self.refuse(denial)),
        }
    }

    #[inline]
    fn check_slot(&mut self, row: &CommandSpec, words: Args) -> CommandResult {
        self.slots.as_mut().map_or(Ok(()), |slots| self.step.check_call(slots, self.op, row, words))
    }

    /// Has a call that the user may not make logged, and gives its error.
    #[cold]
    fn refuse(&mut self, denial: Denial) -> CommandError {
        let (core, Op { client, user, reply_to, .. }) = (&mut *self.step.core, *self.op);
        let error = denial.error_in_script(core.acl.user_name(user));
        core.round.post(reply_to.core, CoreEvent::ScriptRefused { client, user, denial: denial.into() });
        error
    }

    /// Refuses a call that would touch a key which the script was not given.
    fn check_keys(&self, row: &CommandSpec, words: Args) -> CommandResult {
        let step = &*self.step;
        // A shard channel is routed as a key is, but can be published to from anywhere.
        if (step.has_every_shard() && !matches!(self.reach, ScriptReach::Tag(_))) || row.flags.contains(Flags::PUBSUB) {
            return Ok(());
        }
        let refuse = |what: String| match self.reach {
            ScriptReach::Tag(_) => CommandError::OutsideScriptLocality(what.into()),
            ScriptReach::DeclaredKeys | ScriptReach::AnyKey => CommandError::KeyNotAtHand(what.into()),
        };
        if matches!(row.route, Route::EveryShard(_)) || row.reach_of(words) == hawker_commands::Reach::AnyKey {
            return Err(refuse(format!("every key with '{}'", row.name)));
        }
        let mut stray = None;
        for_each_key(row, self.db, words, step.core.config.databases, |key| {
            let is_given = match self.reach {
                ScriptReach::Tag(tag) => hash_tag(key.name) == tag,
                ScriptReach::DeclaredKeys | ScriptReach::AnyKey => step.is_available(key),
            };
            stray = stray.or((!is_given).then_some(key.name));
        });
        stray.map_or(Ok(()), |name| Err(refuse(format!("key '{}'", CommandError::excerpt(name)))))
    }

    fn call_server(&mut self, row: &CommandSpec, words: Args, protocol: Protocol) -> CommandResult {
        self.step.call_server(
            row,
            words,
            &mut self.db,
            self.has_written,
            &mut Reply::new(self.reply.tail_mut(), protocol),
        )
    }

    #[inline]
    fn op_of_call(&self, row: &CommandSpec, caller: Caller) -> Op {
        let mut flags = self.op.flags & (OpFlags::TRACKS_READS | OpFlags::NO_TOUCH | OVERRIDES) | OpFlags::FROM_SCRIPT;
        flags.set(OpFlags::RESP3, caller.protocol == Protocol::Resp3);
        for (propagation, skips) in
            [(Propagation::AOF, OpFlags::SKIPS_FILE), (Propagation::REPLICAS, OpFlags::SKIPS_REPLICAS)]
        {
            if !caller.propagation.contains(propagation) {
                flags |= skips;
            }
        }
        Op { command: row.id, db: self.db, flags, ..*self.op }
    }

    fn call_data(&mut self, row: &CommandSpec, words: Args, caller: Caller) {
        let op = self.op_of_call(row, caller);
        if let Some(deferred) = &mut self.deferred {
            if caller.is_result_unused && deferred.try_add(self.step, &op, words) {
                return self.reply.extend_from_slice(b"_\r\n");
            }
            deferred.catch_up(self.step, &op, words);
        }
        if !caller.propagation.is_all() && !op.flags.intersects(OpFlags::REPLAYED | OpFlags::KEEPS_EXPIRED) {
            // That a key has expired is logged all the same, or later commands would be replayed on its old value.
            for_each_key(row, op.db, words, self.step.core.config.databases, |key| {
                _ = self.step.view(key.db).peek(key.name)
            });
        }
        if !self.step.execute_for_script(&op, words, self.reply) {
            self.fail(&CommandError::ScriptCallReplyTooLarge);
        }
        if self.step.core.limits.cooling.spills && row.flags.contains(Flags::WRITE) {
            self.step.spill_growth();
        }
    }

    #[cold]
    fn fail(&mut self, error: &CommandError) -> CallResult<'_> {
        self.step.core.stats.record_error(error);
        Reply::new(self.reply.tail_mut(), Protocol::Resp2).error(error);
        Some(self.reply)
    }

    #[cold]
    fn become_slow(&mut self) {
        let (core, name) = (&*self.step.core, self.script.name.clone());
        let kind = if self.script.is_function() { Busy::Function } else { Busy::Script };
        tracing::warn!("Script {name} has run for {} ms, and clients now get -BUSY", core.config.busy_reply_threshold);
        let (command, started_ns, has_written) = (self.args.into(), self.started_ns, self.has_written);
        let script = SlowScript { core: core.id, kind, name, command, started_ns, has_written, is_killed: false };
        core.host.slow_scripts().add(script);
        self.is_slow = true;
    }

    fn verdict(&self, is_about_to_write: bool) -> Verdict {
        let core = &*self.step.core;
        if self.is_slow { core.host.slow_scripts().verdict(core.id, is_about_to_write) } else { Verdict::GoOn }
    }
}

impl Server for Run<'_, '_> {
    fn call(&mut self, words: Args, caller: Caller) -> CallResult<'_> {
        *self.reply = std::mem::take(self.reply).into_buffer().into();
        if self.speculation.is_some() {
            let has_run = caller.propagation.is_all() && self.call_speculatively(words, caller).is_some();
            self.speculation.as_mut()?.has_strayed |= !has_run;
            return has_run.then_some(self.reply);
        }
        let Ok(row) = self.step.core.table.find(words) else { return self.fail(&CommandError::UnknownScriptCall) };
        if let Err(error) = self.admit(row, words) {
            self.step.core.stats.command(row.id).rejected += 1;
            return self.fail(&error);
        }
        if row.flags.contains(Flags::WRITE) && !self.has_written {
            (self.verdict(true) == Verdict::GoOn).then_some(())?;
            self.has_written = true;
        }
        tell_monitors(self.step.core, self.db, "lua", row, words);
        if row.is_data() {
            self.call_data(row, words, caller);
        } else if let Err(error) = self.call_server(row, words, caller.protocol) {
            self.step.core.stats.command(row.id).failed += 1;
            return self.fail(&error);
        }
        Some(self.reply)
    }

    fn permits(&mut self, words: Args) -> CommandResult<bool> {
        let row = self.step.core.table.find(words)?;
        row.check_arity(words)?;
        Ok(self.step.core.acl.check(self.op.user, self.db, row, words).is_ok())
    }

    fn may_defer(&self) -> bool {
        self.deferred.is_some()
    }

    fn tick(&mut self) -> Verdict {
        let threshold_ms = self.step.core.config.busy_reply_threshold;
        if let Some(speculation) = &mut self.speculation {
            let most_ms = if threshold_ms > 0 { threshold_ms.min(SPECULATION_MS_MAX) } else { SPECULATION_MS_MAX };
            let elapsed_ns = self.step.core.host.stopwatch_ns().saturating_sub(self.started_ns);
            speculation.has_strayed |= elapsed_ns / 1_000_000 >= most_ms;
            return if speculation.has_strayed { Verdict::Stop } else { Verdict::GoOn };
        }
        if !self.is_slow
            && threshold_ms > 0
            && self.clock_ns().saturating_sub(self.started_ns) / 1_000_000 >= threshold_ms
        {
            self.become_slow();
        }
        if self.is_slow {
            (self.busy)(self.step.core);
        }
        self.verdict(false)
    }

    fn clock_ns(&self) -> u64 {
        self.step.core.host.stopwatch_ns()
    }
}
