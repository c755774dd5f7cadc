//! Union, intersection and difference, with weights.

use hashbrown::HashTable;
use hawker_collections::{Member, Scored, SortedSet, hash};

use crate::algebra::{self, Operand};
use crate::collection::{self, Layout};
use crate::prelude::*;
use crate::{keyword, number};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Union,
    Intersection,
    Difference,
}

type Aggregate = fn(f64, f64) -> f64;

const AGGREGATES: [(&str, Aggregate); 3] =
    [("sum", |total, score| zero_if_nan(total + score)), ("min", f64::min), ("max", f64::max)];

/// Infinities that cancel, or that are weighted with zero, count as zero.
fn zero_if_nan(score: f64) -> f64 {
    if score.is_nan() { 0.0 } else { score }
}

/// A member of the result.
#[derive(Clone, Copy)]
struct Total<'a>(Member<'a>, f64);

impl Total<'_> {
    fn scored(&self) -> Scored<'_> {
        (&self.0, self.1)
    }
}

/// Reads `numkeys key [key ...]`, and gives the keys' values and the options after them.
fn read_operands<'a, 'w>(
    db: &'a mut View,
    args: Args<'w>,
    command: &'static str,
) -> CommandResult<(Vec<Operand<'a>>, Words<'w>)> {
    let count = usize::try_from(integer(args.at(0))?).ok().filter(|&count| count > 0);
    let count = count.ok_or(CommandError::NoInputKey(command))?;
    if count >= args.len() {
        return Err(CommandError::Syntax);
    }
    Ok((Operand::read_any(db, args.slice(1..count + 1))?, Words::from(args, count + 1)))
}

struct Request<'a> {
    operation: Operation,
    operands: Vec<(Operand<'a>, f64)>,
    aggregate: Aggregate,
    /// Every score counts as 1.
    counts: bool,
    with_scores: bool,
}

impl<'a> Request<'a> {
    fn parse(
        operation: Operation,
        (operands, mut words): (Vec<Operand<'a>>, Words),
        allows_scores: bool,
    ) -> CommandResult<Self> {
        let operands = operands.into_iter().map(|operand| (operand, 1.0)).collect();
        let mut request =
            Request { operation, operands, aggregate: AGGREGATES[0].1, counts: false, with_scores: false };
        let has_weights = operation != Operation::Difference;
        while let Some(word) = words.next() {
            if has_weights && is(word, "weights") && words.rest().len() >= request.operands.len() {
                for (_, weight) in &mut request.operands {
                    *weight = number::parse_double(words.value()?).ok_or(CommandError::WeightNotAFloat)?;
                }
            } else if has_weights && is(word, "aggregate") {
                let name = words.value()?;
                request.counts = is(name, "count");
                request.aggregate = if request.counts { AGGREGATES[0].1 } else { keyword(name, &AGGREGATES)? };
            } else if allows_scores && is(word, "withscores") {
                request.with_scores = true;
            } else {
                return Err(CommandError::Syntax);
            }
        }
        if has_weights {
            // Redis adds in this order, which decides how a sum is rounded.
            request.operands.sort_by_key(|(operand, _)| operand.len());
        }
        Ok(request)
    }

    /// The result, in order.
    fn run(&self) -> Vec<Total<'a>> {
        let mut totals: Vec<_> = match self.operation {
            Operation::Union => self.union(),
            Operation::Intersection => self.intersection(),
            Operation::Difference => algebra::difference(self.operands.iter().map(|&(operand, _)| operand).collect())
                .map(|(member, score)| Total(member, score))
                .collect(),
        };
        // This sort merges the runs that the operands have left.
        totals.sort_by(|a, b| SortedSet::compare(a.scored(), b.scored()));
        totals
    }

    fn weigh(&self, score: f64, weight: f64) -> f64 {
        if self.counts { weight } else { score * weight }
    }

    fn union(&self) -> Vec<Total<'a>> {
        let least_len = self.operands.last().map_or(0, |(largest, _)| largest.len());
        let (mut totals, mut places) =
            (Vec::<Total>::with_capacity(least_len), HashTable::<usize>::with_capacity(least_len));
        for &(operand, weight) in &self.operands {
            for (member, score) in operand.elements() {
                let (own_hash, score) = (hash(&member), zero_if_nan(self.weigh(score, weight)));
                match places.find(own_hash, |&place| totals[place].0 == member) {
                    Some(&place) => totals[place].1 = (self.aggregate)(totals[place].1, score),
                    None => {
                        places.insert_unique(own_hash, totals.len(), |&place| hash(&totals[place].0));
                        totals.push(Total(member, score));
                    }
                }
            }
        }
        totals
    }

    fn intersection(&self) -> Vec<Total<'a>> {
        let ((smallest, first_weight), others) = (self.operands[0], &self.operands[1..]);
        let total = |(member, score): (Member<'a>, f64)| {
            let total =
                others.iter().try_fold(zero_if_nan(self.weigh(score, first_weight)), |total, (other, weight)| {
                    Some((self.aggregate)(total, self.weigh(other.score(&member)?, *weight)))
                });
            Some(Total(member, total?))
        };
        smallest.elements().filter_map(total).collect()
    }
}

pub fn combine(
    db: &mut Context,
    args: Args,
    reply: &mut Reply,
    operation: Operation,
    name: &'static str,
) -> CommandResult {
    let request = Request::parse(operation, read_operands(db, args.slice(1..), name)?, true)?;
    let (totals, layout) = (request.run(), Layout::of(request.with_scores, reply));
    layout.begin(reply, totals.len());
    totals.iter().for_each(|total| layout.write(reply, total.scored()));
    Ok(())
}

pub fn store(
    db: &mut Context,
    args: Args,
    reply: &mut Reply,
    operation: Operation,
    name: &'static str,
) -> CommandResult {
    let request = Request::parse(operation, read_operands(db, args.slice(2..), name)?, false)?;
    let result = SortedSet::of_distinct(request.run().iter().map(Total::scored));
    // Valkey lacks this option.
    if request.counts {
        collection::log_sorted_set(db, args.at(1), &result);
    }
    reply.integer(collection::store_collection(db, args.at(1), result, name));
    Ok(())
}

pub fn zintercard(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (operands, words) = read_operands(db, args.slice(1..), "zintercard")?;
    reply.integer(algebra::intersection(operands).take(algebra::limit(words)?).count());
    Ok(())
}
