//! A sequence in a B-tree whose nodes count their items, so that a rank is found in logarithmic time.

use std::ops::Range;

use crate::{Relocate, Relocation};

/// A sorted set's leaf then fills a kilobyte.
const LEAF_WIDTH: usize = 78;
const BRANCH_WIDTH: usize = 32;

/// Items addressed by rank. The caller keeps them in order, with [`RankTree::partition_point`].
#[derive(Clone)]
pub(super) struct RankTree<T> {
    root: Node<T>,
    len: usize,
    node_bytes: usize,
}

/// Each vector is allocated at its full width, and never grows.
enum Node<T> {
    Leaf(Vec<T>),
    Branch(Vec<Child<T>>),
}

#[derive(Clone)]
struct Child<T> {
    /// A copy of the first item below. No copy outlives its item's removal.
    first: T,
    len: usize,
    node: Node<T>,
}

impl<T: Clone> Clone for Node<T> {
    fn clone(&self) -> Self {
        fn copy<U: Clone>(items: &[U], width: usize) -> Vec<U> {
            let mut copy = Vec::with_capacity(width);
            copy.extend_from_slice(items);
            copy
        }
        match self {
            Node::Leaf(items) => Node::Leaf(copy(items, LEAF_WIDTH)),
            Node::Branch(children) => Node::Branch(copy(children, BRANCH_WIDTH)),
        }
    }
}

impl<T: Clone> Child<T> {
    fn of(node: Node<T>) -> Child<T> {
        let len = match &node {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => children.iter().map(|child| child.len).sum(),
        };
        Child { first: node.first().expect("a child is not empty").clone(), len, node }
    }

    fn refresh_first(&mut self) {
        self.first = self.node.first().expect("a child is not empty").clone();
    }
}

/// The child that holds a rank, and the rank within it. The rank just past the end belongs to the last child.
#[inline]
fn locate<T>(children: &[Child<T>], mut rank: usize) -> (usize, usize) {
    let mut index = 0;
    while index + 1 < children.len() && rank >= children[index].len {
        rank -= children[index].len;
        index += 1;
    }
    (index, rank)
}

/// Inserts into a node's vector. A full one is split, and its upper part returned.
fn insert_or_split<U>(items: &mut Vec<U>, width: usize, index: usize, item: U) -> Option<Vec<U>> {
    if items.len() < width {
        items.insert(index, item);
        return None;
    }
    // Scores are often timestamps, which only ever append: leave such nodes nearly full.
    let kept = if index == width { width - width / 8 } else { width / 2 };
    let mut upper = Vec::with_capacity(width);
    upper.extend(items.drain(kept..));
    match index.checked_sub(kept) {
        Some(index) => upper.insert(index, item),
        None => items.insert(index, item),
    }
    Some(upper)
}

/// Moves everything into `lower` if that leaves it room, and otherwise evens the two out.
fn balance<U>(lower: &mut Vec<U>, upper: &mut Vec<U>, width: usize) {
    let total = lower.len() + upper.len();
    let kept = if total <= width - width / 4 { total } else { total / 2 };
    match kept.checked_sub(lower.len()) {
        Some(lacking) => lower.extend(upper.drain(..lacking)),
        None => drop(upper.splice(..0, lower.drain(kept..))),
    }
}

impl<T: Clone> Node<T> {
    #[inline]
    fn first(&self) -> Option<&T> {
        match self {
            Node::Leaf(items) => items.first(),
            Node::Branch(children) => children.first().map(|child| &child.first),
        }
    }

    fn own_bytes(&self) -> usize {
        match self {
            Node::Leaf(_) => LEAF_WIDTH * size_of::<T>(),
            Node::Branch(_) => BRANCH_WIDTH * size_of::<Child<T>>(),
        }
    }

    fn is_sparse(&self) -> bool {
        match self {
            Node::Leaf(items) => items.len() < LEAF_WIDTH / 4,
            Node::Branch(children) => children.len() < BRANCH_WIDTH / 4,
        }
    }

