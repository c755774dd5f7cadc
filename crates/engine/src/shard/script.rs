//! Running a script within a step. Each of its calls is an op like a client's, whose answer is taken back for it.

use hawker_acl::Denial;
use hawker_commands::{CommandError, CommandResult, Flags, Route, Row, database, flags};
use hawker_keyspace::{DbIndex, hash_tag};
use hawker_resp::{Args, Budget, BufferChain, Protocol, Reply, Written};
use hawker_script::{CallResult, Caller, Propagation, Script, ScriptFlags, Server, Verdict};

use super::deferred::Deferred;
use super::step::{AtHand, Recipient, Step, reply_budget};
use crate::Restrictions;
use crate::coordinator::{answer_cluster, wait_in_script, write_local_info};
use crate::key::for_each_key;
use crate::message::{Letter, Op, OpFlags};
use crate::observation::Cost;
use crate::replication::UNUSUAL;
use crate::scripts::{Busy, Reach, SlowScript, split_arguments};

/// One run of a script.
struct Run<'r, 'a> {
    step: &'r mut Step<'a>,
    script: &'r Script,
    /// The EVAL or FCALL.
    op: &'r Op,
    args: Args<'r>,
    reach: Reach<'r>,
    db: DbIndex,
    is_read_only: bool,
    has_written: bool,
    started_ns: u64,
    is_slow: bool,
    /// There is none unless calls may be deferred.
    deferred: Option<Deferred>,
    /// The reply to the last call.
    reply: &'r mut BufferChain,
}

