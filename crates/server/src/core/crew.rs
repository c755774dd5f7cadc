//! What the threads share: the way to reach each core, wherever it is, and each thread.

use std::io;
use std::os::fd::{AsFd, BorrowedFd};
use std::sync::Mutex;
use std::sync::atomic::Ordering::{Relaxed, SeqCst};
use std::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize};

use crossbeam_utils::CachePadded;
use hawker_config::Packing;
use hawker_engine::store::Notice;
use nix::sys::eventfd::{EfdFlags, EventFd};

use super::Core;
use super::clients::Luggage;
use crate::listener::Accepted;
use crate::locking::lock;

/// The thread that carries all cores while they are packed.
pub(super) const HOME: usize = 0;

/// From another thread to a core.
pub enum Order {
    Serve(Accepted),
    Notify(Notice),
}

/// Ends a thread's sleep, or its next one.
pub struct Bell(EventFd);

impl Bell {
    pub fn new() -> io::Result<Self> {
        Ok(Self(EventFd::from_flags(EfdFlags::EFD_CLOEXEC | EfdFlags::EFD_NONBLOCK)?))
    }

    /// Drivers watch it edge-triggered, and never read it.
    pub fn fd(&self) -> BorrowedFd<'_> {
        self.0.as_fd()
    }

    pub fn ring(&self) {
        self.0.write(1).expect("a 64-bit count of rings does not overflow");
    }
}

/// A core on its way between two threads.
pub(super) struct Traveller {
    pub core: Box<Core>,
    pub luggage: Luggage,
    pub from: usize,
}

/// One core's.
struct Door {
    /// The thread that carries the core, or did last.
    thread: AtomicUsize,
    is_called: AtomicBool,
    orders: Mutex<Vec<Order>>,
    /// Raised when a connection is assigned, and lowered when it is closed.
    connection_count: AtomicUsize,
    /// How many parts its shard has been given. Only the core writes it.
    part_count: AtomicU64,
}

/// One thread's.
struct Dock {
    bell: Bell,
    has_arrivals: AtomicBool,
    arrivals: Mutex<Vec<Traveller>>,
}

pub struct Crew {
    doors: Box<[CachePadded<Door>]>,
    docks: Box<[CachePadded<Dock>]>,
    packing: Mutex<Packing>,
    /// The setting has changed, and the governor has yet to see it.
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

impl Crew {
    pub fn new(count: usize, packing: Packing) -> io::Result<Self> {
        let door = |core: usize| {
            let (is_called, orders, connection_count, part_count) = Default::default();
            CachePadded::new(Door { thread: core.into(), is_called, orders, connection_count, part_count })
        };
        let dock = |_| {
            Ok(CachePadded::new(Dock { bell: Bell::new()?, has_arrivals: false.into(), arrivals: Mutex::default() }))
        };
        Ok(Self {
            doors: (0..count).map(door).collect(),
            docks: (0..count).map(dock).collect::<io::Result<_>>()?,
            packing: packing.into(),
            is_reconfigured: false.into(),
            wants_packed: (packing != Packing::Never).into(),
            moves: 0.into(),
            is_stopping: false.into(),
        })
    }

    /// The number of cores, and of threads.
    pub fn size(&self) -> usize {
        self.doors.len()
    }

    pub fn bell(&self, thread: usize) -> &Bell {
        &self.docks[thread].bell
    }

    /// Makes the core take a turn.
    pub fn call(&self, core: usize) {
        self.call_from(None, core);
    }

    /// A thread looks for calls before it sleeps, so it need not ring its own bell. A call for a core that is on its way
    /// may ring the wrong one, but a core takes a turn on arrival.
    #[inline]
    pub(super) fn call_from(&self, caller: Option<usize>, core: usize) {
        let door = &self.doors[core];
        if !door.is_called.swap(true, SeqCst) {
            let thread = door.thread.load(SeqCst);
            if caller != Some(thread) {
                self.bell(thread).ring();
            }
        }
    }

    #[inline]
    pub(super) fn is_called(&self, core: usize) -> bool {
        self.doors[core].is_called.load(Relaxed)
    }

    #[inline]
    pub(super) fn answer_call(&self, core: usize) -> bool {
        take(&self.doors[core].is_called)
    }

    pub fn order(&self, core: usize, order: Order) {
        self.doors[core].connection_count.fetch_add(matches!(order, Order::Serve(_)).into(), Relaxed);
        lock(&self.doors[core].orders).push(order);
        self.call(core);
    }

    pub(super) fn take_orders(&self, core: usize) -> Vec<Order> {
        std::mem::take(&mut lock(&self.doors[core].orders))
    }

    /// Takes the new connections, and leaves the other orders for the core's next turn.
    pub(super) fn take_connections(&self, core: usize) -> Vec<Order> {
        lock(&self.doors[core].orders).extract_if(.., |order| matches!(order, Order::Serve(_))).collect()
    }

    pub fn connection_count(&self, core: usize) -> usize {
        self.doors[core].connection_count.load(Relaxed)
    }

    #[inline]
    pub(super) fn count_closed(&self, core: usize, count: usize) {
        if count > 0 {
            self.doors[core].connection_count.fetch_sub(count, Relaxed);
        }
    }

    #[inline]
    pub(super) fn set_part_count(&self, core: usize, count: u64) {
        self.doors[core].part_count.store(count, Relaxed);
    }

    pub(super) fn part_count(&self) -> u64 {
        self.doors.iter().map(|door| door.part_count.load(Relaxed)).sum()
    }

    pub(super) fn send(&self, to: usize, traveller: Traveller) {
        let dock = &self.docks[to];
        lock(&dock.arrivals).push(traveller);
        dock.has_arrivals.store(true, SeqCst);
        dock.bell.ring();
    }

    #[inline]
    pub(super) fn take_arrivals(&self, thread: usize) -> Vec<Traveller> {
        let dock = &self.docks[thread];
        let arrivals = if take(&dock.has_arrivals) { std::mem::take(&mut *lock(&dock.arrivals)) } else { Vec::new() };
        for Traveller { core, .. } in &arrivals {
            self.doors[core.index].thread.store(thread, SeqCst);
            self.moves.fetch_add(1, Relaxed);
        }
        arrivals
    }

    /// How many threads carry a core.
    pub fn threads_in_use(&self) -> usize {
        let is_away = |door: &&CachePadded<Door>| door.thread.load(Relaxed) != HOME;
        1 + self.doors.iter().filter(is_away).count()
    }

    /// How often a core has changed threads.
    pub fn moves(&self) -> u64 {
        self.moves.load(Relaxed)
    }

    pub fn set_packing(&self, packing: Packing) {
        if std::mem::replace(&mut *lock(&self.packing), packing) != packing {
            self.is_reconfigured.store(true, SeqCst);
            self.bell(HOME).ring();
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
            self.ring_all();
        }
    }

    pub(super) fn ring_all(&self) {
        self.docks.iter().for_each(|dock| dock.bell.ring());
    }

    /// Each thread ends after one more turn.
    pub fn stop(&self) {
        self.is_stopping.store(true, SeqCst);
        self.ring_all();
    }

    #[inline]
    pub(super) fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }
}
