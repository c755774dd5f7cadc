//! The time, as an engine is told it.

#[derive(Clone, Copy, Debug, Default)]
pub struct Time {
    /// The clock that timers and round numbers follow. All cores read the same one.
    pub monotonic_ns: u64,
    /// Added to that clock, it gives Unix time.
    pub unix_offset_ns: i64,
}

impl Time {
    #[inline]
    pub(crate) fn unix_us(self) -> u64 {
        self.monotonic_ns.saturating_add_signed(self.unix_offset_ns) / 1000
    }
}
