//! Entries that were delivered and are not yet acknowledged.

use hawker_collections::cold::Held;
use hawker_collections::stream::{Group, Log, Stream, StreamId};
use hawker_keyspace::Edit;
use hawker_resp::parse_integer;

use super::{
    DELIVERIES_MAX, Touched, change_deliveries, change_group, hold_entries, ids, key_and_group, one_more,
    open_with_group, see_consumer, write_entry,
};
use crate::cold_reads::hold;
use crate::prelude::*;
use crate::{keyword, number};

/// XAUTOCLAIM looks at no more than this many pending entries for each one that it is asked for.
const ATTEMPTS_PER_CLAIM: usize = 10;
const MAX_AUTOCLAIM_COUNT: usize = i64::MAX as usize / 16;
const HELD: &str = "the entry's chunk is held";

fn no_group(args: Args) -> CommandError {
    CommandError::NoKeyOrGroup(key_and_group(args.at(1), args.at(2)))
}

pub fn xack(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut acknowledged = 0;
    if let Some(mut stream) = open_with_group(db, args.at(1), args.at(2))? {
        let ids = ids::parse_all(args.slice(3..))?.into_iter();
        acknowledged =
            change_group(&mut stream, args.at(2), |_, group| ids.filter(|&id| group.acknowledge(id)).count());
        if acknowledged > 0 {
            stream.changed_quietly();
        }
    }
    reply.integer(acknowledged);
    Ok(())
}

pub fn xnack(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut stream = open_with_group(db, args.at(1), args.at(2))?.ok_or_else(|| no_group(args))?;
    type Adjust = fn(u64) -> u64;
    let modes: [(_, Adjust); 3] =
        [("silent", |count| count.saturating_sub(1)), ("fail", |count| count), ("fatal", |_| DELIVERIES_MAX)];
    let adjust = keyword(args.at(3), &modes).map_err(|_| CommandError::InvalidReleaseMode)?;
    let (mut ids, mut deliveries, mut forces, mut words) = (None, None, false, Words::from(args, 4));
    while let Some(word) = words.next() {
        let has_value = !words.rest().is_empty();
        if is(word, "force") {
            forces = true;
        } else if has_value && is(word, "retrycount") {
            deliveries = Some(u64::try_from(words.integer()?).map_err(|_| CommandError::NegativeRetryCount)?);
        } else if has_value && is(word, "ids") {
            let count = number::at_least(words.value()?, 1, CommandError::InvalidReleaseCount)?;
            let rest =
                Some(words.rest()).filter(|rest| rest.len() >= count).ok_or(CommandError::ReleaseCountMismatch)?;
            (ids, words) = (Some(rest.slice(..count)), Words::from(rest, count));
        } else {
            return Err(CommandError::UnknownReleaseOption(CommandError::excerpt(word)));
        }
    }
    let ids = ids::parse_all(ids.ok_or(CommandError::ReleasedIdsMissing)?)?;
    let _held = hold_entries(&stream.log, if forces { &ids } else { &[] })?;
    let released = change_group(&mut stream, args.at(2), |log, group| {
        let release = |&id: &StreamId| {
            let old = group.pending().get(&id).map(|pending| pending.deliveries);
            let old = old.or_else(|| (forces && log.contains(id).expect(HELD)).then_some(0));
            old.map(|old| group.release(id, deliveries.unwrap_or(adjust(old)))).is_some()
        };
        ids.into_iter().filter(release).count()
    });
    if released > 0 {
        stream.changed_quietly();
    }
    reply.integer(released);
    Ok(())
}

fn read_group<'a>(db: &'a mut View, args: Args<'a>) -> CommandResult<&'a Group> {
    db.read::<Stream>(args.at(1))?.and_then(|stream| stream.group(args.at(2))).ok_or_else(|| no_group(args))
}

pub fn xpending(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    match args.len() {
        3 => write_summary(read_group(db, args)?, reply),
        6..=9 => list_pending(db, args, reply)?,
        _ => return Err(CommandError::Syntax),
    }
    Ok(())
}

fn write_summary(group: &Group, reply: &mut Reply) {
    reply.array(4);
    reply.integer(group.pending().len());
    for end in [group.pending().first(), group.pending().last()] {
        match end {
            Some(&(id, _)) => ids::write(id, reply),
            None => reply.null(),
        }
    }
    if group.pending().is_empty() {
        return reply.null_array();
    }
    reply.array_of(group.consumers().filter(|consumer| !consumer.pending().is_empty()), |reply, consumer| {
        reply.array(2);
        reply.bulk(consumer.name());
        reply.bulk_integer(consumer.pending().len() as i64);
    });
}

