//! A large array or object.

use std::iter::Peekable;
use std::ops::Range;

use smallvec::SmallVec;

use super::name_index::NameIndex;
use super::node::{Fate, SMALL_BYTES};
use super::run::{Run, RunBuilder, Runs};
use super::{Child, Kind, Node, Value, text};
use crate::{Relocate, Relocation};

/// An object with more members has an index of their names.
const UNINDEXED_LEN_MAX: usize = 64;

#[derive(Clone)]
pub struct Container {
    /// None is empty.
    runs: Vec<Run>,
    index: Option<Box<NameIndex>>,
    /// The totals of the runs.
    run_text_len: usize,
    run_bytes: usize,
    is_object: bool,
}

/// The position of a run, and the runs that are to stand in its place.
type Replacement = (usize, Runs);

impl Container {
    /// Takes apart the array or object that a text starts with.
    pub(super) fn split(text: &[u8]) -> Container {
        let (is_object, mut builder, mut rest) = (text[0] == b'{', RunBuilder::default(), text);
        while !matches!(rest, [b']' | b'}', ..] | [_, b']' | b'}', ..]) {
            let child = &rest[1..];
            let (label, value) = child.split_at(if is_object { text::label_len(child) } else { 0 });
            let value_len = match text::value_len(&value[..value.len().min(SMALL_BYTES)]) {
                Some(len) => {
                    builder.push_text(&child[..label.len() + len]);
                    len
                }
                None => {
                    let large = Node::large(value);
                    let len = large.value().text_len();
                    builder.push(label, large);
                    len
                }
            };
            rest = &value[value_len..];
        }
        let mut runs = builder.finish().into_vec();
        runs.shrink_to_fit();
        let (run_text_len, run_bytes) = (runs.iter().map(Run::text_len).sum(), runs.iter().map(Run::heap_bytes).sum());
        let mut container = Container { runs, index: None, run_text_len, run_bytes, is_object };
        container.renumber(0);
        container
    }

    #[inline]
    pub(super) fn kind(&self) -> Kind {
        if self.is_object { Kind::Object } else { Kind::Array }
    }

    #[inline]
    pub(super) fn len(&self) -> usize {
        self.runs.last().map_or(0, |run| run.first as usize + run.len())
    }

    /// The first child has a bracket in place of its comma.
    #[inline]
    pub(super) fn text_len(&self) -> usize {
        self.run_text_len.max(1) + 1
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        let index_bytes = self.index.as_ref().map_or(0, |index| index.heap_bytes());
        size_of::<(usize, Container)>() + self.run_bytes + index_bytes
    }

    pub(super) fn write(&self, out: &mut impl FnMut(&[u8])) {
        out(if self.is_object { b"{" } else { b"[" });
        for run in &self.runs {
            out(&run.text()[usize::from(run.first == 0)..]);
            if let Some(large) = &run.large {
                large.value().write(out);
            }
        }
        out(if self.is_object { b"}" } else { b"]" });
    }

    /// The position of the run that has this ordinal, or else of the last.
    #[inline]
    fn position_of(&self, ordinal: usize) -> usize {
        self.runs.partition_point(|run| run.first as usize <= ordinal).saturating_sub(1)
    }

