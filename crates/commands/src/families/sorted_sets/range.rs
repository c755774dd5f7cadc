//! Ranges by rank, score or name: listing, storing, counting and removing them.

use std::ops::Range;

use hawker_collections::{End, SortedSet};

use crate::collection::{self, Layout};
use crate::number;
use crate::prelude::*;

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum By {
    Rank,
    Score,
    Name,
}

/// A place between two elements.
#[derive(Clone, Copy)]
enum Cut<T> {
    Start,
    Before(T),
    After(T),
    End,
}

impl<T: PartialOrd> Cut<T> {
    /// The cut that a bound makes at one end of a range.
    fn of(value: T, is_included: bool, end: End) -> Cut<T> {
        if is_included == (end == End::Front) { Cut::Before(value) } else { Cut::After(value) }
    }

    #[inline]
    fn follows(&self, value: T) -> bool {
        match self {
            Cut::Start => false,
            Cut::Before(bound) => value < *bound,
            Cut::After(bound) => value <= *bound,
            Cut::End => true,
        }
    }
}

fn score_cut(bound: &[u8], end: End) -> CommandResult<Cut<f64>> {
    let excluded = bound.strip_prefix(b"(");
    let text = excluded.unwrap_or(bound);
    // Unlike a score, a bound may be too large or too small to hold.
    let saturated = || str::from_utf8(text).ok()?.parse().ok().filter(|score: &f64| !score.is_nan());
    let score = number::parse_padded_double(text).or_else(saturated).ok_or(CommandError::BadScoreBound)?;
    Ok(Cut::of(score, excluded.is_none(), end))
}

fn name_cut(bound: &[u8], end: End) -> CommandResult<Cut<&[u8]>> {
    match bound {
        b"-" => Ok(Cut::Start),
        b"+" => Ok(Cut::End),
        [bracket @ (b'[' | b'('), name @ ..] => Ok(Cut::of(name, *bracket == b'[', end)),
        _ => Err(CommandError::BadNameBound),
    }
}

enum Bounds<'a> {
    Ranks(i64, i64),
    Scores([Cut<f64>; 2]),
    Names([Cut<&'a [u8]>; 2]),
}

impl<'a> Bounds<'a> {
    fn parse(by: By, min: &'a [u8], max: &'a [u8]) -> CommandResult<Bounds<'a>> {
        Ok(match by {
            By::Rank => Bounds::Ranks(integer(min)?, integer(max)?),
            By::Score => Bounds::Scores([score_cut(min, End::Front)?, score_cut(max, End::Back)?]),
            By::Name => Bounds::Names([name_cut(min, End::Front)?, name_cut(max, End::Back)?]),
        })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        let [start, end] = match self {
            Bounds::Ranks(start, stop) => return number::index_range(*start, *stop, set.len()),
            Bounds::Scores(cuts) => cuts.map(|cut| set.count_by_score(|score| cut.follows(score))),
            Bounds::Names(cuts) => cuts.map(|cut| set.count_by_member(|name| cut.follows(name))),
        };
        start..end.max(start)
    }
}

/// The part of `ranks` that is `part` when counted from one of its ends.
pub fn within(ranks: Range<usize>, from: End, part: Range<usize>) -> Range<usize> {
    let (start, end) = (part.start.min(ranks.len()), part.end.min(ranks.len()));
    match from {
        End::Front => ranks.start + start..ranks.start + end,
        End::Back => ranks.end - end..ranks.end - start,
    }
}

struct Query<'a> {
    bounds: Bounds<'a>,
    from: End,
    /// LIMIT, as places counted from `from`.
    window: Range<usize>,
    with_scores: bool,
}

impl<'a> Query<'a> {
    /// Reads `start stop [option ...]`. The older commands have their kind of range and their direction `fixed`.
    fn parse(args: Args<'a>, fixed: Option<(By, End)>, allows_scores: bool) -> CommandResult<Query<'a>> {
        let ((mut by, mut from), mut with_scores) = (fixed.unzip(), false);
        let (mut offset, mut count) = (0, -1);
        let mut words = Words::from(args, 2);
        while let Some(word) = words.next() {
            if allows_scores && is(word, "withscores") {
                with_scores = true;
            } else if is(word, "limit") && words.rest().len() >= 2 {
                (offset, count) = (words.integer()?, words.integer()?);
            } else if from.is_none() && is(word, "rev") {
                from = Some(End::Back);
            } else if by.is_none() && is(word, "byscore") {
                by = Some(By::Score);
            } else if by.is_none() && is(word, "bylex") {
                by = Some(By::Name);
            } else {
                return Err(CommandError::Syntax);
            }
        }
        let (by, from) = (by.unwrap_or(By::Rank), from.unwrap_or(End::Front));
        let bounds = match by {
            By::Rank if count != -1 => return Err(CommandError::LimitByRank),
            By::Name if with_scores => return Err(CommandError::ScoresByName),
            By::Score | By::Name if from == End::Back => Bounds::parse(by, args.at(1), args.at(0))?,
            _ => Bounds::parse(by, args.at(0), args.at(1))?,
        };
        // A negative count takes all, and a negative offset skips all.
        let [offset, count] = [offset, count].map(|number| usize::try_from(number).unwrap_or(usize::MAX));
        Ok(Query { bounds, from, window: offset..offset.saturating_add(count), with_scores })
    }

    fn ranks(&self, set: &SortedSet) -> Range<usize> {
        match self.bounds {
            Bounds::Ranks(..) => within(0..set.len(), self.from, self.bounds.ranks(set)),
            _ => within(self.bounds.ranks(set), self.from, self.window.clone()),
        }
    }
}

/// ZRANGE, and the older commands that each do a part of its work.
pub fn list(db: &mut Context, args: Args, reply: &mut Reply, fixed: Option<(By, End)>) -> CommandResult {
    let (query, empty) = (Query::parse(args.slice(2..), fixed, true)?, SortedSet::default());
    let set = db.read::<SortedSet>(args.at(1))?.unwrap_or(&empty);
    let (ranks, layout) = (query.ranks(set), Layout::of(query.with_scores, reply));
    layout.begin(reply, ranks.len());
    set.range_from(query.from, ranks).for_each(|element| layout.write(reply, element));
    Ok(())
}

pub fn zrangestore(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let query = Query::parse(args.slice(3..), None, false)?;
    let result: Option<SortedSet> = db.read::<SortedSet>(args.at(2))?.map(|set| set.range(query.ranks(set)).collect());
    reply.integer(collection::store_collection(db, args.at(1), result.unwrap_or_default(), "zrangestore"));
    Ok(())
}

pub fn count(db: &mut Context, args: Args, reply: &mut Reply, by: By) -> CommandResult {
    let bounds = Bounds::parse(by, args.at(2), args.at(3))?;
    reply.integer(db.read::<SortedSet>(args.at(1))?.map_or(0, |set| bounds.ranks(set).len()));
    Ok(())
}

pub fn remove(db: &mut Context, args: Args, reply: &mut Reply, by: By) -> CommandResult {
    let (bounds, mut removed) = (Bounds::parse(by, args.at(2), args.at(3))?, 0);
    if let Some(mut set) = db.write::<SortedSet>(args.at(1))? {
        let ranks = bounds.ranks(&set);
        removed = ranks.len();
        set.remove_range(ranks);
        let event = match by {
            By::Rank => "zremrangebyrank",
            By::Score => "zremrangebyscore",
            By::Name => "zremrangebylex",
        };
        set.conclude(removed > 0, EventClasses::ZSET, event);
    }
    reply.integer(removed);
    Ok(())
}
