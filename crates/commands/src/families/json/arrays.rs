//! Changing a document's arrays.

use hawker_collections::json::{Kind, Node, Parsed};
use smallvec::SmallVec;

use super::change::{Change, Effect, Plan};
use super::output::{self, Format, Layout};
use super::path::Path;
use super::{index, new_value, path_at};
use crate::JsonError;
use crate::prelude::*;

const LACK: &str = "not an array";

fn change<'a>(args: Args<'a>, path: Path<'a>, event: &'static str) -> Change<'a> {
    Change { key: args.at(1), path, kind: Kind::Array, event, effect: Effect::ShiftsElements }
}

/// Inserts before an index, which counts from the end if it is negative, or else at the end.
fn insert(db: &mut Context, change: Change, index: Option<i64>, words: Args, reply: &mut Reply) -> CommandResult {
    let (mut values, mut depth, mut added_bytes) = (SmallVec::<[Node; 2]>::new(), 0, 0);
    for word in words {
        let Parsed { node, depth: own_depth } = new_value(word, None)?;
        (depth, added_bytes) = (depth.max(own_depth), added_bytes + node.value().text_len() + 1);
        values.push(node);
    }
    let ordinal_among = |len: usize| match index {
        None => Some(len),
        Some(index @ 0..) => Some(index as usize).filter(|&index| index <= len),
        Some(index) => len.checked_sub(index.unsigned_abs() as usize),
    };
    let check = |mut plan: Plan| {
        if index.is_some() && plan.values().any(|array| ordinal_among(array.len()).is_none()) {
            return Err(JsonError::OutOfBounds.into());
        }
        plan.targets.check_depth(1 + depth).and_then(|()| plan.check_growth(added_bytes))
    };
    let answers = change.run(db, check, |(), _, array| {
        let len = array.value().len();
        let ordinal = ordinal_among(len).expect("the index was checked");
        array.splice_elements(ordinal..ordinal, &values);
        len + values.len()
    })?;
    change.reply(reply, answers, LACK, |reply, len| reply.integer(len))
}

pub fn arrappend(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let change = Change { effect: Effect::InPlace, ..change(args, path_at(args, 2)?, "json.arrappend") };
    insert(db, change, None, args.slice(3..), reply)
}

pub fn arrinsert(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let change = change(args, path_at(args, 2)?, "json.arrinsert");
    insert(db, change, Some(index(args.at(3))?), args.slice(4..), reply)
}

/// The nearest ordinal to an index, which counts from the end if it is negative.
fn nearest(index: i64, len: usize) -> usize {
    (if index < 0 { index + len as i64 } else { index }).min(len as i64 - 1).max(0) as usize
}

pub fn arrpop(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let has_format = args.len() > 3 && is(args.at(2), "format");
    let format = if has_format { Format::parse(args.at(3), b"STRINGS")? } else { Format::Json };
    // A replay has no use for the reply, and speaks RESP2.
    if has_format && reply.protocol() == Protocol::Resp2 && !db.is_replaying() {
        return Err(JsonError::FormatInResp2.into());
    }
    let path_place = if has_format { 4 } else { 2 };
    let path = path_at(args, path_place)?;
    let index = args.get(path_place + 1).and_then(|word| index(word).ok()).unwrap_or(-1);
    if path.is_legacy && format != Format::Json {
        return Err(JsonError::FormatWithLegacyPath.into());
    }
    let change = Change { effect: Effect::TakesElement, ..change(args, path, "json.arrpop") };
    let answers = change.run(
        db,
        |_| Ok(()),
        |(), _, array| {
            let ordinal = nearest(index, array.value().len());
            let element = Node::from(array.value().child(ordinal)?.value);
            array.splice_elements(ordinal..ordinal + 1, &[]);
            Some(element)
        },
    )?;
    if has_format && answers.each.iter().flatten().any(Option::is_some) {
        db.handle(args.at(1)).log("JSON.ARRPOP", |effect| effect.word(path.text).number(index));
    }
    change.reply(reply, answers, LACK, |reply, element| match element {
        Some(element) => output::formatted(reply, element.value(), format, Layout::default()).expect("it fits a reply"),
        None => reply.null(),
    })
}

pub fn arrtrim(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (change, start, stop) =
        (change(args, path_at(args, 2)?, "json.arrtrim"), index(args.at(3))?, index(args.at(4))?);
    let answers = change.run(
        db,
        |_| Ok(()),
        |(), _, array| {
            let len = array.value().len();
            let kept = nearest(start, len)..(nearest(stop, len) + 1).min(len);
            let kept = if start >= len as i64 || kept.is_empty() { 0..0 } else { kept };
            for removed in [kept.end..len, 0..kept.start].into_iter().filter(|removed| !removed.is_empty()) {
                array.splice_elements(removed, &[]);
            }
            kept.len()
        },
    )?;
    change.reply(reply, answers, LACK, |reply, len| reply.integer(len))
}
