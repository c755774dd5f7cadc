//! A connection's replies, put back in the order of its commands.

use std::collections::VecDeque;
use std::ops::Range;

use hawker_commands::Merge;
use hawker_resp::{BufferChain, Protocol, Reply, Written};
use smallvec::SmallVec;

use crate::base::ids::{ConnectionId, ReplySlotId};
use crate::protocol::message::Answer;

/// An idle connection keeps no larger buffer than this.
pub(crate) const BUFFER_KEPT_BYTES: usize = 64 * 1024;

/// How to make one reply out of the slots that follow.
pub(crate) struct Merging {
    pub merge: Merge,
    pub parts: usize,
    pub part_of_key: SmallVec<[u16; 16]>,
    pub protocol: Protocol,
    pub seed: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum ReplyKind {
    Reply,
    /// It is sent even under CLIENT REPLY OFF.
    Push,
}

enum ReplySlot {
    Awaited,
    /// Awaited, and dropped when it comes.
    Muted,
    /// These bytes of the stash.
    Ready(Range<usize>),
    Large(Box<BufferChain>),
    Merge(Box<Merging>),
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
enum Audibility {
    #[default]
    Everything,
    /// CLIENT REPLY has turned the replies off.
    Pushes,
    /// The client is gone, or is being dropped.
    Nothing,
}

/// Only bytes that will be sent are kept, so a muted connection holds none.
#[derive(Default)]
pub(crate) struct Replies {
    /// What can be written now.
    pub out: BufferChain,
    slots: VecDeque<ReplySlot>,
    /// The id of the first slot.
    head: u32,
    /// Small replies that came before their turn.
    stash: Vec<u8>,
    stashed_bytes: usize,
    /// The same for large ones, which are in their slots.
    large_bytes: usize,
    audibility: Audibility,
}

impl Replies {
    /// Whether every reply so far is in `out`.
    #[inline]
    pub fn is_complete(&self) -> bool {
        self.slots.is_empty()
    }

    #[inline]
    pub fn unsent_bytes(&self) -> usize {
        self.out.len() + self.stashed_bytes + self.large_bytes
    }

    pub fn heap_bytes(&self) -> usize {
        self.out.heap_bytes()
            + self.stash.capacity()
            + self.large_bytes
            + self.slots.capacity() * size_of::<ReplySlot>()
    }

    #[inline]
    pub fn reserve(&mut self) -> ReplySlotId {
        self.slots.push_back(if self.is_muted() { ReplySlot::Muted } else { ReplySlot::Awaited });
        ReplySlotId(self.head.wrapping_add(self.slots.len() as u32 - 1))
    }

    /// If just one reply is missing and nothing stands behind it, lets what comes next take its place.
    pub fn give_up_only_slot(&mut self) -> Option<ReplySlotId> {
        let slot = ReplySlotId(self.head);
        (self.slots.len() == 1).then(|| self.pop()).map(|_| slot)
    }

    /// The caller reserves the slots of the parts next.
    pub fn merge_next(&mut self, merging: Merging) {
        if !self.is_muted() {
            self.slots.push_back(ReplySlot::Merge(Box::new(merging)));
        }
    }

    #[inline]
    pub fn is_muted(&self) -> bool {
        self.audibility != Audibility::Everything
    }

    /// Holds for the replies that are reserved or appended from now on.
    pub fn set_muted(&mut self, is_muted: bool) {
        if self.audibility != Audibility::Nothing {
            self.audibility = if is_muted { Audibility::Pushes } else { Audibility::Everything };
        }
    }

    /// Frees all that is unsent, and drops all that is to come.
    pub fn discard(&mut self) {
        for slot in &mut self.slots {
            *slot = if matches!(slot, ReplySlot::Awaited | ReplySlot::Muted) {
                ReplySlot::Muted
            } else {
                ReplySlot::Ready(0..0)
            };
        }
        let (slots, head) = (std::mem::take(&mut self.slots), self.head);
        *self = Replies { slots, head, audibility: Audibility::Nothing, ..Replies::default() };
        self.drain();
    }

    fn sends(&self, sort: ReplyKind) -> bool {
        self.audibility == Audibility::Everything || (self.audibility, sort) == (Audibility::Pushes, ReplyKind::Push)
    }

    /// Adds bytes behind everything that is reserved.
    #[inline]
    pub fn append(&mut self, bytes: &[u8], sort: ReplyKind) {
        if !self.sends(sort) || bytes.is_empty() {
        } else if self.slots.is_empty() {
            self.out.extend_from_slice(bytes);
        } else {
            self.stash.extend_from_slice(bytes);
            self.stash_from(self.stash.len() - bytes.len());
        }
    }

    pub fn append_array_header(&mut self, len: usize) {
        if self.is_muted() {
        } else if self.slots.is_empty() {
            Reply::new(self.out.tail_mut(), Protocol::Resp2).array(len);
        } else {
            let start = self.stash.len();
            Reply::new(&mut self.stash, Protocol::Resp2).array(len);
            self.stash_from(start);
        }
    }

    /// Puts the end of the stash behind everything that is reserved.
    #[inline]
    fn stash_from(&mut self, start: usize) {
        self.stashed_bytes += self.stash.len() - start;
        self.slots.push_back(ReplySlot::Ready(start..self.stash.len()));
    }

    pub fn append_large(&mut self, chain: BufferChain, sort: ReplyKind) {
        if !self.sends(sort) {
        } else if self.slots.is_empty() {
            self.out.append(chain);
        } else {
            self.large_bytes += chain.len();
            self.slots.push_back(ReplySlot::Large(chain.into()));
        }
    }

