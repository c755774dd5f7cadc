//! The value of `notify-keyspace-events`.

use crate::InvalidValue;
use crate::syntax::Syntax;

bitflags::bitflags! {
    /// Which keyspace events are published, and on which channels.
    #[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
    pub struct EventClasses: u32 {
        const KEYSPACE = 1 << 0;
        const KEYEVENT = 1 << 1;
        const GENERIC = 1 << 2;
        const STRING = 1 << 3;
        const LIST = 1 << 4;
        const SET = 1 << 5;
        const HASH = 1 << 6;
        const ZSET = 1 << 7;
        const EXPIRED = 1 << 8;
        const EVICTED = 1 << 9;
        const STREAM = 1 << 10;
        const KEY_MISS = 1 << 11;
        const MODULE = 1 << 12;
        const NEW = 1 << 13;
        const OVERWRITTEN = 1 << 14;
        const TYPE_CHANGED = 1 << 15;
        const ARRAY = 1 << 16;
        const SUBKEYSPACE = 1 << 17;
        const SUBKEYEVENT = 1 << 18;
        const SUBKEYSPACE_ITEM = 1 << 19;
        const SUBKEYSPACE_EVENT = 1 << 20;
    }
}

impl EventClasses {
    /// The channels whose messages name the fields of a hash.
    pub const SUBKEY_CHANNELS: Self =
        Self::SUBKEYSPACE.union(Self::SUBKEYEVENT).union(Self::SUBKEYSPACE_ITEM).union(Self::SUBKEYSPACE_EVENT);
    pub const CHANNELS: Self = Self::SUBKEY_CHANNELS.union(Self::KEYSPACE).union(Self::KEYEVENT);
    /// The events of a value that takes another's place.
    pub const REPLACEMENTS: Self = Self::OVERWRITTEN.union(Self::TYPE_CHANGED);
}

/// What the letter `A` stands for.
const USUAL: EventClasses = EventClasses::CHANNELS
    .union(EventClasses::REPLACEMENTS)
    .union(EventClasses::KEY_MISS)
    .union(EventClasses::NEW)
    .complement();

/// In the order in which they are shown.
const LETTERS: [(char, EventClasses); 22] = [
    ('A', USUAL),
    ('g', EventClasses::GENERIC),
    ('$', EventClasses::STRING),
    ('l', EventClasses::LIST),
    ('s', EventClasses::SET),
    ('h', EventClasses::HASH),
    ('z', EventClasses::ZSET),
    ('x', EventClasses::EXPIRED),
    ('e', EventClasses::EVICTED),
    ('t', EventClasses::STREAM),
    ('d', EventClasses::MODULE),
    ('a', EventClasses::ARRAY),
    ('n', EventClasses::NEW),
    ('o', EventClasses::OVERWRITTEN),
    ('c', EventClasses::TYPE_CHANGED),
    ('K', EventClasses::KEYSPACE),
    ('E', EventClasses::KEYEVENT),
    ('m', EventClasses::KEY_MISS),
    ('S', EventClasses::SUBKEYSPACE),
    ('T', EventClasses::SUBKEYEVENT),
    ('I', EventClasses::SUBKEYSPACE_ITEM),
    ('V', EventClasses::SUBKEYSPACE_EVENT),
];

pub(crate) struct EventLetters;

impl Syntax<EventClasses> for EventLetters {
    fn parse(&self, text: &str, _: &EventClasses) -> Result<EventClasses, InvalidValue> {
        text.chars()
            .map(|letter| LETTERS.iter().find(|&&(known, _)| known == letter).map(|&(_, classes)| classes))
            .collect::<Option<_>>()
            .ok_or_else(|| "Invalid event class character. Use 'Ag$lshzxeKEtmdnocaSTIV'.".into())
    }

    fn print(&self, value: &EventClasses) -> String {
        let mut left = *value;
        let mut text = String::new();
        for (letter, classes) in LETTERS {
            if left.contains(classes) {
                left.remove(classes);
                text.push(letter);
            }
        }
        text
    }
}
