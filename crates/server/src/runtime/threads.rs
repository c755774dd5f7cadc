//! What the threads share: the way to reach each core, wherever it is, and each thread.

use std::io;
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use hawker_config::Packing;
use hawker_engine::store::Notice;

use super::core::Core;
use super::sockets::DetachedSockets;
use crate::net::driver::Waker;
use crate::net::listener::Accepted;
use crate::os::locking::lock;

/// The thread that carries all cores while they are packed.
pub(super) const HOME: usize = 0;

/// From another thread to a core.
pub enum CoreInput {
    Serve(Accepted),
    Notify(Notice),
}

/// A core on its way between two threads.
pub(super) struct MigratingCore {
    pub core: Box<Core>,
    pub detached: DetachedSockets,
    pub from: usize,
}

/// How other threads reach one core.
struct CoreInbox {
    /// The thread that carries the core, or did last.
    thread: AtomicUsize,
    is_called: AtomicBool,
    inputs: Mutex<Vec<CoreInput>>,
    /// Raised when a connection is assigned, and lowered when it is closed.
    connection_count: AtomicUsize,
    /// How many parts its shard has been given. Only the core writes it.
    part_count: AtomicU64,
}

/// How other threads reach one thread.
struct ThreadInbox {
    waker: Waker,
    has_arrivals: AtomicBool,
    arrivals: Mutex<Vec<MigratingCore>>,
}

pub struct ThreadRegistry {
    cores: Box<[CachePadded<CoreInbox>]>,
    threads: Box<[CachePadded<ThreadInbox>]>,
    packing: Mutex<Packing>,
    /// The setting has changed, and the packing policy has yet to see it.
    is_reconfigured: AtomicBool,
    wants_packed: AtomicBool,
    moves: AtomicU64,
    is_stopping: AtomicBool,
}

/// Lowers a flag that is mostly down, without claiming its cache line when it is.
#[inline]
fn take(flag: &AtomicBool) -> bool {
    flag.load(SeqCst) && flag.swap(false, SeqCst)
}

impl ThreadRegistry {
    pub fn new(count: usize, packing: Packing) -> io::Result<Self> {
        let core_inbox = |core: usize| {
            let (is_called, inputs, connection_count, part_count) = Default::default();
            CachePadded::new(CoreInbox { thread: core.into(), is_called, inputs, connection_count, part_count })
        };
        let thread_inbox = |_| {
            Ok(CachePadded::new(ThreadInbox {
                waker: Waker::new()?,
                has_arrivals: false.into(),
                arrivals: Mutex::default(),
            }))
        };
        Ok(Self {
            cores: (0..count).map(core_inbox).collect(),
            threads: (0..count).map(thread_inbox).collect::<io::Result<_>>()?,
            packing: packing.into(),
            is_reconfigured: false.into(),
            wants_packed: (packing != Packing::Never).into(),
            moves: 0.into(),
            is_stopping: false.into(),
        })
    }

    /// The number of cores, and of threads.
    pub fn size(&self) -> usize {
        self.cores.len()
    }

    pub fn waker(&self, thread: usize) -> &Waker {
        &self.threads[thread].waker
    }

    /// Makes the core take a turn.
    pub fn call(&self, core: usize) {
        self.call_from(None, core);
    }

    /// A thread looks for calls before it sleeps, so it need not wake itself. A call for a core that is on its way
    /// may wake the wrong one, but a core takes a turn on arrival.
    #[inline]
    pub(super) fn call_from(&self, caller: Option<usize>, core: usize) {
        let inbox = &self.cores[core];
        if !inbox.is_called.swap(true, SeqCst) {
            let thread = inbox.thread.load(SeqCst);
            if caller != Some(thread) {
                self.waker(thread).wake();
            }
        }
    }

    #[inline]
    pub(super) fn is_called(&self, core: usize) -> bool {
        self.cores[core].is_called.load(Relaxed)
    }

    #[inline]
    pub(super) fn answer_call(&self, core: usize) -> bool {
        take(&self.cores[core].is_called)
    }

    pub fn send_input(&self, core: usize, input: CoreInput) {
        self.cores[core].connection_count.fetch_add(matches!(input, CoreInput::Serve(_)).into(), Relaxed);
        lock(&self.cores[core].inputs).push(input);
        self.call(core);
    }

    pub(super) fn take_inputs(&self, core: usize) -> Vec<CoreInput> {
        std::mem::take(&mut lock(&self.cores[core].inputs))
    }

    /// Takes the new connections, and leaves the other inputs for the core's next turn.
    pub(super) fn take_connections(&self, core: usize) -> Vec<CoreInput> {
        lock(&self.cores[core].inputs).extract_if(.., |input| matches!(input, CoreInput::Serve(_))).collect()
    }

    pub fn connection_count(&self, core: usize) -> usize {
        self.cores[core].connection_count.load(Relaxed)
    }

    #[inline]
    pub(super) fn count_closed(&self, core: usize, count: usize) {
        if count > 0 {
            self.cores[core].connection_count.fetch_sub(count, Relaxed);
        }
    }

    #[inline]
    pub(super) fn set_part_count(&self, core: usize, count: u64) {
        self.cores[core].part_count.store(count, Relaxed);
    }

    pub(super) fn part_count(&self) -> u64 {
        self.cores.iter().map(|inbox| inbox.part_count.load(Relaxed)).sum()
    }

    pub(super) fn send(&self, to: usize, migrating: MigratingCore) {
        let inbox = &self.threads[to];
        lock(&inbox.arrivals).push(migrating);
        inbox.has_arrivals.store(true, SeqCst);
        inbox.waker.wake();
    }

    #[inline]
    pub(super) fn take_arrivals(&self, thread: usize) -> Vec<MigratingCore> {
        let inbox = &self.threads[thread];
        let arrivals = if take(&inbox.has_arrivals) { std::mem::take(&mut *lock(&inbox.arrivals)) } else { Vec::new() };
        for MigratingCore { core, .. } in &arrivals {
            self.cores[core.index].thread.store(thread, SeqCst);
            self.moves.fetch_add(1, Relaxed);
        }
        arrivals
    }

    /// How many threads carry a core.
    pub fn threads_in_use(&self) -> usize {
        let is_away = |inbox: &&CachePadded<CoreInbox>| inbox.thread.load(Relaxed) != HOME;
        1 + self.cores.iter().filter(is_away).count()
    }

    /// How often a core has changed threads.
    pub fn moves(&self) -> u64 {
        self.moves.load(Relaxed)
    }

    pub fn set_packing(&self, packing: Packing) {
        if std::mem::replace(&mut *lock(&self.packing), packing) != packing {
            self.is_reconfigured.store(true, SeqCst);
            self.waker(HOME).wake();
        }
    }

    pub(super) fn packing(&self) -> Packing {
        *lock(&self.packing)
    }

    #[inline]
    pub(super) fn take_new_packing(&self) -> Option<Packing> {
        take(&self.is_reconfigured).then(|| self.packing())
    }

    #[inline]
    pub(super) fn wants_packed(&self) -> bool {
        self.wants_packed.load(SeqCst)
    }

    pub(super) fn want_packed(&self, wants_packed: bool) {
        if self.wants_packed.swap(wants_packed, SeqCst) != wants_packed {
            self.wake_all();
        }
    }

    pub(super) fn wake_all(&self) {
        self.threads.iter().for_each(|inbox| inbox.waker.wake());
    }

    /// Each thread ends after one more turn.
    pub fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
        self.wake_all();
    }

    #[inline]
    pub(super) fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }
}
