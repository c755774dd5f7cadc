//! DUMP and RESTORE: a key's value in Redis's own serialised form.

use hawker_persist::rdb;

use super::dialect::dumper;
use super::migrate::MIGRATE;
use super::names::create;
use crate::prelude::*;

const RESTORE_SYNTAX: &str =
    "key ttl:int serialized-value [REPLACE] [ABSTTL] [IDLETIME seconds:int] [FREQ frequency:int]";

pub const FAMILY: Family = Family {
    name: "generic",
    acl: Acl::KEYSPACE,
    commands: &[
        Command::new("dump", 2, Flags::READONLY, dump).keys(KeySpec::READ).docs(
            "2.6.0",
            "key",
            "Serialises a key's value.",
        ),
        Command::new("restore", -4, flags!(Flags: WRITE | DENYOOM), restore)
            .acl(flags!(Acl: KEYSPACE | DANGEROUS))
            .expands()
            .keys(&[KeySpec::at(1, KeyFlags::OVERWRITES)])
            .docs("2.6.0", RESTORE_SYNTAX, "Makes a key out of what DUMP gave."),
        Command::new("restore-asking", -4, flags!(Flags: WRITE | DENYOOM | ASKING), restore)
            .acl(flags!(Acl: KEYSPACE | DANGEROUS))
            .expands()
            .keys(&[KeySpec::at(1, KeyFlags::OVERWRITES)])
            .docs("3.0.0", RESTORE_SYNTAX, "Is RESTORE, as MIGRATE sends it from a node of Redis Cluster."),
        MIGRATE,
    ],
};

fn dump(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let dumper = dumper(db, db.environment.config);
    reply.optional_bulk(db.lookup(args.at(1)).map(|entry| dumper.dump(entry)).transpose()?.as_deref());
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
    let (_, version) = rdb::unseal(payload).ok_or(CommandError::BadPayloadFooter)?;
    let entry = rdb::restore(key, payload, deadline_ms).map_err(|_| CommandError::BadPayload)?;
    if !version.is_shared() {
        db.set_from_valkey(version.dialect == rdb::Dialect::Valkey);
    }

    if deadline_ms.is_some_and(|deadline_ms| db.has_passed(deadline_ms as i64)) {
        db.handle(key).delete();
    } else {
        let (old, new) = (db.peek(key).map(|old| old.type_name()), entry.type_name());
        // A payload of the latest Redis or Valkey is logged in the oldest version that holds it, for the other to read.
        let dumper = dumper(db, db.environment.config);
        let older =
            (db.wants_effects() && !version.is_shared()).then(|| dumper.dump_for_sending(&entry).ok()).flatten();
        let payload = older.as_deref().unwrap_or(payload);
        let mut handle = create(db, key, entry);
        handle.set_usage(idle_s, frequency);
        handle.notify(EventClasses::GENERIC, "restore");
        handle.log("RESTORE", |effect| {
            effect.number(deadline_ms.unwrap_or(0)).word(payload).words(["REPLACE", "ABSTTL"])
        });
        db.notify_replaced(key, old, new);
    }
    reply.ok();
    Ok(())
}
