//! Choosing which keys move, from how they have lately been used together.
//!
//! It is label propagation: each key in turn goes to the shard on which its partners weigh most.

use std::sync::Arc;

use hawker_keyspace::{Placement, ShardId};

use crate::base::bounds::Bounds;
use crate::base::key::Map;
use crate::protocol::placement::KeySet;

const SETS_BYTES_MAX: usize = 8 << 20;
/// In periods: after how long a use counts half, and how long a key rests after its first move and at the most.
const HALF_LIFE: u64 = 10;
const FIRST_REST: u64 = 2;
const LONGEST_REST: u64 = 256;
const PASSES_MAX: usize = 6;
/// A shard takes so many busy keys whatever its load, since loans among a few cost more than they spread.
const KEYS_ON_ANY_SHARD: usize = 64;

/// A key that has moved, perhaps back home.
struct Moved {
    shard: ShardId,
    /// It does not move again before this.
    rests_until_ns: u64,
    rest_ns: u64,
}

#[derive(Default)]
pub(crate) struct Planner {
    sets: Map<u64, KeySet>,
    sets_bytes: usize,
    halved_ns: u64,
    /// In the order of their last moves.
    moved: Map<Arc<[u8]>, Moved>,
}

struct Node {
    shard: ShardId,
    may_move: bool,
    uses: u64,
    sets: Vec<usize>,
}

/// The keys in use, and for each set its keys' indexes and its uses.
struct Graph {
    nodes: Map<Arc<[u8]>, Node>,
    sets: Vec<(Vec<usize>, u64)>,
    /// By shard: the uses of its keys, and their number.
    loads: Vec<(u64, usize)>,
}

impl Planner {
    pub fn set_count(&self) -> usize {
        self.sets.len()
    }

    /// Takes a core's report, and tells whether any of its sets spans shards.
    pub fn add(&mut self, report: Vec<KeySet>, placement: &Placement, now_ns: u64, bounds: &Bounds) -> bool {
        let halvings = now_ns.saturating_sub(self.halved_ns) / (HALF_LIFE * bounds.placement_period_ns);
        if halvings > 0 {
            self.sets.retain(|_, set| {
                set.uses = set.uses.checked_shr(halvings.min(32) as u32).unwrap_or(0);
                set.uses > bounds.placement_uses / 16
            });
            (self.halved_ns, self.sets_bytes) = (now_ns, self.sets.values().map(KeySet::heap_bytes).sum());
        }
        let mut is_apart = false;
        for set in report {
            is_apart |= set.names.iter().any(|name| placement.route(name) != placement.route(&set.names[0]));
            if let Some(known) = self.sets.get_mut(&set.hash) {
                known.uses = known.uses.saturating_add(set.uses);
            } else if self.sets_bytes < SETS_BYTES_MAX {
                self.sets_bytes += set.heap_bytes();
                self.sets.insert(set.hash, set);
            }
        }
        is_apart
    }

    /// Gives the keys that are to move.
    pub fn plan(&mut self, placement: &Placement, now_ns: u64, bounds: &Bounds) -> Vec<Arc<[u8]>> {
        let mut graph = self.graph(placement, now_ns);
        graph.propagate();
        let mut names = Vec::new();
        for (name, node) in graph.nodes.iter().filter(|(name, node)| node.shard != placement.shard_of(name)) {
            if self.moved.len() >= bounds.moved_keys && !self.moved.contains_key(name) {
                names.extend(self.forget_unused(&graph, placement, bounds));
                if self.moved.len() >= bounds.moved_keys {
                    break;
                }
            }
            let (first_ns, longest_ns) = [FIRST_REST, LONGEST_REST].map(|it| it * bounds.placement_period_ns).into();
            let last = self.moved.swap_remove(name).filter(|last| now_ns < last.rests_until_ns + longest_ns);
            let rest_ns = last.map_or(first_ns, |last| longest_ns.min(2 * last.rest_ns));
            self.moved.insert(name.clone(), Moved { shard: node.shard, rests_until_ns: now_ns + rest_ns, rest_ns });
            names.push(name.clone());
        }
        names
    }

    /// Sends every key home, and gives those that were not there.
    pub fn reset(&mut self, placement: &Placement) -> Vec<Arc<[u8]>> {
        let away = self.away(placement).map(|(name, _)| name).collect();
        *self = Planner::default();
        away
    }

