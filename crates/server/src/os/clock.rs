//! The time that the engines are given.

use std::sync::Arc;
use std::sync::atomic::AtomicI64;
use std::sync::atomic::Ordering::Relaxed;

use hawker_engine::Time;
use nix::sys::time::TimeValLike;
use nix::time::ClockId;

/// How often a busy core looks whether the wall clock was set.
const CHECK_PERIOD_NS: u64 = 100_000_000;
/// A smaller change in the offset is noise from reading two clocks.
const STEP_MIN_NS: u64 = 1_000_000;

/// One core's clock. Its clones share one offset to Unix time, so that a ticket is the same instant on every core.
#[derive(Clone)]
pub struct Clock {
    unix_offset_ns: Arc<AtomicI64>,
    next_check_ns: u64,
}

impl Clock {
    pub fn new() -> Self {
        Self { unix_offset_ns: Arc::new(measure_unix_offset_ns().into()), next_check_ns: 0 }
    }

    #[inline]
    pub fn now(&mut self) -> Time {
        let monotonic_ns = monotonic_ns();
        if monotonic_ns >= self.next_check_ns {
            self.next_check_ns = monotonic_ns + CHECK_PERIOD_NS;
            let measured_ns = measure_unix_offset_ns();
            if measured_ns.abs_diff(self.unix_offset_ns.load(Relaxed)) > STEP_MIN_NS {
                self.unix_offset_ns.store(measured_ns, Relaxed);
            }
        }
        Time { monotonic_ns, unix_offset_ns: self.unix_offset_ns.load(Relaxed) }
    }
}

#[inline]
pub fn monotonic_ns() -> u64 {
    read_ns(ClockId::CLOCK_MONOTONIC).cast_unsigned()
}

#[inline]
fn read_ns(clock: ClockId) -> i64 {
    clock.now().expect("every Linux has this clock").num_nanoseconds()
}

/// Takes the tightest of a few readings, since the thread may be descheduled in the middle of one.
fn measure_unix_offset_ns() -> i64 {
    let readings = [(); 3].map(|()| {
        let [before, unix, after] =
            [ClockId::CLOCK_MONOTONIC, ClockId::CLOCK_REALTIME, ClockId::CLOCK_MONOTONIC].map(read_ns);
        (after - before, unix - before.midpoint(after))
    });
    readings.into_iter().min().expect("there are readings").1
}
