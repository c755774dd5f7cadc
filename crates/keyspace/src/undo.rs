//! What keys held before they were changed, so that the changes can be taken back.
//!
//! A small value is copied once. Of a large one, only the elements that each change is about are kept.

use std::ops::Range;

use hashbrown::HashTable;
use hawker_collections::{End, Entry, Frozen, Hash, List, Object, Set, SortedSet, Value, hash};
use hawker_resp::Args;

use crate::database::next_expiry_ms;
use crate::{DbIndex, Expiry, Journal, Keyspace, View};

/// A value up to this size is copied, whatever is to be done to it.
const SMALL_BYTES: usize = 2048;
/// One up to this size is copied if nothing cheaper will do.
const COPIED_BYTES_MAX: usize = 256 << 10;
const LOG_BYTES_MAX: usize = 8 << 20;

/// The most that a command may do to a key, apart from setting its deadline.
pub enum Change<'a> {
    /// It only looks, which removes what has expired.
    Nothing,
    /// It adds, changes or removes fields or members that are among these words.
    Members(Args<'a>),
    /// It removes members of a sorted set, whose ranks this gives.
    Ranks(&'a dyn Fn(&SortedSet) -> Range<usize>),
    Push(End),
    /// It pops one element.
    Pop(End),
    Anything,
}

/// The changes cannot be taken back at a fair price.
pub struct TooCostly;

enum Before {
    Whole(Option<Entry>),
    Fields(Vec<(Vec<u8>, Option<Vec<u8>>)>),
    Members(Vec<(Vec<u8>, bool)>),
    Scores(Vec<(Vec<u8>, Option<f64>)>),
    /// A list's length, and the element that may go from one end.
    End(End, usize, Option<Vec<u8>>),
}

struct Record {
    db: DbIndex,
    /// In [`UndoLog::names`].
    key: Range<usize>,
    deadline_ms: Option<u64>,
    before: Before,
}

#[derive(Default)]
pub struct UndoLog {
    records: Vec<Record>,
    names: Vec<u8>,
    /// The records that hold a whole value, after which its key needs no more.
    whole: HashTable<(u64, usize)>,
    bytes: usize,
}

impl UndoLog {
    /// Call it before each command, for each of its keys.
    pub fn save(
        &mut self,
        keyspace: &mut Keyspace,
        db: DbIndex,
        key: &[u8],
        now_ms: u64,
        change: &Change,
    ) -> Result<(), TooCostly> {
        let (database, hash) = (&mut keyspace.databases[db.index()], hash(key));
        let is_same = |&(_, index): &(u64, usize)| {
            self.records[index].db == db && self.names[self.records[index].key.clone()] == *key
        };
        if self.whole.find(hash, is_same).is_some() {
            return Ok(());
        }
        let entry = database.table.find(hash, key).map(|position| database.table.at_mut(position));
        let is_due = entry.as_deref().and_then(next_expiry_ms).is_some_and(|expiry_ms| expiry_ms < now_ms);
        if matches!(change, Change::Nothing) && !is_due {
            return Ok(());
        }
        let deadline_ms = entry.as_deref().and_then(Entry::deadline_ms);
        let elements = entry.as_deref().filter(|_| !is_due).and_then(|entry| elements(entry, change, &mut self.bytes));
        let before = match elements {
            Some(elements) => elements,
            None => {
                self.whole.insert_unique(hash, (hash, self.records.len()), |&(hash, _)| hash);
                Before::Whole(entry.map(|entry| copy(entry, key, &mut self.bytes)).transpose()?)
            }
        };
        self.records.push(Record { db, key: self.names.len()..self.names.len() + key.len(), deadline_ms, before });
        self.names.extend_from_slice(key);
        self.bytes += size_of::<Record>() + key.len();
        if self.bytes <= LOG_BYTES_MAX { Ok(()) } else { Err(TooCostly) }
    }

    /// Makes the keys what they were. Nobody is told, since nobody has seen the changes.
    pub fn undo(&mut self, keyspace: &mut Keyspace) {
        let journal = &mut Journal::default();
        (journal.expiry, journal.is_held) = (Expiry::Ignore, true);
        for Record { db, key, deadline_ms, before } in self.records.drain(..).rev() {
            let key = &self.names[key];
            if let Before::Whole(entry) = before {
                keyspace.take_out(db, key);
                entry.into_iter().for_each(|entry| keyspace.receive(db, entry));
                continue;
            }
            let access = keyspace.get(db, key).map(Entry::access);
            let view = &mut View::new(std::slice::from_mut(keyspace), journal, db, 0);
            put_back(view, key, before);
            let mut entry = keyspace.take_out(db, key).expect("the key had elements");
            entry.set_deadline_ms(deadline_ms);
            entry.set_access(access.unwrap_or_default());
            keyspace.receive(db, entry);
        }
        self.clear();
    }

    /// Lets the changes stand.
    pub fn clear(&mut self) {
        const KEPT: usize = 256;
        if self.records.capacity() > KEPT || self.names.capacity() > 64 * KEPT {
            *self = UndoLog::default();
        }
        self.records.clear();
        self.names.clear();
        self.whole.clear();
        self.bytes = 0;
    }
}

/// A list or a stream shares its memory with its copy, and so does a large string.
fn copy(entry: &mut Entry, key: &[u8], bytes: &mut usize) -> Result<Entry, TooCostly> {
    let mut copy = if matches!(entry.as_object(), Some(Value::List(_) | Value::Stream(_))) {
        *bytes += entry.heap_bytes().min(SMALL_BYTES);
        let Frozen::Whole(copy) = entry.freeze() else { return Err(TooCostly) };
        copy
    } else if entry.heap_bytes() <= COPIED_BYTES_MAX || entry.shared_string().is_some() {
        *bytes += entry.heap_bytes().min(COPIED_BYTES_MAX);
        entry.copied(key)
    } else {
        return Err(TooCostly);
    };
    copy.set_access(entry.access());
    Ok(copy)
}

/// What a change may touch of a large value, if that can be told.
fn elements(entry: &Entry, change: &Change, bytes: &mut usize) -> Option<Before> {
    let value = entry.as_object().filter(|_| entry.heap_bytes() > SMALL_BYTES)?;
    let mut keep = |element: &[u8]| {
        *bytes += 2 * size_of::<Vec<u8>>() + element.len();
        element.to_vec()
    };
    // A packed hash or set shows the order in which its elements came.
    let is_unordered = value.encoding() != "listpack";
    Some(match (value, change) {
        (Value::Hash(hash), Change::Members(words)) if is_unordered && hash.next_deadline_ms().is_none() => {
            // A value that is also named as a field costs a lookup, and does no harm.
            Before::Fields(words.iter().map(|field| (keep(field), hash.get(field).map(&mut keep))).collect())
        }
        (Value::Set(set), Change::Members(words)) if is_unordered => {
            Before::Members(words.iter().map(|member| (keep(member), set.contains(member))).collect())
        }
        (Value::SortedSet(set), Change::Members(words)) => {
            Before::Scores(words.iter().map(|member| (keep(member), set.score(member))).collect())
        }
        (Value::SortedSet(set), Change::Ranks(ranks)) => {
            let ranks = Some(ranks(set)).filter(|ranks| ranks.len() <= 10_000)?;
            Before::Scores(set.range(ranks).map(|(member, score)| (keep(member), Some(score))).collect())
        }
        (Value::List(list), &Change::Push(end)) => Before::End(end, list.len(), None),
        (Value::List(list), &Change::Pop(end)) => Before::End(end, list.len(), list.peek(end, keep).ok()?),
        _ => return None,
    })
}

fn put_back(view: &mut View, key: &[u8], before: Before) {
    fn edit<T: Object>(view: &mut View, key: &[u8], change: impl FnOnce(&mut T)) {
        view.set_touches(false);
        change(&mut view.write_or_create::<T>(key).expect("later changes have been taken back"));
    }
    match before {
        Before::Whole(_) => unreachable!("it needs no view"),
        Before::Fields(fields) => edit(view, key, |hash: &mut Hash| {
            for (field, value) in fields {
                match value {
                    Some(value) => hash.insert(&field, &value),
                    None => hash.remove(&field),
                };
            }
        }),
        Before::Members(members) => edit(view, key, |set: &mut Set| {
            for (member, was_there) in members {
                _ = if was_there { set.insert(&member) } else { set.remove(&member) };
            }
        }),
        Before::Scores(scores) => edit(view, key, |set: &mut SortedSet| {
            for (member, score) in scores {
                match score {
                    Some(score) => set.insert(&member, score),
                    None => set.remove(&member),
                };
            }
        }),
        Before::End(end, len, element) => edit(view, key, |list: &mut List| {
            while list.len() > len {
                list.pop(end, |_| ()).expect("what has just been pushed is in memory");
            }
            if let Some(element) = element.filter(|_| list.len() < len) {
                list.push(end, &element);
            }
        }),
    }
}
