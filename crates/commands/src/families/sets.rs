//! Sets.

use hawker_collections::Set;

use crate::algebra::{self, Operand};
use crate::prelude::*;
use crate::{collection, number};

const READ_FAST: Flags = flags!(Flags: READONLY | FAST);
const WRITE_FAST: Flags = flags!(Flags: WRITE | FAST);
const STORE: Flags = flags!(Flags: WRITE | DENYOOM);

const INSERT: KeyFlags = flags!(KeyFlags: RW | INSERT);
const ALL_KEYS: &[KeySpec] = &[KeySpec::range(1, -1, 1, KeyFlags::READS)];
const STORE_KEYS: &[KeySpec] = &[KeySpec::at(1, KeyFlags::OVERWRITES), KeySpec::range(2, -1, 1, KeyFlags::READS)];

pub const FAMILY: Family = Family {
    name: "set",
    acl: Acl::SET,
    commands: &[
        Command::new("sadd", -3, WRITE_FAST.union(Flags::DENYOOM), sadd).keys(KeySpec::INSERT).docs(
            "1.0.0",
            "key member [member ...]",
            "Adds members to a set.",
        ),
        Command::new("srem", -3, WRITE_FAST, collection::remove::<Set>).keys(KeySpec::DELETE).docs(
            "1.0.0",
            "key member [member ...]",
            "Removes members from a set.",
        ),
        Command::new("smove", 4, WRITE_FAST, smove)
            .moves()
            .keys(&[KeySpec::at(1, KeyFlags::TAKES), KeySpec::at(2, INSERT)])
            .docs(
                "1.0.0",
                "source:key destination:key member",
                "Takes a member out of one set and puts it in another.",
            ),
        Command::new("spop", -2, WRITE_FAST, spop).keys(KeySpec::TAKE).docs(
            "1.0.0",
            "key [count:int]",
            "Takes random members out of a set.",
        ),
        Command::new("scard", 2, READ_FAST, collection::len::<Set>).keys(KeySpec::INSPECT).docs(
            "1.0.0",
            "key",
            "Counts a set's members.",
        ),
        Command::new("sismember", 3, READ_FAST, sismember).keys(KeySpec::INSPECT).docs(
            "1.0.0",
            "key member",
            "Tells whether a set has a member.",
        ),
        Command::new("smismember", -3, READ_FAST, smismember).keys(KeySpec::READ).docs(
            "6.2.0",
            "key member [member ...]",
            "Tells which of some members a set has.",
        ),
        Command::new("smembers", 2, Flags::READONLY, smembers).keys(KeySpec::READ).docs(
            "1.0.0",
            "key",
            "Lists a set's members.",
        ),
        Command::new("srandmember", -2, Flags::READONLY, collection::sample::<Set>).keys(KeySpec::READ).docs(
            "1.0.0",
            "key [count:int]",
            "Picks random members of a set, with repeats if the count is negative.",
        ),
        Command::new("sscan", -3, Flags::READONLY, collection::scan::<Set>).keys(KeySpec::READ).docs(
            "2.8.0",
            "key cursor:int [MATCH pattern:pattern] [COUNT count:int]",
            "Lists a set's members, a page at a time.",
        ),
        Command::new("sinter", -2, Flags::READONLY, sinter).keys(ALL_KEYS).docs(
            "1.0.0",
            "key [key ...]",
            "Lists the members that all the sets share.",
        ),
        Command::new("sunion", -2, Flags::READONLY, |db, args, reply| show(db, args, reply, union))
            .keys(ALL_KEYS)
            .docs("1.0.0", "key [key ...]", "Lists the members that are in any of the sets."),
        Command::new("sdiff", -2, Flags::READONLY, |db, args, reply| show(db, args, reply, difference))
            .keys(ALL_KEYS)
            .docs("1.0.0", "key [key ...]", "Lists the members that only the first set has."),
        Command::new("sinterstore", -3, STORE, |db, args, reply| store(db, args, reply, intersection, "sinterstore"))
            .keys(STORE_KEYS)
            .docs("1.0.0", "destination:key key [key ...]", "Stores the members that all the sets share."),
        Command::new("sunionstore", -3, STORE, |db, args, reply| store(db, args, reply, union, "sunionstore"))
            .keys(STORE_KEYS)
            .docs("1.0.0", "destination:key key [key ...]", "Stores the members that are in any of the sets."),
        Command::new("sdiffstore", -3, STORE, |db, args, reply| store(db, args, reply, difference, "sdiffstore"))
            .keys(STORE_KEYS)
            .docs("1.0.0", "destination:key key [key ...]", "Stores the members that only the first set has."),
        Command::new("sintercard", -3, Flags::READONLY, sintercard).keys(&[KeySpec::counted(1, KeyFlags::READS)]).docs(
            "7.0.0",
            "numkeys:int key [key ...] [LIMIT limit:int]",
            "Counts the members that all the sets share.",
        ),
    ],
};

