//! What sets, hashes and sorted sets do alike: counting, scanning, sampling, removing, and storing a result.

use std::collections::HashSet;

use hawker_collections::{Hash, Member, Object, Scored, Set, SortedSet};
use hawker_resp::format_double;

use crate::prelude::*;
use crate::{number, scan};

/// A sample with repeats is bounded by neither the request nor the data, so it has limits of its own.
const MAX_REPEATED_PICKS: usize = 10_000_000;
const MAX_SAMPLE_BYTES: usize = 512 << 20;
/// Up to this length, a list of all elements is a cheaper source of picks than the collection.
const LISTABLE_LEN: usize = 512;

/// A member or field, and what stands beside it.
#[derive(Clone, Copy)]
pub struct Element<'a>(Member<'a>, Detail<'a>);

#[derive(Clone, Copy)]
enum Detail<'a> {
    None,
    Value(&'a [u8]),
    Score(f64),
}

impl<'a> From<Member<'a>> for Element<'a> {
    fn from(member: Member<'a>) -> Self {
        Element(member, Detail::None)
    }
}

impl<'a> From<(&'a [u8], &'a [u8])> for Element<'a> {
    fn from((field, value): (&'a [u8], &'a [u8])) -> Self {
        Element(Member::Bytes(field), Detail::Value(value))
    }
}

impl<'a> From<Scored<'a>> for Element<'a> {
    fn from((member, score): Scored<'a>) -> Self {
        Element(Member::Bytes(member), Detail::Score(score))
    }
}

pub trait Collection: Object {
    const EVENTS: EventClasses;
    /// The event that a removal sends.
    const REMOVAL: &'static str;
    /// The option that adds details to a sample, if elements have any.
    const DETAILS_OPTION: Option<&'static str>;
    const SUBJECT: scan::Subject;

    fn count(&self) -> usize;
    fn elements(&self) -> impl Iterator<Item = Element<'_>>;
    fn pick(&self, rng: &mut fastrand::Rng) -> Element<'_>;
    fn visit<'a>(&'a self, cursor: u64, visit: impl FnMut(Element<'a>)) -> u64;
    fn discard(&mut self, name: &[u8]) -> bool;
}

macro_rules! collections {
    ($($type:ident: $events:ident, $removal:literal, $option:expr, $subject:ident;)*) => {$(
        impl Collection for $type {
            const EVENTS: EventClasses = EventClasses::$events;
            const REMOVAL: &'static str = $removal;
            const DETAILS_OPTION: Option<&'static str> = $option;
            const SUBJECT: scan::Subject = scan::Subject::$subject;

            fn count(&self) -> usize {
                self.len()
            }

            fn elements(&self) -> impl Iterator<Item = Element<'_>> {
                self.iter().map(Element::from)
            }

            fn pick(&self, rng: &mut fastrand::Rng) -> Element<'_> {
                self.random(rng).into()
            }

            fn visit<'a>(&'a self, cursor: u64, mut visit: impl FnMut(Element<'a>)) -> u64 {
                self.scan(cursor, |element| visit(element.into()))
            }

            fn discard(&mut self, name: &[u8]) -> bool {
                self.remove(name)
            }
        }
    )*};
}

collections! {
    Set: SET, "srem", None, Members;
    Hash: HASH, "hdel", Some("withvalues"), Fields;
    SortedSet: ZSET, "zrem", Some("withscores"), ScoredMembers;
}

/// How the elements of an array reply are laid out.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Layout {
    Names,
    /// Names and details in turn.
    Flat,
    /// An array of two for each element.
    Pairs,
}

impl Layout {
    /// The layout of WITHSCORES and WITHVALUES, which depends on the protocol.
    pub fn of(with_details: bool, reply: &Reply) -> Layout {
        match reply.protocol() {
            _ if !with_details => Layout::Names,
            Protocol::Resp2 => Layout::Flat,
            Protocol::Resp3 => Layout::Pairs,
        }
    }

    /// Begins an array of `len` elements.
    pub fn begin(self, reply: &mut Reply, len: usize) {
        reply.array(if self == Layout::Flat { 2 * len } else { len });
    }

    #[inline]
    pub fn write<'a>(self, reply: &mut Reply, element: impl Into<Element<'a>>) {
        let Element(name, detail) = element.into();
        if self == Layout::Pairs {
            reply.array(2);
        }
        reply.bulk(&name);
        match detail {
            Detail::Value(value) if self != Layout::Names => reply.bulk(value),
            Detail::Score(score) if self != Layout::Names => reply.double(score),
            _ => {}
        }
    }
}

/// SCARD, HLEN and ZCARD.
pub fn len<C: Collection>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(db.read::<C>(args.at(1))?.map_or(0, C::count));
    Ok(())
}

/// SREM, HDEL and ZREM.
pub fn remove<C: Collection>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut removed = 0;
    if let Some(mut collection) = db.write::<C>(args.at(1))? {
        removed = args.slice(2..).iter().filter(|name| collection.discard(name)).count();
        collection.conclude(removed > 0, C::EVENTS, C::REMOVAL);
    }
    reply.integer(removed);
    Ok(())
}

