//! Adding members and changing scores.

use hawker_collections::{Scored, SortedSet};
use smallvec::SmallVec;

use crate::number;
use crate::prelude::*;

bitflags::bitflags! {
    /// ZADD's options, under their keywords.
    #[derive(Clone, Copy)]
    pub struct Options: u8 {
        const NX = 1;
        const XX = 1 << 1;
        const GT = 1 << 2;
        const LT = 1 << 3;
        const CH = 1 << 4;
        const INCR = 1 << 5;
    }
}

impl Options {
    /// Reads as many of these options as come next.
    #[inline]
    pub fn read(self, words: &mut Words) -> Options {
        let mut options = Options::empty();
        // The usual request has no option, and its next word is a number.
        while words.rest().get(0).and_then(<[u8]>::first).is_some_and(u8::is_ascii_alphabetic)
            && let Some((_, option)) = self.iter_names().find(|(name, _)| words.accept(name))
        {
            options |= option;
        }
        options
    }

    /// The score that a member is to have, unless the options leave it alone.
    fn new_score(self, old: Option<f64>, given: f64) -> CommandResult<Option<f64>> {
        let Some(old) = old else { return Ok((!self.contains(Options::XX)).then_some(given)) };
        if self.contains(Options::NX) {
            return Ok(None);
        }
        let new = if self.contains(Options::INCR) { old + given } else { given };
        if new.is_nan() {
            return Err(CommandError::ScoreIsNan);
        }
        let is_refused = (self.contains(Options::GT) && new <= old) || (self.contains(Options::LT) && new >= old);
        Ok((!is_refused).then_some(new))
    }
}

/// ZADD, and ZINCRBY.
pub fn zadd<const INCREMENTS: bool>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut words = Words::from(args, 2);
    let options = Options::all().read(&mut words) | if INCREMENTS { Options::INCR } else { Options::empty() };
    let pairs = words.rest();
    if pairs.is_empty() || !pairs.len().is_multiple_of(2) {
        return Err(CommandError::Syntax);
    }
    if options.contains(Options::NX | Options::XX) {
        return Err(CommandError::AddNxWithXx);
    }
    if (options & (Options::NX | Options::GT | Options::LT)).bits().count_ones() > 1 {
        return Err(CommandError::AddConditionsClash);
    }
    if options.contains(Options::INCR) && pairs.len() > 2 {
        return Err(CommandError::IncrementOfSeveral);
    }
    let mut elements = SmallVec::<[Scored; 4]>::new();
    for (score, member) in pairs.pairs() {
        elements.push((member, number::double(score)?));
    }
    add(db, args.at(1), options, &elements, reply)
}

pub fn add(db: &mut View, key: &[u8], options: Options, elements: &[Scored], reply: &mut Reply) -> CommandResult {
    let mut set = db.write_or_create::<SortedSet>(key)?;
    let (mut added, mut changed, mut last_score) = (0, 0, None);
    for &(member, given) in elements {
        let mut outcome = Ok(None);
        let old = set.update(member, |old| {
            outcome = options.new_score(old, given);
            outcome.clone().unwrap_or(None)
        });
        // Only INCR can fail, and it has one element.
        last_score = outcome.inspect_err(|_| set.unchanged())?;
        if last_score.is_some() && last_score != old {
            added += usize::from(old.is_none());
            changed += 1;
        }
    }
    if options.contains(Options::INCR) {
        set.conclude(changed > 0, EventClasses::ZSET, "zincr");
        super::write_score(reply, last_score);
    } else {
        set.conclude(changed > 0, EventClasses::ZSET, "zadd");
        reply.integer(if options.contains(Options::CH) { changed } else { added });
    }
    Ok(())
}