fn list_pending(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut words = Words::from(args, 3);
    let min_idle_ms = if words.accept("idle") { words.integer()?.max(0) as u64 } else { 0 };
    let (start, end, count) = (words.value()?, words.value()?, words.integer()?.max(0) as usize);
    let (start, end, now_ms) = (ids::parse_start(start)?, ids::parse_end(end)?, db.now_ms());
    let group = read_group(db, args)?;
    let ids: Box<dyn Iterator<Item = &StreamId>> = match words.next() {
        Some(name) => Box::new(
            group
                .consumer(name)
                .into_iter()
                .flat_map(|consumer| consumer.pending().iter_from(start))
                .map(|(id, ())| id),
        ),
        None => Box::new(group.pending().iter_from(start).map(|(id, _)| id)),
    };
    let listed = ids.take_while(|&&id| id <= end).map(|id| (*id, &group.pending()[id]));
    let listed = listed.filter(|(_, pending)| pending.is_idle_for(min_idle_ms, now_ms));
    reply.array_of(listed.take(count), |reply, (id, pending)| {
        reply.array(4);
        ids::write(id, reply);
        reply.bulk(pending.owner());
        reply.integer(if pending.consumer.is_some() { pending.idle_ms(now_ms) as i64 } else { -1 });
        reply.integer(pending.deliveries);
    });
    Ok(())
}

/// How XCLAIM and XAUTOCLAIM take an entry.
struct Claim<'a> {
    group: &'a [u8],
    consumer: &'a [u8],
    now_ms: u64,
    min_idle_ms: u64,
    delivered_ms: u64,
    deliveries: Option<u64>,
    /// Whether to take an entry that is not pending.
    forces: bool,
    just_ids: bool,
    /// The ids that the stream lacks, in order, if they have been looked up in advance.
    missing: Option<Vec<StreamId>>,
}

#[derive(PartialEq)]
enum Outcome {
    Taken,
    Left,
    /// The entry is gone from the stream, so it is no longer pending either.
    Deleted,
}

impl<'a> Claim<'a> {
    fn new(args: Args<'a>, now_ms: u64, command: &'static str) -> CommandResult<Claim<'a>> {
        let min_idle_ms = parse_integer(args.at(4)).ok_or(CommandError::InvalidMinIdleTime(command))?.max(0) as u64;
        let (group, consumer) = (args.at(2), args.at(3));
        Ok(Claim {
            group,
            consumer,
            now_ms,
            min_idle_ms,
            delivered_ms: now_ms,
            deliveries: None,
            forces: false,
            just_ids: false,
            missing: None,
        })
    }

    /// Reads all that could fail, before anything changes. Entries that are not sent are not kept in memory.
    fn prepare(&mut self, log: &Log, ids: impl Iterator<Item = StreamId>) -> CommandResult<Option<Held>> {
        if !(self.just_ids && log.has_cold_chunks()) {
            return hold(log.has_cold_chunks(), |wanted| log.want_entries(ids, wanted));
        }
        let missing = self.missing.insert(Vec::new());
        for id in ids {
            missing.extend((!log.contains(id)?).then_some(id));
        }
        missing.sort_unstable();
        Ok(None)
    }

    fn run(&self, stream: &mut Edit<Stream>, claim: impl FnOnce(&Log, &mut Group, &mut Touched)) {
        see_consumer(stream, self.group, self.consumer, self.now_ms);
        change_deliveries(stream, self.group, claim);
    }

    fn take(&self, log: &Log, group: &mut Group, id: StreamId, touched: &mut Touched) -> Outcome {
        let is_missing = |missing: &Vec<_>| missing.binary_search(&id).is_ok();
        if self.missing.as_ref().map_or_else(|| !log.contains(id).expect(HELD), is_missing) {
            touched.extend(group.acknowledge(id).then_some(id));
            return Outcome::Deleted;
        }
        let deliveries = match group.pending().get(&id) {
            Some(pending) if pending.is_idle_for(self.min_idle_ms, self.now_ms) => pending.deliveries,
            None if self.forces => 1,
            _ => return Outcome::Left,
        };
        let deliveries = self.deliveries.unwrap_or(if self.just_ids { deliveries } else { one_more(deliveries) });
        group.assign(id, self.consumer, self.delivered_ms, deliveries);
        group.mark_active(self.consumer, self.now_ms);
        touched.push(id);
        Outcome::Taken
    }

    fn write(&self, log: &Log, taken: &[StreamId], reply: &mut Reply) {
        reply.array(taken.len());
        for &id in taken {
            if self.just_ids {
                ids::write(id, reply)
            } else {
                log.get(id, |entry| write_entry(entry, reply)).expect(HELD).expect("it was taken")
            }
        }
    }
}

