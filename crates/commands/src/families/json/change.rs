//! The steps of every edit: find the targets, check all that could fail, and only then change them.

use hawker_collections::json::{DEPTH_MAX, Fate, Kind, Node, Value};
use hawker_collections::{Entry, Json};
use hawker_keyspace::Edit;
use smallvec::SmallVec;

use super::path::{Budget, Location, Match, Path};
use crate::prelude::*;
use crate::{JsonError, Room};

/// A value that is to be changed.
pub struct Target {
    pub location: Location,
    /// Its place among the matches of the path.
    pub place: usize,
}

impl AsRef<[u32]> for Target {
    fn as_ref(&self) -> &[u32] {
        &self.location
    }
}

/// In the order of the document, so that each value comes just before those inside it.
#[derive(Default)]
pub struct Targets(pub SmallVec<[Target; 1]>);

impl Targets {
    #[inline]
    pub fn of(matches: &[Match], is_wanted: impl Fn(Value) -> bool) -> Targets {
        let wanted = matches.iter().enumerate().filter(|(_, it)| is_wanted(it.value));
        let mut targets: SmallVec<[_; 1]> =
            wanted.map(|(place, it)| Target { location: Location::from_slice(&it.location), place }).collect();
        targets.sort_by(|a, b| a.location.cmp(&b.location));
        Targets(targets)
    }

    /// Leaves out those that are inside another, or the same as one.
    #[inline]
    pub fn outermost(mut self) -> Targets {
        self.0.dedup_by(|next, kept| next.location.starts_with(&kept.location));
        self
    }

    pub fn len(&self) -> usize {
        self.0.len()
    }

    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// A value that is matched again is changed again, and may be copied each time.
    pub fn pay_for_repeats(&self, matches: &[Match], budget: &mut Budget) -> CommandResult {
        let runs = self.0.chunk_by(|a, b| a.location == b.location);
        for (count, target) in runs.flat_map(|repeats| repeats.iter().enumerate().skip(1)) {
            budget.spend(count * count).and_then(|()| budget.spend_on(matches[target.place].value))?;
        }
        Ok(())
    }

    /// Refuses to put something that nests so deeply at each of them.
    pub fn check_depth(&self, depth: usize) -> CommandResult {
        let fits = depth == 0 || self.0.iter().all(|target| target.location.len() + depth <= DEPTH_MAX);
        if fits { Ok(()) } else { Err(JsonError::TooDeep.into()) }
    }

    #[inline]
    pub fn update(&self, root: &mut Node, mut change: impl FnMut(usize, &mut Node)) {
        root.update(&self.0, &mut |target, node| {
            change(target.place, node);
            Fate::Keep
        });
    }
}

/// What a command may do to a document.
pub struct Limits {
    text_bytes: usize,
    room: Room,
    is_replaying: bool,
}

impl Limits {
    #[inline]
    pub fn of(db: &Context) -> Limits {
        Limits { text_bytes: db.max_string_bytes(), room: Room::of(db), is_replaying: db.is_replaying() }
    }

    #[inline]
    pub fn budget(&self, root: Value) -> Budget {
        if self.is_replaying { Budget::UNLIMITED } else { Budget::for_document(root) }
    }

    #[inline]
    pub fn check_len(&self, text_len: usize) -> CommandResult {
        if text_len <= self.text_bytes { Ok(()) } else { Err(JsonError::LargeDocument(self.text_bytes).into()) }
    }

    /// Refuses to add so many bytes at so many places to a text of this length. One copy is no more than its request.
    #[inline]
    pub fn check_growth(&mut self, text_len: usize, added_bytes: usize, places: usize) -> CommandResult {
        let growth = added_bytes.saturating_mul(places).min(Entry::MAX_STRING_BYTES + 1);
        self.check_len(text_len + growth)?;
        if places > 1 { self.room.take(growth) } else { Ok(()) }
    }
}

/// A document that must exist.
pub fn open<'a>(db: &'a mut Context, key: &'a [u8]) -> CommandResult<Edit<'a, Json>> {
    db.write::<Json>(key).map_err(|_| JsonError::WrongType)?.ok_or(JsonError::NoKey.into())
}

/// What a check of an edit can see.
pub struct Plan<'p> {
    pub matches: &'p [Match<'p>],
    pub targets: &'p Targets,
    limits: &'p mut Limits,
    text_len: usize,
}