/// Adds members, and counts the new ones.
fn add(db: &mut View, key: &[u8], members: Args) -> CommandResult<usize> {
    let mut set = db.write_or_create::<Set>(key)?;
    let added = members.iter().filter(|member| set.insert(member)).count();
    set.conclude(added > 0, EventClasses::SET, "sadd");
    Ok(added)
}

fn sadd(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(add(db, args.at(1), args.slice(2..))?);
    Ok(())
}

fn smove(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (source, destination, member) = (args.at(1), args.at(2), args.at(3));
    let found = db.peek_object::<Set>(source)?.map(|set| set.contains(member));
    if found.is_some() {
        db.peek_object::<Set>(destination)?;
    }
    if found == Some(true) && source != destination {
        let mut set = db.write_or_create::<Set>(source)?;
        set.remove(member);
        set.conclude(true, EventClasses::SET, "srem");
        add(db, destination, args.slice(3..))?;
    }
    reply.integer(found == Some(true));
    Ok(())
}

fn spop(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 3 {
        return Err(CommandError::Syntax);
    }
    let (count, mut rng) = (args.get(2).map(number::count).transpose()?, db.rng());
    let Some(mut set) = db.write::<Set>(args.at(1))? else {
        if count.is_some() {
            reply.set(0)
        } else {
            reply.null()
        }
        return Ok(());
    };
    if let Some(count) = count {
        if count >= set.len() {
            write_members(reply, &std::mem::take(&mut *set));
            set.notify(EventClasses::SET, "spop");
            set.log("DEL", |effect, _| effect);
            return Ok(());
        }
        reply.set(count);
    }
    let mut member = smallvec::SmallVec::<[u8; 64]>::new();
    for _ in 0..count.unwrap_or(1) {
        member.clear();
        member.extend_from_slice(&set.random(&mut rng));
        set.remove(&member);
        set.log("SREM", |effect, _| effect.word(&member));
        reply.bulk(&member);
    }
    set.conclude(count != Some(0), EventClasses::SET, "spop");
    Ok(())
}

fn sismember(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let set = db.read::<Set>(args.at(1))?;
    args.slice(2..).iter().for_each(|member| reply.integer(set.is_some_and(|set| set.contains(member))));
    Ok(())
}

fn smismember(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.array(args.len() - 2);
    sismember(db, args, reply)
}

fn write_members(reply: &mut Reply, set: &Set) {
    reply.set(set.len());
    set.iter().for_each(|member| reply.bulk(&member));
}

fn smembers(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    write_members(reply, db.read::<Set>(args.at(1))?.unwrap_or(&Set::default()));
    Ok(())
}

fn sinter(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let start = reply.mark();
    let members = algebra::intersection(Operand::read_sets(db, args.slice(1..))?);
    let len = members.inspect(|member| reply.bulk(member)).count();
    reply.insert_set(start, len);
    Ok(())
}

fn sintercard(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let keys_end = 2 + number::at_least(args.at(1), 1, CommandError::NumkeysNotPositive)?;
    if keys_end > args.len() {
        return Err(CommandError::MoreKeysThanArguments);
    }
    let limit = algebra::limit(Words::from(args, keys_end))?;
    reply.integer(algebra::intersection(Operand::read_sets(db, args.slice(2..keys_end))?).take(limit).count());
    Ok(())
}

type Operation = fn(Vec<Operand>) -> Set;

fn intersection(operands: Vec<Operand>) -> Set {
    let sets: Option<Vec<_>> =
        operands.iter().map(|&operand| if let Operand::Set(set) = operand { Some(set) } else { None }).collect();
    sets.and_then(|sets| Set::intersection_of_integers(&sets))
        .unwrap_or_else(|| algebra::intersection(operands).collect())
}

fn union(operands: Vec<Operand>) -> Set {
    operands.into_iter().flat_map(Operand::members).collect()
}

fn difference(operands: Vec<Operand>) -> Set {
    algebra::difference(operands).map(|(member, _)| member).collect()
}

fn show(db: &mut Context, args: Args, reply: &mut Reply, operation: Operation) -> CommandResult {
    write_members(reply, &operation(Operand::read_sets(db, args.slice(1..))?));
    Ok(())
}

fn store(db: &mut Context, args: Args, reply: &mut Reply, operation: Operation, event: &'static str) -> CommandResult {
    let result = operation(Operand::read_sets(db, args.slice(2..))?);
    reply.integer(collection::store_collection(db, args.at(1), result, event));
    Ok(())
}