impl Step<'_> {
    #[inline(never)]
    pub(super) fn run_script(&mut self, op: &Op, args: Args, script: &Script) {
        let row = &self.site.table[op.command];
        let [mut buffer, reply] = std::mem::take(&mut self.site.script_buffers);
        let gauges = op.flags.intersects(OpFlags::MUTED | OpFlags::BUDGETED).then(|| self.site.gauges.clone());
        let budget = gauges.as_deref().and_then(|gauges| reply_budget(gauges, op));
        let (mut result, mut reply) = (Reply::detachable(&mut buffer, op.protocol(), budget), BufferChain::from(reply));
        let started_ns = self.site.stopwatch_ns;
        if row.flags.contains(Flags::READONLY) && script.flags.is_some() && !script.has_flag(ScriptFlags::NO_WRITES) {
            result.error(CommandError::WritingScriptAsReadOnly);
            self.site.stats.record_failure(op.command, &CommandError::WritingScriptAsReadOnly);
        } else {
            let (keys, arguments) = split_arguments(row, args).expect("only a sound request has a script");
            let mut vm = self.site.take_vm(script.is_function());
            let mut run = Run::new(self, op, args, script, keys, &mut reply);
            let failure = vm.run(script, (keys, arguments), &mut run, &mut result);
            run.finish();
            self.site.put_vm_back(script.is_function(), vm);
            match failure {
                Some(failure) if failure.is_counted => self.site.stats.command(op.command).failed += 1,
                Some(failure) => self.site.stats.record_failure(op.command, &failure.text),
                None => {}
            }
        }
        let result = result.finish();
        let reply_bytes = result.byte_count();
        match result {
            Written::Inline(range) => self.answer(op.reply_to, &buffer[range]),
            detached => self.site.outbox.answer_detached(op.reply_to, detached),
        }
        let site = &mut *self.site;
        site.stopwatch_ns = started_ns;
        let duration_ns = site.lap_ns();
        site.stats.command(op.command).record(duration_ns, site.config.latency_tracking);
        let cost = Cost { duration_ns, reply_bytes };
        if site.notable.may_include(args, cost) {
            site.note_slow_op(op, self.moment.ticket, args, cost);
        }
        site.script_buffers = [buffer, reply.into_buffer()].map(|mut buffer| {
            buffer.clear();
            buffer.shrink_to(64 * 1024);
            buffer
        });
    }

    /// Runs an op whose reply is not for the client, and puts that into `reply`, which is empty. Gives false, and no
    /// reply, if that would not fit an interpreter's memory.
    #[inline]
    pub(super) fn execute_for_script(&mut self, op: &Op, args: Args, reply: &mut BufferChain) -> bool {
        // The time since the last command was Lua's.
        self.site.lap_ns();
        let (budget, mut written) = (Budget::new(self.site.config.script_memory_limit), Written::Refused);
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
        op: &'r Op,
        args: Args<'r>,
        script: &'r Script,
        keys: Args<'r>,
        reply: &'r mut BufferChain,
    ) -> Run<'r, 'a> {
        let site = &mut *step.site;
        let reach = Reach::of(site, script, keys);
        *match reach {
            Reach::DeclaredKeys => &mut site.stats.counters.scripts_on_declared_keys,
            Reach::Tag(_) => &mut site.stats.counters.scripts_on_one_hashtag,
            Reach::AnyKey => &mut site.stats.counters.scripts_on_all_shards,
        } += 1;
        Run {
            is_read_only: site.table[op.command].flags.contains(Flags::READONLY)
                || script.has_flag(ScriptFlags::NO_WRITES),
            started_ns: site.stopwatch_ns,
            deferred: step.may_defer_calls(op).then(Deferred::default),
            db: op.db,
            has_written: false,
            is_slow: false,
            step,
            script,
            op,
            args,
            reach,
            reply,
        }
    }

    fn finish(self) {
        if let Some(deferred) = self.deferred {
            deferred.finish(self.step);
        }
        if self.is_slow {
            let site = &mut *self.step.site;
            site.host.slow_scripts().remove(site.core);
            site.notice_slow_scripts();
        }
    }

    /// The checks that come before a call.
    fn admit(&mut self, row: &Row, words: Args) -> CommandResult {
        row.check_arity(words).map_err(|_| CommandError::ScriptCallArity)?;
        let is_served_here =
            row.is_data() || row.group == "cluster" || ["select", "info", "wait", "waitaof"].contains(&row.name);
        if row.flags.contains(Flags::NOSCRIPT) || !is_served_here {
            return Err(CommandError::NotFromScript);
        }
        self.step.site.check_access(self.op.user, self.db, row, words).map_err(|denial| self.refuse(denial))?;
        if self.is_read_only && row.flags.intersects(flags!(Flags: WRITE | MAY_REPLICATE)) {
            return Err(CommandError::WriteInReadOnlyScript);
        }
        // A script that has begun to write is let finish. One that declares its flags was judged as a whole.
        if self.op.flags.contains(OpFlags::MEMORY_FULL)
            && row.flags.contains(Flags::DENYOOM)
            && !self.has_written
            && self.script.flags.is_none()
        {
            return Err(CommandError::OutOfMemory);
        }
        if let Some(reason) =
            self.step.site.disk_failure.as_deref().filter(|_| row.flags.contains(Flags::WRITE) && !self.has_written)
        {
            return Err(CommandError::DiskFailed(reason.into()));
        }
        if !self.op.flags.contains(OpFlags::REPLAYED) {
            if self.step.site.restrictions.contains(Restrictions::STALE) && !row.flags.contains(Flags::STALE) {
                return Err(CommandError::StaleScriptCall);
            }
            if row.flags.contains(Flags::WRITE) && !self.has_written {
                self.step.site.admit_write()?;
            }
        }
        self.check_keys(row, words)
    }

    /// Has a call that the user may not make logged, and gives its error.
    #[cold]
    fn refuse(&mut self, denial: Denial) -> CommandError {
        let (site, Op { client, user, reply_to, .. }) = (&mut *self.step.site, *self.op);
        let error = denial.error_in_script(site.user_name(user));
        site.round.post(reply_to.core, Letter::ScriptRefused { client, user, denial: denial.into() });
        error
    }

    /// Refuses a call that would touch a key which the script was not given.
    fn check_keys(&self, row: &Row, words: Args) -> CommandResult {
        let step = &*self.step;
        let has_every_key = matches!(step.at_hand, AtHand::Everything) || step.site.placement.shard_count == 1;
        if has_every_key && !matches!(self.reach, Reach::Tag(_)) {
            return Ok(());
        }
        let refuse = |what: String| match self.reach {
            Reach::Tag(_) => CommandError::OutsideScriptLocality(what.into()),
            Reach::DeclaredKeys | Reach::AnyKey => CommandError::KeyNotAtHand(what.into()),
        };
        if matches!(row.route, Route::EveryShard(_)) || row.reach_of(words) == hawker_commands::Reach::AnyKey {
            return Err(refuse(format!("every key with '{}'", row.name)));
        }
        let mut stray = None;
        for_each_key(row, self.db, words, step.site.config.databases, |key| {
            let is_given = match self.reach {
                Reach::Tag(tag) => hash_tag(key.name) == tag,
                Reach::DeclaredKeys | Reach::AnyKey => step.is_at_hand(key),
            };
            stray = stray.or((!is_given).then_some(key.name));
        });
        stray.map_or(Ok(()), |name| Err(refuse(format!("key '{}'", CommandError::excerpt(name)))))
    }

    /// Runs one of the few server commands that need neither the connection nor another core.
    #[cold]
    fn call_server(&mut self, row: &Row, words: Args, protocol: Protocol) -> CommandResult {
        let (site, mut reply) = (&mut *self.step.site, Reply::new(self.reply.tail_mut(), protocol));
        site.stats.command(row.id).record(0, false);
        if row.name == "info" {
            write_local_info(site, words, &mut reply);
        } else if row.group == "cluster" {
            answer_cluster(site, row, None, words, &mut reply)?;
        } else if row.name.starts_with("wait") {
            wait_in_script(site, words, self.has_written, &mut reply)?;
        } else {
            self.db = database(words.at(1), site.config.databases)?;
            reply.ok();
        }
        Ok(())
    }

    fn call_data(&mut self, row: &Row, words: Args, caller: Caller) {
        let mut flags = self.op.flags & (OpFlags::TRACKS_READS | OpFlags::NO_TOUCH | UNUSUAL) | OpFlags::FROM_SCRIPT;
        flags.set(OpFlags::RESP3, caller.protocol == Protocol::Resp3);
        for (propagation, skips) in
            [(Propagation::AOF, OpFlags::SKIPS_FILE), (Propagation::REPLICAS, OpFlags::SKIPS_REPLICAS)]
        {
            if !caller.propagation.contains(propagation) {
                flags |= skips;
            }
        }
        let op = Op { command: row.id, db: self.db, flags, ..*self.op };
        if let Some(deferred) = &mut self.deferred {
            if caller.is_result_unused && deferred.try_add(self.step, &op, words) {
                return self.reply.extend_from_slice(b"_\r\n");
            }
            deferred.catch_up(self.step, &op, words);
        }
        if !caller.propagation.is_all() && !flags.intersects(OpFlags::REPLAYED | OpFlags::KEEPS_EXPIRED) {
            // That a key has expired is logged all the same, or later commands would be replayed on its old value.
            for_each_key(row, op.db, words, self.step.site.config.databases, |key| {
                _ = self.step.view(key.db).peek(key.name)
            });
        }
        if !self.step.execute_for_script(&op, words, self.reply) {
            self.fail(&CommandError::ScriptCallReplyTooLarge);
        }
    }

    #[cold]
    fn fail(&mut self, error: &CommandError) -> CallResult<'_> {
        self.step.site.stats.record_error(error);
        Reply::new(self.reply.tail_mut(), Protocol::Resp2).error(error);
        Some(self.reply)
    }

    #[cold]
    fn become_slow(&mut self) {
        let (site, name) = (&*self.step.site, self.script.name.clone());
        let kind = if self.script.is_function() { Busy::Function } else { Busy::Script };
        tracing::warn!("Script {name} has run for {} ms, and clients now get -BUSY", site.config.busy_reply_threshold);
        let (command, started_ns, has_written) = (self.args.into(), self.started_ns, self.has_written);
        let script = SlowScript { core: site.core, kind, name, command, started_ns, has_written, is_killed: false };
        site.host.slow_scripts().add(script);
        self.is_slow = true;
    }

    fn verdict(&self, is_about_to_write: bool) -> Verdict {
        let site = &*self.step.site;
        if self.is_slow { site.host.slow_scripts().verdict(site.core, is_about_to_write) } else { Verdict::GoOn }
    }
}