    #[inline]
    pub(super) fn children_from(&self, ordinal: usize) -> impl Iterator<Item = Child<'_>> {
        self.runs[self.position_of(ordinal)..].iter().flat_map(move |run| {
            (ordinal.saturating_sub(run.first as usize)..run.len()).map(|place| run.child(place, self.is_object))
        })
    }

    pub(super) fn member<'a>(&'a self, name: &[u8]) -> Option<(usize, Value<'a>)> {
        let find_in =
            |run: &'a Run| run.find(name).map(|place| (run.first as usize + place, run.child(place, true).value));
        match &self.index {
            Some(index) => index.candidates(name).find_map(|position| find_in(&self.runs[position])),
            None => self.runs.iter().find_map(find_in),
        }
    }

    /// As [`Node::update_children`]. Each run is rewritten once.
    pub(super) fn update_children<T>(
        &mut self,
        mut targets: Peekable<impl Iterator<Item = (usize, T)>>,
        mut change: impl FnMut(T, &mut Node) -> Fate,
    ) {
        let (mut builder, mut replacements) = (RunBuilder::default(), SmallVec::<[Replacement; 1]>::new());
        while let Some(&(ordinal, _)) = targets.peek() {
            let position = self.position_of(ordinal);
            let run = &mut self.runs[position];
            let (first, len) = (run.first as usize, run.len());
            assert!(ordinal < first + len, "there is no such child");
            // The children before this place have gone to the builder.
            let mut done = 0;
            while let Some((ordinal, target)) = targets.next_if(|&(ordinal, _)| ordinal < first + len) {
                let place = ordinal - first;
                let (value, fate) = match &mut run.large {
                    Some(large) if place + 1 == len => {
                        self.run_text_len -= large.value().text_len();
                        self.run_bytes -= large.heap_bytes();
                        let fate = change(target, large);
                        self.run_text_len += large.value().text_len();
                        self.run_bytes += large.heap_bytes();
                        if fate == Fate::Keep && large.value().text_len() > SMALL_BYTES {
                            break;
                        }
                        (Node::from(large.value()), fate)
                    }
                    _ => {
                        let mut value = Node::from(run.child(place, self.is_object).value);
                        let fate = change(target, &mut value);
                        (value, fate)
                    }
                };
                builder.push_from(run, done..place);
                done = place + 1;
                let child = run.child(place, self.is_object);
                if fate == Fate::Keep {
                    builder.push(child.label, value);
                } else if let Some(index) = &mut self.index {
                    index.remove(child.escaped_name(), run.id);
                }
            }
            if done > 0 {
                builder.push_from(run, done..len);
                replacements.push((position, builder.finish()));
            }
        }
        self.replace_runs(replacements);
    }

    /// As [`Node::splice`].
    pub(super) fn splice(&mut self, ordinals: Range<usize>, label: &[u8], values: &[Node]) {
        let (first, last) = (self.position_of(ordinals.start), self.position_of(ordinals.end));
        let mut builder = RunBuilder::default();
        builder.push_from(&self.runs[first], 0..ordinals.start - self.runs[first].first as usize);
        values.iter().for_each(|value| builder.push(label, value.clone()));
        builder.push_from(&self.runs[last], ordinals.end - self.runs[last].first as usize..self.runs[last].len());
        if let Some(index) = &mut self.index {
            index.insert(Child { label, value: values[0].value() }.escaped_name(), self.runs[first].id);
        }
        let emptied = (first + 1..=last).map(|position| (position, Runs::new()));
        self.replace_runs(std::iter::once((first, builder.finish())).chain(emptied));
    }

    /// The positions rise. The runs behind the first change of shape are moved and renumbered once.
    fn replace_runs(&mut self, replacements: impl IntoIterator<Item = Replacement>) {
        let mut reshaped = Vec::new();
        for (position, mut runs) in replacements {
            let old = &mut self.runs[position];
            self.run_text_len = self.run_text_len + runs.iter().map(Run::text_len).sum::<usize>() - old.text_len();
            self.run_bytes = self.run_bytes + runs.iter().map(Run::heap_bytes).sum::<usize>() - old.heap_bytes();
            if let Some((heir, others)) = runs.split_first_mut() {
                (heir.first, heir.id) = (old.first, old.id);
                if let Some(index) = &mut self.index {
                    others.iter_mut().for_each(|run| index.split_off(run, old.id));
                }
            }
            match &mut runs[..] {
                [only] if only.len() == old.len() => std::mem::swap(old, only),
                _ => reshaped.push((position, runs)),
            }
        }
        let Some(&(start, _)) = reshaped.first() else { return };
        if reshaped.len() == 1 {
            self.runs.splice(start..=start, reshaped.remove(0).1);
        } else {
            let mut reshaped = reshaped.into_iter().peekable();
            for (position, run) in (start..).zip(self.runs.split_off(start)) {
                match reshaped.next_if(|&(wanted, _)| wanted == position) {
                    Some((_, runs)) => self.runs.extend(runs),
                    None => self.runs.push(run),
                }
            }
        }
        if self.runs.capacity() > 4 * self.runs.len() {
            self.runs.shrink_to_fit();
        }
        self.renumber(start);
    }

    fn renumber(&mut self, start: usize) {
        let mut len =
            start.checked_sub(1).map_or(0, |before| self.runs[before].first as usize + self.runs[before].len());
        for (position, run) in self.runs.iter_mut().enumerate().skip(start) {
            run.first = len as u32;
            len += run.len();
            if let Some(index) = &mut self.index {
                index.place(run.id, position);
            }
        }
        self.index.take_if(|index| index.is_outgrown(self.runs.len()));
        if self.is_object && self.index.is_none() && len > UNINDEXED_LEN_MAX {
            self.index = Some(Box::new(NameIndex::of(&mut self.runs, len)));
        }
    }
}

/// The index stays where it is, since it could not be moved in bounded steps.
impl Relocate for Container {
    fn relocate(&mut self, relocation: &mut Relocation) {
        relocation.buffer(&mut self.runs);
        relocation.each(&mut self.runs, Run::relocate);
    }
}
