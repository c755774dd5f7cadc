//! The values of the settings for the log.

use crate::syntax::OneOf;

/// The least severe messages that are logged.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum LogLevel {
    Debug,
    Verbose,
    Notice,
    Warning,
    Nothing,
}

pub(crate) const LOG_LEVELS: OneOf<LogLevel> = OneOf(&[
    ("debug", LogLevel::Debug),
    ("verbose", LogLevel::Verbose),
    ("notice", LogLevel::Notice),
    ("warning", LogLevel::Warning),
    ("nothing", LogLevel::Nothing),
]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum LogFormat {
    Plain,
    Logfmt,
    Json,
}

pub(crate) const LOG_FORMATS: OneOf<LogFormat> =
    OneOf(&[("legacy", LogFormat::Plain), ("logfmt", LogFormat::Logfmt), ("json", LogFormat::Json)]);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum TimestampFormat {
    Legacy,
    Iso8601,
    UnixMs,
}

pub(crate) const TIMESTAMP_FORMATS: OneOf<TimestampFormat> = OneOf(&[
    ("legacy", TimestampFormat::Legacy),
    ("iso8601", TimestampFormat::Iso8601),
    ("milliseconds", TimestampFormat::UnixMs),
]);

/// With the numbers that RFC 5424 gives them.
pub(crate) const SYSLOG_FACILITIES: OneOf<u8> = OneOf(&[
    ("user", 1),
    ("daemon", 3),
    ("local0", 16),
    ("local1", 17),
    ("local2", 18),
    ("local3", 19),
    ("local4", 20),
    ("local5", 21),
    ("local6", 22),
    ("local7", 23),
]);
