//! Reading one connection's requests, and for each: refusing it, queueing it, running it here or sending it to the shards.

use bytes::Bytes;
use hawker_commands::{CommandError, CommandResult, CommandSpec, Flags};
use hawker_resp::{Args, Limits, Protocol, ProtocolError};

use super::call::{Calls, Timing};
use super::clients::Clients;
use super::connection::input::Flow;
use super::connection::input::Pause;
use super::connection::login::UNAUTHENTICATED_INPUT_BYTES_MAX;
use super::connection::replies::ReplyKind;
use super::connection::{Connection, ConnectionKind, ReplyMode, State};
use super::eviction::check_memory;
use super::monitors::show_to_monitors;
use super::output_limits::{is_far_ahead_of_reader, review_budget};
use super::redirection::{probe, send_checked, slot_check};
use super::refusals::log_refusal;
use super::speculation::end_speculation;
use super::{listing, route};
use crate::base::ids::ConnectionId;
use crate::base::restrictions::Restrictions;
use crate::protocol::op::OpFlags;
use crate::state::admission::{Admission, Candidate, ClientFacts, Rejection, Sender, WaitFor, admit};
use crate::state::core_state::CoreState;
use crate::state::slot_routing::is_served_at_once;

/// The most that one client's subscriptions, watched keys and tracked prefixes may take.
const REGISTERED_BYTES_MAX: usize = 1 << 30;

/// One connection, with all that its commands can reach.
pub(crate) struct Dispatcher<'a> {
    pub clients: &'a mut Clients,
    pub calls: &'a mut Calls,
    pub core: &'a mut CoreState,
    pub id: ConnectionId,
}

