//! HyperLogLog: counting distinct elements in a string of at most 12 KB.

mod sketch;
mod sparse;

use hawker_keyspace::KeyHandle;
use sketch::{HEADER_BYTES, Sketch, estimate, observe};
use sparse::REGISTERS;

use crate::prelude::*;

const STORE: Flags = flags!(Flags: WRITE | DENYOOM);

pub const FAMILY: Family = Family {
    name: "hyperloglog",
    acl: Acl::HYPERLOGLOG,
    commands: &[
        Command::new("pfadd", -2, STORE.union(Flags::FAST), pfadd).keys(KeySpec::INSERT).docs(
            "2.8.9",
            "key [element [element ...]]",
            "Adds elements to a HyperLogLog.",
        ),
        Command::new("pfcount", -2, flags!(Flags: READONLY | MAY_REPLICATE), pfcount)
            .keys(&[KeySpec::range(1, -1, 1, flags!(KeyFlags: RW | ACCESS))])
            .docs("2.8.9", "key [key ...]", "Estimates how many distinct elements some HyperLogLogs have seen."),
        Command::new("pfmerge", -2, STORE, pfmerge)
            .keys(&[KeySpec::at(1, flags!(KeyFlags: RW | ACCESS | INSERT)), KeySpec::range(2, -1, 1, KeyFlags::READS)])
            .docs(
                "2.8.9",
                "destkey:key [sourcekey:key [sourcekey:key ...]]",
                "Adds to one HyperLogLog all that others have seen.",
            ),
        Command::new("pfdebug", 3, STORE.union(Flags::ADMIN), pfdebug)
            .keys(&[KeySpec::at(2, flags!(KeyFlags: RW | ACCESS))])
            .docs("2.8.9", "<GETREG|DECODE|ENCODING|TODENSE> key", "Shows or converts a HyperLogLog's registers."),
        Command::new("pfselftest", 1, Flags::ADMIN, pfselftest).docs(
            "2.8.9",
            "",
            "Checks that both forms of HyperLogLog agree and count well.",
        ),
    ],
};

fn max_sparse_bytes(db: &Context) -> usize {
    db.environment.config.hll_sparse_max_bytes as usize
}

fn open<'a>(handle: &'a KeyHandle) -> CommandResult<Option<Sketch<&'a [u8]>>> {
    handle.string()?.map(Sketch::new).transpose()
}

fn open_copy(handle: &KeyHandle) -> CommandResult<Sketch<Vec<u8>>> {
    Ok(open(handle)?.map_or_else(Sketch::empty, |sketch| sketch.to_owned()))
}

fn store(handle: &mut KeyHandle, sketch: &Sketch<Vec<u8>>) -> CommandResult {
    Ok(handle
        .edit_string(sketch.bytes().len(), Some(0..usize::MAX), |string| string.copy_from_slice(sketch.bytes()))?)
}

fn edit_in_place(handle: &mut KeyHandle, edit: impl FnOnce(Sketch<&mut [u8]>)) -> CommandResult {
    let len = handle.string()?.map_or(0, <[u8]>::len);
    handle.edit_string(len, Some(0..len), |string| Sketch::new(string).map(edit))?
}

fn pfadd(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (max_sparse_bytes, mut observations) = (max_sparse_bytes(db), args.slice(2..).iter().map(observe));
    let mut handle = db.handle(args.at(1));
    let mut changed = !handle.exists();
    if let Some(sketch) = open(&handle)?.filter(Sketch::is_dense) {
        if let Some(first) = observations.find(|&(index, value)| value > sketch.dense_register(index)) {
            changed = true;
            edit_in_place(&mut handle, |mut sketch| {
                for (index, value) in observations.chain([first]) {
                    sketch.raise_dense(index, value);
                }
            })?;
        }
    } else {
        let mut sketch = open_copy(&handle)?;
        for (index, value) in observations {
            changed |= sketch.raise(index, value, max_sparse_bytes)?;
        }
        if changed {
            sketch.forget_count();
            store(&mut handle, &sketch)?;
        }
    }
    if changed {
        handle.notify(EventClasses::STRING, "pfadd");
    }
    reply.integer(changed);
    Ok(())
}

