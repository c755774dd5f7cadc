use std::collections::BTreeMap;

use super::*;
use crate::cold::Wanted;
use crate::cold::tests::TestDisk;

type Model = BTreeMap<StreamId, Vec<Vec<u8>>>;

fn owned(entry: StreamEntry) -> (StreamId, Vec<Vec<u8>>) {
    (entry.id, entry.fields.flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect())
}

type Owned = Vec<(StreamId, Vec<Vec<u8>>)>;

fn entries(log: &Log, bounds: (StreamId, StreamId), count: usize, is_reverse: bool) -> Owned {
    let mut entries = Owned::new();
    let add = |entry: StreamEntry| entries.push(owned(entry));
    let shown = if is_reverse { log.reverse_range(bounds, count, add) } else { log.range(bounds, count, add) };
    assert_eq!(shown, Ok(entries.len()));
    entries
}

/// Runs `work` on a disk that fails, once all that is wanted is held.
fn with_only<R>(disk: &TestDisk, want: impl FnOnce(&mut Wanted), work: impl FnOnce() -> R) -> R {
    let mut wanted = Wanted::default();
    want(&mut wanted);
    let _held = wanted.hold().unwrap();
    disk.set_failing(true);
    let result = work();
    disk.set_failing(false);
    result
}

#[test]
fn the_log_behaves_like_an_ordered_map_wherever_its_blocks_are() {
    for seed in 0..24 {
        let (mut rng, disk) = (fastrand::Rng::with_seed(seed), TestDisk::new(0));
        // The twin stays plain, and shows where the blocks end.
        let (mut log, mut twin, mut model, mut copies) = (Log::default(), Log::default(), Model::new(), Vec::new());
        let limits = BlockLimits { entries: rng.usize(..12), bytes: 1000 };
        let cooling = disk.cooling(rng.usize(..2), [1, 2500][rng.usize(..2)], true);
        for _ in 0..500 {
            let [id, other] = [(); 2].map(|()| StreamId { ms: rng.u64(..=log.last_id.ms + 1), seq: rng.u64(..3) });
            let (early, before) = (StreamId { ms: id.ms / 2, ..id }, log.clone());
            match rng.u8(..44) {
                0..30 => {
                    let later = StreamId { ms: log.last_id.ms + 1, seq: 0 };
                    let id = if rng.bool() { later } else { log.last_id.successor().unwrap() };
                    let pairs =
                        (0..rng.usize(1..4)).flat_map(|_| [vec![rng.u8(..2)], vec![rng.u8(..); rng.usize(..150)]]);
                    let fields: Vec<_> = pairs.collect();
                    for log in [&mut log, &mut twin] {
                        log.append(id, fields.iter().map(|field| &field[..]), limits);
                    }
                    model.insert(id, fields);
                }
                30 => {
                    let trim =
                        |log: &mut Log| log.trim_where(Threshold::MinId(early), Trim::Exact, id, |id| id.seq != 1);
                    let want = |it: &mut _| before.want_for_trim(Threshold::MinId(early), Trim::Exact, 0, true, it);
                    let trimmed = with_only(&disk, want, || trim(&mut log));
                    assert_eq!(trimmed.count, model.extract_if(..early, |id, _| id.seq != 1).count());
                    assert_eq!(trimmed, trim(&mut twin));
                }
                31..40 => {
                    let removed = log.remove(id);
                    assert_eq!((removed, removed), (Ok(model.remove(&id).is_some()), twin.remove(id)));
                }
                40..43 => {
                    let threshold = [Threshold::MinId(early), Threshold::MaxLen(rng.usize(20..90))][rng.usize(..2)];
                    let trim = [Trim::Exact, Trim::WholeBlocks { limit: rng.usize(..30) }][rng.usize(..2)];
                    let want = |it: &mut _| before.want_for_trim(threshold, trim, 0, false, it);
                    let trimmed = with_only(&disk, want, || log.trim(threshold, trim));
                    assert_eq!(trimmed, twin.trim(threshold, trim));
                    let excess = match threshold {
                        Threshold::MinId(min_id) => model.range(..min_id).count(),
                        Threshold::MaxLen(len) => model.len().saturating_sub(len),
                    };
                    match trim {
                        Trim::Exact => assert_eq!(trimmed.count, excess),
                        Trim::WholeBlocks { limit } => assert!(trimmed.count <= excess.min(limit)),
                    }
                    (0..trimmed.count).for_each(|_| drop(model.pop_first()));
                }
                _ => copies.push((log.clone(), model.clone())),
            }
            if seed >= 4 && rng.u8(..4) == 0 {
                log.cool(&cooling, &mut rng.usize(..5000));
                disk.spill();
            }
            let (count, is_reverse) = ([1, 7, usize::MAX][rng.usize(..3)], rng.bool());
            let mut expected: Owned =
                model.range(id..).take_while(|(id, _)| **id <= other).map(|(id, f)| (*id, f.clone())).collect();
            if is_reverse {
                expected.reverse();
            }
            expected.truncate(count);
            let want = |wanted: &mut _| log.want_range((id, other), count, is_reverse, wanted);
            assert_eq!(
                with_only(&disk, want, || entries(&log, (id, other), count, is_reverse)),
                expected,
                "seed {seed}"
            );
            let found = with_only(&disk, |it| log.want_entries([id], it), || log.get(id, |entry| owned(entry).1));
            assert_eq!(found.unwrap().as_ref(), model.get(&id));
            assert_eq!((log.len(), log.first_id()), (model.len(), model.keys().next().copied().unwrap_or_default()));
            assert_eq!((log.top_id(), log.block_count()), (model.keys().next_back().copied(), twin.block_count()));
        }
        assert_eq!(disk.store.figures().chunks_written > 0, seed >= 4);
        log.trim(Threshold::MaxLen(0), Trim::Exact);
        assert_eq!(log.heap_bytes(), 0);
        for (log, model) in copies {
            let mut saved = Owned::new();
            log.for_each(|entry| saved.push(owned(entry))).unwrap();
            assert!(saved.into_iter().eq(model));
        }
        disk.assert_is_empty();
    }
}