    /// Returns the new upper sibling, if the node had to split.
    fn insert(&mut self, rank: usize, item: T, node_bytes: &mut usize) -> Option<Child<T>> {
        let sibling = match self {
            Node::Leaf(items) => Node::Leaf(insert_or_split(items, LEAF_WIDTH, rank, item)?),
            Node::Branch(children) => {
                let (index, rank) = locate(children, rank);
                let child = &mut children[index];
                let split = child.node.insert(rank, item, node_bytes);
                child.len += 1;
                if rank == 0 {
                    child.refresh_first();
                }
                let split = split?;
                child.len -= split.len;
                Node::Branch(insert_or_split(children, BRANCH_WIDTH, index + 1, split)?)
            }
        };
        *node_bytes += sibling.own_bytes();
        Some(Child::of(sibling))
    }

    fn remove(&mut self, rank: usize, node_bytes: &mut usize) -> T {
        let children = match self {
            Node::Leaf(items) => return items.remove(rank),
            Node::Branch(children) => children,
        };
        let (index, rank) = locate(children, rank);
        let child = &mut children[index];
        let item = child.node.remove(rank, node_bytes);
        child.len -= 1;
        if child.node.is_sparse() {
            Self::balance_pair(children, index.saturating_sub(1), node_bytes);
        } else if rank == 0 {
            child.refresh_first();
        }
        item
    }

    /// Merges or evens out the children at `index` and after it.
    fn balance_pair(children: &mut Vec<Child<T>>, index: usize, node_bytes: &mut usize) {
        let (mut upper, mut lower) = (children.remove(index + 1).node, children.remove(index).node);
        match (&mut lower, &mut upper) {
            (Node::Leaf(lower), Node::Leaf(upper)) => balance(lower, upper, LEAF_WIDTH),
            (Node::Branch(lower), Node::Branch(upper)) => balance(lower, upper, BRANCH_WIDTH),
            _ => unreachable!("all leaves are at one depth"),
        }
        children.insert(index, Child::of(lower));
        if upper.first().is_some() {
            children.insert(index + 1, Child::of(upper));
        } else {
            *node_bytes -= upper.own_bytes();
        }
    }
}

impl<T: Clone> Default for RankTree<T> {
    fn default() -> Self {
        let root = Node::Leaf(Vec::with_capacity(LEAF_WIDTH));
        RankTree { node_bytes: root.own_bytes(), root, len: 0 }
    }
}

impl<T: Clone> RankTree<T> {
    #[inline]
    pub(super) fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub(super) fn heap_bytes(&self) -> usize {
        self.node_bytes
    }

    #[inline]
    pub(super) fn first(&self) -> Option<&T> {
        self.root.first()
    }

    /// How many items at the front satisfy `is_before`, which none after them may.
    pub(super) fn partition_point(&self, is_before: impl Fn(&T) -> bool) -> usize {
        let (mut node, mut rank) = (&self.root, 0);
        loop {
            match node {
                Node::Leaf(items) => {
                    // The search would otherwise wait for one cache line after another.
                    items.iter().step_by(64 / size_of::<T>()).for_each(|item| crate::table::prefetch(item));
                    return rank + items.partition_point(is_before);
                }
                Node::Branch(children) => {
                    let index = children[1..].partition_point(|child| is_before(&child.first));
                    rank += children[..index].iter().map(|child| child.len).sum::<usize>();
                    node = &children[index].node;
                }
            }
        }
    }

    pub(super) fn insert(&mut self, rank: usize, item: T) {
        self.len += 1;
        if let Some(sibling) = self.root.insert(rank, item, &mut self.node_bytes) {
            let old_root = std::mem::replace(&mut self.root, Node::Leaf(Vec::new()));
            let mut children = Vec::with_capacity(BRANCH_WIDTH);
            children.extend([Child::of(old_root), sibling]);
            self.root = Node::Branch(children);
            self.node_bytes += self.root.own_bytes();
        }
    }

    pub(super) fn remove(&mut self, rank: usize) -> T {
        let item = self.root.remove(rank, &mut self.node_bytes);
        self.len -= 1;
        if let Node::Branch(children) = &mut self.root
            && children.len() == 1
        {
            let only = children.remove(0).node;
            self.node_bytes -= std::mem::replace(&mut self.root, only).own_bytes();
        }
        item
    }

