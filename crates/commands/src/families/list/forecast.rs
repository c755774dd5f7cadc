//! Which of a list's cold chunks each command reads.

use hawker_collections::{End, List};

use super::elements::{Search, removal};
use super::side;
use crate::families::sort;
use crate::multi_pop::MultiPop;
use crate::prelude::*;
use crate::{ColdReads, number};

pub fn forecast(name: &str, args: Args, key_index: usize, list: &List, reads: &mut ColdReads) -> CommandResult {
    let ColdReads { wanted, popped } = reads;
    if let Some((end, count)) = taken(name, args, key_index)? {
        let popped = &mut popped.entry(std::ptr::from_ref(list).addr()).or_default()[end as usize];
        let (len, earlier) = (list.len(), *popped);
        *popped = earlier.saturating_add(count).min(len);
        list.want_range(if end == End::Front { earlier..*popped } else { len - *popped..len - earlier }, wanted);
        return Ok(());
    }
    let range = || CommandResult::Ok(number::index_range(integer(args.at(2))?, integer(args.at(3))?, list.len()));
    match name {
        "lindex" | "lset" => {
            let index = number::index(integer(args.at(2))?, list.len());
            index.into_iter().for_each(|index| list.want_range(index..index + 1, wanted));
        }
        "lrange" => list.want_range(range()?, wanted),
        "ltrim" => list.want_for_trim(range()?, wanted),
        "linsert" => list.want_matches(args.at(3), End::Front, usize::MAX, 1, wanted),
        "lrem" => {
            let (from, limit) = removal(args)?;
            list.want_matches(args.at(3), from, usize::MAX, limit, wanted);
        }
        "lpos" => {
            let search = Search::parse(args)?;
            list.want_matches(args.at(2), search.from, search.max_len, search.last_match(), wanted);
        }
        "sort" | "sort_ro" if key_index == 1 => list.want_range(sort::span_of_list(args, list.len())?, wanted),
        _ => {}
    }
    Ok(())
}

/// The end from which a command takes elements, and how many.
fn taken(name: &str, args: Args, key_index: usize) -> CommandResult<Option<(End, usize)>> {
    let count = || args.get(2).map_or(Ok(1), number::count);
    let of_many = |first| MultiPop::parse(args, first, side).map(|pop| (pop.side, pop.count));
    Ok(Some(match name {
        "lpop" => (End::Front, count()?),
        "rpop" => (End::Back, count()?),
        "blpop" => (End::Front, 1),
        "brpop" => (End::Back, 1),
        "rpoplpush" | "brpoplpush" if key_index == 1 => (End::Back, 1),
        "lmove" | "blmove" if key_index == 1 => (side(args.at(3))?, 1),
        "lmpop" => of_many(1)?,
        "blmpop" if side(args.at(2)).is_ok() => (side(args.at(2))?, 1),
        "blmpop" if args.len() >= 5 => of_many(2)?,
        _ => return Ok(None),
    }))
}
