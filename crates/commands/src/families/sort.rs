//! SORT, over a list, a set or a sorted set.

use std::cmp::Ordering;
use std::ops::Range;

use hawker_collections::{End, Entry, Hash, List, Object, Packed, Value};
use hawker_config::ClusterMode;
use hawker_keyspace::{hash_slot, hash_tag};

use crate::prelude::*;
use crate::{Begin, KeyPosition, KeyPositions, collection, number};

const SOURCE: KeySpec = KeySpec::at(1, KeyFlags::READS);
const PATTERNS: KeySpec = KeySpec { begin: Begin::Unknown, ..SOURCE };

macro_rules! syntax {
    ($store:literal) => {
        concat!(
            "key [BY by-pattern:pattern] [LIMIT offset:int count:int]",
            " [GET get-pattern:pattern [GET get-pattern:pattern ...]] [ASC|DESC] [ALPHA]",
            $store
        )
    };
}

pub const FAMILY: Family = Family {
    name: "generic",
    acl: flags!(Acl: SET | SORTEDSET | LIST | DANGEROUS),
    commands: &[
        Command::new("sort", -2, flags!(Flags: WRITE | DENYOOM), sort::<true>)
            .keys(&[SOURCE, PATTERNS, KeySpec { flags: KeyFlags::OVERWRITES, ..PATTERNS }])
            .key_finder(find_keys)
            .reach(reach)
            .docs(
                "1.0.0",
                syntax!(" [STORE destination:key]"),
                "Lists or stores the elements of a list, set or sorted set, in order.",
            ),
        Command::new("sort_ro", -2, Flags::READONLY, sort::<false>).keys(&[SOURCE, PATTERNS]).reach(reach).docs(
            "7.0.0",
            syntax!(""),
            "Lists the elements of a list, set or sorted set, in order.",
        ),
    ],
};

fn find_keys(args: Args, positions: &mut KeyPositions) {
    positions.push(KeyPosition { index: 1, flags: KeyFlags::READS });
    let destination = Options::parse(args, true).ok().and_then(|options| options.destination_index);
    positions.extend(destination.map(|index| KeyPosition { index, flags: KeyFlags::OVERWRITES }));
}

fn reach(args: Args) -> Reach {
    let reads_keys =
        |options: Options| options.by.iter().chain(&options.gets).any(|it| matches!(it, Pattern::Key { .. }));
    if Options::parse(args, true).is_ok_and(reads_keys) { Reach::AnyKey } else { Reach::Keys }
}

/// What BY or GET finds for an element.
#[derive(Clone, Copy)]
enum Pattern<'a> {
    /// `#`
    Element,
    /// A pattern with no star.
    Nothing,
    /// `prefix*suffix` or `prefix*suffix->field`
    Key { prefix: &'a [u8], suffix: &'a [u8], field: Option<&'a [u8]> },
}

impl<'a> Pattern<'a> {
    fn parse(text: &'a [u8]) -> Pattern<'a> {
        let Some(star) = memchr::memchr(b'*', text) else {
            return if text == b"#" { Pattern::Element } else { Pattern::Nothing };
        };
        let (prefix, rest) = (&text[..star], &text[star + 1..]);
        match memchr::memmem::find(rest, b"->").filter(|arrow| arrow + 2 < rest.len()) {
            Some(arrow) => Pattern::Key { prefix, suffix: &rest[..arrow], field: Some(&rest[arrow + 2..]) },
            None => Pattern::Key { prefix, suffix: rest, field: None },
        }
    }

    /// Whether every key that it names is in this slot, by a hash tag ahead of anything that looks like a wildcard.
    fn stays_in(self, slot: usize) -> bool {
        let Pattern::Key { prefix, .. } = self else { return true };
        let plain = prefix.split(|byte| b"?[\\".contains(byte)).next().unwrap_or_default();
        hash_tag(plain).len() < plain.len() && hash_slot(plain) == slot
    }

    /// Shows `read` the value for an element. A key of the wrong type has none.
    fn look_up<R>(self, db: &mut View, element: &[u8], read: impl FnOnce(Option<&[u8]>) -> R) -> R {
        match self {
            Pattern::Element => read(Some(element)),
            Pattern::Nothing => read(None),
            Pattern::Key { prefix, suffix, field } => {
                let key = [prefix, element, suffix].concat();
                read(db.lookup(&key).and_then(|entry| match field {
                    Some(field) => Hash::of(entry.as_object()?)?.get(field),
                    None => entry.as_string(),
                }))
            }
        }
    }
}

struct Options<'a> {
    /// What the elements are sorted by. With none, they keep their order.
    by: Option<Pattern<'a>>,
    gets: Vec<Pattern<'a>>,
    window: Range<usize>,
    is_descending: bool,
    is_alphabetic: bool,
    destination_index: Option<usize>,
}

