use super::*;

type Model = BTreeMap<StreamId, Vec<Vec<u8>>>;

fn owned(entry: StreamEntry) -> (StreamId, Vec<Vec<u8>>) {
    (entry.id, entry.fields.flat_map(|(name, value)| [name.to_vec(), value.to_vec()]).collect())
}

#[test]
fn the_log_behaves_like_an_ordered_map() {
    for seed in 0..20 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut log, mut model) = (Log::default(), Model::new());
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
                26..37 => assert_eq!(log.remove(id), model.remove(&id).is_some()),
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
                _ => log = log.clone(),
            }
            let expected: Vec<_> =
                model.range(id..).take_while(|(id, _)| **id <= other).map(|(id, f)| (*id, f.clone())).collect();
            assert_eq!(log.range(id, other).map(owned).collect::<Vec<_>>(), expected, "seed {seed}");
            assert!(log.range(id, other).rev().map(owned).eq(expected.into_iter().rev()));
            assert_eq!(log.get(id).map(|entry| owned(entry).1).as_ref(), model.get(&id));
            assert_eq!(log.len(), model.len());
        }
        log.trim(Threshold::MaxLen(0), Trim::Exact);
        assert_eq!(log.heap_bytes(), 0);
    }
}

#[test]
fn a_group_and_its_consumers_agree_on_what_is_pending() {
    let mut rng = fastrand::Rng::with_seed(1);
    let (mut stream, mut model) = (Stream::default(), BTreeMap::new());
    assert!(stream.add_group(b"g", Group::default()));
    for _ in 0..2000 {
        let (id, name) = (StreamId { ms: rng.u64(..30), seq: 0 }, [rng.u8(..4)]);
        stream.change_group(b"g", |_, group| match rng.u8(..20) {
            0 => {
                let before = model.len();
                model.retain(|_, owner| *owner != name);
                assert_eq!(group.remove_consumer(&name).unwrap_or(0), before - model.len());
            }
            1..6 => assert_eq!(group.acknowledge(id), model.remove(&id).is_some()),
            _ => {
                group.see_consumer(&name, 0);
                group.assign(id, &name, 0, 1);
                model.insert(id, name);
            }
        });
        let group = stream.group(b"g").unwrap();
        assert!(
            group
                .pending()
                .iter()
                .map(|(id, pending)| (id, &*pending.consumer))
                .eq(model.iter().map(|(id, name)| (id, &name[..])))
        );
        for consumer in group.consumers() {
            assert!(consumer.pending().iter().eq(model.keys().filter(|id| model[id] == consumer.name())));
        }
    }
    assert!(stream.remove_group(b"g"));
    assert_eq!(stream.heap_bytes(), 0);
}
