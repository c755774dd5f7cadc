//! DUMP, RESTORE and MIGRATE: a key's value in Redis's own serialised form.

use std::time::Duration;

use hawker_collections::Entry;
use hawker_persist::rdb;
use hawker_resp::{Frame, encode_request};

use super::names::create;
use crate::prelude::*;
use crate::{Begin, Find, KeyPosition, KeyPositions, keyword};

const MIGRATED: KeyFlags = KeyFlags::TAKES;
const RESTORE_SYNTAX: &str =
    "key ttl:int serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds:int] [FREQ frequency:int]";

pub const FAMILY: Family = Family {
    name: "generic",
    acl: Acl::KEYSPACE,
    commands: &[
        Command::new("dump", 2, Flags::READONLY, dump).keys(KeySpec::READ).docs("2.6.0", "key", "Serialises a key's value."),
        Command::new("restore", -4, flags!(Flags: WRITE | DENYOOM), restore)
            .acl(flags!(Acl: KEYSPACE | DANGEROUS))
            .keys(&[KeySpec::at(1, KeyFlags::OVERWRITES)])
            .docs("2.6.0", RESTORE_SYNTAX, "Makes a key out of what DUMP gave."),
        Command::new("restore-asking", -4, flags!(Flags: WRITE | DENYOOM | ASKING), restore)
            .acl(flags!(Acl: KEYSPACE | DANGEROUS))
            .keys(&[KeySpec::at(1, KeyFlags::OVERWRITES)])
            .docs("3.0.0", RESTORE_SYNTAX, "Is RESTORE, as MIGRATE sends it from a node of Redis Cluster."),
        Command::new("migrate", -6, Flags::WRITE, migrate)
            .acl(flags!(Acl: KEYSPACE | DANGEROUS))
            .keys(&[
                KeySpec::at(3, MIGRATED),
                KeySpec { begin: Begin::Keyword { keyword: "KEYS", from: 6 }, find: Find::Range { last: -1, step: 1, limit: 0 }, flags: MIGRATED.union(KeyFlags::INCOMPLETE) },
            ])
            .key_finder(find_migrated_keys)
            .docs(
                "2.6.0",
                "host port:int key destination-db:int timeout:int [COPY] [REPLACE] [AUTH password|AUTH2 username password] [KEYS key [key ...]]",
                "Moves keys to another server.",
            ),
    ],
};

fn dump(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let compresses = db.environment.config.rdbcompression;
    reply.optional_bulk(db.lookup(args.at(1)).map(|entry| rdb::dump(entry, compresses)).as_deref());
    Ok(())
}

fn restore(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (mut replaces, mut is_absolute, mut idle_s, mut frequency) = (false, false, None, None);
    let mut words = Words::from(args, 4);
    while let Some(word) = words.next() {
        if is(word, "replace") {
            replaces = true;
        } else if is(word, "absttl") {
            is_absolute = true;
        } else if is(word, "idletime") && frequency.is_none() {
            idle_s = Some(u64::try_from(words.integer()?).map_err(|_| CommandError::NegativeRestoreValue("IDLETIME"))?);
        } else if is(word, "freq") && idle_s.is_none() {
            frequency = Some(u8::try_from(words.integer()?).map_err(|_| CommandError::InvalidFrequency)?);
        } else {
            return Err(CommandError::Syntax);
        }
    }
    let (key, payload, now_ms) = (args.at(1), args.at(3), db.now_ms());
    if !replaces && db.peek(key).is_some() {
        return Err(CommandError::KeyExists);
    }
    let ttl_ms = u64::try_from(integer(args.at(2))?).map_err(|_| CommandError::NegativeRestoreValue("TTL"))?;
    let deadline_ms = (ttl_ms > 0).then(|| (ttl_ms + if is_absolute { 0 } else { now_ms }).min(i64::MAX as u64));
    rdb::unseal(payload).ok_or(CommandError::BadPayloadFooter)?;
    let entry = rdb::restore(key, payload, deadline_ms).map_err(|_| CommandError::BadPayload)?;

    if deadline_ms.is_some_and(|deadline_ms| db.has_passed(deadline_ms as i64)) {
        db.slot(key).delete();
    } else {
        let (old, new) = (db.peek(key).map(|old| old.type_name()), entry.type_name());
        let mut slot = create(db, key, entry);
        slot.set_usage(idle_s, frequency);
        slot.notify(EventClasses::GENERIC, "restore");
        slot.log("RESTORE", |effect| {
            effect.number(deadline_ms.unwrap_or(0)).word(payload).words(["REPLACE", "ABSTTL"])
        });
        db.notify_replaced(key, old, new);
    }
    reply.ok();
    Ok(())
}

