//! Configuration files: a setting's name and its value on each line, quoted as in `redis.conf`.

use crate::{Config, InvalidValue, SETTINGS, Setting, find};

/// A line that could not be applied.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[error("line {line}: {problem}")]
pub struct FileError {
    /// Counted from 1.
    pub line: usize,
    problem: Problem,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
enum Problem {
    #[error("unbalanced quotes")]
    UnbalancedQuotes,
    #[error("unknown setting '{}'", .0.escape_ascii())]
    Unknown(Vec<u8>),
    #[error("{0} needs a value")]
    NoValue(&'static str),
    #[error("{0}: {1}")]
    Invalid(&'static str, InvalidValue),
}

/// Applies the lines of a configuration file in order, and stops at the first bad one.
pub fn apply_file(config: &mut Config, text: &[u8]) -> Result<(), FileError> {
    let text = text.strip_prefix("\u{feff}".as_bytes()).unwrap_or(text);
    text.split(|&byte| byte == b'\n').zip(1..).try_for_each(|(text, line)| {
        apply_line(config, text.trim_ascii()).map_err(|problem| FileError { line, problem })
    })
}

fn apply_line(config: &mut Config, line: &[u8]) -> Result<(), Problem> {
    if line.starts_with(b"#") {
        return Ok(());
    }
    let words = hawker_resp::split_words(line).ok_or(Problem::UnbalancedQuotes)?;
    let words: Vec<_> = words.args().iter().collect();
    let Some((name, value)) = words.split_first() else { return Ok(()) };
    let setting = find(name).ok_or_else(|| Problem::Unknown(name.to_vec()))?;
    if value.is_empty() {
        return Err(Problem::NoValue(setting.name));
    }
    setting.set(config, &value.join(&b' ')).map_err(|reason| Problem::Invalid(setting.name, reason))
}

const EXAMPLE_HEADER: &str = "\
# Hawker's settings, each with its default. Generated from crates/config/src/table.rs.
#
#     hawker config/hawker.conf --port 7000
#
# Every setting is also a flag, and a flag overrides the file. In names, `-` and `_` are alike.
# Sizes take the units k, m, g (powers of 1000) and kb, mb, gb (powers of 1024).
";

const IGNORED_HEADER: &str = "
# The rest tune Redis's own encodings, freeing and housekeeping. Hawker checks and remembers them, so that
# existing files and tools work, but they have no effect.
";

/// The text of `config/hawker.conf`: every setting with its help and default.
pub fn example_file() -> String {
    let defaults = Config::default();
    let directive = |setting: &Setting| match setting.get(&defaults).as_str() {
        "" => format!("{} \"\"\n", setting.name),
        value => format!("{} {value}\n", setting.name),
    };
    let mut text = String::from(EXAMPLE_HEADER);
    for setting in SETTINGS.iter().filter(|setting| !setting.is_ignored()) {
        text.push('\n');
        text.extend(setting.help().map(|line| format!("# {line}\n")));
        if !setting.is_mutable() {
            text.push_str("# CONFIG SET cannot change it.\n");
        }
        text.push_str(&directive(setting));
    }
    text.push_str(IGNORED_HEADER);
    text.extend(SETTINGS.iter().filter(|setting| setting.is_ignored()).map(directive));
    text
}
