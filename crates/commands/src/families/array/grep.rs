//! ARGREP: the elements of a range that match some patterns.

use std::borrow::Cow;

use hawker_collections::Array;
use memchr::memmem::Finder;

use super::{index, limit, posix_regex, reply_indexed, reply_unsigned};
use crate::prelude::*;
use crate::{ArrayError, glob, keyword};

const PREDICATES_MAX: u32 = 250;
const REGEX_BYTES_MAX: u32 = 2048;
/// The memory that all of a command's regular expressions may take, once compiled.
const COMPILED_BYTES_MAX: usize = 32 << 20;

#[derive(Clone, Copy, PartialEq)]
enum Kind {
    Exact,
    Substring,
    Glob,
    Regex,
}

const KINDS: &[(&str, Kind)] =
    &[("exact", Kind::Exact), ("match", Kind::Substring), ("glob", Kind::Glob), ("re", Kind::Regex)];

enum Predicate<'a> {
    Exact(Cow<'a, [u8]>),
    Substring(Box<Finder<'static>>),
    Glob(Cow<'a, [u8]>),
    Regex(regex::bytes::Regex),
}

impl Predicate<'_> {
    /// `folded` is the text in lower case under NOCASE, and otherwise the same.
    #[inline]
    fn matches(&self, text: &[u8], folded: &[u8]) -> bool {
        match self {
            Predicate::Exact(pattern) => folded == &pattern[..],
            Predicate::Substring(finder) => finder.find(folded).is_some(),
            Predicate::Glob(pattern) => glob::matches(pattern, folded),
            Predicate::Regex(regex) => regex.is_match(text),
        }
    }
}

struct Search<'a> {
    predicates: Vec<Predicate<'a>>,
    needs_all: bool,
    ignores_case: bool,
    with_values: bool,
    limit: usize,
}

impl<'a> Search<'a> {
    fn parse(mut words: Words<'a>) -> CommandResult<Search<'a>> {
        let mut patterns = Vec::new();
        let mut search = Search {
            predicates: Vec::new(),
            needs_all: false,
            ignores_case: false,
            with_values: false,
            limit: usize::MAX,
        };
        while let Some(word) = words.next() {
            if let Ok(kind) = keyword(word, KINDS) {
                let pattern = words.value()?;
                if patterns.len() == PREDICATES_MAX as usize {
                    return Err(ArrayError::ManyPredicates(PREDICATES_MAX).into());
                } else if kind == Kind::Regex && pattern.len() > REGEX_BYTES_MAX as usize {
                    return Err(ArrayError::LongRegex(REGEX_BYTES_MAX).into());
                }
                patterns.push((kind, pattern));
            } else if is(word, "limit") {
                search.limit = limit(words.value()?)?;
            } else if is(word, "withvalues") {
                search.with_values = true;
            } else if is(word, "nocase") {
                search.ignores_case = true;
            } else {
                search.needs_all = keyword(word, &[("and", true), ("or", false)])?;
            }
        }
        if patterns.is_empty() {
            return Err(CommandError::Syntax);
        }
        let regex_count = patterns.iter().filter(|(kind, _)| *kind == Kind::Regex).count();
        for (kind, pattern) in patterns {
            let folded = if search.ignores_case { Cow::Owned(pattern.to_ascii_lowercase()) } else { pattern.into() };
            search.predicates.push(match kind {
                Kind::Exact => Predicate::Exact(folded),
                Kind::Substring => Predicate::Substring(Finder::new(&folded).into_owned().into()),
                Kind::Glob => Predicate::Glob(folded),
                Kind::Regex => Predicate::Regex(posix_regex::compile(
                    pattern,
                    search.ignores_case,
                    COMPILED_BYTES_MAX / regex_count,
                )?),
            });
        }
        Ok(search)
    }

    fn matches(&self, text: &[u8], buffer: &mut Vec<u8>) -> bool {
        let mut folded = text;
        if self.ignores_case {
            buffer.clear();
            buffer.extend(text.iter().map(u8::to_ascii_lowercase));
            folded = buffer;
        }
        let mut verdicts = self.predicates.iter().map(|predicate| predicate.matches(text, folded));
        if self.needs_all { verdicts.all(|verdict| verdict) } else { verdicts.any(|verdict| verdict) }
    }
}

/// `None` is the array's highest index.
fn bound(word: &[u8]) -> CommandResult<Option<u64>> {
    match word {
        b"-" => Ok(Some(0)),
        b"+" => Ok(None),
        _ => index(word).map(Some),
    }
}

pub fn argrep(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let (bounds, search) = ([bound(args.at(2))?, bound(args.at(3))?], Search::parse(Words::from(args, 4))?);
    let elements = db.read::<Array>(args.at(1))?.into_iter().flat_map(|array| {
        let [from, to] = bounds.map(|bound| bound.unwrap_or_else(|| array.span() - 1));
        array.between(from, to)
    });
    let mut buffer = Vec::new();
    let found = elements.filter(|(_, element)| search.matches(&element.text(), &mut buffer)).take(search.limit);
    reply.array_of(found, |reply, found| {
        if search.with_values { reply_indexed(reply, found) } else { reply_unsigned(reply, found.0) }
    });
    Ok(())
}
