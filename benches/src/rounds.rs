//! Interleaved rounds, and the medians, spreads and ratios that come of them.

use crate::contenders::{Contender, Role};

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

impl Spread {
    pub fn of(values: impl Iterator<Item = f64>) -> Self {
        let mut values: Vec<_> = values.collect();
        values.sort_by(f64::total_cmp);
        let last = values.len() - 1;
        Self { median: values[last / 2].midpoint(values[values.len() / 2]), least: values[0], most: values[last] }
    }
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Better {
    Lower,
    Higher,
}

/// Each contender's samples, in the order of the rounds.
pub struct Rounds<T>(Vec<(Contender, Vec<T>)>);

impl<T> Rounds<T> {
    /// Measures each contender, given by its index, once a round. Each round starts one contender later.
    pub fn take(contenders: &[Contender], count: usize, mut measure: impl FnMut(usize) -> T) -> Self {
        let mut sides: Vec<_> = contenders.iter().map(|contender| (contender.clone(), Vec::new())).collect();
        for round in 0..count {
            for index in (0..sides.len()).map(|turn| (round + turn) % contenders.len()) {
                sides[index].1.push(measure(index));
            }
        }
        Self(sides)
    }

    pub fn figure(&self, of: impl Fn(&T) -> f64) -> Figure {
        Figure(
            self.0.iter().map(|(contender, samples)| (contender.clone(), samples.iter().map(&of).collect())).collect(),
        )
    }
}

/// One number for each contender and round.
pub struct Figure(Vec<(Contender, Vec<f64>)>);

impl Figure {
    pub fn spreads(&self) -> impl Iterator<Item = (&Contender, Spread)> {
        self.0.iter().map(|(contender, values)| (contender, Spread::of(values.iter().copied())))
    }

    pub fn shard_counts(&self) -> impl Iterator<Item = usize> {
        self.0.iter().filter(|(contender, _)| contender.role == Role::Hawker).map(|(hawker, _)| hawker.threads)
    }

    /// Hawker at so many shards against the rival with the better median.
    pub fn compare(&self, shards: usize, better: Better) -> Comparison {
        let median = |values: &[f64]| Spread::of(values.iter().copied()).median;
        let cost = |values: &[f64]| if better == Better::Lower { median(values) } else { -median(values) };
        let (hawkers, peers): (Vec<_>, Vec<_>) = self.0.iter().partition(|(one, _)| one.role == Role::Hawker);
        let (_, ours) = hawkers.iter().find(|(hawker, _)| hawker.threads == shards).expect("it was measured");
        let rivals = peers.iter().map(|(peer, values)| (peer.threads <= shards).then_some(&values[..]));
        let best = rivals.clone().flatten().min_by(|a, b| cost(a).total_cmp(&cost(b))).expect("Redis is a rival");
        let ratios = ours.iter().zip(best).map(|(ours, theirs)| match better {
            Better::Lower => theirs / ours,
            Better::Higher => ours / theirs,
        });
        Comparison {
            peers: peers
                .iter()
                .zip(rivals)
                .map(|((peer, _), values)| (peer.name.clone(), values.map(median)))
                .collect(),
            best_peer: median(best),
            hawker: median(ours),
            ratio: Spread::of(ratios),
        }
    }
}

/// Medians, and the ratio round by round.
pub struct Comparison {
    /// A peer with more threads than Hawker has no figure.
    pub peers: Vec<(String, Option<f64>)>,
    pub best_peer: f64,
    pub hawker: f64,
    /// Above 1, Hawker is better.
    pub ratio: Spread,
}

#[cfg(test)]
mod tests {
    use hawker_tests::Launch;

    use super::*;

    #[test]
    fn the_ratio_is_against_the_better_rival_in_the_same_round() {
        let sides = [
            (Role::Redis, 1, [8.0, 12.0, 10.0]),
            (Role::OtherPeer, 2, [4.0, 4.0, 4.0]),
            (Role::Hawker, 1, [4.0, 3.0, 10.0]),
            (Role::Hawker, 2, [8.0, 8.0, 8.0]),
        ];
        let contender =
            |(role, threads, _)| Contender { name: String::new(), role, threads, launch: Launch::program("") };
        let mut samples = sides.map(|(.., samples)| samples.into_iter());
        let figure = Rounds::take(&sides.map(contender), 3, |index| samples[index].next().unwrap()).figure(|&x| x);
        assert_eq!(figure.compare(1, Better::Lower).ratio, Spread { median: 2.0, least: 1.0, most: 4.0 });
        assert_eq!(figure.compare(2, Better::Lower).ratio.median, 0.5);
        assert_eq!(figure.compare(2, Better::Higher).ratio.median, 0.8);
    }
}