pub fn xclaim(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let now_ms = db.now_ms();
    // A primary's clock may be ahead.
    let latest_ms = if db.is_replaying() { u64::MAX } else { now_ms };
    let mut stream = open_with_group(db, args.at(1), args.at(2))?.ok_or_else(|| no_group(args))?;
    let (mut claim, mut last_id) = (Claim::new(args, now_ms, "XCLAIM")?, StreamId::MIN);
    let mut wanted: Vec<_> = args.slice(5..).iter().map_while(|word| ids::parse(word).ok()).collect();
    let mut words = Words::from(args, 5 + wanted.len());
    // A time in the future, or before 1970, stands for now.
    let past = |ms: Option<i64>| {
        ms.and_then(|ms| u64::try_from(ms).ok()).map_or(now_ms, |ms| if ms > latest_ms { now_ms } else { ms })
    };
    while let Some(word) = words.next() {
        let has_value = !words.rest().is_empty();
        let mut number = |name| words.next().and_then(parse_integer).ok_or(CommandError::InvalidClaimOption(name));
        match word {
            _ if is(word, "force") => claim.forces = true,
            _ if is(word, "justid") => claim.just_ids = true,
            _ if has_value && is(word, "idle") => {
                claim.delivered_ms = past((now_ms as i64).checked_sub(number("IDLE")?))
            }
            _ if has_value && is(word, "time") => claim.delivered_ms = past(Some(number("TIME")?)),
            _ if has_value && is(word, "retrycount") => claim.deliveries = number("RETRYCOUNT")?.try_into().ok(),
            _ if has_value && is(word, "lastid") => last_id = ids::parse(words.value()?)?,
            _ => return Err(CommandError::UnknownClaimOption(CommandError::excerpt(word))),
        }
    }
    let _held = claim.prepare(&stream.log, wanted.iter().copied())?;
    claim.run(&mut stream, |log, group, touched| {
        group.last_delivered = group.last_delivered.max(last_id);
        wanted.retain(|&id| claim.take(log, group, id, touched) == Outcome::Taken);
        claim.write(log, &wanted, reply);
    });
    Ok(())
}

/// The options of XAUTOCLAIM.
pub struct AutoClaim {
    start: StreamId,
    count: usize,
    just_ids: bool,
}

impl AutoClaim {
    pub fn parse(args: Args) -> CommandResult<AutoClaim> {
        let mut options = AutoClaim { start: ids::parse_start(args.at(5))?, count: 100, just_ids: false };
        let mut words = Words::from(args, 6);
        while let Some(word) = words.next() {
            if is(word, "count") {
                options.count = number::at_least(words.value()?, 1, CommandError::InvalidClaimCount)?;
                if options.count > MAX_AUTOCLAIM_COUNT {
                    return Err(CommandError::InvalidClaimCount);
                }
            } else if is(word, "justid") {
                options.just_ids = true;
            } else {
                return Err(CommandError::Syntax);
            }
        }
        Ok(options)
    }

    /// All the entries that it may look at.
    pub fn candidates<'s>(&self, stream: &'s Stream, group: &[u8]) -> impl Iterator<Item = StreamId> + use<'s> {
        let start = self.start;
        let pending = stream.group(group).into_iter().flat_map(move |group| group.pending().iter_from(start));
        pending.take(self.count * ATTEMPTS_PER_CLAIM).map(|&(id, _)| id)
    }
}

pub fn xautoclaim(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut claim = Claim::new(args, db.now_ms(), "XAUTOCLAIM")?;
    let options @ AutoClaim { start, count, just_ids } = AutoClaim::parse(args)?;
    claim.just_ids = just_ids;
    let mut stream = open_with_group(db, args.at(1), args.at(2))?.ok_or_else(|| no_group(args))?;
    let _held = claim.prepare(&stream.log, options.candidates(&stream, args.at(2)))?;
    claim.run(&mut stream, |log, group, touched| {
        let first_from = |group: &Group, id| group.pending().iter_from(id).next().map(|&(id, _)| id);
        let (mut next, mut taken, mut deleted) = (first_from(group, start), Vec::new(), Vec::new());
        for _ in 0..count * ATTEMPTS_PER_CLAIM {
            let Some(id) = next.filter(|_| taken.len() + deleted.len() < count) else { break };
            match claim.take(log, group, id, touched) {
                Outcome::Taken => taken.push(id),
                Outcome::Deleted => deleted.push(id),
                Outcome::Left => {}
            }
            next = id.successor().and_then(|id| first_from(group, id));
        }
        reply.array(3);
        ids::write(next.unwrap_or(StreamId::MIN), reply);
        claim.write(log, &taken, reply);
        reply.array_of(deleted, |reply, id| ids::write(id, reply));
    });
    Ok(())
}