    pub(super) fn replace(&mut self, mut rank: usize, item: T) {
        let mut node = &mut self.root;
        loop {
            match node {
                Node::Leaf(items) => return items[rank] = item,
                Node::Branch(children) => {
                    let index;
                    (index, rank) = locate(children, rank);
                    if rank == 0 {
                        children[index].first = item.clone();
                    }
                    node = &mut children[index].node;
                }
            }
        }
    }

    /// The leaf that holds a rank, and the index within it.
    fn leaf_at(&self, mut rank: usize) -> (&[T], usize) {
        let mut node = &self.root;
        loop {
            match node {
                Node::Leaf(items) => return (items, rank),
                Node::Branch(children) => {
                    let (index, inner_rank) = locate(children, rank);
                    (node, rank) = (&children[index].node, inner_rank);
                }
            }
        }
    }

    /// The items with these ranks, a leaf's worth at a time.
    pub(super) fn runs(&self, ranks: Range<usize>) -> Runs<'_, T> {
        Runs { tree: self, ranks }
    }
}

pub(super) struct Runs<'a, T> {
    tree: &'a RankTree<T>,
    ranks: Range<usize>,
}

impl<'a, T: Clone> Iterator for Runs<'a, T> {
    type Item = &'a [T];

    fn next(&mut self) -> Option<&'a [T]> {
        let (leaf, start) = self.tree.leaf_at(self.ranks.clone().next()?);
        let run = &leaf[start..leaf.len().min(start + self.ranks.len())];
        self.ranks.start += run.len();
        Some(run)
    }
}

impl<'a, T: Clone> DoubleEndedIterator for Runs<'a, T> {
    fn next_back(&mut self) -> Option<&'a [T]> {
        let (leaf, last) = self.tree.leaf_at(self.ranks.clone().next_back()?);
        let run = &leaf[(last + 1).saturating_sub(self.ranks.len())..=last];
        self.ranks.end -= run.len();
        Some(run)
    }
}

impl<T> Relocate for Node<T> {
    fn relocate(&mut self, relocation: &mut Relocation) {
        match self {
            Node::Leaf(items) => relocation.buffer(items),
            Node::Branch(children) => {
                relocation.buffer(children);
                relocation.each(children, |child, relocation| child.node.relocate(relocation));
            }
        }
    }
}

impl<T> Relocate for RankTree<T> {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.root.relocate(relocation);
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    /// Checks the counts and the copies of first items, and returns the bytes allocated.
    fn audit(node: &Node<u32>) -> usize {
        match node {
            Node::Leaf(items) => items.capacity() * size_of::<u32>(),
            Node::Branch(children) => {
                assert!(children.iter().all(|child| Some(&child.first) == child.node.first()));
                children.capacity() * size_of::<Child<u32>>() + children.iter().map(|c| audit(&c.node)).sum::<usize>()
            }
        }
    }

    #[test]
    fn behaves_like_a_sorted_vec_while_it_grows_and_drains() {
        for seed in 0..3 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let (mut tree, mut model) = (RankTree::default(), Vec::new());
            for step in 0.. {
                if step < 12_000 && (model.is_empty() || rng.u8(..8) > 0) {
                    let item = [rng.u32(..), step, u32::MAX - step][seed as usize];
                    let rank = tree.partition_point(|&other| other < item);
                    assert_eq!(rank, model.partition_point(|&other| other < item));
                    tree.insert(rank, item);
                    model.insert(rank, item);
                } else if let Some(last) = model.len().checked_sub(1) {
                    let rank = [rng.usize(..=last), 0, last][rng.usize(..=seed as usize)];
                    assert_eq!(tree.remove(rank), model.remove(rank));
                } else {
                    break;
                }
                if step % 101 == 0 {
                    assert_eq!(audit(&tree.root), tree.heap_bytes());
                    let start = rng.usize(..=model.len());
                    let ranks = start..rng.usize(start..=model.len());
                    assert!(tree.runs(ranks.clone()).flatten().eq(&model[ranks.clone()]));
                    assert!(tree.runs(ranks.clone()).flatten().rev().eq(model[ranks].iter().rev()));
                }
            }
            assert_eq!(tree.heap_bytes(), RankTree::<u32>::default().heap_bytes());
        }
    }
}
