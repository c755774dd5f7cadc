//! A connection's replies, put back in the order of its commands.

use std::collections::VecDeque;
use std::ops::Range;

use hawker_commands::Merge;
use hawker_resp::{Protocol, Reply};
use smallvec::SmallVec;

use crate::message::SlotId;

/// An idle connection keeps no larger buffer than this.
pub(super) const BUFFER_KEPT_BYTES: usize = 64 * 1024;

/// How to make one reply out of the slots that follow.
pub(super) struct Merging {
    pub merge: Merge,
    pub parts: usize,
    pub part_of_key: SmallVec<[u16; 16]>,
    pub protocol: Protocol,
    pub seed: u64,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(super) enum Sort {
    Reply,
    /// It is sent even under CLIENT REPLY OFF.
    Push,
}

enum Slot {
    Awaited,
    /// These bytes of the stash.
    Ready(Range<usize>, Sort),
    Merge(Box<Merging>),
    /// Replies after this are dropped, or sent again.
    Mute(bool),
}

#[derive(Default)]
pub(super) struct Replies {
    /// What can be written now.
    pub out: Vec<u8>,
    slots: VecDeque<Slot>,
    /// The id of the first slot.
    head: u32,
    /// Replies that came before their turn.
    stash: Vec<u8>,
    stashed_bytes: usize,
    is_muted: bool,
    is_muted_at_end: bool,
}

impl Replies {
    /// Whether every reply so far is in `out`.
    #[inline]
    pub fn is_complete(&self) -> bool {
        self.slots.is_empty()
    }

    pub fn unsent_bytes(&self) -> usize {
        self.out.len() + self.stashed_bytes
    }

    #[inline]
    pub fn reserve(&mut self) -> SlotId {
        self.slots.push_back(Slot::Awaited);
        SlotId(self.head.wrapping_add(self.slots.len() as u32 - 1))
    }

    /// If just one reply is missing and nothing stands behind it, lets what comes next take its place.
    pub fn give_up_only_slot(&mut self) -> Option<SlotId> {
        let slot = SlotId(self.head);
        (self.slots.len() == 1).then(|| self.pop()).map(|_| slot)
    }

    /// The caller reserves the slots of the parts next.
    pub fn merge_next(&mut self, merging: Merging) {
        self.slots.push_back(Slot::Merge(Box::new(merging)));
    }

    pub fn set_muted(&mut self, is_muted: bool) {
        if std::mem::replace(&mut self.is_muted_at_end, is_muted) != is_muted {
            self.slots.push_back(Slot::Mute(is_muted));
            self.drain();
        }
    }

    /// Adds bytes behind everything that is reserved.
    pub fn append(&mut self, bytes: &[u8], sort: Sort) {
        if self.slots.is_empty() {
            self.emit(bytes, sort);
        } else if !bytes.is_empty() {
            let range = self.keep(bytes);
            self.slots.push_back(Slot::Ready(range, sort));
        }
    }

    #[inline]
    pub fn fill(&mut self, slot: SlotId, bytes: &[u8], sort: Sort) {
        let index = slot.0.wrapping_sub(self.head) as usize;
        assert!(matches!(self.slots.get(index), Some(Slot::Awaited)), "a slot is answered once");
        if index == 0 {
            self.emit(bytes, sort);
            self.pop();
        } else {
            self.slots[index] = Slot::Ready(self.keep(bytes), sort);
        }
        if !matches!(self.slots.front(), Some(Slot::Awaited) | None) {
            self.drain();
        }
    }

    #[inline]
    fn emit(&mut self, bytes: &[u8], sort: Sort) {
        if !self.is_muted || sort == Sort::Push {
            self.out.extend_from_slice(bytes);
        }
    }

    #[inline]
    fn pop(&mut self) -> Option<Slot> {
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
                None | Some(Slot::Awaited) => break,
                Some(Slot::Mute(is_muted)) => self.is_muted = *is_muted,
                Some(Slot::Ready(range, sort)) => {
                    self.stashed_bytes -= range.len();
                    if !self.is_muted || *sort == Sort::Push {
                        self.out.extend_from_slice(&self.stash[range.clone()]);
                    }
                }
                Some(Slot::Merge(merging)) => {
                    let ready = |slot: &Slot| {
                        if let Slot::Ready(range, _) = slot { Some(&self.stash[range.clone()]) } else { None }
                    };
                    let parts: SmallVec<[_; 8]> =
                        self.slots.iter().skip(1).take(merging.parts).map_while(ready).collect();
                    let count = parts.len();
                    if count < merging.parts {
                        break;
                    }
                    self.stashed_bytes -= parts.iter().map(|part| part.len()).sum::<usize>();
                    if !self.is_muted {
                        let (rng, reply) = (
                            &mut fastrand::Rng::with_seed(merging.seed),
                            &mut Reply::new(&mut self.out, merging.protocol),
                        );
                        merging.merge.apply(&parts, &merging.part_of_key, rng, reply);
                    }
                    drop(parts);
                    (0..count).for_each(|_| drop(self.pop()));
                }
            }
            self.pop();
        }
        self.tidy();
    }

    /// Gives back the stash's room, also for a connection whose pipeline never runs dry.
    fn tidy(&mut self) {
        if self.slots.is_empty() {
            self.stash.clear();
            self.stash.shrink_to(BUFFER_KEPT_BYTES);
            self.slots.shrink_to(BUFFER_KEPT_BYTES / size_of::<Slot>());
        } else if self.stash.len() > BUFFER_KEPT_BYTES.max(2 * self.stashed_bytes) {
            let old = std::mem::take(&mut self.stash);
            for slot in &mut self.slots {
                if let Slot::Ready(range, _) = slot {
                    let start = self.stash.len();
                    self.stash.extend_from_slice(&old[range.clone()]);
                    *range = start..self.stash.len();
                }
            }
        }
    }
}
