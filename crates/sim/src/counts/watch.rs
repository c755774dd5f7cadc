//! Holds the instructions for the main commands on one shard to a record, so that no change slows them unseen.

use std::{env, fs};

use super::{Load, all_loads, count, instructions};

const RECORD: &str = concat!(env!("CARGO_MANIFEST_DIR"), "/instructions.txt");
/// Another compiler or C library moves a count by a few percent.
const TOLERANCE_PERCENT: usize = 10;

pub(super) const LOADS: &[Load] = &[
    Load { title: "SET, pipeline 32", commands: &["SET KEY v"], pipeline: 32 },
    Load { title: "LPUSH, LPOP, pipeline 16", commands: &["LPUSH HOT v", "LPOP HOT"], pipeline: 16 },
    Load { title: "HSET, HGET, pipeline 16", commands: &["HSET hash KEY v", "HGET hash KEY"], pipeline: 16 },
    Load { title: "ZADD, ZREM, pipeline 16", commands: &["ZADD board 1 KEY", "ZREM board KEY"], pipeline: 16 },
];

fn is_within(recorded: Option<usize>, counted: usize) -> bool {
    recorded.is_some_and(|recorded| 100 * counted <= (100 + TOLERANCE_PERCENT) * recorded)
}

/// With `UPDATE_EXPECT` set it rewrites the record instead.
pub(super) fn check() -> Result<(), String> {
    let (old, mut new, mut is_held) = (fs::read_to_string(RECORD).unwrap_or_default(), String::new(), true);
    for (index, load) in all_loads().enumerate() {
        let counted = instructions(index, 1).ok_or("cannot run valgrind")? / count(load, 1).1.requests;
        let recorded = old.lines().find_map(|line| line.strip_prefix(load.title)?.strip_prefix(": ")?.parse().ok());
        let verdict = if is_within(recorded, counted) { "" } else { "  TOO MANY" };
        println!("{}: {counted}, recorded {}{verdict}", load.title, recorded.unwrap_or(0));
        is_held &= is_within(recorded, counted);
        new += &format!("{}: {counted}\n", load.title);
    }
    if env::var_os("UPDATE_EXPECT").is_some() {
        return fs::write(RECORD, new).map_err(|error| format!("cannot write {RECORD}: {error}"));
    }
    is_held.then_some(()).ok_or("a request takes more instructions than recorded; UPDATE_EXPECT=1 accepts that".into())
}

#[cfg(test)]
mod tests {
    use super::is_within;

    #[test]
    fn a_count_may_pass_its_record_by_a_tenth_and_must_have_one() {
        assert!(is_within(Some(1000), 1100) && !is_within(Some(1000), 1101) && !is_within(None, 1));
    }
}
