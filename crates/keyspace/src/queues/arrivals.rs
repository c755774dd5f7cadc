//! When the jobs of a queue arrived, in a bounded number of runs and with no memory for each job.

use std::collections::VecDeque;

use hawker_collections::End;

const RUNS_MAX: usize = 128;

/// Neighbouring jobs that arrived at about the same time.
#[derive(Clone, Copy, Debug)]
pub struct Run {
    pub count: u64,
    /// All of them count as having arrived then, so an age is never too low.
    pub first_ms: u64,
    last_ms: u64,
    /// The client that moved them here from another list, or 0 if none or several did.
    pub mover: u64,
}

/// The runs stand in the order of the list.
#[derive(Debug, Default)]
pub(super) struct Arrivals(VecDeque<Run>);

impl Arrivals {
    pub fn runs(&self) -> impl Iterator<Item = &Run> {
        self.0.iter()
    }

    pub fn heap_bytes(&self) -> usize {
        self.0.capacity() * size_of::<Run>()
    }

    #[inline(always)]
    fn at(&mut self, end: End) -> Option<&mut Run> {
        if end == End::Front { self.0.front_mut() } else { self.0.back_mut() }
    }

    #[inline(always)]
    pub fn push(&mut self, end: End, count: u64, now_ms: u64, mover: u64) {
        match self.at(end) {
            Some(run) if run.last_ms == now_ms && run.mover == mover => run.count += count,
            _ => self.add_run(end, Run { count, first_ms: now_ms, last_ms: now_ms, mover }),
        }
    }

    #[inline(never)]
    fn add_run(&mut self, end: End, run: Run) {
        self.make_room(run.last_ms);
        if end == End::Front { self.0.push_front(run) } else { self.0.push_back(run) }
    }

    /// Adds one job that has `index` others before it.
    pub fn insert(&mut self, mut index: u64, now_ms: u64) {
        self.make_room(now_ms);
        let mut at = 0;
        while let Some(run) = self.0.get_mut(at).filter(|_| index > 0) {
            at += 1;
            if run.count > index {
                let rest = Run { count: run.count - index, ..*run };
                run.count = index;
                self.0.insert(at, rest);
                break;
            }
            index -= run.count;
        }
        self.0.insert(at, Run { count: 1, first_ms: now_ms, last_ms: now_ms, mover: 0 });
    }

    /// Takes jobs from one end, and tells `taken` when how many of them arrived.
    #[inline(always)]
    pub fn pop(&mut self, end: End, mut count: u64, mut taken: impl FnMut(u64, u64)) {
        while let Some(run) = self.at(end) {
            if run.count > count {
                run.count -= count;
                return taken(run.first_ms, count);
            }
            count -= run.count;
            taken(run.first_ms, run.count);
            _ = if end == End::Front { self.0.pop_front() } else { self.0.pop_back() };
            if count == 0 {
                return;
            }
        }
    }

    /// The same for jobs that lie behind `skipped` others.
    pub fn remove(&mut self, end: End, mut skipped: u64, mut count: u64, mut taken: impl FnMut(u64, u64)) {
        let mut passed = 0;
        while count > 0 && passed < self.0.len() {
            let at = if end == End::Front { passed } else { self.0.len() - 1 - passed };
            let run = &mut self.0[at];
            let part = run.count.saturating_sub(skipped).min(count);
            skipped = skipped.saturating_sub(run.count);
            if part > 0 {
                (run.count, count) = (run.count - part, count - part);
                taken(run.first_ms, part);
            }
            if run.count == 0 { _ = self.0.remove(at) } else { passed += 1 }
        }
    }

    /// Joins the neighbours whose times differ least for their age. Ages only rise, so that error only shrinks.
    #[inline]
    fn make_room(&mut self, now_ms: u64) {
        if self.0.len() + 2 > RUNS_MAX {
            self.join_runs(now_ms);
        }
    }

    #[inline(never)]
    fn join_runs(&mut self, now_ms: u64) {
        // First by parts in 64 of the age, and at last whatever the times.
        for tolerance in [1, 2, 4, 8, 12, 16, 32, 64, u64::MAX] {
            let (runs, mut kept) = (self.0.make_contiguous(), 0);
            for next in 1..runs.len() {
                let (a, b) = (runs[kept], runs[next]);
                let (first_ms, last_ms) = (a.first_ms.min(b.first_ms), a.last_ms.max(b.last_ms));
                let is_close = (last_ms - first_ms) * 64 <= now_ms.saturating_sub(last_ms).saturating_mul(tolerance);
                let must_join = tolerance == u64::MAX && next % 2 == 1;
                if must_join || (is_close && tolerance != u64::MAX) {
                    let mover = if a.mover == b.mover { a.mover } else { 0 };
                    runs[kept] = Run { count: a.count + b.count, first_ms, last_ms, mover };
                } else {
                    kept += 1;
                    runs[kept] = b;
                }
            }
            self.0.truncate(kept + 1);
            if self.0.len() <= RUNS_MAX * 7 / 8 {
                return;
            }
        }
    }
}
