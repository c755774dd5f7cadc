//! Handing replies to the driver, and the limits on what a client leaves unread.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;

use hawker_config::{Config, OutputLimit};
use hawker_resp::Reply;

use super::connection::{Connection, Pause, State};
use super::login::UNAUTHENTICATED_OUTPUT_BYTES_MAX;
use super::replies::{BUFFER_KEPT_BYTES, Sort};
use super::{ConnectionId, Coordinator};
use crate::site::Site;

/// Where no limit is set, a client's commands wait while it has this much left to read.
const UNREAD_BYTES_MAX: usize = 64 << 20;
/// Replies of this size are worth a write of their own.
const HELD_BYTES_MAX: usize = 16 << 10;

/// Bytes to write. The connection gets no more until they are written, except for an [`AfterOutput::Abort`].
#[derive(Debug)]
pub struct Output {
    pub connection: ConnectionId,
    pub bytes: Vec<u8>,
    pub then: AfterOutput,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum AfterOutput {
    KeepOpen,
    /// Close once the bytes are written.
    Close,
    /// Close now, and drop whatever is unwritten.
    Abort,
}

impl Connection {
    fn output_limit(&self, config: &Config) -> OutputLimit {
        if self.login.needs_password && !self.login.was_authenticated {
            return OutputLimit { hard_bytes: UNAUTHENTICATED_OUTPUT_BYTES_MAX, soft_bytes: 0, soft_seconds: 0 };
        }
        if self.link().is_some() {
            // The store applies a replica's limit, since it holds a part of what the replica is owed.
            return OutputLimit { hard_bytes: u64::MAX, soft_bytes: 0, soft_seconds: 0 };
        }
        let limits = &config.client_output_buffer_limit;
        if self.subscriptions.is_some() { limits.pubsub } else { limits.normal }
    }

    #[inline]
    pub(super) fn is_far_ahead_of_reader(&self, config: &Config) -> bool {
        self.unsent_bytes() > UNREAD_BYTES_MAX && self.output_limit(config).hard_bytes == 0
    }

    /// Whether the replies so far should wait for the shards' others, so that requests that were read together are
    /// answered in one write, as by Redis. A client that keeps sending may never have nothing in flight.
    #[inline]
    fn awaits_rest_of_replies(&self) -> bool {
        self.in_flight > 0 && !self.is_overlapping && self.survey.is_none() && self.replies.out.len() < HELD_BYTES_MAX
    }

    fn is_over_output_limit(&mut self, site: &Site) -> bool {
        let (limit, unsent_bytes) = (self.output_limit(&site.config), self.unsent_bytes() as u64);
        if limit.soft_bytes == 0 || unsent_bytes < limit.soft_bytes {
            self.over_soft_limit_since_ns = None;
        } else {
            let since_ns = *self.over_soft_limit_since_ns.get_or_insert(site.time.monotonic_ns);
            if site.time.monotonic_ns - since_ns > limit.soft_seconds * 1_000_000_000 {
                return true;
            }
        }
        limit.hard_bytes > 0 && unsent_bytes >= limit.hard_bytes
    }
}

impl Coordinator {
    pub fn has_output(&self) -> bool {
        !self.listed.is_empty()
    }

    pub fn poll_output(&mut self, site: &mut Site) -> Option<Output> {
        while let Some(id) = self.listed.pop() {
            let Some(connection) = self.connections.get_mut(id.0 as usize) else { continue };
            if connection.state < State::Aborting && connection.is_over_output_limit(site) {
                tracing::warn!(client = connection.client.0, "closing a client that reached its output buffer limit");
                site.stats.counters.client_output_buffer_limit_disconnections += 1;
                self.stop(site, id, State::Aborting);
            }
            let connection = &mut self.connections[id.0 as usize];
            connection.is_listed = false;
            self.patrol.is_wanted = true;
            self.patrol.watches_output |=
                connection.over_soft_limit_since_ns.is_some() && connection.state < State::Aborting;
            let is_finished = connection.replies.is_complete() && connection.wait.is_none();
            let then = match connection.state {
                State::Aborting => AfterOutput::Abort,
                State::Released | State::Gone => {
                    connection.replies.out = Vec::new();
                    continue;
                }
                _ if connection.writing_bytes > 0 => continue,
                State::Closing if is_finished => AfterOutput::Close,
                _ if connection.replies.out.is_empty() || connection.awaits_rest_of_replies() => continue,
                _ => AfterOutput::KeepOpen,
            };
            let mut bytes =
                std::mem::replace(&mut connection.replies.out, std::mem::take(&mut connection.spare_buffer));
            match then {
                AfterOutput::KeepOpen => {}
                AfterOutput::Close => connection.state = State::Released,
                AfterOutput::Abort => (connection.state, bytes) = (State::Released, Vec::new()),
            }
            connection.writing_bytes = bytes.len();
            connection.active_ns = site.time.monotonic_ns;
            site.stats.counters.total_writes_processed += 1;
            site.stats.counters.total_net_output_bytes += bytes.len() as u64;
            if connection.link().is_some() {
                site.stats.counters.total_net_repl_output_bytes += bytes.len() as u64;
            }
            return Some(Output { connection: id, bytes, then });
        }
        None
    }

    pub fn written(&mut self, id: ConnectionId, mut buffer: Vec<u8>) {
        let connection = &mut self.connections[id.0 as usize];
        if let Some(link) = connection.link() {
            link.written_bytes.fetch_add(connection.writing_bytes as u64, Relaxed);
        }
        connection.writing_bytes = 0;
        if buffer.capacity() <= BUFFER_KEPT_BYTES {
            buffer.clear();
            let is_needed_next = connection.replies.out.capacity() == 0;
            *if is_needed_next { &mut connection.replies.out } else { &mut connection.spare_buffer } = buffer;
        }
        if connection.pause == Pause::Output {
            self.runnable.push(id);
        }
        if !connection.replies.out.is_empty() || connection.state == State::Closing {
            self.list(id);
        }
    }

    /// Notes that the connection may have something to write.
    #[inline]
    pub(super) fn list(&mut self, id: ConnectionId) {
        if !std::mem::replace(&mut self.connection(id).is_listed, true) {
            self.listed.push(id);
        }
    }

    /// Writes something behind all that the connection has been promised so far.
    pub(super) fn append(&mut self, id: ConnectionId, sort: Sort, write: impl FnOnce(&mut Reply)) {
        let connection = &mut self.connections[id.0 as usize];
        write(&mut Reply::new(&mut self.scratch, connection.protocol));
        connection.replies.append(&self.scratch, sort);
        self.scratch.clear();
        self.scratch.shrink_to(BUFFER_KEPT_BYTES);
        self.list(id);
    }

    /// Answers a request with an error.
    #[cold]
    pub(super) fn fail(&mut self, site: &mut Site, id: ConnectionId, error: &dyn Display) {
        site.stats.record_error(error);
        self.append(id, Sort::Reply, |reply| reply.error(error));
    }
}
