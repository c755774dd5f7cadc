//! One core's end of the mesh.

use crossbeam_utils::CachePadded;

use crate::number::{Counter, NumberCell, next_number};
use crate::ring::{self, Consumer, Producer};
use crate::sleep::{SleepFlag, signal_sleepers};
use crate::sync::Arc;
use crate::sync::atomic::AtomicU64;
use crate::sync::atomic::Ordering::{AcqRel, Acquire};

/// What [`Port::receive`] hands over.
#[derive(Debug, PartialEq, Eq)]
pub enum Delivery<M, B> {
    Message(M),
    Batch { number: u64, batch: B },
}

enum Mail<M, B> {
    Message(M),
    Batch(NumberCell, B),
}

struct Shared {
    counter: CachePadded<Counter>,
    sleep_flags: Box<[CachePadded<SleepFlag>]>,
    /// For each core, a bit for each of its inboxes that may have mail.
    mail_bits: Box<[Box<[CachePadded<AtomicU64>]>]>,
}

struct Outbox<M, B> {
    ring: Producer<Mail<M, B>>,
    /// Whether its core is in `Port::recipients`.
    is_listed: bool,
}

/// Sends and receives messages `M` and batches `B` for one core.
pub struct Port<M, B> {
    core: usize,
    shared: Arc<Shared>,
    /// By core, with `None` for this one.
    outboxes: Vec<Option<Outbox<M, B>>>,
    inboxes: Vec<Consumer<Mail<M, B>>>,
    /// The cores that were sent something since the last [`Port::signal_recipients`].
    recipients: Vec<usize>,
    /// Batches out of their rings, whose round had no mark yet.
    unnumbered: Vec<(NumberCell, B)>,
    /// Batches whose turn has not come yet.
    numbered: Vec<(u64, B)>,
    /// Takes the shared counter's place when there is no other core.
    last_number_alone: u64,
}

/// Makes the ports of `core_count` cores, in the cores' order.
pub fn connect<M, B>(core_count: usize) -> Vec<Port<M, B>> {
    let sleep_flags = (0..core_count).map(|_| CachePadded::default()).collect();
    let words = |_| (0..(core_count - 1).div_ceil(64)).map(|_| CachePadded::default()).collect();
    let shared = Arc::new(Shared {
        counter: CachePadded::default(),
        sleep_flags,
        mail_bits: (0..core_count).map(words).collect(),
    });
    let unconnected = |core| Port {
        core,
        shared: shared.clone(),
        outboxes: Vec::new(),
        inboxes: Vec::new(),
        recipients: Vec::new(),
        unnumbered: Vec::new(),
        numbered: Vec::new(),
        last_number_alone: 0,
    };
    let mut ports: Vec<_> = (0..core_count).map(unconnected).collect();
    for from in 0..core_count {
        for to in 0..core_count {
            let outbox = (from != to).then(|| {
                let (ring, inbox) = ring::channel();
                ports[to].inboxes.push(inbox);
                Outbox { ring, is_listed: false }
            });
            ports[from].outboxes.push(outbox);
        }
    }
    ports
}

impl<M, B> Port<M, B> {
    /// Sends a message to another core.
    #[inline]
    pub fn send(&mut self, to: usize, message: M) {
        self.post(to, Mail::Message(message));
    }

    /// Publishes a round: at most one batch for each core, this one included. It has its number on return.
    pub fn publish(&mut self, round: impl IntoIterator<Item = (usize, B)>, now_ns: u64) {
        let (mut own, mut cell) = (None, None);
        for (to, batch) in round {
            if to == self.core {
                assert!(own.replace(batch).is_none(), "a round has two batches for one core");
            } else {
                self.post(to, Mail::Batch(cell.get_or_insert_with(NumberCell::new).clone(), batch));
            }
        }
        let number = if let Some(cell) = cell {
            cell.mark();
            cell.resolve(&self.shared.counter, now_ns).expect("the cell is marked")
        } else if self.is_alone() {
            self.last_number_alone = next_number(self.last_number_alone, now_ns);
            self.last_number_alone
        } else {
            self.shared.counter.take(now_ns)
        };
        self.numbered.extend(own.map(|batch| (number, batch)));
    }

