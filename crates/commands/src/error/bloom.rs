//! The errors of Bloom filters. BF.INSERT words its own, with no code before them.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BloomError {
    #[error("ERR not found")]
    NoKey,
    #[error("ERR item exists")]
    KeyExists,
    #[error("ERR bad error rate")]
    BadErrorRate,
    #[error("ERR error rate must be in the range (0.000000, 1.000000)")]
    ErrorRateOutOfRange,
    #[error("ERR bad capacity")]
    BadCapacity,
    #[error("ERR capacity must be in the range [1, 1073741824]")]
    CapacityOutOfRange,
    #[error("ERR no expansion")]
    NoExpansion,
    #[error("ERR bad expansion")]
    BadExpansion,
    #[error("ERR expansion must be in the range [0, 32768]")]
    ExpansionOutOfRange,
    #[error("Nonscaling filters cannot expand")]
    ExpansionWithoutScaling,
    #[error("Bad error rate")]
    InsertErrorRate,
    #[error("Bad capacity")]
    InsertCapacity,
    #[error("Bad expansion")]
    InsertExpansion,
    #[error("Unknown argument received")]
    UnknownArgument,
    #[error("ERR Insufficient memory to create filter")]
    TooLarge,
    #[error("ERR non scaling filter is full")]
    Full,
    #[error("ERR problem inserting into filter")]
    CannotGrow,
    #[error("Invalid information value")]
    UnknownField,
    #[error("Second argument must be numeric")]
    BadDumpCursor,
    #[error("ERR Second argument must be numeric")]
    BadLoadCursor,
    #[error("ERR received bad data")]
    BadData,
    #[error("ERR invalid offset - no link found")]
    BadOffset,
    #[error("ERR invalid chunk - Too big for current filter")]
    LongChunk,
}

impl BloomError {
    /// As [`CommandError::is_about_syntax`](crate::CommandError::is_about_syntax).
    pub(crate) fn is_about_syntax(self) -> bool {
        use BloomError::*;
        !matches!(self, NoKey | KeyExists | Full | CannotGrow | BadOffset | LongChunk)
    }
}
