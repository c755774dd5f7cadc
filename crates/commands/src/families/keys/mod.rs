//! Keys of any type, and whole databases.

mod databases;
mod deadlines;
pub(crate) mod dialect;
mod inspect;
pub mod migrate;
mod names;
pub mod transfer;

use deadlines::{expire, ttl};

pub use self::inspect::encoding_of;
use crate::expiry::TimeFormat::{Ms, Seconds, UnixMs, UnixSeconds};
use crate::prelude::*;

const READ: Flags = flags!(Flags: READONLY | FAST);
const WRITE: Flags = flags!(Flags: WRITE | FAST);
const DANGEROUS: Acl = flags!(Acl: KEYSPACE | DANGEROUS);
const SUMMED: Route = Route::Split { step: 1, merge: Merge::Sum };

const REMOVE_ALL: &[KeySpec] = &[KeySpec::range(1, -1, 1, flags!(KeyFlags: RM | DELETE))];
const INSPECT_ALL: &[KeySpec] = &[KeySpec::range(1, -1, 1, KeyFlags::RO)];
const INSPECT_SECOND: &[KeySpec] = &[KeySpec::at(2, KeyFlags::RO)];
const TAKE_FIRST: KeySpec = KeySpec::TAKE[0];
const OVERWRITE_SECOND: KeySpec = KeySpec::at(2, KeyFlags::OVERWRITES);

pub const FAMILY: Family = Family {
    name: "generic",
    acl: Acl::KEYSPACE,
    commands: &[
        Command::new("del", -2, Flags::WRITE, names::del).keys(REMOVE_ALL).route(SUMMED).docs(
            "1.0.0",
            "key [key ...]",
            "Removes keys.",
        ),
        Command::new("unlink", -2, WRITE, names::del).keys(REMOVE_ALL).route(SUMMED).docs(
            "4.0.0",
            "key [key ...]",
            "Removes keys, as DEL does.",
        ),
        Command::new("rename", 3, Flags::WRITE, names::rename::<true>)
            .moves()
            .keys(&[TAKE_FIRST, OVERWRITE_SECOND])
            .docs("1.0.0", "key newkey:key", "Gives a key another name, replacing any key of that name."),
        Command::new("renamenx", 3, WRITE, names::rename::<false>)
            .moves()
            .keys(&[TAKE_FIRST, KeySpec::at(2, flags!(KeyFlags: OW | INSERT))])
            .docs("1.0.0", "key newkey:key", "Gives a key another name, unless that is taken."),
        Command::new("copy", -3, flags!(Flags: WRITE | DENYOOM), names::copy)
            .keys(&[KeySpec::at(1, KeyFlags::READS), OVERWRITE_SECOND])
            .reach(names::copy_reach)
            .docs(
                "6.2.0",
                "source:key destination:key [DB destination-db:int] [REPLACE]",
                "Copies a key's value and deadline to another key.",
            ),
        Command::new("move", 3, WRITE, names::move_key).keys(KeySpec::READ_UPDATE).reach(names::move_reach).docs(
            "1.0.0",
            "key db:int",
            "Moves a key to another database.",
        ),
        Command::new("exists", -2, READ, inspect::exists).keys(INSPECT_ALL).route(SUMMED).docs(
            "1.0.0",
            "key [key ...]",
            "Counts how many of the keys exist.",
        ),
        Command::new("touch", -2, READ, inspect::touch).keys(INSPECT_ALL).route(SUMMED).docs(
            "3.2.1",
            "key [key ...]",
            "Marks keys as just used, and counts those that exist.",
        ),
        Command::new("type", 2, READ, inspect::type_name).keys(KeySpec::INSPECT).docs(
            "1.0.0",
            "key",
            "Names the type of a key's value.",
        ),
        Command::container("object").docs("2.2.3", "", "Asks how a key is stored."),
        Command::new("object|encoding", 3, Flags::READONLY, inspect::encoding).keys(INSPECT_SECOND).docs(
            "2.2.3",
            "key",
            "Names the form in which a value is stored.",
        ),
        Command::new("object|freq", 3, Flags::READONLY, inspect::freq).keys(INSPECT_SECOND).docs(
            "4.0.0",
            "key",
            "Tells how often a key is used, under an LFU eviction policy.",
        ),
        Command::new("object|idletime", 3, Flags::READONLY, inspect::idletime).keys(INSPECT_SECOND).docs(
            "2.2.3",
            "key",
            "Gives the seconds since a key was last used.",
        ),
        Command::new("object|refcount", 3, Flags::READONLY, inspect::refcount).keys(INSPECT_SECOND).docs(
            "2.2.3",
            "key",
            "Counts the keys that share a value.",
        ),
        Command::help("object|help"),
        Command::new("expire", -3, WRITE, |db, args, reply| expire(db, args, reply, Seconds, "expire"))
            .keys(KeySpec::UPDATE)
            .docs("1.0.0", "key seconds:int [NX|XX|GT|LT]", "Makes a key expire in some seconds."),
        Command::new("pexpire", -3, WRITE, |db, args, reply| expire(db, args, reply, Ms, "pexpire"))
            .keys(KeySpec::UPDATE)
            .docs("2.6.0", "key milliseconds:int [NX|XX|GT|LT]", "Makes a key expire in some milliseconds."),
        Command::new("expireat", -3, WRITE, |db, args, reply| expire(db, args, reply, UnixSeconds, "expireat"))
            .keys(KeySpec::UPDATE)
            .docs("1.2.0", "key unix-time-seconds:time [NX|XX|GT|LT]", "Makes a key expire at a Unix time in seconds."),
        Command::new("pexpireat", -3, WRITE, |db, args, reply| expire(db, args, reply, UnixMs, "pexpireat"))
            .keys(KeySpec::UPDATE)
            .docs(
                "2.6.0",
                "key unix-time-milliseconds:time [NX|XX|GT|LT]",
                "Makes a key expire at a Unix time in milliseconds.",
            ),
        Command::new("persist", 2, WRITE, deadlines::persist).keys(KeySpec::UPDATE).docs(
            "2.2.0",
            "key",
            "Keeps a key from expiring.",
        ),
        Command::new("ttl", 2, READ, |db, args, reply| ttl(db, args, reply, Seconds)).keys(KeySpec::READ).docs(
            "1.0.0",
            "key",
            "Gives the seconds that a key has left.",
        ),
        Command::new("pttl", 2, READ, |db, args, reply| ttl(db, args, reply, Ms)).keys(KeySpec::READ).docs(
            "2.6.0",
            "key",
            "Gives the milliseconds that a key has left.",
        ),
        Command::new("expiretime", 2, READ, |db, args, reply| ttl(db, args, reply, UnixSeconds))
            .keys(KeySpec::READ)
            .docs("7.0.0", "key", "Gives the Unix time, in seconds, at which a key expires."),
        Command::new("pexpiretime", 2, READ, |db, args, reply| ttl(db, args, reply, UnixMs)).keys(KeySpec::READ).docs(
            "7.0.0",
            "key",
            "Gives the Unix time, in milliseconds, at which a key expires.",
        ),
        Command::new("keys", 2, Flags::READONLY, databases::keys)
            .acl(DANGEROUS)
            .route(Route::EveryShard(Merge::Join))
            .docs("1.0.0", "pattern:pattern", "Lists every key that matches a pattern."),
        Command::new("scan", -2, Flags::READONLY, databases::scan).route(Route::EveryShard(Merge::ScanPage)).docs(
            "2.8.0",
            "cursor:int [MATCH pattern:pattern] [COUNT count:int] [TYPE type]",
            "Lists keys a page at a time.",
        ),
        Command::new("randomkey", 1, Flags::READONLY, databases::randomkey)
            .route(Route::EveryShard(Merge::AnyOne))
            .docs("1.0.0", "", "Picks a key at random."),
    ],
};

