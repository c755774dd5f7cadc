//! Intersection and difference, over sets and sorted sets alike.

use std::collections::HashSet;

use either::Either::{Left, Right};
use hawker_collections::{Entry, Member, Set, SortedSet, Value};

use crate::prelude::*;

/// An input. A plain set's members all score 1.
#[derive(Clone, Copy)]
pub enum Operand<'a> {
    Missing,
    Set(&'a Set),
    Sorted(&'a SortedSet),
}

impl<'a> Operand<'a> {
    /// Reads keys that must hold sets.
    pub fn read_sets(db: &'a mut View, keys: Args) -> CommandResult<Vec<Operand<'a>>> {
        Ok(db.read_all::<Set>(keys.iter())?.into_iter().map(|set| set.map_or(Operand::Missing, Operand::Set)).collect())
    }

    /// Reads keys that must hold sets or sorted sets.
    pub fn read_any(db: &'a mut View, keys: Args) -> CommandResult<Vec<Operand<'a>>> {
        let operand = |entry: Option<&'a Entry>| match entry.map(Entry::as_object) {
            None => Ok(Operand::Missing),
            Some(Some(Value::Set(set))) => Ok(Operand::Set(set)),
            Some(Some(Value::SortedSet(sorted))) => Ok(Operand::Sorted(sorted)),
            Some(_) => Err(CommandError::WrongType),
        };
        db.lookup_all(keys.iter()).into_iter().map(operand).collect()
    }

    pub fn len(self) -> usize {
        match self {
            Operand::Missing => 0,
            Operand::Set(set) => set.len(),
            Operand::Sorted(sorted) => sorted.len(),
        }
    }

    #[inline]
    pub fn score(self, member: &[u8]) -> Option<f64> {
        match self {
            Operand::Missing => None,
            Operand::Set(set) => set.contains(member).then_some(1.0),
            Operand::Sorted(sorted) => sorted.score(member),
        }
    }

    pub fn elements(self) -> impl Iterator<Item = (Member<'a>, f64)> {
        match self {
            Operand::Missing => Left(std::iter::empty()),
            Operand::Set(set) => Right(Left(set.iter().map(|member| (member, 1.0)))),
            Operand::Sorted(sorted) => {
                Right(Right(sorted.iter().map(|(member, score)| (Member::Bytes(member), score))))
            }
        }
    }

    pub fn members(self) -> impl Iterator<Item = Member<'a>> {
        self.elements().map(|(member, _)| member)
    }
}

/// The members of all of at least one operand, in the order of the smallest.
pub fn intersection(mut operands: Vec<Operand<'_>>) -> impl Iterator<Item = Member<'_>> {
    operands.sort_by_key(|operand| operand.len());
    operands[0].members().filter(move |member| operands[1..].iter().all(|other| other.score(member).is_some()))
}

/// The elements of the first operand that are in no other.
pub fn difference(operands: Vec<Operand<'_>>) -> impl Iterator<Item = (Member<'_>, f64)> {
    let (first, mut others) = (operands[0], operands[1..].to_vec());
    // Asking each of many small operands about each member would take quadratic time, so those are pooled.
    let is_small = |other: &mut Operand| other.len() < first.len() / 4;
    let pooled: HashSet<Member> = others.extract_if(.., is_small).flat_map(Operand::members).collect();
    first
        .elements()
        .filter(move |(member, _)| !pooled.contains(member) && others.iter().all(|other| other.score(member).is_none()))
}

/// Reads the only option of SINTERCARD and ZINTERCARD, where zero stands for no limit.
pub fn limit(mut words: Words) -> CommandResult<usize> {
    let mut limit = 0;
    while words.accept("limit") {
        limit = crate::number::at_least(words.value()?, 0, CommandError::NegativeLimit)?;
    }
    words.finish()?;
    Ok(if limit == 0 { usize::MAX } else { limit })
}
