//! Removing entries by their ids, with or without regard to the groups that refer to them.
//!
//! The log gets the outcome as XACK and XDEL, which every server knows.

use hawker_collections::cold::{Cooling, Unreadable};
use hawker_collections::stream::{Stream, StreamId};
use hawker_keyspace::Edit;

use super::{Touched, hold_entries, ids, open_with_group};
use crate::prelude::*;
use crate::{keyword, number};

/// What removing an entry means for the groups that have it pending.
#[derive(Clone, Copy, PartialEq)]
pub enum References {
    /// KEEPREF: it stays pending.
    Keep,
    /// DELREF: it is no longer pending.
    Delete,
    /// ACKED: it is not removed until all groups have read and acknowledged it.
    Await,
}

impl References {
    /// Takes `word` if it is one of the options, and the first.
    pub fn accept(chosen: &mut Option<References>, word: &[u8]) -> bool {
        let options = [("keepref", References::Keep), ("delref", References::Delete), ("acked", References::Await)];
        chosen.is_none() && keyword(word, &options).map(|references| *chosen = Some(references)).is_ok()
    }
}

/// The reply for one id.
#[derive(Clone, Copy)]
enum Outcome {
    Unknown = -1,
    Deleted = 1,
    StillNeeded = 2,
}

type Outcomes = smallvec::SmallVec<[Outcome; 16]>;

/// `[KEEPREF|DELREF|ACKED] IDS numids id [id ...]`, in either order.
fn parse_options(mut rest: Args<'_>) -> CommandResult<(References, Args<'_>)> {
    let (mut references, mut ids) = (None, None);
    while let Some(word) = rest.get(0) {
        if References::accept(&mut references, word) {
            rest = rest.slice(1..);
        } else if is(word, "ids") && rest.len() > 1 {
            let count = number::at_least(rest.at(1), 1, CommandError::InvalidIdCount)?;
            if count > rest.len() - 2 {
                return Err(CommandError::IdCountMismatch);
            }
            (ids, rest) = (Some(rest.slice(2..2 + count)), rest.slice(2 + count..));
        } else {
            return Err(CommandError::Syntax);
        }
    }
    Ok((references.unwrap_or(References::Keep), ids.ok_or(CommandError::IdsMissing)?))
}

fn write_unknown(ids: Args, reply: &mut Reply) -> CommandResult {
    reply.array_of(ids.iter(), |reply, _| reply.integer(Outcome::Unknown as i64));
    Ok(())
}

fn log_ids(stream: &mut Edit<Stream>, command: &str, group: Option<&[u8]>, ids: &[StreamId]) {
    if !ids.is_empty() {
        stream.changed_quietly();
        stream.log(command, |effect, _| effect.words(group).words(ids.iter().map(|&id| ids::text(id))));
    }
}

/// Ends these entries' being pending, in every group.
pub fn acknowledge_everywhere(stream: &mut Edit<Stream>, ids: &[StreamId]) {
    let concerned = stream.groups().filter(|(_, group)| ids.iter().any(|id| group.pending().get(id).is_some()));
    for name in concerned.map(|(name, _)| name.to_vec()).collect::<Vec<_>>() {
        let acknowledged: Option<Touched> =
            stream.change_group(&name, |_, group| ids.iter().copied().filter(|&id| group.acknowledge(id)).collect());
        log_ids(stream, "XACK", Some(&name), &acknowledged.expect("the group was just found"));
    }
}

/// Removes an entry if the groups allow, and notes it in `deleted` if it was there.
fn delete(
    stream: &mut Stream,
    id: StreamId,
    references: References,
    deleted: &mut Touched,
) -> Result<Outcome, Unreadable> {
    Ok(if references == References::Await && stream.is_needed(id) {
        Outcome::StillNeeded
    } else if stream.log.remove(id)? {
        deleted.push(id);
        Outcome::Deleted
    } else {
        Outcome::Unknown
    })
}

/// Gives the outcome of `change` for each id. If an entry cannot be read, the stream stays as it was.
fn change_each(
    stream: &mut Stream,
    ids: &[StreamId],
    mut change: impl FnMut(&mut Stream, StreamId) -> Result<Outcome, Unreadable>,
) -> CommandResult<Outcomes> {
    if ids.len() <= Cooling::EDITS_AT_ONCE || !stream.log.has_cold_chunks() {
        let _held = hold_entries(&stream.log, ids)?;
        return Ok(ids.iter().map(|&id| change(stream, id).expect("its chunk is held")).collect());
    }
    // So many chunks may not fit in memory. In the order of the ids, each is unpacked once and is soon cold again.
    let mut places: Vec<_> = (0..ids.len()).collect();
    places.sort_by_key(|&place| ids[place]);
    let (before, mut outcomes) = (stream.clone(), Outcomes::from_elem(Outcome::Unknown, ids.len()));
    let changed = places.into_iter().try_for_each(|place| change(stream, ids[place]).map(|it| outcomes[place] = it));
    changed.inspect_err(|_| *stream = before)?;
    Ok(outcomes)
}

fn write_outcomes(outcomes: Outcomes, reply: &mut Reply) {
    reply.array_of(outcomes, |reply, outcome| reply.integer(outcome as i64));
}

fn conclude(mut stream: Edit<Stream>, deleted: &[StreamId]) {
    log_ids(&mut stream, "XDEL", None, deleted);
    stream.conclude(!deleted.is_empty(), EventClasses::STREAM, "xdel");
}

pub fn xdel(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut removed = 0;
    if let Some(mut stream) = db.write::<Stream>(args.at(1))? {
        let ids = ids::parse_all(args.slice(2..))?;
        let mut deleted = Touched::new();
        change_each(&mut stream, &ids, |stream, id| delete(stream, id, References::Keep, &mut deleted))?;
        removed = deleted.len();
        stream.conclude(removed > 0, EventClasses::STREAM, "xdel");
    }
    reply.integer(removed);
    Ok(())
}

pub fn xdelex(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let stream = db.write::<Stream>(args.at(1))?;
    let (references, words) = parse_options(args.slice(2..))?;
    let Some(mut stream) = stream else { return write_unknown(words, reply) };
    let (ids, mut deleted) = (ids::parse_all(words)?, Touched::new());
    write_outcomes(change_each(&mut stream, &ids, |stream, id| delete(stream, id, references, &mut deleted))?, reply);
    if references == References::Delete {
        acknowledge_everywhere(&mut stream, &ids);
    }
    conclude(stream, &deleted);
    Ok(())
}

pub fn xackdel(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (group, stream) = (args.at(2), open_with_group(db, args.at(1), args.at(2))?);
    let (references, words) = parse_options(args.slice(3..))?;
    let Some(mut stream) = stream else { return write_unknown(words, reply) };
    let (mut acknowledged, mut deleted) = (Touched::new(), Touched::new());
    let ids = ids::parse_all(words)?;
    let outcomes = change_each(&mut stream, &ids, |stream, id| {
        if stream.change_group(group, |_, group| group.acknowledge(id)) != Some(true) {
            return Ok(Outcome::Unknown);
        }
        acknowledged.push(id);
        Ok(match delete(stream, id, references, &mut deleted)? {
            Outcome::StillNeeded => Outcome::StillNeeded,
            Outcome::Deleted | Outcome::Unknown => Outcome::Deleted,
        })
    })?;
    write_outcomes(outcomes, reply);
    log_ids(&mut stream, "XACK", Some(group), &acknowledged);
    if references == References::Delete {
        acknowledge_everywhere(&mut stream, &acknowledged);
    }
    conclude(stream, &deleted);
    Ok(())
}
