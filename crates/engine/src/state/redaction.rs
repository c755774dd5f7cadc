//! A command's words as SLOWLOG and MONITOR may show them.

use bytes::Bytes;
use hawker_commands::{CommandSpec, is};
use hawker_config::Config;
use hawker_keyspace::DbIndex;
use hawker_resp::Args;

/// A command's words, with everything that could be a password replaced.
pub(crate) fn redacted<'a>(row: &CommandSpec, args: Args<'a>) -> impl Iterator<Item = &'a [u8]> {
    let name = row.name;
    let follows = move |index: usize, back: usize, keyword| index > back && is(args.at(index - back), keyword);
    let is_secret = move |index: usize| match name {
        "auth" => index >= 1,
        "acl|setuser" | "acl|getuser" | "acl|deluser" => index >= 2,
        "acl|dryrun" => index >= 4,
        "hello" => follows(index, 1, "auth") || follows(index, 2, "auth"),
        "migrate" => follows(index, 1, "auth") || follows(index, 1, "auth2") || follows(index, 2, "auth2"),
        "config|set" => {
            index >= 3 && hawker_config::find(args.at(index - 1)).is_some_and(|setting| setting.is_secret())
        }
        _ => false,
    };
    args.iter().enumerate().map(move |(index, word)| if is_secret(index) { &b"(redacted)"[..] } else { word })
}

pub(crate) fn abridged(config: &Config, row: &CommandSpec, args: Args) -> Vec<Vec<u8>> {
    let (words_max, word_bytes_max) = (config.slowlog_entry_max_argc, config.slowlog_entry_max_string_len as usize);
    let kept = if args.len() > words_max { words_max - 1 } else { args.len() };
    let abridge = |word: &[u8]| match word.split_at_checked(word_bytes_max) {
        Some((start, rest @ [_, ..])) => [start, format!("... ({} more bytes)", rest.len()).as_bytes()].concat(),
        _ => word.to_vec(),
    };
    let rest = (kept < args.len()).then(|| format!("... ({} more arguments)", args.len() - kept).into_bytes());
    redacted(row, args).take(kept).map(abridge).chain(rest).collect()
}

#[cold]
pub(crate) fn monitor_line<'a>(
    unix_us: u64,
    db: DbIndex,
    source: &str,
    words: impl Iterator<Item = &'a [u8]>,
) -> Bytes {
    let (seconds, micros) = (unix_us / 1_000_000, unix_us % 1_000_000);
    let mut line = format!("+{seconds}.{micros:06} [{} {}]", db.0, source.escape_debug()).into_bytes();
    for word in words {
        line.extend(b" \"");
        for &byte in word {
            match byte {
                0x07 => line.extend(b"\\a"),
                0x08 => line.extend(b"\\b"),
                b'\'' => line.push(byte),
                _ => line.extend(byte.escape_ascii()),
            }
        }
        line.push(b'"');
    }
    line.extend(b"\r\n");
    line.into()
}
