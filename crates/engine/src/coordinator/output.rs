//! Handing replies to the driver.

use std::fmt::Display;
use std::sync::atomic::Ordering::Relaxed;

use hawker_resp::{BufferChain, Reply};

use super::connection::{Connection, Pause, State};
use super::replies::{BUFFER_KEPT_BYTES, Sort};
use super::{ConnectionId, Coordinator};
use crate::site::Site;

/// An output in segments has at most so many bytes, so that memory comes back while a long reply is written.
const OUTPUT_BYTES_MAX: usize = 2 << 20;
/// Replies of this size are worth a write of their own.
const HELD_BYTES_MAX: usize = 16 << 10;

/// Bytes to write. The connection gets no more until they are written, except for an [`AfterOutput::Abort`].
#[derive(Debug)]
pub struct Output {
    pub connection: ConnectionId,
    pub bytes: BufferChain,
    pub then: AfterOutput,
}

impl Output {
    /// Its bytes are in no more pieces than this.
    pub const SEGMENTS_MAX: usize = 128;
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
    /// Whether the replies so far should wait for the shards' others, so that requests that were read together are
    /// answered in one write, as by Redis. A client that keeps sending may never have nothing in flight.
    #[inline]
    fn awaits_rest_of_replies(&self) -> bool {
        self.in_flight > 0 && !self.is_overlapping && self.survey.is_none() && self.replies.out.len() < HELD_BYTES_MAX
    }

    #[inline]
    fn take_output(&mut self) -> BufferChain {
        if self.replies.out.as_contiguous().is_none() {
            return self.replies.out.split_front(OUTPUT_BYTES_MAX, Output::SEGMENTS_MAX);
        }
        std::mem::replace(&mut self.replies.out, std::mem::take(&mut self.spare_buffer).into())
    }
}

impl Coordinator {
    pub fn has_output(&self) -> bool {
        !self.listed.is_empty()
    }

    pub fn poll_output(&mut self, site: &mut Site) -> Option<Output> {
        while let Some(id) = self.listed.pop() {
            if !self.connections.contains(id.0 as usize) {
                continue;
            }
            self.enforce_output_limit(site, id);
            let connection = &mut self.connections[id.0 as usize];
            connection.is_listed = false;
            self.patrol.is_wanted = true;
            self.patrol.watches_output |=
                connection.over_soft_limit_since_ns.is_some() && connection.state < State::Aborting;
            let is_finished = connection.replies.is_complete() && connection.wait.is_none();
            let then = match connection.state {
                State::Aborting => AfterOutput::Abort,
                State::Released | State::Gone => continue,
                _ if connection.writing_bytes > 0 => continue,
                State::Closing if is_finished => AfterOutput::Close,
                _ if connection.replies.out.is_empty() || connection.awaits_rest_of_replies() => continue,
                _ => AfterOutput::KeepOpen,
            };
            let bytes = connection.take_output();
            let then = if connection.replies.out.is_empty() { then } else { AfterOutput::KeepOpen };
            if then != AfterOutput::KeepOpen {
                connection.state = State::Released;
                connection.replies.discard();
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

    pub fn written(&mut self, id: ConnectionId, written: BufferChain) {
        let connection = &mut self.connections[id.0 as usize];
        if let Some(link) = connection.link() {
            link.written_bytes.fetch_add(connection.writing_bytes as u64, Relaxed);
        }
        connection.writing_bytes = 0;
        connection.settle_budget();
        let buffer = written.into_buffer();
        if buffer.capacity() > BUFFER_KEPT_BYTES {
        } else if connection.replies.out.heap_bytes() == 0 {
            connection.replies.out = buffer.into();
        } else {
            connection.spare_buffer = buffer;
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
