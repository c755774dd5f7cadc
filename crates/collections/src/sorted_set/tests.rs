use super::*;

#[test]
fn behaves_like_a_sorted_vec() {
    for seed in 0..18 {
        let rng = &mut fastrand::Rng::with_seed(seed);
        let members: Vec<String> =
            (0..[12, 170, 900][seed as usize % 3]).map(|n| "m".repeat(n % 60) + &n.to_string()).collect();
        let (mut set, mut model) = (SortedSet::default(), Vec::<Scored>::new());
        for _ in 0..1500 {
            let member = members[rng.usize(..members.len())].as_bytes();
            let score = [f64::from(rng.i8(-3..3)), -0.0, rng.f64(), f64::NEG_INFINITY][rng.usize(..4)];
            let rank = model.iter().position(|&(other, _)| other == member);
            assert_eq!(set.rank(member), rank.map(|rank| (rank, model[rank].1)), "seed {seed}");
            assert_eq!(set.count_by_score(|other| other < score), model.partition_point(|other| other.1 < score));
            let start = rng.usize(..=model.len());
            let ranks = start..model.len().min(start + rng.usize(..4));
            assert!(set.range_from(End::Back, ranks.clone()).eq(model[ranks.clone()].iter().rev().copied()));
            match rng.u8(..20) {
                0 => {
                    set.remove_range(ranks.clone());
                    model.drain(ranks);
                }
                1..4 => assert_eq!(set.remove(member), rank.map(|rank| model.remove(rank)).is_some()),
                _ => {
                    assert_eq!(set.insert(member, score), rank.map(|rank| model.remove(rank)).is_none());
                    let rank = model.partition_point(|&other| SortedSet::compare(other, (member, score)).is_lt());
                    model.insert(rank, (member, score));
                }
            }
            assert_eq!((set.len(), set.peek(End::Back)), (model.len(), model.last().copied()));
            assert_eq!(set.first_score(), model.first().map(|first| first.1));
        }
        let (mut builder, mut shuffled) = (SortedSetBuilder::default(), model.clone());
        rng.shuffle(&mut shuffled);
        assert!(shuffled.iter().all(|&(member, score)| builder.add(member, score) && !builder.add(member, 7.0)));
        assert!(builder.finish().iter().eq(set.iter()), "seed {seed}");
        let copy = set.clone();
        // Most of the members go, so that the others are moved.
        let kept: Vec<_> =
            model.iter().copied().filter(|(member, _)| rng.u8(..8) == 0 || !set.remove(member)).collect();
        assert!(set.iter().eq(kept.iter().copied()), "seed {seed}");
        assert!(kept.iter().enumerate().all(|(rank, &(member, score))| set.rank(member) == Some((rank, score))));
        assert!(copy.iter().eq(model), "seed {seed}");
    }
}
