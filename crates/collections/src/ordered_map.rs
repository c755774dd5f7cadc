//! An ordered map whose copies share their nodes. A copy costs nothing, and a later change copies one path of nodes.

use std::borrow::Borrow;

// It has no weak references, so a write finds out that a node is not shared by a plain load.
use triomphe::Arc;

use crate::{Relocate, Relocation};

const WIDTH: usize = 32;

/// A B-tree that keeps its nodes full while keys only grow, as the ids of a stream do.
#[derive(Clone, Debug)]
pub struct OrderedMap<K, V> {
    root: Option<Arc<Node<K, V>>>,
    len: usize,
}

/// None is empty.
#[derive(Clone, Debug)]
enum Node<K, V> {
    Leaf(Vec<(K, V)>),
    /// A child's key is at most its lowest, and above all those of the child before.
    Branch(Vec<(K, Arc<Node<K, V>>)>),
}

/// The child under which a key is or belongs.
#[inline]
fn child_for<K: Borrow<Q>, Q: Ord + ?Sized, C>(children: &[(K, C)], key: &Q) -> usize {
    children[1..].partition_point(|(lowest, _)| lowest.borrow() <= key)
}

#[inline]
fn search<K: Borrow<Q>, Q: Ord + ?Sized, V>(items: &[(K, V)], key: &Q) -> Result<usize, usize> {
    items.binary_search_by(|(other, _)| other.borrow().cmp(key))
}

/// Inserts into a node's vector. A full one is split, and its upper part returned.
fn insert_or_split<T>(items: &mut Vec<T>, index: usize, item: T, is_last_node: bool) -> Option<Vec<T>> {
    if items.len() < WIDTH {
        items.insert(index, item);
        return None;
    }
    let kept = if is_last_node && index == WIDTH { WIDTH } else { WIDTH / 2 };
    let mut upper = Vec::with_capacity(WIDTH);
    upper.extend(items.drain(kept..));
    match index.checked_sub(kept) {
        Some(index) => upper.insert(index, item),
        None => items.insert(index, item),
    }
    Some(upper)
}

impl<K: Ord + Clone, V: Clone> Node<K, V> {
    fn len(&self) -> usize {
        match self {
            Node::Leaf(items) => items.len(),
            Node::Branch(children) => children.len(),
        }
    }

    fn into_child(self) -> (K, Arc<Self>) {
        let lowest = match &self {
            Node::Leaf(items) => &items[0].0,
            Node::Branch(children) => &children[0].0,
        };
        (lowest.clone(), Arc::new(self))
    }

    /// Returns the new upper sibling, if the node had to split.
    fn insert(&mut self, key: K, value: V, is_last: bool, replaced: &mut Option<V>) -> Option<Self> {
        match self {
            Node::Leaf(items) => match search(items, &key) {
                Ok(index) => {
                    *replaced = Some(std::mem::replace(&mut items[index].1, value));
                    None
                }
                Err(index) => insert_or_split(items, index, (key, value), is_last).map(Node::Leaf),
            },
            Node::Branch(children) => {
                let index = child_for(children, &key);
                let is_last_child = is_last && index + 1 == children.len();
                let (lowest, child) = &mut children[index];
                if key < *lowest {
                    *lowest = key.clone();
                }
                let sibling = Arc::make_mut(child).insert(key, value, is_last_child, replaced)?;
                insert_or_split(children, index + 1, sibling.into_child(), is_last).map(Node::Branch)
            }
        }
    }

    fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let children = match self {
            Node::Leaf(items) => return search(items, key).ok().map(|index| items.remove(index).1),
            Node::Branch(children) => children,
        };
        let index = child_for(children, key);
        let value = Arc::make_mut(&mut children[index].1).remove(key)?;
        match children[index].1.len() {
            0 => _ = children.remove(index),
            len if len <= WIDTH / 4 => Self::merge_with_a_neighbour(children, index),
            _ => {}
        }
        Some(value)
    }

    fn merge_with_a_neighbour(children: &mut Vec<(K, Arc<Self>)>, index: usize) {
        let has_room = |&upper: &usize| children[upper - 1].1.len() + children[upper].1.len() <= WIDTH * 3 / 4;
        let Some(upper) = (index.max(1)..children.len().min(index + 2)).find(has_room) else { return };
        let removed = Arc::unwrap_or_clone(children.remove(upper).1);
        match (Arc::make_mut(&mut children[upper - 1].1), removed) {
            (Node::Leaf(lower), Node::Leaf(upper)) => lower.extend(upper),
            (Node::Branch(lower), Node::Branch(upper)) => lower.extend(upper),
            _ => unreachable!("all leaves are at one depth"),
        }
    }

    /// The first items that are not `is_before`, to the end of their leaf.
    fn run_after(&self, is_before: &impl Fn(&K) -> bool) -> Option<&[(K, V)]> {
        match self {
            Node::Leaf(items) => {
                Some(&items[items.partition_point(|(key, _)| is_before(key))..]).filter(|run| !run.is_empty())
            }
            Node::Branch(children) => {
                let index = children[1..].partition_point(|(lowest, _)| is_before(lowest));
                children[index..].iter().find_map(|(_, child)| child.run_after(is_before))
            }
        }
    }

    /// The last items that are `is_before`, from the start of their leaf.
    fn run_before(&self, is_before: &impl Fn(&K) -> bool) -> Option<&[(K, V)]> {
        match self {
            Node::Leaf(items) => {
                Some(&items[..items.partition_point(|(key, _)| is_before(key))]).filter(|run| !run.is_empty())
            }
            Node::Branch(children) => {
                let end = children.partition_point(|(lowest, _)| is_before(lowest));
                children[..end].iter().rev().find_map(|(_, child)| child.run_before(is_before))
            }
        }
    }
}