/// What an element is compared by.
#[derive(PartialEq, PartialOrd)]
enum Weight<'a> {
    /// Equal numbers are told apart by their elements.
    Number(f64, &'a [u8]),
    Element(&'a [u8]),
    Text(Option<Vec<u8>>),
}

impl<'a> Options<'a> {
    fn check_slots(&self, slot: usize) -> CommandResult {
        let patterns = self.by.iter().map(|by| ("BY", by)).chain(self.gets.iter().map(|get| ("GET", get)));
        let mut straying = patterns.filter(|(_, pattern)| !pattern.stays_in(slot));
        straying.next().map_or(Ok(()), |(option, _)| Err(CommandError::SortAcrossSlots(option)))
    }

    fn parse(args: Args<'a>, may_store: bool) -> CommandResult<Options<'a>> {
        let mut options = Options {
            by: Some(Pattern::Element),
            gets: Vec::new(),
            window: 0..usize::MAX,
            is_descending: false,
            is_alphabetic: false,
            destination_index: None,
        };
        let mut words = Words::from(args, 2);
        while let Some(word) = words.next() {
            if is(word, "asc") || is(word, "desc") {
                options.is_descending = is(word, "desc");
            } else if is(word, "alpha") {
                options.is_alphabetic = true;
            } else if is(word, "limit") && words.rest().len() >= 2 {
                let offset = usize::try_from(words.integer()?).unwrap_or(0);
                options.window = offset..usize::try_from(words.integer()?).map_or(usize::MAX, |count| offset + count);
            } else if may_store && is(word, "store") {
                words.value()?;
                options.destination_index = Some(args.len() - words.rest().len() - 1);
            } else if is(word, "by") {
                // Once a BY has turned sorting off, a later one does not turn it on again.
                let pattern = Some(Pattern::parse(words.value()?)).filter(|it| matches!(it, Pattern::Key { .. }));
                options.by = options.by.and(pattern);
            } else if is(word, "get") {
                options.gets.push(Pattern::parse(words.value()?));
            } else {
                return Err(CommandError::Syntax);
            }
        }
        if options.gets.is_empty() {
            options.gets.push(Pattern::Element);
        }
        Ok(options)
    }

    fn window(&self, len: usize) -> Range<usize> {
        self.window.start.min(len)..self.window.end.min(len)
    }

    /// The elements that are read. With no sorting to do, that is only the window.
    fn span(&self, len: usize, is_ordered: bool) -> Range<usize> {
        match self.window(len) {
            _ if self.by.is_some() => 0..len,
            window if self.is_descending && is_ordered => len - window.end..len - window.start,
            window => window,
        }
    }

    /// Copies the elements out, since patterns look up other keys.
    fn elements(&self, source: Value) -> CommandResult<Packed> {
        let span = |len| self.span(len, !matches!(source, Value::Set(_)));
        let mut elements = Packed::default();
        let mut copy = |element: &[u8]| elements.push_back(element);
        match source {
            Value::List(list) => list.range(span(list.len()), copy)?,
            Value::SortedSet(set) => set.range(span(set.len())).for_each(|(member, _)| copy(member)),
            Value::Set(set) => {
                set.iter().take(span(set.len()).end).skip(span(set.len()).start).for_each(|it| copy(&it))
            }
            _ => return Err(CommandError::WrongType),
        }
        Ok(elements)
    }

    fn weigh<'e>(&self, db: &mut View, by: Pattern, element: &'e [u8]) -> CommandResult<Weight<'e>> {
        by.look_up(db, element, |value| match by {
            Pattern::Element if self.is_alphabetic => Ok(Weight::Element(element)),
            _ if self.is_alphabetic => Ok(Weight::Text(value.map(<[u8]>::to_vec))),
            _ => {
                let number = value.map_or(Some(0.0), number::parse_padded_double);
                Ok(Weight::Number(number.ok_or(CommandError::WeightsNotNumbers)?, element))
            }
        })
    }

    /// The elements in the window, in order.
    fn sorted<'e>(&self, db: &mut View, by: Pattern, elements: &'e Packed) -> CommandResult<Vec<&'e [u8]>> {
        let mut rows = Vec::with_capacity(elements.len());
        for (place, element) in elements.iter().enumerate() {
            rows.push((self.weigh(db, by, element)?, place, element));
        }
        let compare = |a: &(Weight, usize, &[u8]), b: &(Weight, usize, &[u8])| -> Ordering {
            let order = a.0.partial_cmp(&b.0).expect("a weight is never NaN");
            if self.is_descending { order.reverse() } else { order }.then(a.1.cmp(&b.1))
        };
        let window = self.window(rows.len());
        if window.end < rows.len() {
            rows.select_nth_unstable_by(window.end, compare);
        }
        rows[..window.end].sort_unstable_by(compare);
        Ok(rows[window].iter().map(|&(.., element)| element).collect())
    }
}

