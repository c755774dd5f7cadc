//! The longest common subsequence of two strings.

use crate::prelude::*;

/// Bytes that follow each other in both strings.
struct Run {
    starts: [usize; 2],
    len: usize,
}

pub fn lcs(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let max_bytes = db.max_string_bytes();
    let entries = db.lookup_all(args.slice(1..3).iter());
    let string = |n: usize| entries[n].map_or(Some(&[][..]), |entry| entry.as_string()).ok_or(CommandError::LcsTypes);
    let (a, b) = (string(0)?, string(1)?);

    let (mut wants_len, mut wants_indexes, mut with_lens, mut min_len) = (false, false, false, 0);
    let mut words = Words::from(args, 3);
    while let Some(word) = words.next() {
        match word {
            _ if is(word, "len") => wants_len = true,
            _ if is(word, "idx") => wants_indexes = true,
            _ if is(word, "withmatchlen") => with_lens = true,
            _ if is(word, "minmatchlen") => min_len = words.integer()?.max(0) as usize,
            _ => return Err(CommandError::Syntax),
        }
    }
    if wants_len && wants_indexes {
        return Err(CommandError::LcsLenAndIdx);
    }
    // Redis spends four bytes a pair of positions. We spend a bit, but the same limit bounds the time.
    if (a.len() + 1) * (b.len() + 1) > max_bytes / 4 {
        return Err(CommandError::LcsTooLarge);
    }

    let mut runs = common_runs(a, b);
    let len: usize = runs.iter().map(|run| run.len).sum();
    if wants_indexes {
        runs.retain(|run| run.len >= min_len);
        reply.map(2);
        reply.field("matches").array(runs.len());
        runs.iter().for_each(|run| run.write(with_lens, reply));
        reply.field("len").integer(len);
    } else if wants_len {
        reply.integer(len);
    } else {
        reply.bulk(&runs.iter().rev().flat_map(|run| &a[run.starts[0]..][..run.len]).copied().collect::<Vec<_>>());
    }
    Ok(())
}

impl Run {
    fn write(&self, with_len: bool, reply: &mut Reply) {
        reply.array(2 + usize::from(with_len));
        for start in self.starts {
            reply.array(2);
            reply.integer(start);
            reply.integer(start + self.len - 1);
        }
        if with_len {
            reply.integer(self.len);
        }
    }
}

/// The runs of a longest common subsequence, last first. Of equally long ones, it is the one that Redis gives.
fn common_runs(a: &[u8], b: &[u8]) -> Vec<Run> {
    // For each pair of positions: whether leaving out the byte of `a` keeps more than leaving out that of `b`.
    let mut skips_a = vec![0u64; (a.len() * b.len()).div_ceil(64)];
    let mut lengths = vec![0u32; b.len()];
    for (i, byte) in a.iter().enumerate() {
        let (mut diagonal, mut left) = (0, 0);
        for (j, (other, length)) in b.iter().zip(&mut lengths).enumerate() {
            let (above, cell) = (*length, i * b.len() + j);
            skips_a[cell / 64] |= u64::from(above > left) << (cell % 64);
            left = if byte == other { diagonal + 1 } else { above.max(left) };
            (*length, diagonal) = (left, above);
        }
    }

    let (mut runs, mut i, mut j) = (Vec::new(), a.len(), b.len());
    while i > 0 && j > 0 {
        let len = a[..i].iter().rev().zip(b[..j].iter().rev()).take_while(|(x, y)| x == y).count();
        let cell = (i - 1) * b.len() + j - 1;
        if len > 0 {
            (i, j) = (i - len, j - len);
            runs.push(Run { starts: [i, j], len });
        } else if skips_a[cell / 64] >> (cell % 64) & 1 == 1 {
            i -= 1;
        } else {
            j -= 1;
        }
    }
    runs
}