impl<K, V> Default for OrderedMap<K, V> {
    fn default() -> Self {
        OrderedMap { root: None, len: 0 }
    }
}

impl<K: Ord + Clone, V: Clone> std::ops::Index<&K> for OrderedMap<K, V> {
    type Output = V;

    fn index(&self, key: &K) -> &V {
        self.get(key).expect("the key is in the map")
    }
}

impl<K: Ord + Clone, V: Clone> OrderedMap<K, V> {
    #[inline]
    pub fn len(&self) -> usize {
        self.len
    }

    #[inline]
    pub fn is_empty(&self) -> bool {
        self.len == 0
    }

    /// An estimate of the nodes' memory, without whatever the keys and values point to.
    #[inline]
    pub(crate) fn heap_bytes(&self) -> usize {
        self.len * size_of::<(K, V)>() * 5 / 4
    }

    pub fn get<Q: Ord + ?Sized>(&self, key: &Q) -> Option<&V>
    where
        K: Borrow<Q>,
    {
        let mut node = self.root.as_deref()?;
        loop {
            match node {
                Node::Leaf(items) => return search(items, key).ok().map(|index| &items[index].1),
                Node::Branch(children) => node = &children[child_for(children, key)].1,
            }
        }
    }

    pub(crate) fn get_mut<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<&mut V>
    where
        K: Borrow<Q>,
    {
        let mut node = self.root.as_mut()?;
        loop {
            match Arc::make_mut(node) {
                Node::Leaf(items) => return search(items, key).ok().map(|index| &mut items[index].1),
                Node::Branch(children) => {
                    let index = child_for(children, key);
                    node = &mut children[index].1;
                }
            }
        }
    }

    pub(crate) fn last_mut(&mut self) -> Option<&mut V> {
        let mut node = self.root.as_mut()?;
        loop {
            match Arc::make_mut(node) {
                Node::Leaf(items) => return items.last_mut().map(|(_, value)| value),
                Node::Branch(children) => node = &mut children.last_mut()?.1,
            }
        }
    }

    /// Returns the value that the key had.
    pub(crate) fn insert(&mut self, key: K, value: V) -> Option<V> {
        let root = Arc::make_mut(self.root.get_or_insert_with(|| Arc::new(Node::Leaf(Vec::with_capacity(1)))));
        let mut replaced = None;
        if let Some(sibling) = root.insert(key, value, true, &mut replaced) {
            let lower = std::mem::replace(root, Node::Leaf(Vec::new()));
            *root = Node::Branch(vec![lower.into_child(), sibling.into_child()]);
        }
        self.len += usize::from(replaced.is_none());
        replaced
    }

    pub(crate) fn remove<Q: Ord + ?Sized>(&mut self, key: &Q) -> Option<V>
    where
        K: Borrow<Q>,
    {
        let value = Arc::make_mut(self.root.as_mut()?).remove(key)?;
        self.len -= 1;
        while let Some(Node::Branch(children)) = self.root.as_deref()
            && let [(_, only)] = &children[..]
        {
            self.root = Some(only.clone());
        }
        self.root.take_if(|_| self.len == 0);
        Some(value)
    }

