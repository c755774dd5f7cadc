//! Streams: nodes of entries, each node a listpack, and then the counters, the consumer groups and the producers.
//!
//! | Type | Adds |
//! |---|---|
//! | `STREAM_2` | The counters of entries added and read |
//! | `STREAM_3` | When each consumer was last active |
//! | `STREAM_4` | Idempotent producers |
//! | `STREAM_5` | Released entries |

use std::collections::BTreeMap;

use hawker_collections::Packed;
use hawker_collections::cold::Unreadable;
use hawker_collections::stream::{
    BlockLimits, Group, Idempotence, IdempotenceLimits, Log, Stream, StreamEntry, StreamId,
};

use super::compact::{self, Item, Listpack};
use super::encode::Encoder;
use super::primitives::Reader;
use super::{Version, code};
use crate::{DecodeError, Result, require};

const NODE: BlockLimits = BlockLimits { entries: 100, bytes: 4096 };
const IS_DELETED: i64 = 1;
/// The entry has the same field names as its node's first, and stores only values.
const SHARES_NAMES: i64 = 2;
/// A group's count of entries read, where it is not known.
const UNKNOWN: u64 = u64::MAX;

fn raw_id(id: StreamId) -> [u8; 16] {
    (u128::from(id.ms) << 64 | u128::from(id.seq)).to_be_bytes()
}

fn id_of(raw: [u8; 16]) -> StreamId {
    let id = u128::from_be_bytes(raw);
    StreamId { ms: (id >> 64) as u64, seq: id as u64 }
}

fn read_id(reader: &mut Reader) -> Result<StreamId> {
    Ok(StreamId { ms: reader.number()?, seq: reader.number()? })
}

pub(super) fn skip(reader: &mut Reader, type_code: u8) -> Result<()> {
    reader.repeat(|reader| reader.skip_string().and_then(|()| reader.skip_string()))?;
    skip_rest(reader, type_code)
}

/// Steps over all that follows the nodes.
pub(super) fn skip_rest(reader: &mut Reader, type_code: u8) -> Result<()> {
    let numbers = |reader: &mut Reader, count| (0..count).try_for_each(|_| reader.number().map(drop));
    let ids = |reader: &mut Reader| reader.repeat(|reader| reader.take(16).map(drop));
    numbers(reader, if type_code == code::STREAM_1 { 3 } else { 8 })?;
    reader.repeat(|reader| {
        reader.skip_string()?;
        numbers(reader, if type_code == code::STREAM_1 { 2 } else { 3 })?;
        reader.repeat(|reader| reader.take(24).and_then(|_| numbers(reader, 1)))?;
        reader.repeat(|reader| {
            reader.skip_string()?;
            reader.take(if type_code >= code::STREAM_3 { 16 } else { 8 })?;
            ids(reader)
        })?;
        if type_code >= code::STREAM_5 { ids(reader) } else { Ok(()) }
    })?;
    if type_code >= code::STREAM_4 {
        numbers(reader, 2)?;
        reader.repeat(|reader| {
            reader.skip_string()?;
            reader.repeat(|reader| reader.skip_string().and_then(|()| numbers(reader, 2)))
        })?;
        numbers(reader, 2)?;
    }
    Ok(())
}

pub(super) fn read(reader: &mut Reader, type_code: u8) -> Result<Stream> {
    let mut stream = Stream::default();
    reader.repeat(|reader| read_next_node(reader, &mut stream.log))?;
    read_rest(reader, type_code, &mut stream, 0).map(|()| stream)
}

pub(super) fn read_next_node(reader: &mut Reader, log: &mut Log) -> Result<()> {
    let base =
        (*reader.string()?).try_into().map_err(|_| DecodeError::Malformed("a stream node has a malformed id"))?;
    read_node(log, id_of(base), &compact::listpack(&reader.string()?)?)
}

