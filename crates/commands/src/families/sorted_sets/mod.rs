//! Sorted sets.

pub mod add;
mod combine;
mod pop;
mod range;

use combine::{Operation, combine, zintercard};
use hawker_collections::{End, SortedSet};
use range::By;

use crate::collection;
use crate::prelude::*;

const READ_FAST: Flags = flags!(Flags: READONLY | FAST);
const WRITE_FAST: Flags = flags!(Flags: WRITE | FAST);
const STORE: Flags = flags!(Flags: WRITE | DENYOOM);
const GROW: Flags = STORE.union(Flags::FAST);
const BLOCKING_POP: Flags = WRITE_FAST.union(Flags::BLOCKING);

const DESTINATION: KeySpec = KeySpec::at(1, KeyFlags::OVERWRITES);
const OPERANDS: &[KeySpec] = &[KeySpec::counted(1, KeyFlags::READS)];
const STORED_OPERANDS: &[KeySpec] = &[DESTINATION, KeySpec::counted(2, KeyFlags::READS)];

const COMBINE: &str = "numkeys:int key [key ...] [WEIGHTS weight:double [weight:double ...]] [AGGREGATE <SUM|MIN|MAX|COUNT>] [WITHSCORES]";
const COMBINE_AND_STORE: &str = "destination:key numkeys:int key [key ...] [WEIGHTS weight:double [weight:double ...]] [AGGREGATE <SUM|MIN|MAX|COUNT>]";

