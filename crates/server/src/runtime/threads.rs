//! What the threads share: the way to reach each core, wherever it is, and each thread.

use std::collections::BTreeSet;
use std::io;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};
use std::sync::{Mutex, MutexGuard};

use crossbeam_utils::CachePadded;
use hawker_config::Packing;
use hawker_engine::store::Notice;

use super::core::Core;
use super::sockets::DetachedSockets;
use super::usage::Usage;
use crate::net::driver::Waker;
use crate::net::listener::Accepted;
use crate::os::locking::lock;

/// The thread that decides how the cores are packed, and that carries them all while one is enough.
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
}

/// How other threads reach one core.
struct CoreInbox {
    /// The thread that carries the core, or did last.
    thread: AtomicUsize,
    /// The thread that is to carry it.
    wanted_thread: AtomicUsize,
    is_called: AtomicBool,
    inputs: Mutex<Vec<CoreInput>>,
    /// Raised when a connection is assigned or moves here, and lowered when it is closed or leaves.
    connection_count: AtomicUsize,
    /// How many parts its shard has been given. Only the core writes it.
    part_count: AtomicU64,
}

/// How other threads reach one thread.
struct ThreadInbox {
    waker: Waker,
    has_arrivals: AtomicBool,
    arrivals: Mutex<Vec<MigratingCore>>,
    /// Some core may be wanted elsewhere.
    has_orders: AtomicBool,
    /// A slow script runs on it.
    is_held: AtomicBool,
    usage: Mutex<Usage>,
}

pub struct ThreadRegistry {
    cores: Box<[CachePadded<CoreInbox>]>,
    threads: Box<[CachePadded<ThreadInbox>]>,
    packing: Mutex<Packing>,
    /// The setting has changed, and the packing policy has yet to see it.
    is_reconfigured: AtomicBool,
    wanted_count: AtomicUsize,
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
            let wanted_thread = if packing == Packing::Never { core } else { HOME }.into();
            CachePadded::new(CoreInbox {
                thread: core.into(),
                wanted_thread,
                is_called,
                inputs,
                connection_count,
                part_count,
            })
        };
        let thread_inbox = |_| {
            Ok(CachePadded::new(ThreadInbox {
                waker: Waker::new()?,
                has_arrivals: false.into(),
                arrivals: Mutex::default(),
                has_orders: true.into(),
                is_held: false.into(),
                usage: Mutex::default(),
            }))
        };
        Ok(Self {
            cores: (0..count).map(core_inbox).collect(),
            threads: (0..count).map(thread_inbox).collect::<io::Result<_>>()?,
            packing: packing.into(),
            is_reconfigured: false.into(),
            wanted_count: if packing == Packing::Never { count } else { 1 }.into(),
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
    pub(super) fn count_connections(&self, core: usize, gained: isize) {
        if gained != 0 {
            self.cores[core].connection_count.fetch_add(gained.cast_unsigned(), Relaxed);
        }
    }

    #[inline]
    pub(super) fn set_part_count(&self, core: usize, count: u64) {
        self.cores[core].part_count.store(count, Relaxed);
    }

    pub(super) fn part_count(&self, core: usize) -> u64 {
        self.cores[core].part_count.load(Relaxed)
    }

    pub(super) fn usage(&self, thread: usize) -> MutexGuard<'_, Usage> {
        lock(&self.threads[thread].usage)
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
            // It may have been wanted elsewhere since it left.
            inbox.has_orders.store(true, SeqCst);
        }
        arrivals
    }

    /// How many threads carry a core.
    pub fn threads_in_use(&self) -> usize {
        self.cores.iter().map(|inbox| inbox.thread.load(Relaxed)).collect::<BTreeSet<_>>().len()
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

    /// How many threads are to carry a core.
    #[inline]
    pub(super) fn wanted_count(&self) -> usize {
        self.wanted_count.load(Relaxed)
    }

    pub(super) fn wanted_thread(&self, core: usize) -> usize {
        self.cores[core].wanted_thread.load(SeqCst)
    }

    /// By core.
    pub(super) fn wanted_threads(&self) -> Vec<usize> {
        (0..self.size()).map(|core| self.wanted_thread(core)).collect()
    }

    pub(super) fn want_threads(&self, by_core: &[usize]) {
        if self.wanted_threads() != by_core {
            self.cores.iter().zip(by_core).for_each(|(inbox, &thread)| inbox.wanted_thread.store(thread, SeqCst));
            self.wanted_count.store(by_core.iter().collect::<BTreeSet<_>>().len(), Relaxed);
            self.threads.iter().for_each(|inbox| inbox.has_orders.store(true, SeqCst));
            self.wake_all();
        }
    }

    #[inline]
    pub(super) fn take_orders(&self, thread: usize) -> bool {
        take(&self.threads[thread].has_orders)
    }

    pub(super) fn set_held(&self, thread: usize, is_held: bool) {
        self.threads[thread].is_held.store(is_held, SeqCst);
    }

    pub(super) fn is_held(&self, thread: usize) -> bool {
        self.threads[thread].is_held.load(SeqCst)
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