/// SSCAN, HSCAN and ZSCAN.
pub fn scan<C: Collection>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let cursor = scan::cursor(args.at(2))?;
    let Some(collection) = db.read::<C>(args.at(1))? else {
        scan::begin_page(reply, 0, 0);
        return Ok(());
    };
    let (options, mut page) = (scan::Options::parse(args, C::SUBJECT)?, Vec::new());
    let cursor = options.fill_page(cursor, |cursor, seen| {
        collection.visit(cursor, |element| {
            *seen += 1;
            page.extend(options.matches(&element.0).then_some(element));
        })
    });
    let with_details = options.with_values && C::DETAILS_OPTION.is_some();
    scan::begin_page(reply, cursor, if with_details { 2 * page.len() } else { page.len() });
    for Element(name, detail) in page {
        reply.bulk(&name);
        match detail {
            Detail::Value(value) if with_details => reply.bulk(value),
            // A page holds only strings, in RESP3 too.
            Detail::Score(score) if with_details => reply.bulk(format_double(score).as_bytes()),
            _ => {}
        }
    }
    Ok(())
}

/// SRANDMEMBER, HRANDFIELD and ZRANDMEMBER.
pub fn sample<C: Collection>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let rng = &mut db.rng();
    let Some(count) = args.get(2) else {
        reply.optional_bulk(db.read::<C>(args.at(1))?.map(|collection| collection.pick(rng).0).as_deref());
        return Ok(());
    };
    if C::DETAILS_OPTION.is_none() && args.len() > 3 {
        return Err(CommandError::Syntax);
    }
    let (count, mut words) = (number::negatable(count)?, Words::from(args, 3));
    let with_details = C::DETAILS_OPTION.is_some_and(|option| words.accept(option));
    words.finish()?;
    if with_details && count.abs() > i64::MAX / 2 {
        return Err(CommandError::OutOfRange);
    }
    let (layout, picks) = (Layout::of(with_details, reply), count.unsigned_abs() as usize);
    match db.read::<C>(args.at(1))? {
        None => reply.array(0),
        Some(collection) if count < 0 => write_repeated_picks(collection, picks, rng, layout, reply)?,
        Some(collection) => {
            let picks = distinct_picks(collection, picks, rng);
            layout.begin(reply, picks.len());
            picks.into_iter().for_each(|element| layout.write(reply, element));
        }
    }
    Ok(())
}

fn write_repeated_picks(
    collection: &impl Collection,
    count: usize,
    rng: &mut fastrand::Rng,
    layout: Layout,
    reply: &mut Reply,
) -> CommandResult {
    if count > MAX_REPEATED_PICKS {
        return Err(CommandError::SampleTooLarge);
    }
    let is_listed = count > 1 && collection.count() <= LISTABLE_LEN;
    let listed: Vec<_> = if is_listed { collection.elements().collect() } else { Vec::new() };
    let start = reply.mark();
    layout.begin(reply, count);
    for _ in 0..count {
        if reply.written_since(start) > MAX_SAMPLE_BYTES {
            return Err(CommandError::SampleTooLarge);
        }
        layout.write(reply, rng.choice(&listed).copied().unwrap_or_else(|| collection.pick(rng)));
    }
    Ok(())
}

fn distinct_picks<'a>(collection: &'a impl Collection, count: usize, rng: &mut fastrand::Rng) -> Vec<Element<'a>> {
    let len = collection.count();
    if len > LISTABLE_LEN && count < len / 3 {
        let mut seen = HashSet::with_capacity(count);
        return std::iter::repeat_with(|| collection.pick(rng))
            .filter(|pick| seen.insert(pick.0))
            .take(count)
            .collect();
    }
    let mut elements: Vec<_> = collection.elements().collect();
    if count < len {
        (0..count).for_each(|index| elements.swap(index, rng.usize(index..len)));
        elements.truncate(count);
    }
    elements
}

/// Stores a command's result of `len` elements and gives that number back. An empty result removes the key.
pub fn store(db: &mut View, key: &[u8], result: impl Object, len: usize, event: (EventClasses, &'static str)) -> usize {
    let mut handle = db.handle(key);
    if len > 0 {
        handle.set_object(result);
        handle.notify(event.0, event.1);
    } else if handle.remove() {
        handle.notify(EventClasses::GENERIC, "del");
    }
    len
}

/// As [`store`], for a result that knows its length and its class of events.
pub fn store_collection<C: Collection>(db: &mut View, key: &[u8], result: C, event: &'static str) -> usize {
    let len = result.count();
    store(db, key, result, len, (C::EVENTS, event))
}

/// Logs a result that is about to be stored, in place of a command that only one of Redis and Valkey has.
pub fn log_sorted_set(db: &mut View, key: &[u8], result: &SortedSet) {
    const MEMBERS_IN_A_COMMAND: usize = 1024;
    if !db.wants_effects() {
        return;
    }
    let mut handle = db.handle(key);
    if handle.exists() {
        handle.log("DEL", |effect| effect);
    }
    for start in (0..result.len()).step_by(MEMBERS_IN_A_COMMAND) {
        let members = result.range(start..result.len().min(start + MEMBERS_IN_A_COMMAND));
        handle.log("ZADD", |effect| {
            members.fold(effect, |effect, (member, score)| effect.word(format_double(score).as_bytes()).word(member))
        });
    }
}