/// Reads all that follows the nodes, of whose entries so many have been `forgotten`.
pub(super) fn read_rest(reader: &mut Reader, type_code: u8, stream: &mut Stream, forgotten: usize) -> Result<()> {
    let log = &mut stream.log;
    let (len, last_id) = (reader.number()?, read_id(reader)?);
    require(
        len == (log.len() + forgotten) as u64 && last_id >= log.last_id,
        "a stream disagrees with its own summary",
    )?;
    log.last_id = last_id;
    if type_code != code::STREAM_1 {
        (_, log.max_deleted_id, log.entries_added) = (read_id(reader)?, read_id(reader)?, reader.number()?);
        require(len <= log.entries_added, "a stream has more entries than were added")?;
        // XSETID can put the count at the highest integer, and XADD then takes it beyond.
        log.entries_added = log.entries_added.min(i64::MAX as u64);
    }
    reader.repeat(|reader| {
        let name = reader.string()?;
        let group = read_group(reader, type_code, &stream.log)?;
        require(stream.add_group(&name, group), "a stream has a group twice")
    })?;
    if type_code >= code::STREAM_4 {
        stream.idempotence = read_idempotence(reader)?;
    }
    Ok(())
}

/// There is none for a stream that has never used it.
fn read_idempotence(reader: &mut Reader) -> Result<Option<Box<Idempotence>>> {
    let mut limit = |most: u32| match reader.number()? {
        limit @ 1.. if limit <= most.into() => Ok(limit as u32),
        _ => Err(DecodeError::Malformed("a stream's limits for idempotent producers are out of range")),
    };
    let limits = IdempotenceLimits {
        duration_s: limit(IdempotenceLimits::MAX.duration_s)?,
        ids: limit(IdempotenceLimits::MAX.ids)?,
    };
    let mut state = Idempotence::new(limits);
    reader.repeat(|reader| {
        let producer = reader.string()?;
        reader.repeat(|reader| {
            state.record(&producer, &reader.string()?, read_id(reader)?);
            Ok(())
        })
    })?;
    (state.added, state.duplicates) = (reader.number()?.min(i64::MAX as u64), reader.number()?.min(i64::MAX as u64));
    let is_used = limits != IdempotenceLimits::DEFAULT || state.id_count() > 0 || state.added > 0;
    Ok(is_used.then(|| Box::new(state)))
}

fn read_node(log: &mut Log, base: StreamId, mut items: &[Item]) -> Result<()> {
    let mut take = |count: i64| {
        let taken = usize::try_from(count).ok().and_then(|count| items.split_off(..count));
        taken.map(|taken| (taken, items.is_empty())).ok_or(DecodeError::Malformed("a stream node ends too early"))
    };
    let name_count = take(3)?.0[2].integer()?;
    let (names, mut is_done) = (take(name_count)?.0, take(1)?.1);
    while !is_done {
        let head = take(3)?.0;
        let (flags, ms, seq) = (head[0].integer()?, head[1].integer()?, head[2].integer()?);
        let words: Vec<_> = if flags & SHARES_NAMES != 0 {
            names.iter().zip(take(name_count)?.0).flat_map(|(name, value)| [name.bytes(), value.bytes()]).collect()
        } else {
            let count = take(1)?.0[0].integer()?;
            take(count.saturating_mul(2))?.0.iter().map(|word| word.bytes()).collect()
        };
        is_done = take(1)?.1;
        if flags & IS_DELETED == 0 {
            let id = StreamId { ms: base.ms.wrapping_add_signed(ms), seq: base.seq.wrapping_add_signed(seq) };
            require(id > log.last_id && !words.is_empty(), "a stream's entries are empty or out of order")?;
            log.append(id, words.iter().map(|word| &**word), NODE);
        }
    }
    Ok(())
}

