//! DEBUG DIGEST: fingerprints that depend on the data alone, not on its encoding, its order in tables or its shards.

use std::ops::Range;

use hawker_collections::cold::Unreadable;
use hawker_collections::stream::StreamEntry;
use hawker_collections::{Entry, Keyed, RdbWriter, Value};
use hawker_commands::prelude::*;
use sha1_smol::Sha1;

/// That of nothing is all zeros.
#[derive(Clone, Copy, Default)]
struct Digest([u8; 20]);

impl Digest {
    fn of(words: &[&[u8]]) -> Digest {
        let mut sha = Sha1::new();
        for word in words {
            sha.update(&(word.len() as u64).to_le_bytes());
            sha.update(word);
        }
        Digest(sha.digest().bytes())
    }

    /// Adds an element of something that has no order.
    fn and(self, other: Digest) -> Digest {
        Digest(std::array::from_fn(|index| self.0[index] ^ other.0[index]))
    }

    /// Adds the next element of a sequence.
    fn then(self, word: &[u8]) -> Digest {
        Digest::of(&[&self.0, word])
    }

    fn hex(self) -> String {
        self.0.iter().map(|byte| format!("{byte:02x}")).collect()
    }
}

/// As in Redis, it tells whether there is a deadline but not which.
fn of_value(entry: &Entry) -> Result<Digest, Unreadable> {
    let start = Digest::of(&[entry.type_name().as_bytes(), &[entry.deadline_ms().is_some().into()]]);
    let mut sum = start;
    Ok(match entry.as_object() {
        None => start.then(entry.as_string().unwrap_or_default()),
        Some(Value::List(list)) => list.for_each(|element| sum = sum.then(element)).map(|()| sum)?,
        Some(Value::Set(set)) => set.iter().fold(start, |sum, member| sum.and(Digest::of(&[&member]))),
        Some(Value::SortedSet(set)) => {
            set.iter().fold(start, |sum, (member, score)| sum.then(member).then(&score.to_le_bytes()))
        }
        Some(Value::Hash(hash)) => hash.iter().fold(start, |sum, (field, value)| {
            sum.and(Digest::of(&[field, value, &[hash.deadline_ms(field).is_some().into()]]))
        }),
        Some(Value::Stream(stream)) => {
            let add = |sum: Digest, entry: StreamEntry| {
                let sum = sum.then(&entry.id.ms.to_le_bytes()).then(&entry.id.seq.to_le_bytes());
                entry.fields.fold(sum, |sum, (name, value)| sum.then(name).then(value))
            };
            stream.log.for_each(|entry| sum = add(sum, entry)).map(|()| sum)?
        }
        Some(value) => {
            value.save(&mut sum);
            sum
        }
    })
}

impl RdbWriter for Digest {
    fn unsigned(&mut self, value: u64) {
        self.string(&value.to_le_bytes());
    }

    fn signed(&mut self, value: i64) {
        self.string(&value.to_le_bytes());
    }

    fn double(&mut self, value: f64) {
        self.string(&value.to_le_bytes());
    }

    fn string(&mut self, bytes: &[u8]) {
        *self = self.then(bytes);
    }

    fn string_in_parts(&mut self, len: usize, read: impl Fn(Range<usize>, &mut Vec<u8>)) {
        const PART_BYTES: usize = 1 << 16;
        for start in (0..len).step_by(PART_BYTES) {
            let mut part = Vec::new();
            read(start..len.min(start + PART_BYTES), &mut part);
            self.string(&part);
        }
    }
}

pub(crate) fn of_all(db: &mut Context, _: Args, reply: &mut Reply) -> CommandResult {
    let (mut sum, mut number) = (Digest::default(), 0);
    while let Some(index) = db.database(number) {
        db.select(index);
        for shard in 0..db.shards_in_view() {
            for entry in db.shard(shard).entries() {
                sum = sum.and(Digest::of(&[&number.to_le_bytes(), entry.key(), &of_value(entry)?.0]));
            }
        }
        number += 1;
    }
    reply.status(&sum.hex());
    Ok(())
}

pub(crate) fn of_values(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.array(args.len() - 2);
    for key in args.iter().skip(2) {
        reply.status(&db.peek(key).map(of_value).transpose()?.unwrap_or_default().hex());
    }
    Ok(())
}