    /// The keys that are not at home, once the last plan has been carried out.
    pub fn away(&self, placement: &Placement) -> impl Iterator<Item = (Arc<[u8]>, Option<ShardId>)> {
        let away = self.moved.iter().filter(|(name, moved)| moved.shard != placement.home_of(name));
        away.map(|(name, moved)| (name.clone(), Some(moved.shard)))
    }

    /// Makes room in the table, and gives the keys that go home for that.
    fn forget_unused(&mut self, graph: &Graph, placement: &Placement, bounds: &Bounds) -> Vec<Arc<[u8]>> {
        self.moved.sort_by(|_, a, _, b| a.rests_until_ns.cmp(&b.rests_until_ns));
        let unused = self.moved.extract_if(.., |name, _| !graph.nodes.contains_key(name));
        let unused = unused.take(bounds.moved_keys.div_ceil(4));
        unused.filter(|(name, moved)| moved.shard != placement.home_of(name)).map(|(name, _)| name).collect()
    }

    fn graph(&self, placement: &Placement, now_ns: u64) -> Graph {
        let mut graph = Graph { nodes: Map::default(), sets: Vec::new(), loads: vec![(0, 0); placement.shard_count] };
        for (index, set) in self.sets.values().enumerate() {
            let add = |name: &Arc<[u8]>| {
                let entry = graph.nodes.entry(name.clone());
                let place = entry.index();
                let node = entry.or_insert_with(|| {
                    // Nothing lists the keys that share a tag, so those stay at home together.
                    let may_move = placement.group_of(name).len() == name.len()
                        && self.moved.get(name).is_none_or(|moved| moved.rests_until_ns <= now_ns);
                    Node { shard: placement.shard_of(name), may_move, uses: 0, sets: Vec::new() }
                });
                node.uses += u64::from(set.uses);
                node.sets.push(index);
                place
            };
            graph.sets.push((set.names.iter().map(add).collect(), set.uses.into()));
        }
        for node in graph.nodes.values() {
            let (uses, keys) = &mut graph.loads[node.shard.index()];
            (*uses, *keys) = (*uses + node.uses, *keys + 1);
        }
        graph
    }
}

impl Graph {
    fn propagate(&mut self) {
        // Lightly used keys go first, so that the working lists come to their queue and not the reverse.
        let mut order: Vec<_> = (0..self.nodes.len()).filter(|&index| self.nodes[index].may_move).collect();
        order.sort_by_key(|&index| self.nodes[index].uses);
        let mut weights = vec![0; self.loads.len()];
        for pass in 0..PASSES_MAX {
            let mut has_moved = false;
            for &index in &order {
                let Some(to) = self.better_shard(index, &mut weights) else { continue };
                let Node { shard, uses, .. } = &mut self.nodes[index];
                // Of two keys that could each go to the other, the one on the busier shard gets the first chance.
                if pass > 0 || self.loads[to.index()].0 <= self.loads[shard.index()].0 {
                    let [from_load, to_load] =
                        self.loads.get_disjoint_mut([shard.index(), to.index()]).expect("they differ");
                    (*from_load, *to_load) =
                        ((from_load.0 - *uses, from_load.1 - 1), (to_load.0 + *uses, to_load.1 + 1));
                    (*shard, has_moved) = (to, true);
                }
            }
            if pass > 0 && !has_moved {
                return;
            }
        }
    }

    /// `weights` is room for a number for each shard.
    fn better_shard(&self, index: usize, weights: &mut [u64]) -> Option<ShardId> {
        let node = &self.nodes[index];
        weights.fill(0);
        for (keys, uses) in node.sets.iter().map(|&set| &self.sets[set]) {
            for &other in keys.iter().filter(|&&other| other != index) {
                weights[self.nodes[other].shard.index()] += uses * 64 / (keys.len() as u64 - 1);
            }
        }
        let best = (0..weights.len()).max_by_key(|&shard| (weights[shard], !self.loads[shard].0))?;
        if weights[best] <= weights[node.shard.index()] * 9 / 8 {
            return None;
        }
        // Keys that are only loosely tied must not all end up on one shard.
        let mean_uses = self.loads.iter().map(|(uses, _)| uses).sum::<u64>() / self.loads.len() as u64;
        let has_room = self.loads[best].1 < KEYS_ON_ANY_SHARD || self.loads[best].0 + node.uses <= mean_uses * 3 / 2;
        (has_room || weights[best] >= weights.iter().sum::<u64>() * 9 / 10).then_some(ShardId(best as u16))
    }
}

