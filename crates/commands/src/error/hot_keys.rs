//! The errors of HOTKEYS.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum HotKeysError {
    #[error("ERR hotkey tracking session already in progress")]
    AlreadyTracking,
    #[error("ERR hotkey tracking session in progress, stop tracking first")]
    StillTracking,
    #[error("ERR METRICS parameter is required")]
    NoMetrics,
    #[error("ERR METRICS count must be > 0 and <= 2")]
    MetricCount,
    #[error("ERR METRICS count does not match number of metric types provided")]
    MissingMetrics,
    #[error("ERR METRICS CPU defined more than once!")]
    CpuTwice,
    #[error("ERR METRICS NET defined more than once!")]
    NetTwice,
    #[error("ERR METRICS no valid metrics passed. Supported: CPU|NET")]
    UnknownMetrics,
    #[error("ERR COUNT must be between 1 and 64")]
    Count,
    #[error("ERR DURATION must be between 1 and 1000000")]
    Duration,
    #[error("ERR SAMPLE ratio must be positive")]
    Sample,
    #[error("ERR SLOTS parameter cannot be used in non-cluster mode")]
    SlotsWithoutCluster,
    #[error("ERR SLOTS parameter already specified")]
    SlotsTwice,
    #[error("ERR SLOTS count must be between 1 and 16384")]
    SlotCount,
    #[error("ERR not enough slot numbers provided")]
    MissingSlots,
    #[error("ERR slot {0} not handled by this node")]
    ForeignSlot(u16),
    #[error("ERR duplicate slot number")]
    DuplicateSlot,
}