/// The registers of the union of some keys, and whether any of them is dense.
fn union(db: &mut View, keys: Args) -> CommandResult<(sketch::Registers, bool)> {
    let (mut registers, mut any_dense) = ([0; REGISTERS], false);
    for key in keys {
        if let Some(sketch) = db.read_string(key)?.map(Sketch::new).transpose()? {
            sketch.merge_into(&mut registers)?;
            any_dense |= sketch.is_dense();
        }
    }
    Ok((registers, any_dense))
}

fn pfcount(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if args.len() > 2 {
        reply.integer(estimate(&union(db, args.slice(1..))?.0));
        return Ok(());
    }
    let mut handle = db.handle(args.at(1));
    handle.count_read();
    match open(&handle)? {
        Some(sketch) if sketch.cached_count().is_none() => {
            let count = estimate(&sketch.registers()?);
            edit_in_place(&mut handle, |mut sketch| sketch.cache_count(count))?;
            reply.integer(count);
        }
        sketch => reply.integer(sketch.and_then(|sketch| sketch.cached_count()).unwrap_or(0)),
    }
    Ok(())
}

fn pfmerge(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let ((registers, any_dense), max_sparse_bytes) = (union(db, args.slice(1..))?, max_sparse_bytes(db));
    let mut handle = db.handle(args.at(1));
    let mut sketch = open_copy(&handle)?;
    if any_dense {
        sketch.set_dense(&registers);
    } else {
        // Raising a sparse register walks all the runs before it, so only those that change are raised.
        let own = sketch.registers()?;
        let blocks = registers.as_chunks::<16>().0.iter().zip(own.as_chunks::<16>().0);
        for (first, (block, own)) in (0..).step_by(16).zip(blocks).filter(|(_, (block, own))| block != own) {
            for (index, (&value, _)) in (first..).zip(block.iter().zip(own)).filter(|(_, (value, own))| value > own) {
                sketch.raise(index, value, max_sparse_bytes)?;
            }
        }
    }
    sketch.forget_count();
    store(&mut handle, &sketch)?;
    handle.notify(EventClasses::STRING, "pfadd");
    reply.ok();
    Ok(())
}

fn pfdebug(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (action, mut handle) = (args.at(1), db.handle(args.at(2)));
    let mut sketch = open(&handle)?.ok_or(CommandError::NoSuchHyperLogLog)?.to_owned();
    let was_sparse = !sketch.is_dense();
    if was_sparse && (is(action, "getreg") || is(action, "todense")) {
        sketch.make_dense()?;
        store(&mut handle, &sketch)?;
    }
    match action {
        _ if is(action, "getreg") => reply.array_of(sketch.registers()?, Reply::integer),
        _ if is(action, "todense") => reply.integer(was_sparse),
        _ if is(action, "encoding") => reply.status(if was_sparse { "sparse" } else { "dense" }),
        _ if is(action, "decode") && !was_sparse => return Err(CommandError::NotSparse),
        _ if is(action, "decode") => {
            let describe = |run: sparse::Run| match run.value {
                0 => format!("{}:{}", if run.size == 1 { 'z' } else { 'Z' }, run.len),
                value => format!("v:{value},{}", run.len),
            };
            let runs: Vec<_> = sparse::runs(&sketch.bytes()[HEADER_BYTES..]).map(describe).collect();
            reply.bulk(runs.join(" ").as_bytes());
        }
        _ => return Err(CommandError::UnknownPfdebugSubcommand(CommandError::excerpt(action))),
    }
    Ok(())
}

/// Feeds random elements to a sketch and to plain registers, which must agree and be within six standard errors.
fn pfselftest(db: &mut Context, _: Args, reply: &mut Reply) -> CommandResult {
    let (mut sketch, mut registers, seed) = (Sketch::empty(), [0; REGISTERS], db.rng().u64(..));
    for count in 1..=100_000u64 {
        let (index, value) = observe(&(seed ^ count).to_le_bytes());
        sketch.raise(index, value, max_sparse_bytes(db))?;
        registers[index] = value.max(registers[index]);
        if count == 10u64.pow(count.ilog10()) {
            if sketch.registers()? != registers {
                return Err(CommandError::SelfTestFailed("the stored registers are wrong"));
            } else if estimate(&registers).abs_diff(count) > 2 + count / 20 {
                return Err(CommandError::SelfTestFailed("the estimate is too far off"));
            }
        }
    }
    reply.ok();
    Ok(())
}
