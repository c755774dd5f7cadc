//! Lists.

mod elements;
mod forecast;
mod moves;
mod pops;

pub(crate) use forecast::forecast;
use hawker_collections::End;

use crate::prelude::*;

const ADD: Flags = flags!(Flags: WRITE | DENYOOM);
const PUSH: Flags = ADD.union(Flags::FAST);
const POP: Flags = flags!(Flags: WRITE | FAST);
const WAIT: Flags = flags!(Flags: WRITE | BLOCKING);

const MOVE_KEYS: &[KeySpec] = &[KeySpec::at(1, KeyFlags::TAKES), KeySpec::at(2, flags!(KeyFlags: RW | INSERT))];

pub const FAMILY: Family = Family {
    name: "list",
    acl: Acl::LIST,
    commands: &[
        Command::new("lpush", -3, PUSH, |db, args, reply| elements::push(db, args, reply, End::Front))
            .keys(KeySpec::INSERT)
            .docs("1.0.0", "key element [element ...]", "Adds elements at a list's head."),
        Command::new("rpush", -3, PUSH, |db, args, reply| elements::push(db, args, reply, End::Back))
            .keys(KeySpec::INSERT)
            .docs("1.0.0", "key element [element ...]", "Adds elements at a list's tail."),
        Command::new("lpushx", -3, PUSH, |db, args, reply| elements::pushx(db, args, reply, End::Front))
            .keys(KeySpec::INSERT)
            .docs("2.2.0", "key element [element ...]", "Adds elements at the head of a list that exists."),
        Command::new("rpushx", -3, PUSH, |db, args, reply| elements::pushx(db, args, reply, End::Back))
            .keys(KeySpec::INSERT)
            .docs("2.2.0", "key element [element ...]", "Adds elements at the tail of a list that exists."),
        Command::new("llen", 2, flags!(Flags: READONLY | FAST), elements::llen).keys(KeySpec::INSPECT).docs(
            "1.0.0",
            "key",
            "Counts a list's elements.",
        ),
        Command::new("lindex", 3, Flags::READONLY, elements::lindex).keys(KeySpec::READ).docs(
            "1.0.0",
            "key index:int",
            "Gives the element at an index.",
        ),
        Command::new("lrange", 4, Flags::READONLY, elements::lrange).keys(KeySpec::READ).docs(
            "1.0.0",
            "key start:int stop:int",
            "Gives the elements between two indexes.",
        ),
        Command::new("lpos", -3, Flags::READONLY, elements::lpos).keys(KeySpec::READ).docs(
            "6.0.6",
            "key element [RANK rank:int] [COUNT num-matches:int] [MAXLEN len:int]",
            "Finds the indexes at which an element stands.",
        ),
        Command::new("lset", 4, ADD, elements::lset).keys(KeySpec::UPDATE).docs(
            "1.0.0",
            "key index:int element",
            "Replaces the element at an index.",
        ),
        Command::new("linsert", 5, ADD, elements::linsert).keys(KeySpec::INSERT).docs(
            "2.2.0",
            "key <BEFORE|AFTER> pivot element",
            "Puts an element next to another.",
        ),
        Command::new("lrem", 4, Flags::WRITE, elements::lrem).keys(KeySpec::DELETE).docs(
            "1.0.0",
            "key count:int element",
            "Removes occurrences of an element.",
        ),
        Command::new("ltrim", 4, Flags::WRITE, elements::ltrim).keys(KeySpec::DELETE).docs(
            "1.0.0",
            "key start:int stop:int",
            "Keeps only the elements between two indexes.",
        ),
        Command::new("lpop", -2, POP, |db, args, reply| pops::pop(db, args, reply, End::Front))
            .keys(KeySpec::TAKE)
            .docs("1.0.0", "key [count:int]", "Takes elements from a list's head."),
        Command::new("rpop", -2, POP, |db, args, reply| pops::pop(db, args, reply, End::Back))
            .keys(KeySpec::TAKE)
            .docs("1.0.0", "key [count:int]", "Takes elements from a list's tail."),
        Command::new("blpop", -3, WAIT, |db, args, reply| pops::bpop(db, args, reply, End::Front))
            .keys(&[KeySpec::range(1, -2, 1, KeyFlags::TAKES)])
            .docs(
                "2.0.0",
                "key [key ...] timeout:double",
                "Takes the head of the first list that exists, or waits for one.",
            ),
        Command::new("brpop", -3, WAIT, |db, args, reply| pops::bpop(db, args, reply, End::Back))
            .keys(&[KeySpec::range(1, -2, 1, KeyFlags::TAKES)])
            .docs(
                "2.0.0",
                "key [key ...] timeout:double",
                "Takes the tail of the first list that exists, or waits for one.",
            ),
        Command::new("lmpop", -4, Flags::WRITE, pops::lmpop).keys(&[KeySpec::counted(1, KeyFlags::TAKES)]).docs(
            "7.0.0",
            "numkeys:int key [key ...] <LEFT|RIGHT> [COUNT count:int]",
            "Takes elements from the first list that exists.",
        ),
        Command::new("blmpop", -4, WAIT, pops::blmpop).keys(&[pops::BLMPOP_KEYS]).key_finder(pops::blmpop_keys).docs(
            "7.0.0",
            "timeout:double numkeys:int key [key ...] <LEFT|RIGHT> [COUNT count:int]",
            "Takes elements from the first list that exists, or waits for one.",
        ),
        Command::new("lmove", 5, ADD, moves::lmove).moves().keys(MOVE_KEYS).docs(
            "6.2.0",
            "source:key destination:key <LEFT|RIGHT> <LEFT|RIGHT>",
            "Moves an element from one list to another.",
        ),
        Command::new("rpoplpush", 3, ADD, moves::rpoplpush).moves().keys(MOVE_KEYS).docs(
            "1.2.0",
            "source:key destination:key",
            "Moves one list's tail to the head of another.",
        ),
        Command::new("blmove", 6, ADD.union(WAIT), moves::lmove).moves().keys(MOVE_KEYS).docs(
            "6.2.0",
            "source:key destination:key <LEFT|RIGHT> <LEFT|RIGHT> timeout:double",
            "Moves an element from one list to another, or waits for one.",
        ),
        Command::new("brpoplpush", 4, ADD.union(WAIT), moves::rpoplpush).moves().keys(MOVE_KEYS).docs(
            "2.2.0",
            "source:key destination:key timeout:double",
            "Moves one list's tail to the head of another, or waits for one.",
        ),
    ],
};

fn side(argument: &[u8]) -> CommandResult<End> {
    crate::keyword(argument, &[("left", End::Front), ("right", End::Back)])
}

#[inline]
fn push_event(end: End) -> &'static str {
    if end == End::Front { "lpush" } else { "rpush" }
}

#[inline]
fn pop_event(end: End) -> &'static str {
    if end == End::Front { "lpop" } else { "rpop" }
}

/// A key of another type leaves its waiters asleep.
fn holds_list(db: &mut View, key: &[u8]) -> bool {
    matches!(db.peek_object::<hawker_collections::List>(key), Ok(Some(_)))
}
