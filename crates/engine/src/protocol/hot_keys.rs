//! What HOTKEYS asks of the cores, and what each has measured.

use std::sync::Arc;

/// Each pair of measures has the time in nanoseconds, and then the bytes of requests and replies.
pub(crate) const CPU: usize = 0;
pub(crate) const NET: usize = 1;

/// The options of HOTKEYS START.
#[derive(Debug)]
pub(crate) struct HotKeysOptions {
    pub metrics: [bool; 2],
    pub count: usize,
    pub duration_s: Option<u64>,
    pub sample_ratio: u32,
    /// Sorted. None means all.
    pub slots: Vec<u16>,
}

#[derive(Debug)]
pub(crate) enum HotKeysQuery {
    Start(Arc<HotKeysOptions>),
    Stop,
    Reset,
    Get,
}

/// One core's part of a session.
pub(crate) struct HotKeysReport {
    pub options: Arc<HotKeysOptions>,
    pub is_active: bool,
    pub start_unix_ms: u64,
    pub duration_ms: u64,
    /// The whole process's user and system time meanwhile.
    pub process_us: [u64; 2],
    /// Of the sampled commands in the chosen slots, of all in those slots, and of all.
    pub totals: [[u64; 2]; 3],
    pub keys: Vec<(Vec<u8>, [u64; 2])>,
}
