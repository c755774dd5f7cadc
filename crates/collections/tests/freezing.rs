//! What a snapshot costs a large value, in bytes allocated: little to begin with, and little for each write.

#![allow(unsafe_code)]

use std::alloc::{GlobalAlloc, Layout, System};
use std::cell::Cell;

use hawker_collections::stream::{BlockLimits, Group, Stream, StreamId};
use hawker_collections::{End, Entry, Frozen, FrozenValue, Hash, List, Object, Set, SortedSet, Value};

const LEN: u64 = 60_000;
const WRITES: u64 = 20;

thread_local! {
    static ALLOCATED_BYTES: Cell<usize> = const { Cell::new(0) };
}

struct Counting;

#[global_allocator]
static ALLOCATOR: Counting = Counting;

// SAFETY: every call goes on to the system's allocator as it is.
unsafe impl GlobalAlloc for Counting {
    unsafe fn alloc(&self, layout: Layout) -> *mut u8 {
        ALLOCATED_BYTES.set(ALLOCATED_BYTES.get() + layout.size());
        // SAFETY: as above.
        unsafe { System.alloc(layout) }
    }

    unsafe fn dealloc(&self, block: *mut u8, layout: Layout) {
        // SAFETY: as above.
        unsafe { System.dealloc(block, layout) }
    }
}

fn name(number: u64) -> Vec<u8> {
    format!("element:{number:024}").into_bytes()
}

/// Freezes an entry and writes all over it, which together must allocate under a tenth of its size.
fn freeze_and_write(mut entry: Entry, mut write: impl FnMut(&mut Entry, u64)) -> Frozen {
    let (before, value_bytes) = (ALLOCATED_BYTES.get(), entry.heap_bytes());
    let frozen = entry.freeze();
    (0..WRITES).for_each(|n| write(&mut entry, n * (LEN / WRITES)));
    let allocated = ALLOCATED_BYTES.get() - before;
    assert!(allocated < value_bytes / 10, "{allocated} bytes for a value of {value_bytes}");
    frozen
}

fn object_after_writes<T: Object>(add: impl Fn(&mut T, u64), write: impl Fn(&mut T, u64)) -> Frozen {
    let mut object = T::default();
    (0..LEN).for_each(|n| add(&mut object, n));
    freeze_and_write(Entry::object(b"key", object, None), |entry, n| write(entry.object_mut().unwrap(), n))
}

fn contents(frozen: Frozen) -> FrozenValue {
    let Frozen::Contents(contents) = frozen else { panic!("the value is large") };
    contents.value
}

fn whole(frozen: &Frozen) -> Value<'_> {
    let Frozen::Whole(entry) = frozen else { panic!("the value shares its own chunks") };
    entry.as_object().unwrap()
}

#[test]
fn a_hash_with_or_without_deadlines() {
    for deadline_ms in [None, Some(1000)] {
        let add = |hash: &mut Hash, n| {
            hash.insert(&name(n), b"old");
            deadline_ms.into_iter().for_each(|ms| hash.set_deadline_ms(&name(n), ms + n));
        };
        let write = |hash: &mut Hash, n| {
            assert!(!hash.insert(&name(n), b"new") && hash.remove(&name(n + 1)) && hash.insert(&name(LEN + n), b""));
            hash.set_deadline_ms(&name(n + 2), 5);
        };
        let FrozenValue::Hash(hash) = contents(object_after_writes(add, write)) else { panic!("it is a hash") };
        let mut items: Vec<_> = hash.items().1.map(|item| (item.name.to_vec(), item.value, item.deadline_ms)).collect();
        items.sort();
        assert!(items.into_iter().eq((0..LEN).map(|n| (name(n), &b"old"[..], deadline_ms.map(|ms| ms + n)))));
    }
}

#[test]
fn a_set() {
    let write = |set: &mut Set, n| assert!(set.remove(&name(n)) && set.insert(&name(LEN + n)));
    let frozen = object_after_writes(|set: &mut Set, n| _ = set.insert(&name(n)), write);
    let FrozenValue::Set(set) = contents(frozen) else { panic!("it is a set") };
    let mut members: Vec<_> = set.members().1.collect();
    members.sort();
    assert!(members.into_iter().eq((0..LEN).map(name)));
}

#[test]
fn a_sorted_set() {
    let write = |set: &mut SortedSet, n| assert!(!set.insert(&name(n), -1.0) && set.remove(&name(n + 1)));
    let frozen = object_after_writes(|set: &mut SortedSet, n| _ = set.insert(&name(n), n as f64), write);
    let FrozenValue::SortedSet(set) = contents(frozen) else { panic!("it is a sorted set") };
    let mut elements: Vec<_> = set.elements().1.map(|(member, score)| (member.to_vec(), score as u64)).collect();
    elements.sort();
    assert!(elements.into_iter().eq((0..LEN).map(|n| (name(n), n))));
}

#[test]
fn a_list() {
    let write = |list: &mut List, n| {
        if n == 0 {
            assert_eq!(list.remove_equal(b"absent", End::Front, 1), Ok(0));
            list.trim(list.len() / 2..list.len()).unwrap();
        }
        list.pop(End::Front, |_| ()).unwrap();
        list.push(End::Back, &name(n));
    };
    let frozen = object_after_writes(|list: &mut List, n| list.push(End::Back, &name(n)), write);
    let mut names = (0..LEN).map(name);
    List::of(whole(&frozen)).unwrap().for_each(|element| assert_eq!(element, names.next().unwrap())).unwrap();
    assert_eq!(names.next(), None);
}

#[test]
fn a_stream_with_its_pending_entries() {
    let id = |n| StreamId { ms: n + 1, seq: 0 };
    let add = |stream: &mut Stream, n| {
        stream.log.append(id(n), [b"job", &name(n)[..]].into_iter(), BlockLimits { entries: 100, bytes: 4096 });
        stream.add_group(b"group", Group::default());
        stream.change_group(b"group", |_, group| {
            group.see_consumer(b"worker", n);
            group.assign(id(n), b"worker", n, 1);
        });
    };
    let write = |stream: &mut Stream, n| {
        add(stream, LEN + n);
        assert!(
            stream.log.remove(id(n)).unwrap()
                && stream.change_group(b"group", |_, group| group.acknowledge(id(n))).unwrap()
        );
    };
    let frozen = object_after_writes(add, write);
    let stream = Stream::of(whole(&frozen)).unwrap();
    let mut ids = Vec::new();
    stream.log.range(StreamId::ALL, usize::MAX, |entry| ids.push(entry.id)).unwrap();
    assert!(ids.into_iter().eq((0..LEN).map(id)));
    assert!(stream.group(b"group").unwrap().pending().keys().copied().eq((0..LEN).map(id)));
}

#[test]
fn a_string() {
    let old = vec![7; 20 * LEN as usize];
    let frozen = freeze_and_write(Entry::string(b"key", &old, None), |entry, n| {
        let offset = 20 * n as usize;
        entry.edit_string(old.len(), Some(offset..offset + 1), |bytes| bytes[offset] = 1);
    });
    let (FrozenValue::String(string), mut seen) = (contents(frozen), Vec::new()) else { panic!("it is a string") };
    string.read(0..string.byte_len(), &mut seen);
    assert!(seen == old);
}
