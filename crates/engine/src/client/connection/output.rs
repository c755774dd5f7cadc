//! A connection's replies, from when they are promised until the driver has written them.

use std::sync::Arc;

use hawker_config::OutputLimit;
use hawker_resp::{Budget, BufferChain};

use super::replies::{BUFFER_KEPT_BYTES, Replies};
use crate::base::ids::ConnectionId;

/// An output in segments has at most so many bytes, so that memory comes back while a long reply is written.
const OUTPUT_BYTES_MAX: usize = 2 << 20;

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

#[derive(Default)]
pub(crate) struct OutputBuffer {
    pub replies: Replies,
    /// The length of the output that the driver is writing.
    pub writing_bytes: usize,
    spare_buffer: Vec<u8>,
    /// There is none until a limit applies to the connection.
    pub budget: Option<Box<OutputBudget>>,
    pub over_soft_limit_since_ns: Option<u64>,
    /// The connection is in the list of those with output.
    pub is_listed: bool,
}

/// A coordinator's end of a connection's budget.
pub(crate) struct OutputBudget {
    pub shared: Arc<Budget>,
    pub limit_bytes: u64,
    /// The part of the charges that is for replies that have come here.
    pub arrived_bytes: usize,
}

impl OutputBuffer {
    #[inline]
    pub fn unsent_bytes(&self) -> usize {
        self.replies.unsent_bytes() + self.writing_bytes
    }

    /// The buffers in which replies are written next.
    pub fn room_bytes(&self) -> usize {
        self.replies.out.heap_bytes() + self.spare_buffer.capacity()
    }

    pub fn heap_bytes(&self) -> usize {
        self.replies.heap_bytes() + self.writing_bytes + self.spare_buffer.capacity()
    }

    #[inline]
    pub fn take_output(&mut self) -> BufferChain {
        if self.replies.out.as_contiguous().is_none() {
            return self.replies.out.split_front(OUTPUT_BYTES_MAX, Output::SEGMENTS_MAX);
        }
        std::mem::replace(&mut self.replies.out, std::mem::take(&mut self.spare_buffer).into())
    }

    /// The driver has written the last output, and this is its buffer.
    #[inline]
    pub fn finish_write(&mut self, written: BufferChain) {
        self.writing_bytes = 0;
        self.settle_budget();
        let buffer = written.into_buffer();
        if buffer.capacity() > BUFFER_KEPT_BYTES {
            return;
        }
        if self.replies.out.heap_bytes() == 0 {
            self.replies.out = buffer.into();
        } else {
            self.spare_buffer = buffer;
        }
    }

    /// Makes the charge for the replies that have come here equal to what is unsent of them.
    #[inline]
    pub fn settle_budget(&mut self) {
        if let Some(budget) = &mut self.budget {
            let unsent_bytes = self.replies.unsent_bytes() + self.writing_bytes;
            let earlier_bytes = std::mem::replace(&mut budget.arrived_bytes, unsent_bytes);
            if earlier_bytes != unsent_bytes {
                budget.shared.charge(unsent_bytes as i64 - earlier_bytes as i64);
            }
        }
    }

    /// Leaves the budget empty, for the next connection with this one's id.
    pub fn drop_budget(&mut self) {
        if let Some(budget) = self.budget.take() {
            budget.shared.charge(-(budget.arrived_bytes as i64));
        }
    }

    /// Whether it has passed the hard limit, or has been above the soft one for too long.
    pub fn is_over(&mut self, limit: OutputLimit, now_ns: u64) -> bool {
        let unsent_bytes = self.unsent_bytes() as u64;
        if limit.soft_bytes == 0 || unsent_bytes < limit.soft_bytes {
            self.over_soft_limit_since_ns = None;
        } else {
            let since_ns = *self.over_soft_limit_since_ns.get_or_insert(now_ns);
            if now_ns - since_ns > limit.soft_seconds * 1_000_000_000 {
                return true;
            }
        }
        limit.hard_bytes > 0 && unsent_bytes >= limit.hard_bytes
    }
}
