use std::collections::BTreeMap;

use super::*;

#[test]
fn behaves_like_a_map_with_deadlines() {
    for seed in 0..12 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let (mut hash, mut model) = (Hash::default(), BTreeMap::<Vec<u8>, (Vec<u8>, Option<u64>)>::new());
        let (spread, longest) = [(8, 64), (60, 66), (1500, 9)][seed as usize % 3];
        for now_ms in 0..2000 {
            let (field, value) = (rng.u32(..spread).to_string().into_bytes(), vec![7; rng.usize(..longest)]);
            let old = model.get(&field).cloned();
            assert_eq!(hash.get(&field).map(|value| (value.to_vec(), hash.deadline_ms(&field))), old);
            match (rng.u8(..10), old) {
                (0, _) => assert_eq!(hash.remove(&field), model.remove(&field).is_some()),
                (1, _) => {
                    let len = model.len();
                    model.retain(|_, (_, deadline_ms)| deadline_ms.is_none_or(|ms| ms >= now_ms));
                    assert_eq!(hash.expired_fields(now_ms).count(), len - model.len());
                    assert_eq!(hash.remove_expired(now_ms), len - model.len());
                    // Often fewer are freed than have expired, so that the other commands meet them.
                    if !hash.free_expired(rng.usize(..2)) {
                        assert_eq!(hash.next_deadline_ms(), model.values().filter_map(|(_, ms)| *ms).min());
                    }
                    let mut scanned = 0;
                    let mut cursor = hash.scan(0, |_| scanned += 1);
                    while cursor != 0 {
                        cursor = hash.scan(cursor, |_| scanned += 1);
                    }
                    assert_eq!([scanned, hash.iter().count()], [model.len(); 2]);
                    assert!(model.is_empty() || model.contains_key(hash.random(rng).0));
                    let all: Option<Vec<_>> = model.values().map(|(_, ms)| *ms).collect();
                    assert_eq!(
                        hash.last_deadline_ms().filter(|_| !model.is_empty()),
                        all.and_then(|all| all.into_iter().max())
                    );
                }
                (2..6, Some((value, _))) => {
                    let deadline_ms = (now_ms + rng.u64(..u64::from(spread))).next_multiple_of(50).saturating_sub(20);
                    hash.set_deadline_ms(&field, deadline_ms);
                    model.insert(field, (value, Some(deadline_ms)));
                }
                (6, Some((_, deadline_ms))) => {
                    assert!(!hash.update(&field, &value));
                    model.insert(field, (value, deadline_ms));
                }
                (7, Some((value, deadline_ms))) => {
                    assert_eq!(hash.persist(&field), deadline_ms.is_some());
                    model.insert(field, (value, None));
                }
                _ => assert_eq!(hash.insert(&field, &value), model.insert(field, (value, None)).is_none()),
            }
            assert_eq!((hash.len(), hash.is_empty()), (model.len(), model.is_empty()), "seed {seed}");
        }
        let owned = |item: Item| (item.name.to_vec(), (item.value.to_vec(), item.deadline_ms));
        assert_eq!(hash.items().map(owned).collect::<BTreeMap<_, _>>(), model);
        if let Some(frozen) = hash.freeze() {
            let (len, items) = frozen.items();
            assert_eq!((len, &items.map(owned).collect()), (model.len(), &model));
        }
        let copy = hash.clone();
        let seen = copy.iter().map(|(field, value)| (field.to_vec(), (value.to_vec(), copy.deadline_ms(field))));
        assert_eq!(seen.collect::<BTreeMap<_, _>>(), model);
    }
}
