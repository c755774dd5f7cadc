//! A group of commands as a Lua script, which answers as an EXEC of them would.

use crate::history::{Command, Word};
use crate::workload::is_key;

/// Stands for the reply to a call whose result the script did not use.
pub const UNUSED: Word = "unused";

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ScriptStyle {
    /// Its keys are its `KEYS`, so it is proven unless a command's keys are hard to tell.
    Declared,
    /// The same, and it drops the results of simple writes, which `lua_auto_async` may then defer.
    DroppingResults,
    /// Its keys are constants. One that has a tag is declared too, which `script-locality=hashtag` goes by.
    Undeclared,
    /// Its keys are constants, and it declares the first that it uses, so it begins on that shard and may stray after a
    /// write. That is an error under `script-locality=hashtag`.
    Straying,
}

impl ScriptStyle {
    pub fn all(may_stray: bool) -> &'static [ScriptStyle] {
        use ScriptStyle::*;
        if may_stray {
            &[Declared, DroppingResults, Undeclared, Straying, Straying]
        } else {
            &[Declared, DroppingResults, Undeclared]
        }
    }

    /// `sent` has the same commands as they go on the wire.
    pub fn eval(self, commands: &[Command], sent: &[Vec<String>]) -> Vec<String> {
        let mut keys: Vec<Word> = commands.iter().flatten().copied().filter(|word| is_key(word)).collect();
        let first_key = keys.first().copied();
        keys.sort_unstable();
        keys.dedup();
        let mut body = "local replies = {}\n".to_owned();
        for (place, command) in (1..).zip(sent) {
            let term = |word: &String| match keys.iter().position(|key| key == word) {
                Some(index) if matches!(self, ScriptStyle::Declared | ScriptStyle::DroppingResults) => {
                    format!("KEYS[{}]", index + 1)
                }
                _ => format!("'{word}'"),
            };
            let call = format!("redis.pcall({})", command.iter().map(term).collect::<Vec<_>>().join(", "));
            let is_simple_write = ["LPUSH", "RPUSH", "SET", "DEL", "SADD", "ZADD"].contains(&&command[0][..]);
            body += &match self {
                ScriptStyle::DroppingResults if is_simple_write => format!("{call} replies[{place}] = '{UNUSED}'\n"),
                _ => format!("replies[{place}] = {call}\n"),
            };
        }
        if commands.iter().any(|command| reaches_every_key(command[0])) {
            // Keys with two tags make no promise of locality, which such a command would break.
            keys.extend(["{one}", "{other}"]);
        } else if self == ScriptStyle::Undeclared {
            keys.truncate(keys.first().is_some_and(|key| key.starts_with('{')).into());
        } else if self == ScriptStyle::Straying {
            keys = first_key.into_iter().collect();
        }
        let head = ["EVAL".into(), body + "return replies", keys.len().to_string()];
        head.into_iter().chain(keys.into_iter().map(String::from)).collect()
    }
}

fn reaches_every_key(name: Word) -> bool {
    ["SORT", "KEYS", "DBSIZE", "FLUSHALL", "FLUSHDB", "SWAPDB"].contains(&name)
}
