use super::*;

#[test]
fn behaves_like_a_deque() {
    for seed in 0..24 {
        let mut rng = fastrand::Rng::with_seed(seed);
        let (mut list, mut model) = (List::default(), VecDeque::<Vec<u8>>::new());
        let sizes: &[usize] = [&[0, 3, 64][..], &[200, 700], &[1, 500, 5000, 9000]][seed as usize % 3];
        for step in 0..1000 {
            let element = vec![rng.u8(..8); sizes[rng.usize(..sizes.len())]];
            let end = if rng.bool() { End::Front } else { End::Back };
            let index = rng.usize(..=model.len());
            match rng.u8(..100) + if step > 700 { 30 } else { 0 } {
                0..55 => {
                    list.push(end, &element);
                    model.insert(if end == End::Front { 0 } else { model.len() }, element);
                }
                55..65 => {
                    list.insert(index, &element);
                    model.insert(index, element);
                }
                65..72 if index < model.len() => {
                    list.set(index, &element);
                    model[index] = element;
                }
                72..76 => {
                    let limit = [1, 2, usize::MAX][rng.usize(..3)];
                    let mut found: Vec<_> = (0..model.len()).filter(|&i| model[i] == element).collect();
                    let spared = found.len().saturating_sub(limit);
                    found.drain(if end == End::Front { found.len() - spared..found.len() } else { 0..spared });
                    assert_eq!(list.remove_equal(&element, end, limit), found.len());
                    found.iter().rev().for_each(|&i| drop(model.remove(i)));
                }
                76 => {
                    let keep = index / 8..model.len() - index / 4;
                    list.trim(keep.clone());
                    model = model.drain(keep).collect();
                }
                77 => list = list.clone(),
                _ => {
                    let expected = if end == End::Front { model.pop_front() } else { model.pop_back() };
                    assert_eq!(list.peek(end), expected.as_deref());
                    assert_eq!(list.pop(end, <[u8]>::to_vec), expected);
                }
            }
            assert_eq!(list.len(), model.len());
            assert_eq!(list.get(index), model.get(index).map(|element| &element[..]));
            if step % 16 == 0 {
                assert!(list.iter().rev().eq(model.iter().rev()), "seed {seed}");
                assert!(list.iter_from(index).eq(model.iter().skip(index)), "seed {seed}");
            }
            if let Repr::Large(large) = &list.0 {
                assert_eq!(large.chunk_bytes, large.chunks.iter().map(|chunk| chunk.heap_bytes()).sum::<usize>());
                assert!(large.chunks.iter().all(|chunk| !chunk.is_empty()));
            }
        }
    }
}

#[test]
fn a_job_of_64_bytes_takes_under_68() {
    assert!(size_of::<List>() <= 32);
    for end in [End::Front, End::Back] {
        let mut list = List::default();
        (0..10_000).for_each(|_| list.push(end, &[7; 64]));
        assert_eq!(list.encoding(), "quicklist");
        assert!(list.heap_bytes() < 680_000, "{}", list.heap_bytes());
        list.trim(0..3);
        assert_eq!(list.encoding(), "listpack");
    }
}
