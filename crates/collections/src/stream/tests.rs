use std::collections::BTreeMap;

use super::*;

type Model = BTreeMap<StreamId, Vec<Vec<u8>>>;

fn owned(entry: StreamEntry) -> (StreamId, Vec<Vec<u8>>) {
    (entry.id, entry.fields.flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect())
}

#[test]
fn the_log_behaves_like_an_ordered_map() {
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut log, mut model, mut copies) = (Log::default(), Model::new(), Vec::new());
        let limits = BlockLimits { entries: rng.usize(..12), bytes: 1000 };
        for _ in 0..500 {
            let [id, other] = [(); 2].map(|()| StreamId { ms: rng.u64(..=log.last_id.ms + 1), seq: rng.u64(..3) });
            match rng.u8(..40) {
                0..26 => {
                    let later = StreamId { ms: log.last_id.ms + 1, seq: 0 };
                    let id = if rng.bool() { later } else { log.last_id.successor().unwrap() };
                    let pairs =
                        (0..rng.usize(1..4)).flat_map(|_| [vec![rng.u8(..2)], vec![rng.u8(..); rng.usize(..150)]]);
                    let fields: Vec<_> = pairs.collect();
                    log.append(id, fields.iter().map(|field| &field[..]), limits);
                    model.insert(id, fields);
                }
                26 => {
                    let removed = log.trim_where(Threshold::MinId(id), Trim::Exact, StreamId::MAX, |id| id.seq != 1);
                    assert_eq!(removed, model.extract_if(..id, |id, _| id.seq != 1).count());
                }
                27..37 => assert_eq!(log.remove(id), model.remove(&id).is_some()),
                37 => {
                    let kept = model.split_off(&id);
                    assert_eq!(log.trim(Threshold::MinId(id), Trim::Exact), model.len());
                    model = kept;
                }
                38 => {
                    let removed = log.trim(Threshold::MaxLen(5), Trim::WholeBlocks { limit: 20 });
                    assert!(removed <= model.len().saturating_sub(5).min(20));
                    (0..removed).for_each(|_| drop(model.pop_first()));
                }
                _ => copies.push((log.clone(), model.clone())),
            }
            let expected: Vec<_> =
                model.range(id..).take_while(|(id, _)| **id <= other).map(|(id, f)| (*id, f.clone())).collect();
            assert_eq!(log.range(id, other).map(owned).collect::<Vec<_>>(), expected, "seed {seed}");
            assert!(log.reverse_range(id, other).map(owned).eq(expected.into_iter().rev()));
            assert_eq!(log.get(id).map(|entry| owned(entry).1).as_ref(), model.get(&id));
            assert_eq!((log.len(), log.first_id()), (model.len(), model.keys().next().copied().unwrap_or_default()));
        }
        log.trim(Threshold::MaxLen(0), Trim::Exact);
        assert_eq!(log.heap_bytes(), 0);
        assert!(copies.into_iter().all(|(log, model)| log.range(StreamId::MIN, StreamId::MAX).map(owned).eq(model)));
    }
}

#[test]
fn ids_may_lie_any_distance_apart() {
    let (mut log, ids) =
        (Log::default(), [(0, 9), (1, 0), (u64::MAX / 2, 5), (u64::MAX / 2 + 1, 0), (u64::MAX, u64::MAX)]);
    let limits = BlockLimits { entries: 0, bytes: 0 };
    ids.into_iter().for_each(|(ms, seq)| log.append(StreamId { ms, seq }, [&b"f"[..], b"v"].into_iter(), limits));
    assert!(log.range(StreamId::MIN, StreamId::MAX).map(|entry| (entry.id.ms, entry.id.seq)).eq(ids));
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