pub(super) fn span_of_list(args: Args, len: usize) -> CommandResult<Range<usize>> {
    Ok(Options::parse(args, true)?.span(len, true))
}

fn sort<const MAY_STORE: bool>(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut options = Options::parse(args, MAY_STORE)?;
    if db.environment.config.cluster_mode == ClusterMode::Enabled && !db.is_replaying() {
        options.check_slots(hash_slot(args.at(1)))?;
    }
    // A set has no order of its own, and what is stored, or worked on by a script, must be the same on a replica.
    let must_repeat = options.destination_index.is_some() || !db.can_block();
    let source =
        db.lookup(args.at(1)).map(|entry| Entry::as_object(entry).ok_or(CommandError::WrongType)).transpose()?;
    let is_set = matches!(source, Some(Value::Set(_)));
    if is_set && must_repeat && options.by.is_none() {
        (options.by, options.is_alphabetic) = (Some(Pattern::Element), true);
    }
    let elements = source.map(|source| options.elements(source)).transpose()?.unwrap_or_default();
    let elements = match options.by {
        Some(by) => options.sorted(db, by, &elements)?,
        None if options.is_descending && !is_set => elements.iter().rev().collect(),
        None => elements.iter().collect(),
    };

    let len = elements.len() * options.gets.len();
    let cells = elements.iter().flat_map(|element| options.gets.iter().map(move |get| (element, get)));
    if let Some(index) = options.destination_index {
        let mut list = List::default();
        cells.for_each(|(element, get)| get.look_up(db, element, |it| list.push(End::Back, it.unwrap_or_default())));
        let destination = args.at(index);
        // Equal texts leave their elements in an order that another server, or another run, would not repeat.
        if options.is_alphabetic && matches!(options.by, Some(Pattern::Key { .. })) && len > 0 && db.wants_effects() {
            let mut handle = db.handle(destination);
            handle.log("DEL", |effect| effect);
            handle.log("RPUSH", |effect| {
                list.for_each(|element| _ = effect.word(element)).expect("a new list is in memory");
                effect
            });
        }
        reply.integer(collection::store(db, destination, list, len, (EventClasses::LIST, "sortstore")));
    } else {
        reply.array(len);
        cells.for_each(|(element, get)| get.look_up(db, element, |value| reply.optional_bulk(value)));
    }
    Ok(())
}