pub const FAMILY: Family = Family {
    name: "sorted-set",
    acl: Acl::SORTEDSET,
    commands: &[
        Command::new("zadd", -4, GROW, add::zadd::<false>).keys(KeySpec::UPDATE).docs(
            "1.2.0",
            "key [NX|XX] [GT|LT] [CH] [INCR] score:double member [score:double member ...]",
            "Adds members to a sorted set, or changes their scores.",
        ),
        Command::new("zincrby", 4, GROW, add::zadd::<true>).keys(KeySpec::READ_UPDATE).docs(
            "1.2.0",
            "key increment:double member",
            "Adds to a member's score.",
        ),
        Command::new("zrem", -3, WRITE_FAST, collection::remove::<SortedSet>).keys(KeySpec::DELETE).docs(
            "1.2.0",
            "key member [member ...]",
            "Removes members from a sorted set.",
        ),
        Command::new("zcard", 2, READ_FAST, collection::len::<SortedSet>).keys(KeySpec::INSPECT).docs(
            "1.2.0",
            "key",
            "Counts a sorted set's members.",
        ),
        Command::new("zscore", 3, READ_FAST, zscore).keys(KeySpec::READ).docs(
            "1.2.0",
            "key member",
            "Reads a member's score.",
        ),
        Command::new("zmscore", -3, READ_FAST, zmscore).keys(KeySpec::READ).docs(
            "6.2.0",
            "key member [member ...]",
            "Reads the scores of several members.",
        ),
        Command::new("zrank", -3, READ_FAST, |db, args, reply| rank(db, args, reply, End::Front))
            .keys(KeySpec::READ)
            .docs("2.0.0", "key member [WITHSCORE]", "Tells a member's place, counted from the lowest score."),
        Command::new("zrevrank", -3, READ_FAST, |db, args, reply| rank(db, args, reply, End::Back))
            .keys(KeySpec::READ)
            .docs("2.0.0", "key member [WITHSCORE]", "Tells a member's place, counted from the highest score."),
        Command::new("zrandmember", -2, Flags::READONLY, collection::sample::<SortedSet>).keys(KeySpec::READ).docs(
            "6.2.0",
            "key [count:int [WITHSCORES]]",
            "Picks random members of a sorted set, with repeats if the count is negative.",
        ),
        Command::new("zscan", -3, Flags::READONLY, collection::scan::<SortedSet>).keys(KeySpec::READ).docs(
            "2.8.0",
            "key cursor:int [MATCH pattern:pattern] [COUNT count:int] [NOSCORES]",
            "Lists members and scores, a page at a time.",
        ),
        Command::new("zrange", -4, Flags::READONLY, |db, args, reply| range::list(db, args, reply, None))
            .keys(KeySpec::READ)
            .docs(
                "1.2.0",
                "key start stop [BYSCORE|BYLEX] [REV] [LIMIT offset:int count:int] [WITHSCORES]",
                "Lists the members between two ranks, scores or names.",
            ),
        Command::new("zrevrange", -4, Flags::READONLY, |db, args, reply| {
            range::list(db, args, reply, Some((By::Rank, End::Back)))
        })
        .keys(KeySpec::READ)
        .docs(
            "1.2.0",
            "key start:int stop:int [WITHSCORES]",
            "Lists the members between two ranks, highest score first.",
        ),
        Command::new("zrangebyscore", -4, Flags::READONLY, |db, args, reply| {
            range::list(db, args, reply, Some((By::Score, End::Front)))
        })
        .keys(KeySpec::READ)
        .docs(
            "1.0.5",
            "key min:double max:double [WITHSCORES] [LIMIT offset:int count:int]",
            "Lists the members between two scores.",
        ),
        Command::new("zrevrangebyscore", -4, Flags::READONLY, |db, args, reply| {
            range::list(db, args, reply, Some((By::Score, End::Back)))
        })
        .keys(KeySpec::READ)
        .docs(
            "2.2.0",
            "key max:double min:double [WITHSCORES] [LIMIT offset:int count:int]",
            "Lists the members between two scores, highest first.",
        ),
        Command::new("zrangebylex", -4, Flags::READONLY, |db, args, reply| {
            range::list(db, args, reply, Some((By::Name, End::Front)))
        })
        .keys(KeySpec::READ)
        .docs("2.8.9", "key min max [LIMIT offset:int count:int]", "Lists the members between two names."),
        Command::new("zrevrangebylex", -4, Flags::READONLY, |db, args, reply| {
            range::list(db, args, reply, Some((By::Name, End::Back)))
        })
        .keys(KeySpec::READ)
        .docs(
            "2.8.9",
            "key max min [LIMIT offset:int count:int]",
            "Lists the members between two names, last first.",
        ),
        Command::new("zrangestore", -5, STORE, range::zrangestore)
            .keys(&[DESTINATION, KeySpec::at(2, KeyFlags::READS)])
            .docs(
                "6.2.0",
                "dst:key src:key min max [BYSCORE|BYLEX] [REV] [LIMIT offset:int count:int]",
                "Stores the members between two ranks, scores or names.",
            ),
        Command::new("zcount", 4, READ_FAST, |db, args, reply| range::count(db, args, reply, By::Score))
            .keys(KeySpec::READ)
            .docs("2.0.0", "key min:double max:double", "Counts the members between two scores."),
        Command::new("zlexcount", 4, READ_FAST, |db, args, reply| range::count(db, args, reply, By::Name))
            .keys(KeySpec::READ)
            .docs("2.8.9", "key min max", "Counts the members between two names."),
        Command::new("zremrangebyrank", 4, Flags::WRITE, |db, args, reply| range::remove(db, args, reply, By::Rank))
            .keys(KeySpec::DELETE)
            .docs("2.0.0", "key start:int stop:int", "Removes the members between two ranks."),
        Command::new("zremrangebyscore", 4, Flags::WRITE, |db, args, reply| range::remove(db, args, reply, By::Score))
            .keys(KeySpec::DELETE)
            .docs("1.2.0", "key min:double max:double", "Removes the members between two scores."),
        Command::new("zremrangebylex", 4, Flags::WRITE, |db, args, reply| range::remove(db, args, reply, By::Name))
            .keys(KeySpec::DELETE)
            .docs("2.8.9", "key min max", "Removes the members between two names."),
        Command::new("zpopmin", -2, WRITE_FAST, |db, args, reply| pop::zpop(db, args, reply, End::Front))
            .keys(KeySpec::TAKE)
            .docs("5.0.0", "key [count:int]", "Takes out the members with the lowest scores."),
        Command::new("zpopmax", -2, WRITE_FAST, |db, args, reply| pop::zpop(db, args, reply, End::Back))
            .keys(KeySpec::TAKE)
            .docs("5.0.0", "key [count:int]", "Takes out the members with the highest scores."),
        Command::new("bzpopmin", -3, BLOCKING_POP, |db, args, reply| pop::bzpop(db, args, reply, End::Front))
            .keys(&[KeySpec::range(1, -2, 1, KeyFlags::TAKES)])
            .docs(
                "5.0.0",
                "key [key ...] timeout:double",
                "Takes the lowest member of the first sorted set that has one, or waits for one.",
            ),
        Command::new("bzpopmax", -3, BLOCKING_POP, |db, args, reply| pop::bzpop(db, args, reply, End::Back))
            .keys(&[KeySpec::range(1, -2, 1, KeyFlags::TAKES)])
            .docs(
                "5.0.0",
                "key [key ...] timeout:double",
                "Takes the highest member of the first sorted set that has one, or waits for one.",
            ),
        Command::new("zmpop", -4, Flags::WRITE, pop::zmpop).keys(&[KeySpec::counted(1, KeyFlags::TAKES)]).docs(
            "7.0.0",
            "numkeys:int key [key ...] <MIN|MAX> [COUNT count:int]",
            "Takes members from one end of the first sorted set that has any.",
        ),
        Command::new("bzmpop", -5, flags!(Flags: WRITE | BLOCKING), pop::bzmpop)
            .keys(&[KeySpec::counted(2, KeyFlags::TAKES)])
            .docs(
                "7.0.0",
                "timeout:double numkeys:int key [key ...] <MIN|MAX> [COUNT count:int]",
                "Takes members from one end of the first sorted set that has any, or waits for some.",
            ),
        Command::new("zunion", -3, Flags::READONLY, |db, args, reply| {
            combine(db, args, reply, Operation::Union, "zunion")
        })
        .keys(OPERANDS)
        .docs("6.2.0", COMBINE, "Lists the members that are in any of the sorted sets."),
        Command::new("zinter", -3, Flags::READONLY, |db, args, reply| {
            combine(db, args, reply, Operation::Intersection, "zinter")
        })
        .keys(OPERANDS)
        .docs("6.2.0", COMBINE, "Lists the members that all the sorted sets share."),
        Command::new("zdiff", -3, Flags::READONLY, |db, args, reply| {
            combine(db, args, reply, Operation::Difference, "zdiff")
        })
        .keys(OPERANDS)
        .docs(
            "6.2.0",
            "numkeys:int key [key ...] [WITHSCORES]",
            "Lists the members that only the first sorted set has.",
        ),
        Command::new("zunionstore", -4, STORE, |db, args, reply| {
            combine::store(db, args, reply, Operation::Union, "zunionstore")
        })
        .keys(STORED_OPERANDS)
        .docs("2.0.0", COMBINE_AND_STORE, "Stores the members that are in any of the sorted sets."),
        Command::new("zinterstore", -4, STORE, |db, args, reply| {
            combine::store(db, args, reply, Operation::Intersection, "zinterstore")
        })
        .keys(STORED_OPERANDS)
        .docs("2.0.0", COMBINE_AND_STORE, "Stores the members that all the sorted sets share."),
        Command::new("zdiffstore", -4, STORE, |db, args, reply| {
            combine::store(db, args, reply, Operation::Difference, "zdiffstore")
        })
        .keys(STORED_OPERANDS)
        .docs(
            "6.2.0",
            "destination:key numkeys:int key [key ...]",
            "Stores the members that only the first sorted set has.",
        ),
        Command::new("zintercard", -3, Flags::READONLY, zintercard).keys(OPERANDS).docs(
            "7.0.0",
            "numkeys:int key [key ...] [LIMIT limit:int]",
            "Counts the members that all the sorted sets share.",
        ),
    ],
};