fn read_group(reader: &mut Reader, type_code: u8, log: &Log) -> Result<Group> {
    let last_delivered = read_id(reader)?;
    let entries_read = if type_code == code::STREAM_1 {
        log.added_through(last_delivered).unwrap_or(UNKNOWN)
    } else {
        reader.number()?
    };
    let mut group = Group::new(last_delivered, Some(entries_read).filter(|&count| count <= i64::MAX as u64));
    // Each with its consumer's number, once that is known.
    let (mut pending, mut names) = (BTreeMap::new(), Vec::new());
    reader.repeat(|reader| {
        let (id, delivery) = (id_of(reader.array()?), (reader.time_ms()?, reader.number()?.min(i64::MAX as u64), None));
        require(pending.insert(id, delivery).is_none(), "a group has an entry pending twice")
    })?;
    reader.repeat(|reader| {
        let (name, seen_ms) = (reader.string()?, reader.time_ms()?);
        require(group.see_consumer(&name, seen_ms), "a group has a consumer twice")?;
        if let Ok(active_ms) =
            u64::try_from(if type_code >= code::STREAM_3 { reader.signed(8)? } else { seen_ms as i64 })
        {
            group.mark_active(&name, active_ms);
        }
        names.push(name);
        reader.repeat(|reader| {
            let owner = pending.get_mut(&id_of(reader.array()?)).map(|(_, _, owner)| owner.replace(names.len() - 1));
            require(owner == Some(None), "a consumer has an entry that is not pending")
        })
    })?;
    if type_code >= code::STREAM_5 {
        reader.repeat(|reader| {
            let id = id_of(reader.array()?);
            let Some((_, deliveries, None)) = pending.remove(&id) else {
                return Err(DecodeError::Malformed("a released entry is not pending, or has a consumer"));
            };
            group.release(id, deliveries);
            Ok(())
        })?;
    }
    // In the order of their ids, which then decides among those that were delivered at one time.
    for (id, (delivered_ms, deliveries, owner)) in pending {
        let owner = owner.ok_or(DecodeError::Malformed("a pending entry has no consumer"))?;
        group.assign(id, &names[owner], delivered_ms, deliveries);
    }
    Ok(group)
}

/// The latest type that a version has.
pub(super) fn type_code(version: Version) -> u8 {
    match version.number {
        ..11 => code::STREAM_2,
        13 => code::STREAM_4,
        14.. if !version.is_valkeys_own() => code::STREAM_5,
        _ => code::STREAM_3,
    }
}

pub(super) fn write(encoder: &mut Encoder, stream: &Stream) -> std::result::Result<(), Unreadable> {
    let type_code = type_code(encoder.version);
    let log = &stream.log;
    // The nodes depend on the entries alone, so that equal streams give equal payloads. That takes a pass to count them.
    let (mut fill, mut node_count, mut node) = (Fill::default(), 0, None::<Node>);
    log.for_each(|entry| node_count += u64::from(fill.starts_node(&entry)))?;
    encoder.number(node_count);
    fill = Fill::default();
    log.for_each(|entry| {
        if fill.starts_node(&entry) {
            node.replace(Node::new(&entry)).into_iter().for_each(|full| full.write(encoder));
        }
        node.as_mut().expect("the first entry starts a node").add(entry);
    })?;
    node.into_iter().for_each(|last| last.write(encoder));
    let ids = [log.last_id, log.first_id(), log.max_deleted_id].into_iter().flat_map(|id| [id.ms, id.seq]);
    [log.len() as u64].into_iter().chain(ids).chain([log.entries_added]).for_each(|number| encoder.number(number));

    encoder.each((stream.group_count(), stream.groups()), |encoder, (name, group)| {
        encoder.string(name);
        write_group(encoder, group, type_code);
    });
    if type_code >= code::STREAM_4 {
        write_idempotence(
            encoder,
            stream.idempotence.as_deref().unwrap_or(&Idempotence::new(IdempotenceLimits::DEFAULT)),
        );
    }
    Ok(())
}

