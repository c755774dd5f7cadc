//! Finding the values that a path matches, within a bound on the work.

use std::ops::ControlFlow::{self, Break, Continue};

use hawker_collections::json::{Kind, Value};
use smallvec::SmallVec;

use super::filter::Regexes;
use super::{Result, Segment};
use crate::JsonError;

/// A command may take so many steps, and so many more for each byte of its document.
const STEPS_BASE: usize = 2_000_000;
const STEPS_PER_BYTE: usize = 8;
/// Passing over this much text is one step.
const BYTES_PER_STEP: usize = 16;
const MATCHES_MAX: usize = 4_000_000;
/// Of all the matches' locations together.
const ORDINALS_MAX: usize = 16 * MATCHES_MAX;
/// Each filter can start again from the root, so the depth of the document is no bound on the stack.
const RECURSION_MAX: usize = 400;

/// The ordinals of the children that lead from the root to a value.
pub type Location = SmallVec<[u32; 6]>;

pub struct Match<'v> {
    pub value: Value<'v>,
    pub location: Location,
}

pub type Matches<'v> = SmallVec<[Match<'v>; 1]>;

/// What the paths of one command may still take.
pub struct Budget {
    steps: usize,
    matches: usize,
    ordinals: usize,
}

impl Budget {
    pub const UNLIMITED: Budget = Budget { steps: usize::MAX, matches: usize::MAX, ordinals: usize::MAX };

    #[inline]
    pub fn for_document(root: Value) -> Budget {
        Budget { steps: STEPS_BASE + STEPS_PER_BYTE * root.text_len(), matches: MATCHES_MAX, ordinals: ORDINALS_MAX }
    }

    #[inline]
    pub fn spend(&mut self, steps: usize) -> Result<()> {
        self.steps = self.steps.checked_sub(steps).ok_or(JsonError::CostlyPath)?;
        Ok(())
    }

    /// Pays for reading all of a value.
    #[inline]
    pub fn spend_on(&mut self, value: Value) -> Result<()> {
        self.spend(1 + value.text_len() / BYTES_PER_STEP)
    }
}

/// Why a walk ends early.
pub(super) enum Stop {
    /// The visitor has seen enough.
    Done,
    Failed(Box<JsonError>),
}

#[inline]
pub(super) fn or_stop<T>(result: Result<T>) -> ControlFlow<Stop, T> {
    result.map_or_else(|error| Break(Stop::Failed(error.into())), Continue)
}

pub(super) struct Selector<'v, 'b> {
    pub root: Value<'v>,
    pub budget: &'b mut Budget,
    pub regexes: Regexes,
    /// Of the value that is being visited. Inside a filter it has further ordinals, which mean nothing.
    location: Location,
    recursion: usize,
}

pub(super) type Visitor<'f, 'v, 'b> = &'f mut dyn FnMut(&mut Selector<'v, 'b>, Value<'v>) -> ControlFlow<Stop>;

/// An index from the start, where a negative one counts from the end.
fn from_start(index: i64, array: Value) -> usize {
    usize::try_from(index).unwrap_or_else(|_| array.len().saturating_sub(index.unsigned_abs() as usize))
}

impl<'v, 'b> Selector<'v, 'b> {
    #[inline]
    pub fn new(root: Value<'v>, budget: &'b mut Budget) -> Self {
        Selector { root, budget, regexes: Regexes::default(), location: Location::new(), recursion: 0 }
    }

    #[inline]
    pub fn matches(mut self, segments: &[Segment]) -> Result<Matches<'v>> {
        let mut matches = Matches::new();
        let outcome = self.walk(segments, self.root, &mut |this, value| {
            let Budget { matches: matches_left, ordinals, .. } = this.budget;
            *matches_left = or_stop(matches_left.checked_sub(1).ok_or(JsonError::ManyMatches(MATCHES_MAX)))?;
            *ordinals = or_stop(ordinals.checked_sub(this.location.len()).ok_or(JsonError::CostlyPath))?;
            matches.push(Match { value, location: Location::from_slice(&this.location) });
            Continue(())
        });
        if let Break(Stop::Failed(error)) = outcome { Err(*error) } else { Ok(matches) }
    }

    /// Visits each match of some segments, starting from a value.
    pub fn walk(&mut self, segments: &[Segment], value: Value<'v>, visit: Visitor<'_, 'v, 'b>) -> ControlFlow<Stop> {
        let Some(segment) = segments.first() else { return visit(self, value) };
        if !matches!(value.kind(), Kind::Array | Kind::Object) {
            return Continue(());
        }
        self.deeper(|this| this.apply(segment, segments, value, visit))
    }

    #[inline]
    pub fn deeper<T>(&mut self, step: impl FnOnce(&mut Self) -> ControlFlow<Stop, T>) -> ControlFlow<Stop, T> {
        or_stop(if self.recursion < RECURSION_MAX { Ok(()) } else { Err(JsonError::DeepPath) })?;
        self.recursion += 1;
        let outcome = step(self);
        self.recursion -= 1;
        outcome
    }

    /// `segment` is the first of `segments`, or one of its members.
    fn apply(
        &mut self,
        segment: &Segment,
        segments: &[Segment],
        parent: Value<'v>,
        visit: Visitor<'_, 'v, 'b>,
    ) -> ControlFlow<Stop> {
        or_stop(if let Value::Text(_) = parent { self.budget.spend_on(parent) } else { self.budget.spend(4) })?;
        let rest = &segments[1..];
        match *segment {
            Segment::Name(ref name) => {
                or_stop(self.budget.spend(name.len() / BYTES_PER_STEP))?;
                parent.member(name).map_or(Continue(()), |(ordinal, value)| self.enter(ordinal, rest, value, visit))
            }
            Segment::Index(_) | Segment::Slice { .. } if parent.kind() != Kind::Array => Continue(()),
            Segment::Index(index) => {
                let ordinal = from_start(index, parent);
                parent.child(ordinal).map_or(Continue(()), |child| self.enter(ordinal, rest, child.value, visit))
            }
            Segment::Slice { start, end, step } => {
                let ordinals = from_start(start, parent)..from_start(end, parent).min(parent.len());
                if step == 1 {
                    let mut children = ordinals.clone().zip(parent.children_from(ordinals.start));
                    return children.try_for_each(|(ordinal, child)| self.enter(ordinal, rest, child.value, visit));
                }
                let mut indexes = ordinals.step_by(step).map(|ordinal| Segment::Index(ordinal as i64));
                indexes.try_for_each(|index| self.apply(&index, segments, parent, visit))
            }
            Segment::Union(ref members) => {
                members.iter().try_for_each(|member| self.apply(member, segments, parent, visit))
            }
            Segment::Wildcard | Segment::Descendants | Segment::Filter(_) => {
                let descends = matches!(segment, Segment::Descendants);
                if descends {
                    self.walk(rest, parent, visit)?;
                }
                for (ordinal, child) in parent.children().enumerate() {
                    if let Segment::Filter(condition) = segment
                        && !self.holds(condition, child.value)?
                    {
                        continue;
                    }
                    self.enter(ordinal, if descends { segments } else { rest }, child.value, visit)?;
                }
                Continue(())
            }
        }
    }

    #[inline]
    fn enter(
        &mut self,
        ordinal: usize,
        segments: &[Segment],
        child: Value<'v>,
        visit: Visitor<'_, 'v, 'b>,
    ) -> ControlFlow<Stop> {
        or_stop(self.budget.spend(1))?;
        self.location.push(ordinal as u32);
        let outcome = self.walk(segments, child, visit);
        self.location.pop();
        outcome
    }
}