/// The commands of this kind that Redis documents under the server.
pub const SERVER_FAMILY: Family = Family {
    name: "server",
    acl: DANGEROUS,
    commands: &[
        Command::new("dbsize", 1, READ, databases::dbsize)
            .acl(Acl::KEYSPACE)
            .route(Route::EveryShard(Merge::Sum))
            .docs("1.0.0", "", "Counts the selected database's keys."),
        Command::new("flushdb", -1, Flags::WRITE, databases::flushdb).route(Route::EveryShard(Merge::Same)).docs(
            "1.0.0",
            "[ASYNC|SYNC]",
            "Empties the selected database.",
        ),
        Command::new("flushall", -1, Flags::WRITE, databases::flushall).route(Route::EveryShard(Merge::Same)).docs(
            "1.0.0",
            "[ASYNC|SYNC]",
            "Empties every database.",
        ),
        Command::new("swapdb", 3, WRITE, databases::swapdb).route(Route::EveryShard(Merge::Same)).docs(
            "4.0.0",
            "index1:int index2:int",
            "Exchanges the keys of two databases.",
        ),
        Command::container("memory").docs("4.0.0", "", "Asks about memory."),
        Command::new("memory|usage", -3, Flags::READONLY, inspect::memory_usage)
            .acl(Acl::empty())
            .keys(INSPECT_SECOND)
            .docs("4.0.0", "key [SAMPLES count:int]", "Gives the bytes that a key and its value take."),
        Command::help("memory|help").acl(Acl::empty()),
    ],
};
