//! Reading requests from a connection's bytes, as far as the connection may go on.

use bytes::{Buf, BytesMut};
use hawker_resp::{Limits, ProtocolError};

use super::connection::{Pause, State};
use super::dispatch::Flow;
use super::login::UNAUTHENTICATED_INPUT_BYTES_MAX;
use super::replies::BUFFER_KEPT_BYTES;
use super::{ConnectionId, Coordinator};
use crate::site::Site;

/// A connection that waits for the shards is not read beyond this.
const READ_AHEAD_BYTES: usize = 256 * 1024;
/// The most that one client's subscriptions, watched keys and tracked prefixes may take.
const REGISTERED_BYTES_MAX: usize = 1 << 30;

impl Coordinator {
    pub fn receive(&mut self, site: &mut Site, id: ConnectionId, bytes: &[u8]) {
        site.stats.counters.total_reads_processed += 1;
        site.stats.counters.total_net_input_bytes += bytes.len() as u64;
        self.patrol.is_wanted = true;
        let connection = self.connection(id);
        if connection.state != State::Open {
            return;
        }
        connection.active_ns = site.time.monotonic_ns;
        if connection.input.is_empty() {
            let used = self.run_requests(site, id, bytes);
            let connection = self.connection(id);
            if used < bytes.len() && connection.state == State::Open {
                connection.input.extend_from_slice(&bytes[used..]);
            }
        } else {
            connection.input.extend_from_slice(bytes);
            // A request is too long even if the bytes that take it over the limit are its last.
            if connection.input.len() as u64 <= site.config.client_query_buffer_limit {
                self.run_buffered(site, id);
            }
        }

        self.enforce_input_limit(site, id);
        self.note_client_growth(site, bytes.len());
    }

    /// Closes a client whose requests that have not run, or whose subscriptions and watched keys, take too much.
    #[inline]
    pub(super) fn enforce_input_limit(&mut self, site: &mut Site, id: ConnectionId) {
        let connection = self.connection(id);
        let queued_bytes = connection.queue.as_ref().map_or(0, |queue| queue.counted_bytes());
        let limit_bytes = if connection.login.needs_password {
            UNAUTHENTICATED_INPUT_BYTES_MAX
        } else {
            site.config.client_query_buffer_limit
        };
        let is_over = (connection.input.len() + queued_bytes) as u64 > limit_bytes
            || connection.registered_bytes() > REGISTERED_BYTES_MAX;
        if is_over && !connection.is_replaying() {
            tracing::warn!(client = connection.client.0, "closing a client that reached the query buffer limit");
            site.stats.counters.client_query_buffer_limit_disconnections += 1;
            self.stop(site, id, State::Aborting);
        }
    }

    pub fn end_input(&mut self, site: &mut Site, id: ConnectionId) {
        let connection = self.connection(id);
        connection.state = connection.state.max(State::InputEnded);
        if connection.wait.is_some() || connection.awaits_replicas() {
            self.stop(site, id, State::Closing);
        } else {
            self.runnable.push(id);
        }
    }

    pub fn wants_input(&self, id: ConnectionId) -> bool {
        let connection = &self.connections[id.0 as usize];
        // A client that is blocked, or that does not read, may be waiting for its own writes to finish.
        connection.input.len() < READ_AHEAD_BYTES
            || connection.in_flight == 0
            || !matches!(connection.pause, Pause::InFlight(_))
    }

    pub(super) fn run_buffered(&mut self, site: &mut Site, id: ConnectionId) {
        let mut input = std::mem::take(&mut self.connection(id).input);
        let used = self.run_requests(site, id, &input);
        let connection = self.connection(id);
        if connection.state == State::InputEnded && connection.pause == Pause::None {
            self.stop(site, id, State::Closing);
        } else if connection.state <= State::InputEnded {
            let is_large = input.capacity() > BUFFER_KEPT_BYTES;
            input.advance(used);
            // What is left of a large buffer moves to a small one.
            let is_worth_moving = is_large && used > 0 && input.len() <= BUFFER_KEPT_BYTES.min(used);
            connection.input = if is_worth_moving { BytesMut::from(&input[..]) } else { input };
        }
    }

    /// Runs whole requests from the start of `bytes`, and gives how many bytes they took.
    fn run_requests(&mut self, site: &mut Site, id: ConnectionId, bytes: &[u8]) -> usize {
        if !self.may_go_on(site, id) {
            return 0;
        }
        if site.memory_limit_bytes != 0 {
            self.check_memory(site);
        }
        let connection = self.connection(id);
        connection.review_budget(site);
        connection.is_overlapping = connection.in_flight > 0;
        let window = connection.window.min(site.bounds.in_flight_commands);
        let room_bytes = site.bounds.in_flight_bytes.saturating_sub(connection.in_flight_bytes);
        if connection.is_overlapping && !connection.replies.out.is_empty() {
            self.list(id);
        }
        let unauthenticated = self.connection(id).login.needs_password;
        let mut limits = Limits {
            bulk_bytes: if self.connection(id).is_replaying() { u64::MAX } else { site.config.proto_max_bulk_len },
            unauthenticated,
        };
        let mut parser = std::mem::take(&mut self.connection(id).parser);
        let mut used = 0;
        self.sending(id, |this| {
            loop {
                let (args, len) = match parser.parse(&bytes[used..], &limits) {
                    Ok(Some(request)) => request,
                    Ok(None) => break,
                    Err(error) => break this.refuse(site, id, error),
                };
                let flow = if args.is_empty() { Flow::Next } else { this.dispatch(site, id, args) };
                used += if flow.has_run() { len } else { 0 };
                let connection = this.connection(id);
                limits.unauthenticated = connection.login.needs_password;
                if flow != Flow::Next {
                    break connection.pause = if flow == Flow::Suspend { Pause::Suspended } else { Pause::InFlight(0) };
                }
                if used >= room_bytes && connection.in_flight > 0 {
                    break connection.pause = Pause::InFlight(0);
                }
                if connection.in_flight >= window {
                    connection.window = window.saturating_mul(2);
                    break connection.pause = Pause::InFlight(window / 2);
                }
            }
        });
        let connection = self.connection(id);
        connection.parser = parser;
        if connection.in_flight > 0 {
            connection.in_flight_bytes += used;
        } else if connection.pause == Pause::InFlight(0) && connection.wait.is_none() {
            // No answer will come to end this pause.
            self.runnable.extend((self.connections[id.0 as usize].state <= State::InputEnded).then_some(id));
        }
        used
    }

    /// Ends the connection's pause if it is over.
    #[inline]
    fn may_go_on(&mut self, site: &Site, id: ConnectionId) -> bool {
        let connection = self.connection(id);
        let is_waiting = matches!(connection.pause, Pause::InFlight(most) if connection.in_flight > most);
        if is_waiting
            || connection.wait.is_some()
            || !connection.agenda.is_empty()
            || connection.state > State::InputEnded
        {
            return false;
        }
        connection.pause = if connection.is_far_ahead_of_reader(site) { Pause::Output } else { Pause::None };
        connection.pause == Pause::None
    }

    #[cold]
    fn refuse(&mut self, site: &mut Site, id: ConnectionId, error: ProtocolError) {
        tracing::debug!(client = self.connection(id).client.0, "{}", error.to_string().escape_debug());
        self.fail(site, id, &format_args!("ERR {error}"));
        self.stop(site, id, State::Closing);
    }
}
