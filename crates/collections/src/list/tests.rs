use std::collections::VecDeque;
use std::ops::ControlFlow;

use super::*;
use crate::cold::tests::TestDisk;

type Model = VecDeque<Vec<u8>>;

fn elements(list: &List, range: Range<usize>) -> Model {
    let mut elements = Model::new();
    list.range(range, |element| elements.push_back(element.into())).unwrap();
    elements
}

/// Changes both alike, or neither. Whatever it reads is first handed to `prepare`.
fn change(
    (list, model): (&mut List, &mut Model),
    element: Vec<u8>,
    roll: u8,
    rng: &mut fastrand::Rng,
    mut prepare: impl FnMut(&dyn Fn(&mut Wanted)),
) -> Result<(), Unreadable> {
    let (end, index) = (if rng.bool() { End::Front } else { End::Back }, rng.usize(..=model.len()));
    let limit = [1, 2, usize::MAX][rng.usize(..3)];
    let mut found: Vec<_> = (0..model.len()).filter(|&i| model[i] == element).collect();
    if end == End::Back {
        found.reverse();
    }
    match roll {
        0..55 => {
            list.push(end, &element);
            model.insert(if end == End::Front { 0 } else { model.len() }, element);
        }
        55..63 if index < model.len() => {
            prepare(&|wanted| list.want_range(index..index + 1, wanted));
            list.insert(index, end, &element)?;
            model.insert(index + usize::from(end == End::Back), element);
        }
        63..69 if index < model.len() => {
            prepare(&|wanted| list.want_range(index..index + 1, wanted));
            list.set(index, &element)?;
            model[index] = element;
        }
        69..72 => {
            found.retain(|&at| if end == End::Front { at < index } else { at >= model.len() - index });
            found.truncate(limit);
            let mut shown = Vec::new();
            prepare(&|wanted| list.want_matches(&element, end, index, limit, wanted));
            list.find(&element, end, index, |at| {
                shown.push(at);
                if shown.len() < limit { ControlFlow::Continue(()) } else { ControlFlow::Break(()) }
            })?;
            assert_eq!(shown, found);
        }
        72..76 => {
            found.truncate(limit);
            prepare(&|wanted| list.want_matches(&element, end, usize::MAX, limit, wanted));
            assert_eq!(list.remove_equal(&element, end, limit)?, found.len());
            found.sort_unstable();
            found.iter().rev().for_each(|&i| drop(model.remove(i)));
        }
        76 => {
            let keep = index / 8..model.len() - index / 4;
            prepare(&|wanted| list.want_for_trim(keep.clone(), wanted));
            list.trim(keep.clone())?;
            *model = model.drain(keep).collect();
        }
        _ => {
            prepare(&|wanted| list.want_end(end, 1, wanted));
            let (peeked, popped) = (list.peek(end, <[u8]>::to_vec)?, list.pop(end, <[u8]>::to_vec)?);
            assert_eq!(popped, if end == End::Front { model.pop_front() } else { model.pop_back() });
            assert_eq!(peeked, popped);
        }
    }
    Ok(())
}

#[test]
fn behaves_like_a_deque_wherever_its_chunks_are() {
    let mut failures = 0;
    for seed in 0..36 {
        let (rng, disk) = (&mut fastrand::Rng::with_seed(seed), TestDisk::new([0, 30_000][seed as usize % 2]));
        let (mut list, mut model, mut copies) = (List::default(), Model::new(), Vec::new());
        let sizes: &[usize] = [&[0, 3, 64][..], &[200, 700], &[1, 500, 5000, 9000]][seed as usize % 3];
        let cooling = disk.cooling(rng.usize(..3), [1, 20_000][rng.usize(..2)], rng.bool());
        for step in 0..700 {
            let mut element = vec![7; sizes[rng.usize(..sizes.len())]];
            let differs_at = [0, element.len() / 2, element.len().saturating_sub(1)][rng.usize(..3)];
            element.get_mut(differs_at).into_iter().for_each(|byte| *byte = rng.u8(..4));
            let (roll, fetches, mut fetch) = (rng.u8(..100) + if step > 500 { 30 } else { 0 }, rng.bool(), None);
            let mut held = Default::default();
            // What was fetched must be all that a change reads, and a change that fails must leave no trace.
            let outcome = change((&mut list, &mut model), element, roll, rng, |want| {
                let mut wanted = Wanted::default();
                want(&mut wanted);
                fetch = (fetches && wanted.needs_disk(&mut held)).then(|| wanted.fetch(usize::MAX));
                disk.read();
                disk.set_failing(fetches || step % 3 == 0);
            });
            assert!(outcome.is_ok() || !fetches, "seed {seed}, step {step}");
            failures += usize::from(outcome.is_err());
            disk.set_failing(false);
            match rng.u8(..40) {
                0 => list = list.clone(),
                1 => copies.push((list.share(), model.clone())),
                2..12 if seed >= 6 && !list.is_empty() => _ = list.cool(&cooling, &mut rng.usize(..50_000)),
                12..18 => disk.spill(),
                _ => {}
            }
            assert_eq!(list.len(), model.len());
            if step % 16 == 0 || outcome.is_err() {
                let start = rng.usize(..=model.len());
                assert!(elements(&list, 0..model.len()) == model, "seed {seed}");
                assert!(elements(&list, start..model.len()).iter().eq(model.iter().skip(start)), "seed {seed}");
            }
            if let Repr::Large(large) = &list.0 {
                assert_eq!(large.chunk_bytes, large.chunks.iter().map(Chunk::heap_bytes).sum::<usize>());
                assert_eq!(large.cold_count, large.chunks.iter().filter_map(Chunk::cold).count());
                assert!(large.chunks.iter().all(|chunk| chunk.len() > 0));
            }
        }
        assert!(copies.into_iter().all(|(list, model)| elements(&list, 0..list.len()) == model));
        drop(list);
        disk.assert_is_empty();
    }
    assert!(failures > 20);
}

#[test]
fn only_the_ends_stay_plain_however_a_list_is_used() {
    let (rng, disk) = (&mut fastrand::Rng::with_seed(1), TestDisk::new(0));
    let (mut list, cooling) = (List::default(), disk.cooling(4, 16_000, false));
    for _ in 0..300 {
        let (end, pushes) = (if rng.bool() { End::Front } else { End::Back }, rng.u8(..3) > 0);
        for _ in 0..rng.usize(..400) {
            if pushes { list.push(end, &[1; 500]) } else { _ = list.pop(end, |_| ()).unwrap() }
        }
        while !list.cool(&cooling, &mut 30_000) {}
        let Repr::Large(large) = &list.0 else { continue };
        assert!(large.chunks.iter().filter_map(Chunk::plain).count() <= 2 * (4 + 2));
    }
    assert!(list.len() > 5000);
}

#[test]
fn a_job_of_64_bytes_takes_under_68() {
    assert!(size_of::<List>() <= 32);
    for end in [End::Front, End::Back] {
        let mut list = List::default();
        (0..10_000).for_each(|_| list.push(end, &[7; 64]));
        assert_eq!(list.encoding(), "quicklist");
        assert!(list.heap_bytes() < 680_000, "{}", list.heap_bytes());
        list.trim(0..3).unwrap();
        assert_eq!(list.encoding(), "listpack");
    }
}
