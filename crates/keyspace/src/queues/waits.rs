//! How long a queue's jobs waited before they were taken.

use hdrhistogram::Histogram;

/// Percentiles are of the present period and the one before.
const PERIOD_MS: u64 = 300_000;
const WAIT_MS_MAX: u64 = 30 * 86_400_000;

#[derive(Clone, Copy, Debug, Default)]
pub struct WaitSummary {
    /// The median, the 99th percentile and the longest of the last five to ten minutes.
    pub recent_ms: Option<[u64; 3]>,
    /// Of all jobs.
    pub count: u64,
    pub sum_ms: u64,
}

#[derive(Debug, Default)]
pub(super) struct Waits {
    /// The last jobs, which all waited about equally long. Most pops only add to these.
    last_ms: u64,
    last_count: u64,
    period: u64,
    /// For this period, and the one before.
    histograms: [Option<Box<Histogram<u32>>>; 2],
    count: u64,
    sum_ms: u64,
}

fn new_histogram<T: hdrhistogram::Counter>() -> Histogram<T> {
    Histogram::new_with_max(WAIT_MS_MAX, 1).expect("the bounds are valid")
}

impl Waits {
    #[inline(always)]
    pub fn record(&mut self, wait_ms: u64, count: u64) {
        // The histogram keeps a wait's five highest bits.
        if wait_ms ^ self.last_ms > self.last_ms >> 5 {
            self.flush();
            self.last_ms = wait_ms;
        }
        self.last_count += count;
        self.sum_ms = self.sum_ms.saturating_add(wait_ms.saturating_mul(count));
    }

    #[inline(never)]
    fn flush(&mut self) {
        let count = std::mem::take(&mut self.last_count);
        if count > 0 {
            let histogram = self.histograms[0].get_or_insert_with(|| Box::new(new_histogram()));
            histogram.saturating_record_n(self.last_ms, count.try_into().unwrap_or(u32::MAX));
            self.count += count;
        }
    }

    /// Call it before recording or reading at a new time.
    pub fn keep_time(&mut self, now_ms: u64) {
        let period = now_ms / PERIOD_MS;
        if period > self.period {
            self.flush();
            self.histograms = [None, self.histograms[0].take().filter(|_| period == self.period + 1)];
            self.period = period;
        }
    }

    pub fn heap_bytes(&self) -> usize {
        let bytes = |it: &Histogram<u32>| size_of_val(it) + it.distinct_values() * size_of::<u32>();
        self.histograms.iter().flatten().map(|histogram| bytes(histogram)).sum()
    }

    pub fn summary(&self) -> WaitSummary {
        let mut all = new_histogram::<u64>();
        for value in self.histograms.iter().flatten().flat_map(|histogram| histogram.iter_recorded()) {
            all.saturating_record_n(value.value_iterated_to(), value.count_at_value().into());
        }
        if self.last_count > 0 {
            all.saturating_record_n(self.last_ms, self.last_count);
        }
        WaitSummary {
            recent_ms: (!all.is_empty()).then(|| [0.5, 0.99, 1.0].map(|quantile| all.value_at_quantile(quantile))),
            count: self.count + self.last_count,
            sum_ms: self.sum_ms,
        }
    }
}