fn write_group(encoder: &mut Encoder, group: &Group, type_code: u8) {
    let write_id = |encoder: &mut Encoder, id| encoder.out.extend(raw_id(id));
    [group.last_delivered.ms, group.last_delivered.seq, group.entries_read.unwrap_or(UNKNOWN)]
        .into_iter()
        .for_each(|number| encoder.number(number));
    encoder.each((group.pending().len(), group.pending().iter()), |encoder, (id, pending)| {
        encoder.out.extend(raw_id(*id).into_iter().chain(pending.delivered_ms.to_le_bytes()));
        encoder.number(pending.deliveries);
    });
    encoder.each((group.consumer_count(), group.consumers()), |encoder, consumer| {
        encoder.string(consumer.name());
        encoder.out.extend(consumer.seen_ms.to_le_bytes());
        if type_code >= code::STREAM_3 {
            encoder.out.extend(consumer.active_ms.unwrap_or(UNKNOWN).to_le_bytes());
        }
        encoder.each((consumer.pending().len(), consumer.pending().keys().copied()), write_id);
    });
    if type_code >= code::STREAM_5 {
        encoder.each((group.released_len(), group.idle_since(0).take(group.released_len())), write_id);
    }
}

fn write_idempotence(encoder: &mut Encoder, state: &Idempotence) {
    encoder.number(state.limits().duration_s.into());
    encoder.number(state.limits().ids.into());
    encoder.each((state.producers().len(), state.producers().iter()), |encoder, (name, producer)| {
        encoder.string(name);
        encoder.each((producer.records().count(), producer.records()), |encoder, (name, id)| {
            encoder.string(name);
            encoder.number(id.ms);
            encoder.number(id.seq);
        });
    });
    encoder.number(state.added);
    encoder.number(state.duplicates);
}

/// How full the node is that is being written.
#[derive(Default)]
struct Fill {
    entries: usize,
    bytes: usize,
}

impl Fill {
    fn starts_node(&mut self, entry: &StreamEntry) -> bool {
        if self.entries >= NODE.entries || self.bytes >= NODE.bytes {
            *self = Fill::default();
        }
        self.entries += 1;
        self.bytes += entry.fields.clone().map(|(name, value)| name.len() + value.len()).sum::<usize>();
        self.entries == 1
    }
}

struct Node {
    base: StreamId,
    names: Packed,
    count: usize,
    entries: Listpack,
}

impl Node {
    fn new(first: &StreamEntry) -> Node {
        let names = first.fields.clone().map(|(name, _)| name).collect();
        Node { base: first.id, names, count: 0, entries: Listpack::default() }
    }

    fn add(&mut self, StreamEntry { id, fields }: StreamEntry) {
        let (shares_names, count) = (fields.clone().map(|(name, _)| name).eq(self.names.iter()), fields.len() as i64);
        let items = &mut self.entries;
        items.integer(if shares_names { SHARES_NAMES } else { 0 });
        items.integer(id.ms.wrapping_sub(self.base.ms) as i64);
        items.integer(id.seq.wrapping_sub(self.base.seq) as i64);
        if !shares_names {
            items.integer(count);
        }
        fields
            .flat_map(|(name, value)| (!shares_names).then_some(name).into_iter().chain([value]))
            .for_each(|word| items.text(word));
        // The number of items in the entry, for reading it backwards.
        items.integer(if shares_names { 3 + count } else { 4 + 2 * count });
        self.count += 1;
    }

    fn write(self, encoder: &mut Encoder) {
        let mut node = Listpack::default();
        [self.count, 0, self.names.len()].into_iter().for_each(|count| node.integer(count as i64));
        self.names.iter().for_each(|name| node.text(name));
        node.integer(0);
        node.append(self.entries);
        encoder.string(&raw_id(self.base));
        encoder.string(&node.finish());
        encoder.flush_if_full();
    }
}