#[test]
fn ids_may_lie_any_distance_apart() {
    let (mut log, ids) =
        (Log::default(), [(0, 9), (1, 0), (u64::MAX / 2, 5), (u64::MAX / 2 + 1, 0), (u64::MAX, u64::MAX)]);
    let limits = BlockLimits { entries: 0, bytes: 0 };
    ids.into_iter().for_each(|(ms, seq)| log.append(StreamId { ms, seq }, [&b"f"[..], b"v"].into_iter(), limits));
    assert!(entries(&log, StreamId::ALL, 9, false).into_iter().map(|(id, _)| (id.ms, id.seq)).eq(ids));
}

#[test]
fn a_group_and_its_consumers_agree_on_what_is_pending() {
    // The smaller group asks for an index by idleness now and then. The larger gets one by its size.
    for ids in [60, 1200] {
        let mut rng = fastrand::Rng::with_seed(1);
        let (mut stream, mut model) = (Stream::default(), BTreeMap::<StreamId, (Option<[u8; 1]>, u64, u32)>::new());
        assert!(stream.add_group(b"g", Group::default()));
        for step in 0..4000 {
            let (id, name, ms) = (StreamId { ms: rng.u64(..ids), seq: 0 }, [rng.u8(..4)], rng.u64(..20));
            stream.change_group(b"g", |_, group| match rng.u8(..20) {
                _ if step % 2000 >= 1990 => {
                    let removed = model.extract_if(.., |_, (owner, ..)| *owner == Some(name)).count();
                    assert_eq!(group.remove_consumer(&name).unwrap_or(0), removed);
                }
                0..4 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
                4 if step % 50 == 0 && ids < 100 => group.index_by_idleness(),
                4 => {
                    group.release(id, 1);
                    model.insert(id, (None, 0, step));
                }
                _ => {
                    group.see_consumer(&name, 0);
                    group.assign(id, &name, ms, 1);
                    model.insert(id, (Some(name), ms, step));
                }
            });
            if step % 37 > 0 {
                continue;
            }
            let group = stream.group(b"g").unwrap();
            let owners = group.pending().iter().map(|(id, pending)| (id, pending.consumer.as_deref()));
            assert!(owners.eq(model.iter().map(|(id, (name, ..))| (id, name.as_ref().map(|name| &name[..])))));
            for consumer in group.consumers() {
                let owned = model.keys().filter(|id| model[id].0.is_some_and(|name| name == consumer.name()));
                assert!(consumer.pending().keys().eq(owned));
            }
            let mut idle: Vec<_> = model.keys().copied().filter(|id| model[id].1 <= ms).collect();
            idle.sort_by_key(|id| (model[id].0.is_some(), model[id].1, model[id].2));
            assert!(group.idle_since(ms).eq(idle));
            let released = model.values().filter(|(owner, ..)| owner.is_none()).count();
            assert_eq!((group.released_len(), stream.features().is_empty()), (released, released == 0));
        }
        assert!(stream.remove_group(b"g"));
        assert_eq!((stream.heap_bytes(), stream.features()), (0, Features::empty()));
    }
}

#[test]
fn producers_keep_their_latest_ids_for_the_duration() {
    let (rng, limits) = (&mut fastrand::Rng::with_seed(1), IdempotenceLimits { duration_s: 1, ids: 5 });
    let (mut state, mut model) = (Idempotence::new(limits), Vec::<([u8; 1], [u8; 1], StreamId)>::new());
    let empty_bytes = state.heap_bytes();
    for now_ms in (0..100_000).step_by(25) {
        let (producer, name, id) = ([rng.u8(..6)], [rng.u8(..12)], StreamId { ms: now_ms, seq: 0 });
        state.forget_expired(now_ms, usize::MAX);
        model.retain(|record| record.2.ms + 1000 > now_ms);
        let old = model.extract_if(.., |record| (record.0, record.1) == (producer, name)).next();
        assert_eq!(state.find(&producer, &name), old.map(|record| record.2));
        state.record(&producer, &name, id);
        model.push((producer, name, id));
        if model.iter().filter(|record| record.0 == producer).count() > 5 {
            model.remove(model.iter().position(|record| record.0 == producer).unwrap());
        }
        assert_eq!((state.id_count(), state.next_deadline_ms()), (model.len(), Some(model[0].2.ms + 999)));
    }
    state.forget_expired(u64::MAX, usize::MAX);
    assert_eq!((state.producers().len(), state.heap_bytes()), (0, empty_bytes));
}
