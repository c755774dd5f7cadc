//! One line of the log, in each of its formats.

use std::fmt::{Debug, Write};
use std::time::UNIX_EPOCH;
use std::{process, thread};

use hawker_config::{LogFormat, TimestampFormat};
use tracing::field::Field;
use tracing::{Event, Level};
use tracing_subscriber::fmt::format::Writer;
use tracing_subscriber::fmt::time::{self, FormatTime};

#[derive(Clone, Copy)]
pub struct Style {
    pub format: LogFormat,
    pub timestamps: TimestampFormat,
}

pub struct Entry {
    pub level: Level,
    pub message: String,
}

impl Entry {
    pub fn of(event: &Event) -> Entry {
        let mut message = String::new();
        event.record(&mut |field: &Field, value: &dyn Debug| {
            _ = match field.name() {
                "message" => write!(message, "{value:?}"),
                name => write!(message, " {name}={value:?}"),
            };
        });
        Entry { level: *event.metadata().level(), message }
    }

    /// The message on one line, with nothing that a terminal would obey.
    pub fn plain_message(&self) -> String {
        let escape = |c: char| if c.is_control() { c.escape_default().to_string() } else { c.to_string() };
        self.message.chars().map(escape).collect()
    }

    pub fn line(&self, style: Style) -> String {
        let (time, pid) = (timestamp(style), process::id());
        // In the words of `loglevel`.
        let level = match self.level {
            Level::TRACE => "debug",
            Level::DEBUG => "verbose",
            Level::INFO => "notice",
            _ => "warning",
        };
        match style.format {
            LogFormat::Plain => {
                format!(
                    "{time} {:>5} {} {}\n",
                    self.level,
                    thread::current().name().unwrap_or("-"),
                    self.plain_message()
                )
            }
            LogFormat::Logfmt => {
                format!("pid={pid} timestamp=\"{time}\" level={level} message={}\n", quoted(&self.message))
            }
            LogFormat::Json => {
                let message = quoted(&self.message);
                format!("{{\"pid\":{pid},\"timestamp\":\"{time}\",\"level\":\"{level}\",\"message\":{message}}}\n")
            }
        }
    }
}

/// As a string of JSON, which logfmt takes too.
fn quoted(text: &str) -> String {
    let escape = |c: char| match c {
        '"' | '\\' => format!("\\{c}"),
        _ if c.is_control() => format!("\\u{:04x}", u32::from(c)),
        _ => c.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

fn timestamp(style: Style) -> String {
    let mut iso = String::new();
    time::SystemTime.format_time(&mut Writer::new(&mut iso)).expect("writing to a String cannot fail");
    match (style.timestamps, style.format) {
        (TimestampFormat::UnixMs, _) => UNIX_EPOCH.elapsed().unwrap_or_default().as_millis().to_string(),
        (TimestampFormat::Iso8601, _) | (TimestampFormat::Legacy, LogFormat::Plain) => iso,
        (TimestampFormat::Legacy, _) => as_in_valkey(&iso).unwrap_or(iso),
    }
}

/// Turns `2026-03-04T05:06:07.089123Z` into `04 Mar 2026 05:06:07.089`.
fn as_in_valkey(iso: &str) -> Option<String> {
    const MONTHS: [&str; 12] = ["Jan", "Feb", "Mar", "Apr", "May", "Jun", "Jul", "Aug", "Sep", "Oct", "Nov", "Dec"];
    let month = MONTHS.get(iso.get(5..7)?.parse::<usize>().ok()? - 1)?;
    Some(format!("{} {month} {} {}", iso.get(8..10)?, iso.get(..4)?, iso.get(11..23)?))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_message_stays_one_value_on_one_line() {
        let entry = Entry { level: Level::WARN, message: "a \"b\"\\\n\x1b".into() };
        let line = |format| entry.line(Style { format, timestamps: TimestampFormat::UnixMs });
        assert!(
            line(LogFormat::Json).ends_with(concat!(r#""level":"warning","message":"a \"b\"\\\u000a\u001b"}"#, "\n"))
        );
        assert!(line(LogFormat::Logfmt).ends_with(concat!(r#" level=warning message="a \"b\"\\\u000a\u001b""#, "\n")));
        assert!(line(LogFormat::Plain).ends_with(concat!(r#" a "b"\\n\u{1b}"#, "\n")));
        assert_eq!(as_in_valkey("2026-03-04T05:06:07.089123Z").unwrap(), "04 Mar 2026 05:06:07.089");
    }
}
