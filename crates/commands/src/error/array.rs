//! The errors of arrays.

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum ArrayError {
    #[error("ERR invalid array index")]
    InvalidIndex,
    #[error("ERR array index overflow")]
    IndexOverflow,
    #[error("ERR insert index overflow")]
    CursorOverflow,
    #[error("ERR range exceeds maximum of {0} items")]
    LongRange(u32),
    #[error("ERR LIMIT must be positive")]
    LimitNotPositive,
    #[error("ERR invalid size")]
    InvalidSize,
    #[error("ERR size must be positive")]
    SizeNotPositive,
    #[error("ERR invalid COUNT")]
    InvalidCount,
    #[error("ERR unknown operation")]
    UnknownOperation,
    #[error("ERR MATCH requires a value argument")]
    MatchWithoutValue,
    #[error("ERR too many predicates, maximum is {0}")]
    ManyPredicates(u32),
    #[error("ERR regular expression is too long, maximum is {0} bytes")]
    LongRegex(u32),
    #[error("ERR regular expression is empty")]
    EmptyRegex,
    #[error("ERR regular expression backreferences are not supported")]
    Backreference,
    #[error("ERR invalid regular expression: {0}")]
    InvalidRegex(RegexError),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum RegexError {
    #[error("Invalid regexp")]
    Invalid,
    #[error("Missing ')'")]
    OpenGroup,
    #[error("Missing ']'")]
    OpenClass,
    #[error("Missing '}}'")]
    OpenBound,
    #[error("Invalid contents of {{}}")]
    InvalidBound,
    #[error("Maximum repetition in {{}} larger than 255")]
    LargeBound,
    #[error("Invalid use of repetition operators")]
    InvalidRepetition,
    #[error("Trailing backslash")]
    TrailingBackslash,
    #[error("Invalid back reference")]
    InvalidBackreference,
    #[error("Invalid character range")]
    InvalidRange,
    #[error("Unknown character class name")]
    UnknownClass,
    #[error("Unknown collating element")]
    CollatingElement,
    #[error("Out of memory")]
    TooLarge,
}

impl From<RegexError> for ArrayError {
    fn from(error: RegexError) -> ArrayError {
        ArrayError::InvalidRegex(error)
    }
}