/// MIGRATE's options.
struct Migration<'a> {
    copies: bool,
    replaces: bool,
    credentials: Args<'a>,
    /// Where the keys stand.
    keys: std::ops::Range<usize>,
}

impl<'a> Migration<'a> {
    fn parse(args: Args<'a>) -> CommandResult<Migration<'a>> {
        let (mut migration, mut index) =
            (Migration { copies: false, replaces: false, credentials: Args::default(), keys: 3..4 }, 6);
        while let Some(word) = args.get(index) {
            if is(word, "keys") {
                migration.keys = index + 1..args.len();
                return if args.at(3).is_empty() { Ok(migration) } else { Err(CommandError::MigrateKeyAndKeys) };
            }
            let end = index + keyword(word, &[("copy", 1), ("replace", 1), ("auth", 2), ("auth2", 3)])?;
            if end > args.len() {
                return Err(CommandError::Syntax);
            } else if end > index + 1 {
                migration.credentials = args.slice(index + 1..end);
            }
            migration.copies |= is(word, "copy");
            migration.replaces |= is(word, "replace");
            index = end;
        }
        Ok(migration)
    }
}

fn find_migrated_keys(args: Args, positions: &mut KeyPositions) {
    positions.extend(
        Migration::parse(args)
            .into_iter()
            .flat_map(|migration| migration.keys)
            .map(|index| KeyPosition { index, flags: MIGRATED }),
    );
}

/// As in Redis, the keys stand still until the other server has answered, and so does the rest of their shard.
fn migrate(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let Migration { copies, replaces, credentials, keys } = Migration::parse(args)?;
    let timeout = Duration::from_millis(
        integer(args.at(5))?.try_into().ok().filter(|&timeout_ms| timeout_ms > 0).unwrap_or(1000),
    );
    integer(args.at(4))?;

    let (mut requests, mut sent, now_ms, compresses) =
        (Vec::new(), Vec::new(), db.now_ms(), db.environment.config.rdbcompression);
    if !credentials.is_empty() {
        encode_request(&mut requests, [&b"AUTH"[..]].into_iter().chain(credentials));
    }
    encode_request(&mut requests, [b"SELECT", args.at(4)]);
    for key in args.slice(keys) {
        let Some(entry): Option<&Entry> = db.lookup(key) else { continue };
        let ttl_ms = entry.deadline_ms().map_or(0, |deadline_ms| deadline_ms.saturating_sub(now_ms).max(1)).to_string();
        let words = [b"RESTORE", key, ttl_ms.as_bytes(), &rdb::dump(entry, compresses), b"REPLACE"];
        encode_request(&mut requests, &words[..4 + usize::from(replaces)]);
        sent.push(key);
    }
    if sent.is_empty() {
        reply.status("NOKEY");
        return Ok(());
    }

    let opening = 1 + usize::from(!credentials.is_empty());
    let answers = db.environment.network.exchange(args.at(1), args.at(2), timeout, &requests, opening + sent.len());
    let mut answers = answers.map_err(CommandError::MigrateFailed)?;
    let refusal = |answer: &Frame| {
        if let Frame::Error(text) = answer { Some(CommandError::MigrateRefused(text.as_str().into())) } else { None }
    };
    let first_refusal = answers.iter().find_map(refusal);
    // After a refused AUTH or SELECT the keys are not where they were meant to go.
    if answers.drain(..opening).all(|answer| refusal(&answer).is_none()) && !copies {
        sent.into_iter()
            .zip(answers)
            .filter(|(_, answer)| refusal(answer).is_none())
            .for_each(|(key, _)| db.slot(key).delete());
    }
    first_refusal.map_or(Ok(()), Err)?;
    reply.ok();
    Ok(())
}