    /// The items from the first that is not `is_before` on. That must hold for all keys below one for which it does.
    fn after<F: Fn(&K) -> bool>(&self, is_before: F) -> impl Iterator<Item = &(K, V)> + Clone + use<'_, K, V, F> {
        let mut run = self.root.as_ref().and_then(|root| root.run_after(&is_before)).unwrap_or_default().iter();
        let mut last: Option<&K> = None;
        std::iter::from_fn(move || {
            if run.len() == 0 {
                let last = last.take()?;
                run = self.root.as_ref()?.run_after(&|key| key <= last)?.iter();
            }
            run.next().inspect(|(key, _)| last = Some(key))
        })
    }

    pub fn iter(&self) -> impl Iterator<Item = &(K, V)> + Clone {
        self.after(|_| false)
    }

    pub fn keys(&self) -> impl Iterator<Item = &K> + Clone {
        self.iter().map(|(key, _)| key)
    }

    pub fn values(&self) -> impl Iterator<Item = &V> + Clone {
        self.iter().map(|(_, value)| value)
    }

    /// The items from `start` on.
    pub fn iter_from(&self, start: K) -> impl Iterator<Item = &(K, V)> + Clone {
        self.after(move |key| *key < start)
    }

    /// The items up to and including `end`, highest first.
    pub fn iter_down_from(&self, end: K) -> impl Iterator<Item = &(K, V)> {
        let mut run =
            self.root.as_ref().and_then(|root| root.run_before(&|key| *key <= end)).unwrap_or_default().iter();
        let mut last: Option<&K> = None;
        std::iter::from_fn(move || {
            if run.len() == 0 {
                let last = last.take()?;
                run = self.root.as_ref()?.run_before(&|key| key < last)?.iter();
            }
            run.next_back().inspect(|(key, _)| last = Some(key))
        })
    }

    pub fn first(&self) -> Option<&(K, V)> {
        self.end(|_| 0)
    }

    pub fn last(&self) -> Option<&(K, V)> {
        self.end(|len| len - 1)
    }

    #[inline]
    fn end(&self, index_among: impl Fn(usize) -> usize) -> Option<&(K, V)> {
        let mut node = self.root.as_deref()?;
        loop {
            match node {
                Node::Leaf(items) => return Some(&items[index_among(items.len())]),
                Node::Branch(children) => node = &children[index_among(children.len())].1,
            }
        }
    }
}

impl<K, V: Relocate> Relocate for Node<K, V> {
    fn relocate(&mut self, relocation: &mut Relocation) {
        match self {
            Node::Leaf(items) => {
                relocation.buffer(items);
                relocation.each(items, |(_, value), relocation| value.relocate(relocation));
            }
            Node::Branch(children) => {
                relocation.buffer(children);
                relocation.each(children, |(_, child), relocation| child.relocate(relocation));
            }
        }
    }
}

impl<K, V: Relocate> Relocate for OrderedMap<K, V> {
    fn relocate(&mut self, relocation: &mut Relocation) {
        self.root.relocate(relocation);
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeMap;

    use super::*;

    #[test]
    fn behaves_like_a_btree_map_and_leaves_its_copies_alone() {
        for seed in 0..4 {
            let rng = &mut fastrand::Rng::with_seed(seed);
            let (mut map, mut model, mut copies) = (OrderedMap::default(), BTreeMap::new(), Vec::new());
            for step in 0..u32::MAX {
                let key = [rng.u32(..4000), step, 50_000 - step, step / 2 + rng.u32(..300)][seed as usize];
                let other = rng.u32(..=key + 1);
                if step < 6000 && rng.u8(..5) > 0 {
                    assert_eq!(map.insert(key, step), model.insert(key, step));
                } else if let Some(&old) = model.range(other..).chain(&model).next().map(|(key, _)| key) {
                    assert_eq!(map.get_mut(&old), model.get_mut(&old));
                    assert_eq!((map.remove(&old), map.remove(&old)), (model.remove(&old), None));
                } else if step >= 6000 {
                    break;
                }
                let pair = |&(key, value): &(u32, u32)| (key, value);
                let copied = |(&key, &value): (&u32, &u32)| (key, value);
                assert_eq!((map.len(), map.get(&other)), (model.len(), model.get(&other)));
                assert_eq!(map.first().map(pair), model.first_key_value().map(copied));
                assert_eq!(map.last().map(pair), model.last_key_value().map(copied));
                assert_eq!(map.last_mut(), model.values_mut().next_back());
                assert!(map.iter_from(other).map(pair).take(40).eq(model.range(other..).map(copied).take(40)));
                assert!(
                    map.iter_down_from(other).map(pair).take(40).eq(model.range(..=other).rev().map(copied).take(40))
                );
                if step % 1000 == 0 {
                    copies.push((map.clone(), model.clone()));
                }
            }
            assert!(map.root.is_none());
            assert!(copies.into_iter().all(|(map, model)| map.iter().copied().eq(model)));
        }
    }
}