impl Dispatcher<'_> {
    #[inline]
    fn connection(&mut self) -> &mut Connection {
        &mut self.clients.connections[self.id]
    }

    fn stop(&mut self, state: State) {
        self.clients.connections.stop(self.core, self.id, state);
    }

    /// Takes bytes from the socket.
    #[inline]
    pub fn receive(&mut self, mut bytes: &[u8]) {
        let connection = &mut self.clients.connections[self.id];
        if connection.state != State::Open {
            return;
        }
        connection.active_ns = self.core.time.monotonic_ns;
        connection.details.input_bytes += bytes.len() as u64;
        while !bytes.is_empty() && self.connection().state == State::Open {
            let input = &mut self.clients.connections[self.id].input;
            if input.buffer.is_empty() {
                let used = self.run_requests(bytes, None);
                let connection = self.connection();
                if used == bytes.len() || connection.state != State::Open {
                    return;
                }
                bytes = connection.input.append(&bytes[used..]);
            } else {
                bytes = input.append(bytes);
                // A request is too long even if the bytes that take it over the limit are its last.
                if input.buffer.len() as u64 <= self.core.config.client_query_buffer_limit {
                    self.run_buffered();
                }
            }
            self.enforce_input_limit();
        }
    }

    /// Runs the requests that the connection has waiting, as far as it may go on.
    pub fn run_buffered(&mut self) {
        let connection = self.connection();
        if connection.in_flight.speculating_on.is_some() && connection.in_flight.count == 0 {
            end_speculation(connection);
        }
        let input = &mut self.connection().input;
        let (is_shared, mut buffer) = (input.holds_large_request(), std::mem::take(&mut input.buffer));
        let shared = is_shared.then(|| std::mem::take(&mut buffer).freeze());
        let used = self.run_requests(shared.as_deref().unwrap_or(&buffer), shared.as_ref());
        let connection = self.connection();
        let has_run_all = connection.input.pause == Pause::None
            && connection.in_flight.speculating_on.is_none()
            && connection.moving_to.is_none();
        if connection.state == State::InputEnded && has_run_all {
            self.stop(State::Closing);
        } else if connection.state <= State::InputEnded {
            match shared {
                Some(shared) => connection.input.keep_rest_of_shared(shared, used),
                None => connection.input.keep_rest(buffer, used),
            }
        }
    }

    /// Runs whole requests from the start of `bytes`, and gives how many bytes they took. The first may keep
    /// their `owner`.
    fn run_requests(&mut self, bytes: &[u8], owner: Option<&Bytes>) -> usize {
        let (connections, core, id) = (&mut self.clients.connections, &mut *self.core, self.id);
        if !end_pause(&mut connections[id], core) || self.clients.moves.holds_up(&mut connections[id], core) {
            return 0;
        }
        if core.limits.memory_bytes != 0 {
            check_memory(connections, core);
        }
        let connection = &mut connections[id];
        review_budget(connection, core);
        let (earlier_count, bounds) = (connection.in_flight.count, &core.limits.bounds);
        let window = connection.in_flight.window.min(bounds.in_flight_commands);
        let room_bytes = bounds.in_flight_bytes.saturating_sub(connection.in_flight.bytes);
        let mut limits = Limits {
            bulk_bytes: if connection.is_replaying() { u64::MAX } else { core.config.proto_max_bulk_len },
            unauthenticated: connection.login.needs_password,
        };
        let (mut parser, mut used) = (std::mem::take(&mut connection.input.parser), 0);
        connection.in_flight.is_overlapping = earlier_count > 0;
        if earlier_count > 0 && !connection.output.replies.out.is_empty() {
            connections.list(id);
        }
        let pause = loop {
            let (args, len) = match parser.parse(&bytes[used..], &limits) {
                Ok(Some(request)) => request,
                Ok(None) => break Pause::None,
                Err(_) if self.connection().in_flight.speculating_on.is_some() => {
                    parser = Default::default();
                    break Pause::InFlight(0);
                }
                Err(error) => break self.refuse_input(error),
            };
            let args = owner.filter(|_| used == 0).map_or(args, |owner| args.owned_by(owner));
            let flow = if args.is_empty() { Flow::Next } else { self.dispatch(args) };
            used += if flow.has_run() { len } else { 0 };
            let Connection { login, in_flight, .. } = self.connection();
            limits.unauthenticated = login.needs_password;
            if flow != Flow::Next {
                break if flow == Flow::Suspend { Pause::Suspended } else { Pause::InFlight(0) };
            }
            if used >= room_bytes && in_flight.count > 0 {
                break Pause::InFlight(0);
            }
            if in_flight.count >= window {
                in_flight.window = window.saturating_mul(2);
                break Pause::InFlight(window / 2);
            }
        };
        let connections = &mut self.clients.connections;
        connections.note_sent(id, earlier_count);
        let connection = &mut connections[id];
        (connection.input.parser, connection.input.pause) = (parser, pause);
        if connection.in_flight.count > 0 {
            connection.in_flight.bytes += used;
        } else if pause == Pause::InFlight(0) && connection.state <= State::InputEnded {
            // No answer will come to end this pause.
            connections.make_runnable(id);
        }
        used
    }

    #[inline]
    fn dispatch(&mut self, args: Args) -> Flow {
        let (found, connection) = (self.core.table.find(args), &mut self.clients.connections[self.id]);
        match found {
            _ if connection.in_flight.speculating_on.is_some()
                && !found.as_ref().is_ok_and(|row| row.runs_script()) =>
            {
                Flow::Retry
            }
            Ok(row) if row.is_plain && self.core.restrictions.is_empty() && row.check_arity(args).is_ok() => {
                if connection.is_plain {
                    connection.last_command = Some(row.id);
                    route::send(connection, self.core, row, args)
                } else if connection.is_plain_in_multi {
                    self.queue_plain(row, args)
                } else {
                    self.dispatch_checked(row, args)
                }
            }
            Ok(row) if row.is_plain => self.dispatch_checked(row, args),
            Ok(row)
                if (connection.is_plain || connection.is_plain_in_multi)
                    && self.core.restrictions.is_empty()
                    && args.len() == 1
                    && matches!(row.name, "multi" | "exec") =>
            {
                self.control_transaction(row, args)
            }
            found => self.dispatch_slow(found, args),
        }
    }

    /// The short way for a plain command of a user with rules, for a read on a replica, on a cluster's node, and in a replay.
    #[inline(never)]
    fn dispatch_checked(&mut self, row: &CommandSpec, args: Args) -> Flow {
        let (connection, core) = (&mut self.clients.connections[self.id], &mut *self.core);
        let restrictions = core.restrictions - Restrictions::CLUSTER;
        let is_plain_replay = || {
            connection.is_replaying()
                && connection.op_flags.contains(OpFlags::MUTED)
                && connection.multi.queue.is_none()
                && !restrictions.contains(Restrictions::MONITORED)
                && core.config.declarations.renamed_commands.is_empty()
        };
        let is_local_read = || {
            (Restrictions::REPLICA | Restrictions::READ_ONLY).contains(restrictions)
                && row.flags.contains(Flags::READONLY)
                && !row.runs_script()
                && !connection.details.takes_redirects
                && connection.link().is_none()
        };
        let is_allowed = |user| core.acl.check(user, connection.db, row, args).is_ok();
        let is_served = || {
            !core.is_in_cluster()
                || (connection.multi.probe.is_none() && is_served_at_once(core, row, args, connection.op_flags))
        };
        let is_plain = || {
            connection.is_plain_but_for_rules
                && (restrictions.is_empty() || is_local_read())
                && connection.login.restricted_user().is_none_or(is_allowed)
                && is_served()
        };
        if row.check_arity(args).is_ok() && (is_plain() || is_plain_replay()) {
            connection.last_command = Some(row.id);
            return route::send(connection, core, row, args);
        }
        if connection.is_plain_in_multi && restrictions.is_empty() && row.check_arity(args).is_ok() && is_served() {
            return self.queue_plain(row, args);
        }
        self.dispatch_slow(Ok(row), args)
    }

    /// Runs MULTI or EXEC where nothing could refuse it.
    #[inline(never)]
    fn control_transaction(&mut self, row: &CommandSpec, args: Args) -> Flow {
        self.connection().last_command = Some(row.id);
        let flow = self.calls.start(self.clients, self.core, self.id, row, args, None);
        self.connection().refresh();
        self.check_output(flow)
    }

    #[inline(never)]
    fn queue_plain(&mut self, row: &CommandSpec, args: Args) -> Flow {
        self.connection().last_command = Some(row.id);
        self.enqueue(row, args);
        self.enforce_input_limit();
        if self.connection().state > State::InputEnded { Flow::Fence } else { Flow::Next }
    }

    #[inline]
    fn enqueue(&mut self, row: &CommandSpec, args: Args) {
        let connection = &mut self.clients.connections[self.id];
        connection.multi.queue.as_mut().expect("it has sent MULTI").push(&self.core.config, row, args);
        connection.output.replies.append(b"+QUEUED\r\n", ReplyKind::Reply);
        self.clients.connections.list(self.id);
    }

    #[inline(never)]
    fn dispatch_slow(&mut self, found: CommandResult<&CommandSpec>, args: Args) -> Flow {
        let (connection, core) = (&mut self.clients.connections[self.id], &*self.core);
        // Hawker logs commands under their original names, and Redis under those of `rename-command`.
        let may_be_renamed = connection.is_replaying() && !core.config.declarations.renamed_commands.is_empty();
        let found = if may_be_renamed { core.acl.builtin_table.find(args).or(found) } else { found };
        connection.set_muted(matches!(connection.reply_mode, ReplyMode::Off | ReplyMode::Skipping));
        connection.last_command = found.as_ref().ok().map(|row| row.id);
        let flow = match found {
            Ok(row) if connection.is_replaying() && row.check_arity(args).is_ok() => return self.replay(row, args),
            Ok(row) => self.admit_and_run(row, args),
            Err(_) if is_http(args.at(0)) => {
                tracing::warn!(
                    "closing a client that sent an HTTP request: a web page may be trying to reach this port"
                );
                self.stop(State::Aborting);
                Flow::Fence
            }
            Err(error) => self.reject(None, args, error),
        };
        let connection = &mut self.clients.connections[self.id];
        if flow.has_run() {
            connection.reply_mode = match connection.reply_mode {
                ReplyMode::SkipNext => ReplyMode::Skipping,
                ReplyMode::Skipping => ReplyMode::Skipped,
                ReplyMode::Skipped => ReplyMode::On,
                lasting => lasting,
            };
            connection.end_command(self.core);
        }
        // A reply that was written here, or a request that was queued, is checked before the next is.
        self.enforce_input_limit();
        self.check_output(flow)
    }

    #[inline]
    fn check_output(&mut self, flow: Flow) -> Flow {
        self.clients.enforce_limits_on_output(self.core, self.id);
        let connection = &self.clients.connections[self.id];
        let must_stop = flow == Flow::Next && is_far_ahead_of_reader(connection, self.core);
        if must_stop || connection.state > State::InputEnded { Flow::Fence } else { flow }
    }

    /// Runs a command from a log or a primary, which nothing refuses or holds back.
    #[inline]
    fn replay(&mut self, row: &CommandSpec, args: Args) -> Flow {
        let is_queued = self.is_queued(row);
        let connection = &mut self.clients.connections[self.id];
        let is_shown = self.core.restrictions.contains(Restrictions::MONITORED)
            && connection.kind == ConnectionKind::Primary
            && !is_queued;
        let flow = if row.is_plain && !is_queued {
            route::send(connection, self.core, row, args)
        } else {
            self.run(row, args, is_queued)
        };
        if is_shown && flow.has_run() {
            let connection = &self.clients.connections[self.id];
            show_to_monitors(connection, self.core, connection.db, row, args);
        }
        flow
    }

    fn admit_and_run(&mut self, row: &CommandSpec, args: Args) -> Flow {
        let is_queued = self.is_queued(row);
        let multi = &mut self.connection().multi;
        let has_passed_probe = multi.probe.take().map(|probe| probe.passed.is_taken());
        if has_passed_probe == Some(false) {
            // The shard has answered it.
            multi.queue.iter_mut().for_each(|queue| queue.has_error = true);
            return Flow::Next;
        }
        let connection = &self.clients.connections[self.id];
        let client = ClientFacts {
            origin: connection.details.peer.origin,
            needs_password: connection.login.needs_password,
            is_probe: connection.details.peer.is_http && row.name == "ping" && args.len() == 2,
            is_replica: connection.link().is_some(),
            is_monitor: connection.details.is_monitor,
            is_subscribed: connection.subscriptions.is_some() && connection.protocol == Protocol::Resp2,
            has_commands_in_flight: connection.in_flight.count > 0,
            redirected: match (connection.details.takes_redirects, connection.op_flags.contains(OpFlags::READS_REPLICA))
            {
                (false, _) => Flags::empty(),
                (true, false) => Flags::WRITE | Flags::READONLY,
                (true, true) => Flags::WRITE,
            },
            op_flags: connection.op_flags,
            queue: connection.multi.queue.as_deref(),
            is_queued,
        };
        let (user, is_replica) = (connection.login.restricted_user(), client.is_replica);
        let db = client.queue.filter(|_| is_queued).and_then(|queue| queue.selected).unwrap_or(connection.db);
        match admit(self.core, &Candidate { row, args, db, user, sender: Sender::Client(client) }) {
            Admission::Run if self.core.restrictions.is_empty() || is_replica => self.run(row, args, is_queued),
            Admission::Run
                if self.core.slots.has_open_slots()
                    && (is_queued || !row.is_data())
                    && has_passed_probe.is_none()
                    && let Some(check) = slot_check(connection, self.core, row, args, None) =>
            {
                let connection = &mut self.clients.connections[self.id];
                connection.multi.probe = Some(probe(connection, self.core, check));
                Flow::Retry
            }
            Admission::Run => self.run_restricted(row, args, is_queued),
            Admission::Wait(WaitFor::Answers) => Flow::Retry,
            Admission::Wait(WaitFor::Restrictions) => Flow::Suspend,
            Admission::Refuse(_) if connection.in_flight.speculating_on.is_some() => Flow::Retry,
            Admission::Refuse(Rejection::Error(error)) => self.reject(Some(row), args, error),
            Admission::Refuse(Rejection::Denied(denial)) => {
                let error = denial.error(self.core.acl.user_name(connection.login.user));
                // An HTTP request goes without whatever else its user may not see, so that is no attempt at anything.
                if connection.details.peer.is_http && !matches!(row.name, "info" | "ping") {
                    self.clients.connections.append(self.id, ReplyKind::Reply, |reply| reply.error(&error));
                    return Flow::Next;
                }
                listing::log_denial(connection, self.core, denial, listing::place_of(connection));
                self.reject(Some(row), args, error)
            }
        }
    }

    /// Whether the command joins a transaction instead of running.
    #[inline]
    fn is_queued(&self, row: &CommandSpec) -> bool {
        self.clients.connections[self.id].multi.queue.is_some()
            && !self.calls.timing(row).is_some_and(Timing::skips_queue)
    }

    /// Runs an admitted command whose ops must know that memory is full or writes are paused, or that MONITOR is to see.
    fn run_restricted(&mut self, row: &CommandSpec, args: Args, is_queued: bool) -> Flow {
        let (restrictions, mut marks) = (self.core.restrictions, self.core.memory_flag());
        marks.set(OpFlags::KEEPS_EXPIRED, restrictions.contains(Restrictions::WRITES_PAUSED));
        self.connection().op_flags.insert(marks);
        let flow = self.run(row, args, is_queued);
        let connection = &mut self.clients.connections[self.id];
        connection.op_flags.remove(marks);
        if !restrictions.contains(Restrictions::MONITORED) || !flow.has_run() || is_queued {
            return flow;
        }
        show_to_monitors(connection, self.core, connection.db, row, args);
        // A script's calls are to be shown before the connection's next command.
        if row.runs_script() { Flow::Fence } else { flow }
    }

    fn run(&mut self, row: &CommandSpec, args: Args, is_queued: bool) -> Flow {
        if is_queued {
            self.enqueue(row, args);
            return Flow::Next;
        }
        let (connections, id) = (&mut self.clients.connections, self.id);
        let connection = &mut connections[id];
        let is_subscribed = connection.subscriptions.is_some() && connection.protocol == Protocol::Resp2;
        match self.calls.timing(row) {
            None if is_subscribed && row.name == "ping" && args.len() <= 2 => {
                self.core.stats.command(row.id).record(0, false);
                connections.append(id, ReplyKind::Reply, |reply| {
                    reply.array(2);
                    reply.bulk(b"pong");
                    reply.bulk(args.get(1).unwrap_or_default());
                });
                Flow::Next
            }
            None if self.core.is_in_cluster()
                && self.core.slots.has_open_slots()
                && !connection.is_replaying()
                && let Some(check) = slot_check(connection, self.core, row, args, None) =>
            {
                send_checked(connection, self.core, row, args, check)
            }
            None => route::send(connection, self.core, row, args),
            Some(Timing::Fenced | Timing::FencedControl) if connection.in_flight.count > 0 => Flow::Retry,
            Some(_) => self.calls.start(self.clients, self.core, id, row, args, None),
        }
    }

    #[cold]
    fn reject(&mut self, row: Option<&CommandSpec>, args: Args, mut error: CommandError) -> Flow {
        let (connection, core) = (&mut self.clients.connections[self.id], &mut *self.core);
        log_refusal(connection, core, row, args, &error);
        if let Some(queue) = &mut connection.multi.queue {
            queue.has_error = true;
        }
        if let Some(row) = row {
            core.stats.command(row.id).rejected += 1;
            if row.name == "exec" {
                connection.multi.queue = None;
                connection.multi.unwatch();
                if !error.is_redirection() {
                    let reason = error.to_string();
                    error = CommandError::ExecRefused(reason.strip_prefix("ERR ").unwrap_or(&reason).into());
                }
            }
        }
        self.clients.connections.fail(core, self.id, &error);
        Flow::Next
    }

    /// Answers input that is no request, and closes the client.
    #[cold]
    fn refuse_input(&mut self, error: ProtocolError) -> Pause {
        tracing::debug!(client = self.connection().client.0, "{}", error.to_string().escape_debug());
        self.clients.connections.fail(self.core, self.id, &format_args!("ERR {error}"));
        self.stop(State::Closing);
        Pause::InFlight(0)
    }

    /// Closes a client whose requests that have not run, or whose subscriptions and watched keys, take too much.
    #[inline]
    fn enforce_input_limit(&mut self) {
        let (connection, core) = (&mut self.clients.connections[self.id], &mut *self.core);
        let queued_bytes = connection.multi.queue.as_ref().map_or(0, |queue| queue.counted_bytes());
        let limit_bytes = if connection.login.needs_password {
            UNAUTHENTICATED_INPUT_BYTES_MAX
        } else {
            core.config.client_query_buffer_limit
        };
        let is_over = (connection.input.buffer.len() + queued_bytes) as u64 > limit_bytes
            || connection.registered_bytes() > REGISTERED_BYTES_MAX;
        if is_over && !connection.is_replaying() {
            tracing::warn!(client = connection.client.0, "closing a client that reached the query buffer limit");
            core.stats.counters.client_query_buffer_limit_disconnections += 1;
            self.stop(State::Aborting);
        }
    }
}

/// Ends the connection's pause if it is over, and tells whether it is.
#[inline]
fn end_pause(connection: &mut Connection, core: &CoreState) -> bool {
    let is_waiting = matches!(connection.input.pause, Pause::InFlight(most) if connection.in_flight.count > most);
    if is_waiting
        || connection.wait.is_some()
        || connection.moving_to.is_some()
        || !connection.multi.plan.is_empty()
        || connection.state > State::InputEnded
    {
        return false;
    }
    connection.input.pause = if is_far_ahead_of_reader(connection, core) { Pause::Output } else { Pause::None };
    connection.input.pause == Pause::None
}

/// A browser can be made to post a form to this port, and the form's body would then run as commands.
fn is_http(name: &[u8]) -> bool {
    hawker_commands::is(name, "post") || hawker_commands::is(name, "host:")
}
