//! BITOP: operations on whole strings.

use hawker_collections::{Entry, with_wide_vectors};

use crate::keyword;
use crate::prelude::*;

#[derive(Clone, Copy, PartialEq)]
enum Operation {
    And,
    Or,
    Xor,
    Not,
    /// Set in the first source, and in none of the others.
    Diff,
    /// Set in one of the others, and not in the first.
    Diff1,
    /// Set in the first, and in one of the others.
    AndOr,
    /// Set in exactly one source.
    One,
}

/// Combines each byte of `result` with the source's. A source counts as followed by zeros.
fn blend(result: &mut [u8], source: &[u8], combine: impl Fn(u8, u8) -> u8) {
    let (within, beyond) = result.split_at_mut(source.len());
    with_wide_vectors(
        #[inline(always)]
        || {
            for (byte, &other) in within.iter_mut().zip(source) {
                *byte = combine(*byte, other);
            }
        },
    );
    // Most operations leave the rest as it is, and a short source then costs only its own length.
    if combine(0, 0) != 0 || combine(0xff, 0) != 0xff {
        beyond.iter_mut().for_each(|byte| *byte = combine(*byte, 0));
    }
}

impl Operation {
    fn apply(self, sources: &[&[u8]]) -> Vec<u8> {
        use Operation::*;

        let (first, others) = (sources[0], &sources[1..]);
        let mut result = vec![0; sources.iter().map(|source| source.len()).max().unwrap_or(0)];
        match self {
            And => {
                // All that lies beyond the shortest source is zero.
                let len = sources.iter().map(|source| source.len()).min().unwrap_or(0);
                result[..len].copy_from_slice(&first[..len]);
                others.iter().for_each(|source| blend(&mut result[..len], &source[..len], |a, b| a & b));
            }
            Or => sources.iter().for_each(|source| blend(&mut result, source, |a, b| a | b)),
            Xor => sources.iter().for_each(|source| blend(&mut result, source, |a, b| a ^ b)),
            Not => blend(&mut result, first, |_, b| !b),
            Diff | Diff1 | AndOr => {
                others.iter().for_each(|source| blend(&mut result, source, |a, b| a | b));
                match self {
                    Diff => blend(&mut result, first, |others, first| first & !others),
                    Diff1 => blend(&mut result, first, |others, first| others & !first),
                    _ => blend(&mut result, first, |others, first| others & first),
                }
            }
            One => {
                let mut seen = result.clone();
                for source in sources {
                    for ((once, seen), byte) in result.iter_mut().zip(&mut seen).zip(*source) {
                        (*once, *seen) = (*once & !byte | byte & !*seen, *seen | byte);
                    }
                }
            }
        }
        result
    }
}

pub fn bitop(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    use Operation::*;
    const NAMES: [(&str, Operation); 8] = [
        ("AND", And),
        ("OR", Or),
        ("XOR", Xor),
        ("NOT", Not),
        ("DIFF", Diff),
        ("DIFF1", Diff1),
        ("ANDOR", AndOr),
        ("ONE", One),
    ];

    let (operation, keys) = (keyword(args.at(1), &NAMES)?, args.slice(3..));
    match (operation, keys.len()) {
        (Not, 2..) => return Err(CommandError::NotWithSeveralKeys),
        (Diff | Diff1 | AndOr, 1) => return Err(CommandError::TooFewSources(NAMES[operation as usize].0)),
        _ => {}
    }
    let entries = db.lookup_all(keys.iter());
    let sources = entries.iter().map(|entry| entry.map_or(Some(&b""[..]), |entry| entry.as_string()));
    let result = operation.apply(&sources.collect::<Option<Vec<_>>>().ok_or(CommandError::WrongType)?);

    let (mut handle, result) = (db.handle(args.at(2)), bytes::Bytes::from(result));
    if result.is_empty() {
        handle.delete();
    } else {
        handle.notify_replacement("string");
        handle.put(Entry::from_bytes(handle.key(), result.clone(), None));
        handle.notify(EventClasses::STRING, "set");
        // Valkey lacks these.
        if matches!(operation, Diff | Diff1 | AndOr | One) {
            handle.log("SET", |effect| effect.word(&result));
        }
    }
    reply.integer(result.len());
    Ok(())
}
