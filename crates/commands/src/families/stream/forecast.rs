//! Which of a stream's cold chunks each command reads.

use hawker_collections::cold::Wanted;
use hawker_collections::stream::Stream;

use super::{entries, ids, info, pending, read, trimming};
use crate::prelude::*;

pub fn forecast(
    name: &str,
    args: Args,
    key_index: usize,
    stream: &Stream,
    now_ms: u64,
    wanted: &mut Wanted,
) -> CommandResult {
    let log = &stream.log;
    match name {
        "xrange" | "xrevrange" => {
            let (bounds, count) = entries::parse_range(args, name == "xrevrange")?;
            log.want_range(bounds, count, name == "xrevrange", wanted);
        }
        "xread" => read::forecast::<false>(args, key_index, stream, now_ms, wanted)?,
        "xreadgroup" => read::forecast::<true>(args, key_index, stream, now_ms, wanted)?,
        "xadd" | "xtrim" => trimming::forecast(args, (name == "xadd").into(), stream, wanted)?,
        "xautoclaim" => log.want_entries(pending::AutoClaim::parse(args)?.candidates(stream, args.at(2)), wanted),
        "xinfo|stream" => info::forecast(args, stream, wanted)?,
        // A count or a time among the ids costs a chunk at most.
        "xdel" | "xdelex" | "xackdel" | "xclaim" | "xidmprecord" => {
            log.want_entries(args.slice(2..).iter().filter_map(|word| ids::parse(word).ok()), wanted);
        }
        "xnack" if args.iter().any(|word| is(word, "force")) => {
            log.want_entries(args.slice(4..).iter().filter_map(|word| ids::parse(word).ok()), wanted);
        }
        _ => {}
    }
    Ok(())
}