impl Plan<'_> {
    pub fn values(&self) -> impl Iterator<Item = Value<'_>> {
        self.targets.0.iter().map(|target| self.matches[target.place].value)
    }

    /// Refuses to add so many bytes to each target, if that is too much.
    pub fn check_growth(&mut self, added_bytes: usize) -> CommandResult {
        self.limits.check_growth(self.text_len, added_bytes, self.targets.len())
    }
}

/// An edit of the values of one kind, which gives an answer for each.
pub struct Change<'a> {
    pub key: &'a [u8],
    pub path: Path<'a>,
    pub kind: Kind,
    pub event: &'static str,
    pub effect: Effect,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Effect {
    /// Every value keeps its location.
    InPlace,
    ShiftsElements,
    /// The same, but it does nothing to an empty array.
    TakesElement,
}

/// For each match, nothing if it was of another kind.
pub struct Answers<T> {
    pub each: SmallVec<[Option<T>; 1]>,
    /// The place of the answer that a legacy path gives, which is that of the value that Redis changes last.
    last: Option<usize>,
}

impl Change<'_> {
    /// `check` runs if there is anything to change, and what it gives is passed to `change`, with each target's place.
    #[inline]
    pub fn run<C, T>(
        &self,
        db: &mut Context,
        check: impl FnOnce(Plan) -> CommandResult<C>,
        mut change: impl FnMut(&C, usize, &mut Node) -> T,
    ) -> CommandResult<Answers<T>> {
        let (mut limits, mut json) = (Limits::of(db), open(db, self.key)?);
        let root = json.root.value();
        let mut budget = limits.budget(root);
        let matches = self.path.parse()?.select(root, &mut budget)?;
        let targets = Targets::of(&matches, |value| value.kind() == self.kind);
        targets.pay_for_repeats(&matches, &mut budget)?;
        let mut each: SmallVec<_> = matches.iter().map(|_| None).collect();
        let last = match self.effect != Effect::InPlace && self.path.is_legacy {
            true => last_of_reordered(root, &targets),
            false => targets.0.iter().map(|target| target.place).max(),
        };
        if !targets.is_empty() {
            let checked =
                check(Plan { matches: &matches, targets: &targets, limits: &mut limits, text_len: root.text_len() })?;
            let is_empty = |target: &Target| matches[target.place].value.is_empty();
            if self.effect == Effect::TakesElement && targets.0.iter().all(is_empty) {
                let mut empty = Node::cleared(Kind::Array);
                targets.0.iter().for_each(|it| each[it.place] = Some(change(&checked, it.place, &mut empty)));
                return Ok(Answers { each, last });
            }
            drop(matches);
            targets.update(&mut json.root, |place, node| each[place] = Some(change(&checked, place, node)));
            json.notify(EventClasses::MODULE, self.event);
        }
        Ok(Answers { each, last })
    }

    /// Writes all the answers for a JSONPath, and one for a legacy path. `lack` ends the error if that has none.
    #[inline]
    pub fn reply<T>(
        &self,
        reply: &mut Reply,
        answers: Answers<T>,
        lack: &'static str,
        mut write: impl FnMut(&mut Reply, T),
    ) -> CommandResult {
        if self.path.is_legacy {
            write(reply, answers.into_last().ok_or(JsonError::NoPathOr(lack))?);
        } else {
            reply.array(answers.each.len());
            for answer in answers.each {
                match answer {
                    Some(answer) => write(reply, answer),
                    None => reply.null(),
                }
            }
        }
        Ok(())
    }
}

impl<T> Answers<T> {
    pub fn into_last(mut self) -> Option<T> {
        self.each[self.last?].take()
    }
}

/// Where elements shift, Redis goes through members by their names, through elements from the end, and through an
/// array after all inside it.
fn last_of_reordered(root: Value, targets: &Targets) -> Option<usize> {
    let (mut parent, mut candidates, mut depth) = (root, &targets.0[..], 0);
    while candidates.len() > 1 && candidates[0].location.len() > depth {
        let groups = candidates.chunk_by(|a, b| a.location[depth] == b.location[depth]);
        let children = groups.filter_map(|group| Some((parent.child(group[0].location[depth] as usize)?, group)));
        let (child, group) = children.min_by_key(|(child, _)| std::cmp::Reverse(child.label))?;
        (parent, candidates, depth) = (child.value, group, depth + 1);
    }
    candidates.iter().take_while(|target| target.location == candidates[0].location).last().map(|target| target.place)
}
