//! The messages that a core has yet to send, to other cores and to itself.

use std::collections::VecDeque;

use hawker_resp::Written;

use super::message::{Answer, Content, ReplyBatch};
use super::per_core::PerCore;
use super::query_result::QueryResult;
use crate::base::ids::{CoreId, ReplyTo};

pub(crate) struct Outbox {
    core: CoreId,
    reply_batches: PerCore<ReplyBatch>,
    remote: VecDeque<(CoreId, Content)>,
    local: VecDeque<Content>,
}

impl Outbox {
    pub fn new(core: CoreId, cores: usize) -> Outbox {
        Outbox { core, reply_batches: PerCore::new(cores), remote: VecDeque::new(), local: VecDeque::new() }
    }

    pub fn is_empty(&self) -> bool {
        self.reply_batches.used.is_empty() && self.remote.is_empty() && self.local.is_empty()
    }

    #[inline]
    pub fn reply_batch(&mut self, core: CoreId) -> &mut ReplyBatch {
        self.reply_batches.get(core)
    }

    /// The reply batch for this core, if one has been begun.
    pub fn open_reply_batch(&mut self, core: CoreId) -> Option<&mut ReplyBatch> {
        self.reply_batches.open[core.index()].as_deref_mut()
    }

    pub fn answer(&mut self, reply_to: ReplyTo, reply: &[u8]) {
        let ReplyBatch { answers, bytes, .. } = self.reply_batch(reply_to.core);
        answers.push(Answer { reply_to, reply: Written::Inline(bytes.len()..bytes.len() + reply.len()) });
        bytes.extend_from_slice(reply);
    }

    /// Sends a reply that does not lie in a reply batch.
    pub fn answer_detached(&mut self, reply_to: ReplyTo, reply: Written) {
        debug_assert!(!matches!(reply, Written::Inline(_)));
        self.reply_batch(reply_to.core).answers.push(Answer { reply_to, reply });
    }

    pub fn send_result(&mut self, reply_to: ReplyTo, result: QueryResult) {
        self.reply_batch(reply_to.core).results.push((reply_to, result));
    }

    /// Messages leave in the order given, and before any reply batch that is still open.
    pub fn send(&mut self, core: CoreId, content: Content) {
        if core == self.core { self.local.push_back(content) } else { self.remote.push_back((core, content)) }
    }

    /// The next message that this core has for itself.
    pub fn pop_local(&mut self) -> Option<Content> {
        self.local.pop_front().or_else(|| self.reply_batches.take(self.core).map(Content::ReplyBatch))
    }

    pub fn pop_remote(&mut self) -> Option<(CoreId, Content)> {
        self.remote
            .pop_front()
            .or_else(|| self.reply_batches.pop().map(|(core, reply_batch)| (core, Content::ReplyBatch(reply_batch))))
    }

    pub fn drop_large_spares(&mut self) -> bool {
        self.reply_batches.drop_large_spares()
    }

    pub fn recycle(&mut self, mut reply_batch: Box<ReplyBatch>) {
        let heap_bytes = reply_batch.bytes.capacity() + reply_batch.answers.capacity() * size_of::<Answer>();
        reply_batch.answers.clear();
        reply_batch.reads.clear();
        reply_batch.bytes.clear();
        self.reply_batches.recycle(reply_batch, heap_bytes);
    }
}
