//! The errors of JSON documents. Many have no code before them in Redis either.

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum JsonError {
    #[error("Existing key has wrong Redis type")]
    WrongType,
    #[error("ERR could not perform this operation on a key that doesn't exist")]
    NoKey,
    #[error("Couldn't parse as UTF-8 string")]
    NotUtf8,
    #[error("Couldn't parse as integer")]
    NotAnInteger,
    #[error("{0}")]
    BadValue(String),
    /// The same for a value that is not stored as it is.
    #[error("ERR {0}")]
    BadOperand(String),
    #[error("bad input number")]
    OperandNotANumber,
    #[error("Error occurred at position {0}, Error at position {0}: expected {1}")]
    BadPath(usize, &'static str),
    #[error("ERR Path does not exist")]
    NoPath,
    #[error("ERR Path does not exist or {0}")]
    NoPathOr(&'static str),
    #[error("WRONGTYPE wrong type of path value - expected {0}")]
    Expected(&'static str),
    #[error("ERR new objects must be created at the root")]
    NotAtRoot,
    #[error("Err wrong static path")]
    NotStatic,
    #[error("ERR array index out of range")]
    NoElement,
    #[error("ERR index out of bounds")]
    OutOfBounds,
    #[error("ERR numeric overflow")]
    Overflow,
    #[error("ERR result is not a number")]
    NotFinite,
    #[error("ERR recursion limit exceeded")]
    TooDeep,
    #[error("ERR wrong format")]
    UnknownFormat,
    #[error("ERR Hawker does not read BSON")]
    Bson,
    #[error("ERR invalid FPHA type")]
    UnknownPrecision,
    #[error("ERR wrong reply format")]
    UnknownReplyFormat,
    #[error("ERR FORMAT argument is not supported on RESP2")]
    FormatInResp2,
    #[error("Legacy paths are supported only with FORMAT STRINGS")]
    FormatWithLegacyPath,
    #[error("ERR unknown subcommand - try `JSON.DEBUG HELP`")]
    UnknownSubcommand,

    // Hawker's own limits.
    #[error("ERR the document would be longer than {0} bytes (proto-max-bulk-len)")]
    LargeDocument(usize),
    #[error("ERR the reply would be longer than 1 GB")]
    LargeReply,
    #[error("ERR the path is longer than {0} bytes")]
    LongPath(usize),
    #[error("ERR the path is nested too deeply")]
    DeepPath,
    #[error("ERR the path matches more than {0} values")]
    ManyMatches(usize),
    #[error("ERR the path takes too much work for a document of this size")]
    CostlyPath,
}

impl JsonError {
    /// As [`CommandError::is_about_syntax`](crate::CommandError::is_about_syntax).
    pub(crate) fn is_about_syntax(&self) -> bool {
        use JsonError::*;
        matches!(
            self,
            NotUtf8
                | NotAnInteger
                | BadValue(_)
                | BadOperand(_)
                | BadPath(..)
                | UnknownFormat
                | Bson
                | UnknownPrecision
                | UnknownReplyFormat
                | LongPath(_)
                | DeepPath
        )
    }
}

impl From<JsonError> for crate::CommandError {
    #[cold]
    fn from(error: JsonError) -> Self {
        crate::CommandError::Json(Box::new(error))
    }
}
