//! A spill file that is slow, finishes its jobs in any order, and fails.

use std::io;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use hawker_engine::Gauges;
use hawker_engine::cold::{Io, Job, SpillFile, Unreadable};

use crate::history::NEVER;
use crate::store::lock;
use crate::trace::Trace;

const JOBS_IN_FLIGHT_MAX: usize = 4;

#[derive(Clone, Copy, Debug)]
pub struct SpillPlan {
    /// The longest that a job takes.
    pub delay_ns: u64,
    /// One in this many writes and reads fails.
    pub calls_per_fault: u32,
    /// Whether a command's own read may fail too, which the client sees.
    pub fails_commands: bool,
}

struct Device {
    plan: SpillPlan,
    rng: Rng,
    bytes: Vec<u8>,
    is_woken: bool,
}

struct Owner(Arc<Mutex<Device>>);

pub struct VirtualSpillFile {
    gauges: Arc<Gauges>,
    device: Arc<Mutex<Device>>,
    /// With the times at which they end.
    in_flight: Vec<(u64, Job)>,
    /// When writes are tried again after one has failed.
    retry_ns: u64,
}

impl Device {
    fn fails(&mut self) -> bool {
        self.rng.u32(..self.plan.calls_per_fault) == 0
    }

    fn read(&mut self, offset: u64, len: usize, may_fail: bool) -> io::Result<Vec<u8>> {
        let mut bytes = self.bytes[offset as usize..][..len].to_vec();
        if may_fail && self.fails() {
            match self.rng.u8(..3) {
                0 => return Err(io::ErrorKind::TimedOut.into()),
                1 => bytes.truncate(self.rng.usize(..len)),
                _ => bytes[self.rng.usize(..len)] ^= 1 << self.rng.u8(..8),
            }
        }
        Ok(bytes)
    }

    fn perform(&mut self, io: Io) -> io::Result<Vec<u8>> {
        match io {
            Io::Nothing => {}
            Io::Read { offset, len } => return self.read(offset, len, true),
            Io::Write { offset, bytes } => {
                let written = if self.fails() { &bytes[..self.rng.usize(..bytes.len())] } else { bytes };
                self.bytes.resize(self.bytes.len().max(offset as usize + written.len()), 0);
                self.bytes[offset as usize..][..written.len()].copy_from_slice(written);
                if written.len() < bytes.len() {
                    return Err(io::ErrorKind::StorageFull.into());
                }
            }
            Io::Discard { offset, len } => {
                let [start, end] = [offset, offset + len].map(|place| self.bytes.len().min(place as usize));
                self.bytes[start..end].fill(0);
            }
            Io::Remove => self.bytes.clear(),
        }
        Ok(Vec::new())
    }
}

impl SpillFile for Owner {
    fn read(&self, offset: u64, len: usize) -> io::Result<Vec<u8>> {
        let device = &mut *lock(&self.0);
        device.read(offset, len, device.plan.fails_commands)
    }

    fn wake(&self) {
        lock(&self.0).is_woken = true;
    }

    /// The file has no thread of its own here, so memory is exceeded instead.
    fn wait_for_room(&self) {
        self.wake();
    }

    fn report_unreadable(&self, _: u64, _: Unreadable) {}
}

impl VirtualSpillFile {
    pub fn attach(gauges: Arc<Gauges>, plan: SpillPlan, rng: Rng) -> VirtualSpillFile {
        let device = Arc::new(Mutex::new(Device { plan, rng, bytes: Vec::new(), is_woken: false }));
        gauges.spilling.store.set_owner(Box::new(Owner(device.clone())));
        VirtualSpillFile { gauges, device, in_flight: Vec::new(), retry_ns: NEVER }
    }

    pub fn due_ns(&self) -> u64 {
        let ends_ns = self.in_flight.iter().map(|&(end_ns, _)| end_ns);
        if lock(&self.device).is_woken { 0 } else { ends_ns.fold(self.retry_ns, u64::min) }
    }

    /// From now on every command can read what it needs.
    pub fn stop_failing_commands(&self) {
        lock(&self.device).plan.fails_commands = false;
    }

    /// Ends a job that is due, and begins others. Tells whether the cores are to be woken.
    pub fn step(&mut self, now_ns: u64, rng: &mut Rng, trace: &mut Trace) -> bool {
        let (store, delay_ns) = (&self.gauges.spilling.store, lock(&self.device).plan.delay_ns);
        let mut wakes = false;
        if let Some(index) = self.in_flight.iter().position(|&(end_ns, _)| end_ns <= now_ns) {
            let (_, job) = self.in_flight.remove(index);
            let outcome = lock(&self.device).perform(job.io());
            let (kind, is_read) = match job.io() {
                Io::Nothing | Io::Read { .. } => ("read", true),
                Io::Write { .. } => ("write", false),
                Io::Discard { .. } | Io::Remove => ("discard", false),
            };
            trace.note(now_ns, format_args!("    the spill file ends a {kind}: {:?}", outcome.as_ref().map(Vec::len)));
            wakes = job.finish(outcome.as_deref()) && is_read;
        }
        if self.retry_ns <= now_ns {
            store.try_again();
            self.retry_ns = NEVER;
        } else if store.is_resting() && self.retry_ns == NEVER {
            self.retry_ns = now_ns + rng.u64(..=delay_ns);
        }
        lock(&self.device).is_woken = false;
        while self.in_flight.len() < JOBS_IN_FLIGHT_MAX
            && let Some(job) = store.next_read().or_else(|| store.next_write(self.gauges.bytes_to_spill()))
        {
            self.in_flight.push((now_ns + rng.u64(..=delay_ns), job));
        }
        wakes
    }

    /// Call this once every value has been dropped.
    pub fn check_is_empty(mut self, mut now_ns: u64, rng: &mut Rng) -> Result<(), String> {
        while self.due_ns() != NEVER {
            now_ns = now_ns.max(self.due_ns());
            self.step(now_ns, rng, &mut Trace::off());
        }
        let (figures, file_bytes) = (self.gauges.spilling.store.figures(), lock(&self.device).bytes.len());
        let is_empty = (figures.memory_bytes, figures.spilled_bytes, file_bytes) == (0, 0, 0);
        if is_empty { Ok(()) } else { Err(format!("a spill file of {file_bytes} bytes is left, with {figures:?}")) }
    }
}