#[cfg(test)]
mod tests {
    use hawker_collections::hash;
    use hawker_config::Config;

    use super::*;

    struct Server {
        planner: Planner,
        placement: Placement,
        bounds: Bounds,
        now_ns: u64,
    }

    impl Server {
        fn new(threads: usize) -> Server {
            let placement = Placement::new(&Config { threads, ..Config::default() });
            Server { planner: Planner::default(), placement, bounds: Bounds::default(), now_ns: 0 }
        }

        /// Runs a load for so many periods, and gives how many moves it causes.
        fn run(&mut self, periods: usize, pairs: &[[String; 2]]) -> usize {
            let set = |pair: &[String; 2]| {
                let names = pair.iter().map(|name| name.as_bytes().into()).collect();
                KeySet { hash: hash(pair.join(" ").as_bytes()), names, uses: 100 }
            };
            let period = |_| {
                self.now_ns += self.bounds.placement_period_ns;
                self.planner.add(pairs.iter().map(set).collect(), &self.placement, self.now_ns, &self.bounds);
                let moves = self.planner.plan(&self.placement, self.now_ns, &self.bounds).len();
                self.placement = self.placement.with_moved(self.planner.away(&self.placement));
                moves
            };
            (0..periods).map(period).sum()
        }

        fn shards(&self, pair: &[String; 2]) -> [ShardId; 2] {
            pair.each_ref().map(|name| self.placement.shard_of(name.as_bytes()))
        }

        fn are_together(&self, pairs: &[[String; 2]]) -> bool {
            pairs.iter().map(|pair| self.shards(pair)).all(|[a, b]| a == b)
        }

        fn most_on_one_shard(&self, pairs: &[[String; 2]]) -> usize {
            let count = |shard| pairs.iter().filter(|pair| self.shards(pair)[0] == shard).count();
            self.placement.shards().map(count).max().unwrap()
        }
    }

    fn pairs(count: usize, first: impl Fn(usize) -> String, second: impl Fn(usize) -> String) -> Vec<[String; 2]> {
        (0..count).map(|n| [first(n), second(n)]).collect()
    }

    #[test]
    fn separate_queues_stay_spread_and_are_placed_again_when_the_load_changes() {
        let mut server = Server::new(16);
        for shift in [0, 1] {
            let load = pairs(128, |n| format!("queue:{n}"), |n| format!("working:{}", (7 * n + shift) % 128));
            assert!((64..=256).contains(&server.run(60, &load)));
            assert!(server.are_together(&load) && server.most_on_one_shard(&load) <= 14);
            assert_eq!(server.run(60, &load), 0);
        }
    }

    #[test]
    fn working_lists_come_to_their_queue_and_a_tagged_key_stays() {
        let load = pairs(500, |n| ["jobs", "{mail}:wait"][n % 2].into(), |n| format!("working:{n}"));
        let mut server = Server::new(64);
        server.run(3, &load);
        assert!(server.are_together(&load));
        assert_eq!(server.shards(&load[1])[0], server.placement.home_of(b"{mail}"));
    }

    #[test]
    fn a_few_hot_keys_share_a_shard_and_many_loosely_tied_ones_do_not() {
        let among = |keys: usize, rng: &mut fastrand::Rng| {
            let pair = |n: usize| [n % keys, (n + rng.usize(1..keys)) % keys].map(|key| format!("key:{key}"));
            (0..8 * keys).map(pair).collect::<Vec<_>>()
        };
        let (rng, mut server) = (&mut fastrand::Rng::with_seed(1), Server::new(4));
        let (few, many) = (among(8, rng), among(400, rng));
        server.run(3, &few);
        assert!(server.are_together(&few));
        server.run(30, &many);
        assert!(server.most_on_one_shard(&many) < many.len() / 2);
        assert!(server.run(10, &many) < 10);
    }

    #[test]
    fn the_table_is_bounded_and_unused_keys_make_room() {
        let mut server = Server::new(8);
        server.bounds.moved_keys = 100;
        for generation in 0..4 {
            let load = pairs(80, |n| format!("a{generation}:{n}"), |n| format!("b:{n}:{generation}"));
            server.run(150, &load);
            assert!(server.are_together(&load) && server.placement.moved_count() <= 100);
        }
    }
}
