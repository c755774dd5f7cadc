use std::collections::BTreeMap;

use fastrand::Rng;

use super::*;
use crate::ValueType;

fn text(rng: &mut Rng) -> Vec<u8> {
    let len = [rng.usize(..9), rng.usize(..22), rng.usize(1020..1030)][rng.usize(..41) / 20];
    match rng.u8(..4) {
        0 => (rng.i64(..) >> rng.u8(..64)).to_string().into(),
        1 => (0..len).map(|_| rng.u8(b','..=b';')).collect(),
        2 => (0..len).map(|_| *rng.choice(b"-00123456789").unwrap()).collect(),
        _ => (0..len).map(|_| [0, rng.u8(..)][rng.usize(..2)]).collect(),
    }
}

fn contents<'a>(elements: impl Iterator<Item = (u64, &'a Element)>) -> Vec<(u64, Vec<u8>)> {
    elements.map(|(index, element)| (index, element.text().to_vec())).collect()
}

#[test]
fn an_element_and_its_copy_keep_their_bytes() {
    let rng = &mut Rng::with_seed(1);
    for _ in 0..20_000 {
        let bytes = text(rng);
        let copy = Element::new(&bytes).clone();
        assert_eq!(*copy.text(), bytes);
        assert!(copy.as_integer().is_none_or(|value| value.to_string().as_bytes() == bytes));
    }
    for text in ["", "seven b", "-4611686018427387903", "1234567.1234567", "2026-12-24", "00000000"] {
        assert_eq!(Element::new(text.as_bytes()).heap_bytes(), 0, "{text}");
    }
}

#[test]
fn behaves_like_a_map_and_leaves_its_copies_alone() {
    for seed in 0..8 {
        let rng = &mut Rng::with_seed(seed);
        let width = [100, 700, 10_000, 1 << 40][seed as usize % 4];
        let start = if seed < 4 { 4000 } else { Array::MAX_INDEX - width };
        let (mut array, mut model, mut copies) = (Array::default(), BTreeMap::new(), Vec::new());
        for step in 0..3000 {
            let index = start + rng.u64(..=width);
            let other = index.saturating_add(rng.u64(..width / 4) >> rng.u8(..6)).min(Array::MAX_INDEX);
            if rng.u16(..200) < if step % 1500 < 1000 { 199 } else { 100 } {
                let bytes = text(rng);
                assert_eq!(array.set(index, Element::new(&bytes)), model.insert(index, bytes).is_none());
            } else {
                let removed = model.extract_if(index..=other, |_, _| true).count();
                assert_eq!(array.remove(index..=other), removed as u64);
            }
            assert_eq!(array.get(other).map(|element| element.text().to_vec()), model.get(&other).cloned());
            assert_eq!(array.count(), model.len() as u64);
            assert_eq!(array.span(), model.last_key_value().map_or(0, |(index, _)| index + 1));
            let expected = model.range(index..=other).map(|(&index, bytes)| (index, bytes.clone()));
            assert_eq!(contents(array.between(index, other).take(5)), Vec::from_iter(expected.clone().take(5)));
            assert_eq!(contents(array.between(other, index).take(5)), Vec::from_iter(expected.rev().take(5)));
            if step % 400 == 0 {
                copies.push((array.share(), model.clone()));
            }
        }
        for (mut array, model) in copies.into_iter().chain([(array, model)]) {
            assert_eq!(contents(array.iter()), Vec::from_iter(model));
            array.remove(0..=Array::MAX_INDEX);
            assert_eq!((array.heap_bytes(), array.slice_count()), (0, 0));
        }
    }
}

#[test]
fn it_costs_by_its_elements() {
    for (step, most_bytes) in [(1, 9), (100, 13), (1 << 50, 50)] {
        let mut array = Array::default();
        (0..10_000).for_each(|index| _ = array.set(index * step, Element::new(b"value")));
        assert!(array.heap_bytes() <= 10_000 * most_bytes, "{} at a step of {step}", array.heap_bytes());
    }
}