impl Server for Run<'_, '_> {
    fn call(&mut self, words: Args, caller: Caller) -> CallResult<'_> {
        *self.reply = std::mem::take(self.reply).into_buffer().into();
        let Ok(row) = self.step.site.table.find(words) else { return self.fail(&CommandError::UnknownScriptCall) };
        if let Err(error) = self.admit(row, words) {
            self.step.site.stats.command(row.id).rejected += 1;
            return self.fail(&error);
        }
        if row.flags.contains(Flags::WRITE) && !self.has_written {
            (self.verdict(true) == Verdict::GoOn).then_some(())?;
            self.has_written = true;
        }
        self.step.site.tell_monitors(self.db, "lua", row, words);
        if row.is_data() {
            self.call_data(row, words, caller);
        } else if let Err(error) = self.call_server(row, words, caller.protocol) {
            self.step.site.stats.command(row.id).failed += 1;
            return self.fail(&error);
        }
        Some(self.reply)
    }

    fn permits(&mut self, words: Args) -> CommandResult<bool> {
        let row = self.step.site.table.find(words)?;
        row.check_arity(words)?;
        Ok(self.step.site.check_access(self.op.user, self.db, row, words).is_ok())
    }

    fn may_defer(&self) -> bool {
        self.deferred.is_some()
    }

    fn tick(&mut self) -> Verdict {
        let threshold_ms = self.step.site.config.busy_reply_threshold;
        if !self.is_slow
            && threshold_ms > 0
            && self.clock_ns().saturating_sub(self.started_ns) / 1_000_000 >= threshold_ms
        {
            self.become_slow();
        }
        if self.is_slow {
            self.step.site.serve_while_busy();
        }
        self.verdict(false)
    }

    fn clock_ns(&self) -> u64 {
        self.step.site.host.stopwatch_ns()
    }
}
