//! Strings and counters.

mod conditions;
mod edits;
mod increx;
mod lcs;
mod values;

use crate::Find;
use crate::prelude::*;

const READ: Flags = flags!(Flags: READONLY | FAST);
const STORE: Flags = flags!(Flags: WRITE | DENYOOM);
const QUICK_STORE: Flags = STORE.union(Flags::FAST);

const CREATE: KeyFlags = flags!(KeyFlags: OW | INSERT);

pub const FAMILY: Family = Family {
    name: "string",
    acl: Acl::STRING,
    commands: &[
        Command::new("get", 2, READ, values::get).keys(KeySpec::READ).docs("1.0.0", "key", "Gives a key's string."),
        Command::new("set", -3, STORE, values::set).keys(KeySpec::VARIABLE).key_finder(values::set_key).docs("1.0.0", "key value [NX|XX|IFEQ ifeq-value|IFNE ifne-value|IFDEQ ifdeq-digest|IFDNE ifdne-digest] [GET] [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT unix-time-milliseconds:time|KEEPTTL]", "Stores a string, whatever the key held."),
        Command::new("setnx", 3, QUICK_STORE, values::setnx).keys(&[KeySpec::at(1, CREATE)]).docs("1.0.0", "key value", "Stores a string unless the key exists."),
        Command::new("setex", 4, STORE, values::setex).keys(&[KeySpec::at(1, KeyFlags::OVERWRITES)]).docs("2.0.0", "key seconds:int value", "Stores a string for some seconds."),
        Command::new("psetex", 4, STORE, values::psetex).keys(&[KeySpec::at(1, KeyFlags::OVERWRITES)]).docs("2.6.0", "key milliseconds:int value", "Stores a string for some milliseconds."),
        Command::new("getset", 3, QUICK_STORE, values::getset).keys(KeySpec::READ_UPDATE).docs("1.0.0", "key value", "Stores a string and gives the one before."),
        Command::new("getdel", 2, flags!(Flags: WRITE | FAST), values::getdel).keys(KeySpec::TAKE).docs("6.2.0", "key", "Gives a string and removes its key."),
        Command::new("getex", -2, flags!(Flags: WRITE | FAST), values::getex).keys(KeySpec::READ_UPDATE).docs("6.2.0", "key [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT unix-time-milliseconds:time|PERSIST]", "Gives a string and changes when it expires."),
        Command::new("mget", -2, READ, values::mget).keys(&[KeySpec::range(1, -1, 1, KeyFlags::READS)]).route(Route::Split { step: 1, merge: Merge::KeyOrder }).docs("1.0.0", "key [key ...]", "Gives the strings of several keys."),
        Command::new("mset", -3, STORE, values::mset).keys(&[KeySpec::range(1, -1, 2, KeyFlags::OVERWRITES)]).route(Route::Split { step: 2, merge: Merge::Same }).docs("1.0.1", "key value [key value ...]", "Stores several strings at once."),
        Command::new("msetnx", -3, STORE, values::msetnx).keys(&[KeySpec::range(1, -1, 2, CREATE)]).docs("1.0.1", "key value [key value ...]", "Stores several strings unless any of the keys exists."),
        Command::new("msetex", -4, STORE, values::msetex).keys(&[KeySpec { find: Find::Counted { step: 2 }, ..KeySpec::at(1, KeyFlags::OVERWRITES) }]).docs("8.4.0", "numkeys:int key value [key value ...] [NX|XX] [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT unix-time-milliseconds:time|KEEPTTL]", "Stores several strings at once, with one deadline."),
        Command::new("delex", -2, flags!(Flags: WRITE | FAST), conditions::delex).keys(&[KeySpec::at(1, flags!(KeyFlags: RW | DELETE | VARIABLE_FLAGS))]).key_finder(conditions::delex_key).docs("8.4.0", "key [IFEQ ifeq-value|IFNE ifne-value|IFDEQ ifdeq-digest|IFDNE ifdne-digest]", "Removes a key if its string or its digest meets a condition."),
        Command::new("delifeq", 3, flags!(Flags: WRITE | FAST), conditions::delifeq).keys(&[KeySpec::at(1, flags!(KeyFlags: RM | DELETE))]).docs("9.0.0", "key value", "Removes a key if it holds this string."),
        Command::new("digest", 2, READ, conditions::digest).keys(KeySpec::READ).docs("8.4.0", "key", "Gives a string's XXH3 hash, for IFDEQ and IFDNE."),
        Command::new("strlen", 2, READ, edits::strlen).keys(KeySpec::INSPECT).docs("2.2.0", "key", "Counts a string's bytes."),
        Command::new("append", 3, QUICK_STORE, edits::append).keys(KeySpec::INSERT).docs("2.0.0", "key value", "Adds bytes at a string's end."),
        Command::new("setrange", 4, STORE, edits::setrange).expands().keys(KeySpec::UPDATE).docs("2.2.0", "key offset:int value", "Overwrites part of a string, padding it with zeros if need be."),
        Command::new("getrange", 4, Flags::READONLY, edits::getrange).keys(KeySpec::READ).docs("2.4.0", "key start:int end:int", "Gives part of a string."),
        Command::new("substr", 4, Flags::READONLY, edits::getrange).keys(KeySpec::READ).docs("1.0.0", "key start:int end:int", "An older name for GETRANGE."),
        Command::new("incr", 2, QUICK_STORE, |db, args, reply| edits::add(db, args, reply, 1)).keys(KeySpec::READ_UPDATE).docs("1.0.0", "key", "Adds one to a counter."),
        Command::new("decr", 2, QUICK_STORE, |db, args, reply| edits::add(db, args, reply, -1)).keys(KeySpec::READ_UPDATE).docs("1.0.0", "key", "Takes one from a counter."),
        Command::new("incrby", 3, QUICK_STORE, edits::incrby).keys(KeySpec::READ_UPDATE).docs("1.0.0", "key increment:int", "Adds an integer to a counter."),
        Command::new("decrby", 3, QUICK_STORE, edits::decrby).keys(KeySpec::READ_UPDATE).docs("1.0.0", "key decrement:int", "Takes an integer from a counter."),
        Command::new("incrbyfloat", 3, QUICK_STORE, edits::incrbyfloat).keys(KeySpec::READ_UPDATE).docs("2.6.0", "key increment:double", "Adds a float to a counter."),
        Command::new("increx", -2, QUICK_STORE, increx::increx).keys(KeySpec::READ_UPDATE).docs("8.8.0", "key [BYFLOAT float:double|BYINT integer:int] [SATURATE] [LBOUND lowerbound] [UBOUND upperbound] [EX seconds:int|PX milliseconds:int|EXAT unix-time-seconds:time|PXAT unix-time-milliseconds:time|PERSIST] [ENX]", "Adds to a counter within bounds, and sets when it expires."),
        Command::new("lcs", -3, Flags::READONLY, lcs::lcs).keys(&[KeySpec::range(1, 1, 1, KeyFlags::READS)]).docs("7.0.0", "key1:key key2:key [LEN] [IDX] [MINMATCHLEN min-match-len:int] [WITHMATCHLEN]", "Finds the longest subsequence that two strings share."),
    ],
};