fn write_score(reply: &mut Reply, score: Option<f64>) {
    match score {
        Some(score) => reply.double(score),
        None => reply.null(),
    }
}

fn zscore(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let set = db.read::<SortedSet>(args.at(1))?;
    args.slice(2..).iter().for_each(|member| write_score(reply, set.and_then(|set| set.score(member))));
    Ok(())
}

fn zmscore(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.array(args.len() - 2);
    zscore(db, args, reply)
}

fn rank(db: &mut Context, args: Args, reply: &mut Reply, from: End) -> CommandResult {
    if args.len() > 4 {
        return Err(CommandError::Arity(if from == End::Front { "zrank" } else { "zrevrank" }));
    }
    let mut words = Words::from(args, 3);
    let with_score = words.accept("withscore");
    words.finish()?;
    let found = db.read::<SortedSet>(args.at(1))?.and_then(|set| {
        let (rank, score) = set.rank(args.at(2))?;
        Some((if from == End::Front { rank } else { set.len() - 1 - rank }, score))
    });
    match found {
        None if with_score => reply.null_array(),
        None => reply.null(),
        Some((rank, score)) if with_score => {
            reply.array(2);
            reply.integer(rank);
            reply.double(score);
        }
        Some((rank, _)) => reply.integer(rank),
    }
    Ok(())
}
