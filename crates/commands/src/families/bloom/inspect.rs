//! Describing a filter, and giving it out in chunks.

use hawker_collections::Bloom;

use super::read;
use crate::BloomError;
use crate::number::LongDouble;
use crate::prelude::*;

/// What BF.INFO's size counts beside the bits, for the filter and for each sub-filter. These are Redis's figures.
const OVERHEAD_BYTES: (u64, u64) = (32, 64);

pub fn card(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.integer(db.read::<Bloom>(args.at(1))?.map_or(0, Bloom::count));
    Ok(())
}

pub fn info(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 3 {
        return Err(CommandError::Arity("bf.info"));
    }
    let bloom = read(db, args.at(1))?;
    let shapes = || bloom.sub_filters().map(|(shape, _)| shape);
    let size = shapes().fold(OVERHEAD_BYTES.0, |sum, shape| sum + OVERHEAD_BYTES.1 + shape.byte_len as u64);
    let fields = [
        ("capacity", "Capacity", Some(shapes().fold(0, |sum: u64, shape| sum.saturating_add(shape.capacity)))),
        ("size", "Size", Some(size)),
        ("filters", "Number of filters", Some(shapes().len() as u64)),
        ("items", "Number of items inserted", Some(bloom.count())),
        ("expansion", "Expansion rate", bloom.growth().scales.then_some(bloom.growth().expansion.into())),
    ];
    let wanted: Vec<_> =
        fields.iter().filter(|(keyword, ..)| args.get(2).is_none_or(|word| is(word, keyword))).collect();
    let has_names = wanted.len() > 1 || reply.protocol() == Protocol::Resp3;
    match wanted.len() {
        0 => return Err(BloomError::UnknownField.into()),
        len if has_names => reply.map(len),
        len => reply.array(len),
    }
    for &(_, name, value) in wanted {
        if has_names {
            reply.status(name);
        }
        reply.optional_integer(value);
    }
    Ok(())
}

pub fn debug(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let bloom = read(db, args.at(1))?;
    let sub_filters = bloom.sub_filters().map(|(shape, len)| {
        let (bytes, ratio) = (shape.byte_len, LongDouble::from_double(shape.error_rate).to_general(6));
        let (bits, hashes, capacity) = (bytes * 8, shape.hash_count, shape.capacity);
        format!("bytes:{bytes} bits:{bits} hashes:{hashes} hashwidth:64 capacity:{capacity} size:{len} ratio:{ratio}")
    });
    let lines = [format!("size:{}", bloom.count())].into_iter().chain(sub_filters);
    reply.array_of(lines, |reply, line| reply.bulk(line.as_bytes()));
    Ok(())
}

pub fn scandump(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let bloom = read(db, args.at(1))?;
    let (next, chunk) = match integer(args.at(2)).map_err(|_| BloomError::BadDumpCursor)? {
        ..0 => (0, Vec::new()),
        0 => (1, bloom.header()),
        cursor => {
            let chunk = bloom.chunk(cursor as usize - 1);
            (if chunk.is_empty() { 0 } else { cursor + chunk.len() as i64 }, chunk)
        }
    };
    reply.array(2);
    reply.integer(next);
    reply.bulk(&chunk);
    Ok(())
}
