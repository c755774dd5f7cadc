use std::collections::{HashMap, HashSet};
use std::sync::Arc;

use fastrand::Rng;

use super::*;
use crate::hash;

#[derive(Clone)]
struct Item(Arc<([u8; 4], u32)>);

impl Keyed for Item {
    fn key(&self) -> &[u8] {
        &self.0.0
    }
}

fn filled(len: u32) -> Table<Item, OwnKeys, 7> {
    let mut table = Table::default();
    for key in (0..len).map(u32::to_le_bytes) {
        table.insert_new(hash(&key), Item(Arc::new((key, 0))));
    }
    table
}

#[test]
fn a_bucket_of_pointers_is_one_cache_line() {
    assert_eq!([size_of::<Bucket<Item, 7>>(), size_of::<Bucket<crate::arena::Address, 10>>()], [64; 2]);
    assert_eq!(Table::<Item, OwnKeys, 7>::default().heap_bytes(), 0);
}

#[test]
fn matches_a_map_and_scans_survivors_once_while_growing_and_shrinking() {
    for (seed, universe) in [(1, 12), (2, 300), (3, 6000)] {
        let mut rng = Rng::with_seed(seed);
        let (mut table, mut model) = (Table::<Item, OwnKeys, 7>::default(), HashMap::new());
        let (mut cursor, mut owed, mut seen, mut scans) = (0, HashSet::new(), HashSet::new(), 0);
        for step in 0..80_000 {
            let insert_percent = if step / 20_000 % 2 == 0 { 90 } else { 2 };
            let key = rng.u32(..universe).to_le_bytes();
            table.prefetch_bucket(hash(&key));
            table.prefetch_item(hash(&key));
            assert_eq!(table.get(hash(&key), &key).map(|item| item.0.1), model.get(&key).copied());
            if rng.u32(..100) < insert_percent {
                let item = Item(Arc::new((key, step)));
                match table.get_mut(hash(&key), &key) {
                    Some(old) => *old = item,
                    None => assert_eq!(table.insert_new(hash(&key), item).0.1, step),
                }
                model.insert(key, step);
            } else {
                assert_eq!(table.remove(hash(&key), &key).map(|item| item.0.1), model.remove(&key));
                owed.remove(&key);
            }
            assert_eq!(table.len(), model.len());
            if step % 8 == 0 {
                cursor = table.scan(cursor, |item| assert!(model.contains_key(&item.0.0) && seen.insert(item.0.0)));
                assert!(cursor < 1 << CURSOR_BITS);
                if cursor == 0 {
                    assert!(owed.is_subset(&seen));
                    assert_eq!(table.clone().iter().map(|item| *item.0).collect::<HashMap<_, _>>(), model);
                    (owed, seen, scans) = (model.keys().copied().collect(), HashSet::new(), scans + 1);
                }
            }
        }
        assert!(scans > 5);
    }
}

#[test]
fn memory_goes_back_when_items_leave_in_hash_order_or_any_other() {
    for in_hash_order in [false, true] {
        let mut table = filled(20_000);
        assert!(table.heap_bytes() < 20_000 * 22);
        let mut keys: Vec<_> = (0..20_000).map(u32::to_le_bytes).collect();
        if in_hash_order {
            keys.sort_by_cached_key(|key| hash(key));
        }
        for key in keys {
            assert!(table.remove(hash(&key), &key).is_some());
        }
        assert!(table.heap_bytes() < 128, "{} bytes are left", table.heap_bytes());
    }
}

#[test]
fn random_choices_are_even() {
    let (table, mut rng, mut counts) = (filled(1600), Rng::with_seed(1), HashMap::new());
    for _ in 0..160_000 {
        *counts.entry(table.random(&mut rng).unwrap().0.0).or_insert(0) += 1;
    }
    assert_eq!(counts.len(), 1600);
    assert!(counts.values().all(|count| (50..160).contains(count)));
}

#[test]
fn dropping_a_table_drops_its_items() {
    let table = filled(2000);
    let items: Vec<_> = table.iter().cloned().collect();
    drop(table);
    assert!(items.iter().all(|item| Arc::strong_count(&item.0) == 1));
}

#[test]
#[should_panic(expected = "used after the table changed")]
fn a_stale_position_panics() {
    let (mut table, key) = (filled(3), 0u32.to_le_bytes());
    let position = table.find(hash(&key), &key).unwrap();
    table.remove(hash(&[1, 0, 0, 0]), &[1, 0, 0, 0]);
    table.at(position);
}