    /// Calls `signal` for each sleeping core that was sent something. It must follow `send` and `publish` before
    /// this core sleeps.
    #[inline]
    pub fn signal_recipients(&mut self, signal: impl FnMut(usize)) {
        if self.recipients.is_empty() {
            return;
        }
        for &core in &self.recipients {
            self.outboxes[core].as_mut().expect("a recipient has an outbox").is_listed = false;
        }
        signal_sleepers(self.recipients.drain(..).map(|core| (core, &*self.shared.sleep_flags[core])), signal);
    }

    /// Delivers the messages that have arrived, then the batches whose turn has come. Returns whether there were any.
    pub fn receive(&mut self, now_ns: u64, mut deliver: impl FnMut(Delivery<M, B>)) -> bool {
        // Read before the scan: every round numbered up to here was in its rings, and marked, by then.
        let horizon = if self.is_alone() { u64::MAX } else { self.shared.counter.read() };
        let mut has_delivered = false;
        for (inboxes, word) in self.inboxes.chunks_mut(64).zip(&self.shared.mail_bits[self.core]) {
            let mut bits = if word.load(Acquire) == 0 { 0 } else { word.swap(0, AcqRel) };
            while bits != 0 {
                match inboxes[bits.trailing_zeros() as usize].pop() {
                    Some(Mail::Message(message)) => {
                        has_delivered = true;
                        deliver(Delivery::Message(message));
                    }
                    Some(Mail::Batch(cell, batch)) => self.unnumbered.push((cell, batch)),
                    None => bits &= bits - 1,
                }
            }
        }
        if self.unnumbered.is_empty() && self.numbered.is_empty() {
            return has_delivered;
        }
        for (cell, batch) in self.unnumbered.extract_if(.., |(cell, _)| cell.is_marked()) {
            self.numbered.push((cell.resolve(&self.shared.counter, now_ns).expect("the cell is marked"), batch));
        }
        self.numbered.sort_unstable_by_key(|&(number, _)| number);
        let due = self.numbered.partition_point(|&(number, _)| number <= horizon);
        self.numbered.drain(..due).for_each(|(number, batch)| deliver(Delivery::Batch { number, batch }));
        has_delivered || due > 0
    }

    /// Returns false if there is mail. Otherwise a core that sends some before [`Port::wake`] signals this one.
    #[inline]
    pub fn try_sleep(&mut self) -> bool {
        if self.is_alone() {
            return self.numbered.is_empty();
        }
        self.shared.sleep_flags[self.core].raise();
        let has_mail = self.has_mail();
        if has_mail {
            self.wake();
        }
        !has_mail
    }

    #[inline]
    pub fn wake(&mut self) {
        if !self.is_alone() {
            self.shared.sleep_flags[self.core].lower();
        }
    }

    /// An unmarked batch is not mail yet: its sender signals after the mark.
    fn has_mail(&self) -> bool {
        !self.numbered.is_empty()
            || self.unnumbered.iter().any(|(cell, _)| cell.is_marked())
            || self.shared.mail_bits[self.core].iter().any(|word| word.load(Acquire) != 0)
    }

    fn is_alone(&self) -> bool {
        self.inboxes.is_empty()
    }

    #[inline]
    fn post(&mut self, to: usize, mail: Mail<M, B>) {
        let outbox = self.outboxes[to].as_mut().expect("a core sends no message to itself");
        outbox.ring.push(mail);
        // A core has no inbox for itself.
        let inbox = self.core - usize::from(self.core > to);
        self.shared.mail_bits[to][inbox / 64].fetch_or(1 << (inbox % 64), AcqRel);
        if !std::mem::replace(&mut outbox.is_listed, true) {
            self.recipients.push(to);
        }
    }
}