    /// Whether the reply for an open slot is to be sent.
    #[inline]
    pub fn wants(&self, slot: ReplySlotId, sort: ReplyKind) -> bool {
        match self.slots.get(slot.0.wrapping_sub(self.head) as usize) {
            Some(ReplySlot::Awaited) => true,
            Some(ReplySlot::Muted) => sort == ReplyKind::Push && self.sends(sort),
            _ => panic!("a slot is answered once"),
        }
    }

    #[inline]
    pub fn fill(&mut self, slot: ReplySlotId, bytes: &[u8], sort: ReplyKind) {
        let bytes = if self.wants(slot, sort) { bytes } else { &[] };
        let index = slot.0.wrapping_sub(self.head) as usize;
        if index == 0 {
            self.out.extend_from_slice(bytes);
            self.pop();
        } else {
            self.slots[index] = ReplySlot::Ready(self.keep(bytes));
        }
        if !matches!(self.slots.front(), Some(ReplySlot::Awaited | ReplySlot::Muted) | None) {
            self.drain();
        }
    }

    /// Takes as many of the answers as lie end to end in `bytes` and are next in turn, in one copy, and counts them.
    #[inline]
    pub fn fill_in_order(&mut self, id: ConnectionId, answers: &[Answer], bytes: &[u8]) -> usize {
        let Some(Answer { reply: Written::Inline(first), .. }) = answers.first() else { return 0 };
        let (mut end, mut count) = (first.start, 0);
        for Answer { reply_to, reply } in answers {
            match (reply, self.slots.front()) {
                (Written::Inline(range), Some(ReplySlot::Awaited))
                    if range.start == end && reply_to.connection == id && reply_to.slot.0 == self.head =>
                {
                    (end, count) = (range.end, count + 1);
                    std::mem::forget(self.pop());
                }
                _ => break,
            }
        }
        if count > 0 {
            self.out.extend_from_slice(&bytes[first.start..end]);
            if !matches!(self.slots.front(), Some(ReplySlot::Awaited | ReplySlot::Muted) | None) {
                self.drain();
            }
        }
        count
    }

    pub fn fill_large(&mut self, slot: ReplySlotId, chain: Box<BufferChain>) {
        if !self.wants(slot, ReplyKind::Reply) {
            return self.fill(slot, b"", ReplyKind::Reply);
        }
        self.large_bytes += chain.len();
        self.slots[slot.0.wrapping_sub(self.head) as usize] = ReplySlot::Large(chain);
        self.drain();
    }

    #[inline]
    fn pop(&mut self) -> Option<ReplySlot> {
        self.head = self.head.wrapping_add(1);
        self.slots.pop_front()
    }

    #[inline]
    fn keep(&mut self, bytes: &[u8]) -> Range<usize> {
        self.stash.extend_from_slice(bytes);
        self.stashed_bytes += bytes.len();
        self.stash.len() - bytes.len()..self.stash.len()
    }

    fn drain(&mut self) {
        loop {
            match self.slots.front() {
                None | Some(ReplySlot::Awaited | ReplySlot::Muted) => break,
                Some(ReplySlot::Ready(range)) => {
                    self.stashed_bytes -= range.len();
                    self.out.extend_from_slice(&self.stash[range.clone()]);
                    self.pop();
                }
                Some(ReplySlot::Large(_)) => {
                    let chain = self.pop_chain();
                    self.out.append(chain);
                }
                Some(ReplySlot::Merge(merging)) => {
                    if self.slots.range(1..=merging.parts).any(|part| matches!(part, ReplySlot::Awaited)) {
                        break;
                    }
                    let Some(ReplySlot::Merge(merging)) = self.pop() else { unreachable!() };
                    self.merge(&merging);
                }
            }
        }
        self.tidy();
    }

    /// Takes the first slot, which is answered.
    fn pop_chain(&mut self) -> BufferChain {
        match self.pop() {
            Some(ReplySlot::Large(chain)) => {
                self.large_bytes -= chain.len();
                *chain
            }
            Some(ReplySlot::Ready(range)) => {
                self.stashed_bytes -= range.len();
                self.stash[range].to_vec().into()
            }
            _ => panic!("the slot is not answered"),
        }
    }

    /// Makes one reply out of the first slots.
    fn merge(&mut self, &Merging { merge, parts: count, ref part_of_key, protocol, seed }: &Merging) {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let small =
            |slot: &ReplySlot| if let ReplySlot::Ready(range) = slot { Some(&self.stash[range.clone()]) } else { None };
        let parts: SmallVec<[_; 8]> = self.slots.range(..count).map_while(small).collect();
        if parts.len() == count {
            self.stashed_bytes -= parts.iter().map(|part| part.len()).sum::<usize>();
            merge.apply(&parts, part_of_key, rng, &mut Reply::new(self.out.tail_mut(), protocol));
            drop(parts);
            (0..count).for_each(|_| drop(self.pop()));
        } else {
            drop(parts);
            let parts = (0..count).map(|_| self.pop_chain()).collect();
            self.out.append(merge.apply_to_chains(parts, part_of_key, rng, protocol));
        }
    }

    /// Gives back the stash's room, also for a connection whose pipeline never runs dry.
    fn tidy(&mut self) {
        if self.slots.is_empty() {
            self.stash.clear();
            self.stash.shrink_to(BUFFER_KEPT_BYTES);
            self.slots.shrink_to(BUFFER_KEPT_BYTES / size_of::<ReplySlot>());
        } else if self.stash.len() > BUFFER_KEPT_BYTES.max(2 * self.stashed_bytes) {
            let old = std::mem::take(&mut self.stash);
            for slot in &mut self.slots {
                if let ReplySlot::Ready(range) = slot {
                    let start = self.stash.len();
                    self.stash.extend_from_slice(&old[range.clone()]);
                    *range = start..self.stash.len();
                }
            }
        }
    }
}
