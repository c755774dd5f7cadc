//! Judging the condition of a filter. A comparison holds if it does for any match of each side.

use std::cmp::Ordering;
use std::collections::BTreeMap;
use std::ops::ControlFlow::{self, Break, Continue};

use hawker_collections::json::{Kind, Value};
use regex::bytes::{Regex, RegexBuilder};

use super::select::{Budget, Selector, Stop, or_stop};
use super::{Condition, Operator, Result, Term};

/// For each class of regular expressions: the most that it may take once compiled, the steps that compiling counts as,
/// and the steps for each 16 bytes that it searches.
const REGEX_CLASSES: [(usize, usize, usize); 2] = [(128 << 10, 2000, 2), (10 << 20, 500_000, 64)];
const REGEXES_KEPT: usize = 16;

/// By their patterns, each with the cost of searching. One that is not valid matches nothing.
#[derive(Default)]
pub(super) struct Regexes(BTreeMap<Vec<u8>, Option<(Regex, usize)>>);

impl Regexes {
    fn is_match(&mut self, pattern: &[u8], text: &[u8], budget: &mut Budget) -> Result<bool> {
        if !self.0.contains_key(pattern) {
            if self.0.len() == REGEXES_KEPT {
                self.0.clear();
            }
            self.0.insert(pattern.into(), Regexes::compile(&String::from_utf8_lossy(pattern), budget)?);
        }
        let Some((regex, steps)) = &self.0[pattern] else { return Ok(false) };
        budget.spend(steps * text.len().div_ceil(16)).map(|()| regex.is_match(text))
    }

    fn compile(pattern: &str, budget: &mut Budget) -> Result<Option<(Regex, usize)>> {
        for (limit_bytes, compiling_steps, searching_steps) in REGEX_CLASSES {
            budget.spend(compiling_steps + 16 * pattern.len())?;
            match RegexBuilder::new(pattern).size_limit(limit_bytes).build() {
                Err(regex::Error::CompiledTooBig(_)) => {}
                outcome => return Ok(outcome.ok().map(|regex| (regex, searching_steps))),
            }
        }
        Ok(None)
    }
}

/// Only two values of one kind have an order, and no arrays or objects.
fn order(left: Value, right: Value) -> Option<Ordering> {
    match left.kind() {
        Kind::Null => (right.kind() == Kind::Null).then_some(Ordering::Equal),
        Kind::Boolean => Some(left.boolean()?.cmp(&right.boolean()?)),
        Kind::Number => Some(left.number()?.compare(right.number()?)),
        Kind::String => Some(left.string()?.cmp(&right.string()?)),
        Kind::Array | Kind::Object => None,
    }
}

impl<'v> Selector<'v, '_> {
    pub(super) fn holds(&mut self, condition: &Condition, current: Value<'v>) -> ControlFlow<Stop, bool> {
        or_stop(self.budget.spend(1))?;
        match condition {
            Condition::Any(parts) | Condition::All(parts) => self.deeper(|this| {
                let decisive = matches!(condition, Condition::Any(_));
                for part in parts {
                    if this.holds(part, current)? == decisive {
                        return Continue(decisive);
                    }
                }
                Continue(!decisive)
            }),
            Condition::Exists(term) => self.any(term, current, &mut |_, _| Continue(true)),
            Condition::Compare(left, operator, right) => {
                let found = self.any(left, current, &mut |this, left| {
                    this.any(right, current, &mut |this, right| or_stop(this.compare(left, *operator, right)))
                })?;
                Continue(found != (*operator == Operator::NotEqual))
            }
        }
    }

    /// Whether any value of a term passes a test.
    fn any(
        &mut self,
        term: &Term,
        current: Value<'v>,
        test: &mut dyn FnMut(&mut Self, Value) -> ControlFlow<Stop, bool>,
    ) -> ControlFlow<Stop, bool> {
        let (segments, start) = match term {
            Term::Literal(literal) => return test(self, literal.value()),
            Term::FromCurrent(segments) => (segments, current),
            Term::FromRoot(segments) => (segments, self.root),
        };
        let mut visit = |this: &mut Self, value| if test(this, value)? { Break(Stop::Done) } else { Continue(()) };
        match self.deeper(|this| this.walk(segments, start, &mut visit)) {
            Break(Stop::Done) => Continue(true),
            outcome => outcome.map_continue(|()| false),
        }
    }

    /// For `!=` it looks for an equal pair, which the caller negates.
    fn compare(&mut self, left: Value, operator: Operator, right: Value) -> Result<bool> {
        if left.kind() != right.kind() {
            return Ok(false);
        }
        self.budget.spend_on(left).and_then(|()| self.budget.spend_on(right))?;
        Ok(match operator {
            Operator::Equal | Operator::NotEqual => left.equals(right, |a, b| a.compare(b).is_eq()),
            Operator::Less => order(left, right).is_some_and(Ordering::is_lt),
            Operator::LessOrEqual => order(left, right).is_some_and(Ordering::is_le),
            Operator::Greater => order(left, right).is_some_and(Ordering::is_gt),
            Operator::GreaterOrEqual => order(left, right).is_some_and(Ordering::is_ge),
            Operator::Matches => match left.string().zip(right.string()) {
                Some((text, pattern)) => self.regexes.is_match(&pattern, &text, self.budget)?,
                None => false,
            },
        })
    }
}
