//! Adding items, and asking for them.

use hawker_collections::bloom::{ItemHash, NoRoom};
use hawker_collections::{Bloom, Entry, Object};
use hawker_keyspace::Edit;
use smallvec::SmallVec;

use super::create::{self, Plan};
use crate::prelude::*;
use crate::{BloomError, Room};

/// Tells whether the item was new.
#[inline]
fn add_one(bloom: &mut Edit<Bloom>, item: &[u8], room: &mut Room) -> CommandResult<bool> {
    let hash = ItemHash::of(item);
    if bloom.contains(hash) {
        return Ok(false);
    }
    let next_shape = bloom.next_shape().map_err(|reason| match reason {
        NoRoom::Full => BloomError::Full,
        NoRoom::TooLarge => BloomError::CannotGrow,
    })?;
    if let Some(shape) = &next_shape {
        room.take(shape.heap_bytes())?;
    }
    bloom.add(hash, next_shape);
    Ok(true)
}

/// Gives the outcome for each item. The items behind one that finds the filter full have none.
fn add_all(
    db: &mut Context,
    key: &[u8],
    items: Args,
    plan: Option<Plan>,
) -> CommandResult<SmallVec<[CommandResult<bool>; 4]>> {
    let mut room = Room::of(db);
    let mut key = db.handle(key);
    let used_plan = if key.exists() { None } else { Some(plan.ok_or(BloomError::NoKey)?) };
    if let Some(plan) = used_plan {
        key.set_object(plan.build(&mut room)?);
    }
    let (mut bloom, mut outcomes) = (key.edit::<Bloom>()?.expect("the key exists"), SmallVec::new());
    for item in items {
        outcomes.push(add_one(&mut bloom, item, &mut room));
        if outcomes.last() == Some(&Err(BloomError::Full.into())) {
            break;
        }
    }
    let has_added = outcomes.contains(&Ok(true));
    // Whoever replays this may have other settings, and is refused no memory.
    if has_added && (used_plan.is_some() || outcomes.iter().any(Result::is_err)) {
        let added = items.iter().zip(&outcomes).filter(|(_, outcome)| **outcome == Ok(true)).map(|(item, _)| item);
        bloom.log("BF.INSERT", |effect, _| {
            used_plan.into_iter().fold(effect, |effect, plan| plan.write_options(effect)).word("ITEMS").words(added)
        });
    }
    bloom.conclude(has_added, EventClasses::MODULE, "bloom.add");
    Ok(outcomes)
}

fn reply_outcomes(reply: &mut Reply, outcomes: &[CommandResult<bool>]) {
    reply.array(outcomes.len());
    for outcome in outcomes {
        match outcome {
            Ok(is_new) => reply.boolean(*is_new),
            Err(error) => reply.error(error),
        }
    }
}

pub fn add(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let plan = Plan::usual(db.environment.config);
    reply.boolean(add_all(db, args.at(1), args.slice(2..), Some(plan))?.remove(0)?);
    Ok(())
}

pub fn madd(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let plan = Plan::usual(db.environment.config);
    reply_outcomes(reply, &add_all(db, args.at(1), args.slice(2..), Some(plan))?);
    Ok(())
}

pub fn insert(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    const ARITY: CommandError = CommandError::Arity("bf.insert");
    let (mut plan, mut creates, mut words) = (Plan::usual(db.environment.config), true, Words::from(args, 2));
    while !words.accept("items") {
        let option = words.next().ok_or(ARITY)?;
        let mut value = || words.next().ok_or(ARITY);
        if is(option, "capacity") {
            plan.capacity = create::capacity(value()?).map_err(|_| BloomError::InsertCapacity)?;
        } else if is(option, "error") {
            plan.error_rate = create::error_rate(value()?).map_err(|_| BloomError::InsertErrorRate)?;
        } else if is(option, "expansion") {
            plan.expansion = create::expansion(value()?).map_err(|_| BloomError::InsertExpansion)?;
        } else if is(option, "nonscaling") {
            plan.is_non_scaling = true;
        } else if is(option, "nocreate") {
            creates = false;
        } else {
            return Err(BloomError::UnknownArgument.into());
        }
    }
    if words.rest().is_empty() {
        return Err(ARITY);
    }
    reply_outcomes(reply, &add_all(db, args.at(1), words.rest(), creates.then_some(plan))?);
    Ok(())
}

/// As in Redis, a key of another type has no items.
#[inline]
fn reply_presence(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let bloom = db.lookup(args.at(1)).and_then(Entry::as_object).and_then(Bloom::of);
    for item in args.slice(2..) {
        reply.boolean(bloom.is_some_and(|bloom| bloom.contains(ItemHash::of(item))));
    }
    Ok(())
}

pub fn exists(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply_presence(db, args, reply)
}

pub fn mexists(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.array(args.len() - 2);
    reply_presence(db, args, reply)
}
