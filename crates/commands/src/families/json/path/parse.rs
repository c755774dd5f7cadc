//! The syntax of a path. Blanks may stand between any two of its tokens.

use hawker_collections::json::{self, Node, Number};
use smallvec::SmallVec;

use super::{Condition, Name, Operator, Path, Query, Result, Segment, Term};
use crate::JsonError;

const PATH_BYTES_MAX: usize = 128 * 1024;
/// Of filters and parentheses together.
const NESTING_MAX: usize = 64;

/// Each comes before those that it starts with.
const OPERATORS: [(&str, Operator); 7] = [
    (">=", Operator::GreaterOrEqual),
    (">", Operator::Greater),
    ("<=", Operator::LessOrEqual),
    ("<", Operator::Less),
    ("==", Operator::Equal),
    ("!=", Operator::NotEqual),
    ("=~", Operator::Matches),
];

pub(super) fn query(path: Path<'_>) -> Result<Query<'_>> {
    if path.text.len() > PATH_BYTES_MAX {
        return Err(JsonError::LongPath(PATH_BYTES_MAX));
    }
    // A legacy path stands for one with `$` or `$.` before it, and positions count that.
    let implies_dot = path.is_legacy && !path.text.starts_with('.');
    let end = path.text.len() + usize::from(path.is_legacy) + usize::from(implies_dot);
    let mut parser = Parser { rest: &path.text[usize::from(!path.is_legacy)..], end, nesting: 0 };
    let mut segments = SmallVec::new();
    if implies_dot {
        segments.push(parser.after_dot()?);
    }
    parser.segments(&mut |segment| segments.push(segment))?;
    if parser.peek().is_some() { Err(parser.expected("'.', '..', '[' or the end")) } else { Ok(Query(segments)) }
}

struct Parser<'a> {
    rest: &'a str,
    /// The position of the end.
    end: usize,
    nesting: usize,
}

/// Beyond ASCII this follows Valkey, since Redis needs quotes there.
#[inline]
fn is_in_name(byte: &u8) -> bool {
    matches!(byte, b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b':' | b'#'..=b'%' | b'^'..=b'`' | b'-' | b'~' | b'+' | b'/' | 0x80..)
}

impl<'a> Parser<'a> {
    #[cold]
    fn expected(&self, what: &'static str) -> JsonError {
        JsonError::BadPath(self.end - self.rest.len(), what)
    }

    /// The first byte of the next token.
    #[inline]
    fn peek(&mut self) -> Option<u8> {
        while let Some(rest) = self.rest.strip_prefix(' ') {
            self.rest = rest;
        }
        self.rest.bytes().next()
    }

    #[inline]
    fn accept(&mut self, token: &str) -> bool {
        self.peek();
        self.rest.strip_prefix(token).map(|rest| self.rest = rest).is_some()
    }

    #[inline]
    fn take(&mut self, len: usize) -> &'a str {
        let taken;
        (taken, self.rest) = self.rest.split_at(len);
        taken
    }

    fn segments(&mut self, push: &mut impl FnMut(Segment<'a>)) -> Result<()> {
        loop {
            if self.accept("..") {
                push(Segment::Descendants);
            } else if !self.accept(".") && self.peek() != Some(b'[') {
                return Ok(());
            }
            push(self.after_dot()?);
        }
    }

    #[inline]
    fn after_dot(&mut self) -> Result<Segment<'a>> {
        if let Some(segment) = self.name_or_wildcard() {
            return Ok(segment);
        } else if !self.accept("[") {
            return Err(self.expected("a name, '*' or '['"));
        }
        let segment = self.in_brackets()?;
        if self.accept("]") { Ok(segment) } else { Err(self.expected("']'")) }
    }

    #[inline]
    fn name_or_wildcard(&mut self) -> Option<Segment<'a>> {
        if self.accept("*") {
            return Some(Segment::Wildcard);
        }
        let len = self.rest.bytes().take_while(is_in_name).count();
        (len > 0).then(|| Segment::Name(self.take(len).as_bytes().into()))
    }

    fn in_brackets(&mut self) -> Result<Segment<'a>> {
        if self.accept("*") {
            return Ok(Segment::Wildcard);
        } else if self.accept("?") {
            return Ok(Segment::Filter(Box::new(self.condition()?)));
        } else if let Some(name) = self.quoted() {
            return self.union(Segment::Name(name), "a name in quotes", |this| this.quoted().map(Segment::Name));
        }
        let start = self.integer();
        if !self.accept(":") {
            let first = start.ok_or_else(|| self.expected("a name in quotes, an index, a slice, '*' or '?'"))?;
            return self.union(Segment::Index(first), "an index", |this| this.integer().map(Segment::Index));
        }
        let end = self.integer();
        let has_step = self.accept(":") && matches!(self.peek(), Some(b'1'..=b'9'));
        let step = has_step.then(|| self.integer()).flatten().unwrap_or(1) as usize;
        Ok(Segment::Slice { start: start.unwrap_or(0), end: end.unwrap_or(i64::MAX), step })
    }

    fn union(
        &mut self,
        first: Segment<'a>,
        what: &'static str,
        next: impl Fn(&mut Self) -> Option<Segment<'a>>,
    ) -> Result<Segment<'a>> {
        if self.peek() != Some(b',') {
            return Ok(first);
        }
        let mut members = vec![first];
        while self.accept(",") {
            members.push(next(self).ok_or_else(|| self.expected(what))?);
        }
        Ok(Segment::Union(members))
    }

    /// The length of the integer that comes next. It has no leading zero.
    fn integer_len(&mut self) -> Option<usize> {
        let sign_len = usize::from(self.peek() == Some(b'-'));
        match &self.rest.as_bytes()[sign_len..] {
            [b'0', ..] => Some(sign_len + 1),
            digits @ [b'1'..=b'9', ..] => {
                Some(sign_len + digits.iter().take_while(|byte| byte.is_ascii_digit()).count())
            }
            _ => None,
        }
    }

    fn integer(&mut self) -> Option<i64> {
        let text = self.integer_len().map(|len| self.take(len))?;
        Some(text.parse().unwrap_or(if text.starts_with('-') { i64::MIN } else { i64::MAX }))
    }

    /// A string in either kind of quotes, in which a backslash escapes only that quote and itself.
    fn quoted(&mut self) -> Option<Name<'a>> {
        let quote = char::from(self.peek().filter(|quote| matches!(quote, b'"' | b'\''))?);
        let (mut rest, mut unescaped) = (&self.rest[1..], String::new());
        loop {
            let (plain, after) = rest.split_at(rest.find([quote, '\\'])?);
            if after.starts_with(quote) {
                self.rest = &after[1..];
                let is_borrowed = unescaped.is_empty();
                return Some(if is_borrowed {
                    json::escape(plain)
                } else {
                    json::escape(&(unescaped + plain)).into_owned().into()
                });
            }
            rest = after[1..].strip_prefix([quote, '\\'])?;
            unescaped.extend([plain, &after[1..2]]);
        }
    }

    fn condition(&mut self) -> Result<Condition<'a>> {
        self.nesting += 1;
        if self.nesting > NESTING_MAX {
            return Err(JsonError::DeepPath);
        }
        let condition = self.joined("||", Condition::Any, |this| this.joined("&&", Condition::All, Self::comparison));
        self.nesting -= 1;
        condition
    }

    fn joined(
        &mut self,
        operator: &str,
        join: fn(Vec<Condition<'a>>) -> Condition<'a>,
        operand: fn(&mut Self) -> Result<Condition<'a>>,
    ) -> Result<Condition<'a>> {
        let mut operands = vec![operand(self)?];
        while self.accept(operator) {
            operands.push(operand(self)?);
        }
        Ok(if operands.len() == 1 { operands.remove(0) } else { join(operands) })
    }

    fn comparison(&mut self) -> Result<Condition<'a>> {
        if self.accept("(") {
            let condition = self.condition()?;
            return if self.accept(")") { Ok(condition) } else { Err(self.expected("an operator or ')'")) };
        }
        let left = self.term()?;
        match OPERATORS.into_iter().find(|(token, _)| self.accept(token)) {
            Some((_, operator)) => Ok(Condition::Compare(left, operator, self.term()?)),
            None => Ok(Condition::Exists(left)),
        }
    }

    fn term(&mut self) -> Result<Term<'a>> {
        if let Some(start @ (b'@' | b'$')) = self.peek() {
            self.take(1);
            let mut segments = Vec::from_iter(self.name_or_wildcard());
            self.segments(&mut |segment| segments.push(segment))?;
            return Ok(if start == b'@' { Term::FromCurrent(segments) } else { Term::FromRoot(segments) });
        }
        self.literal()
            .map(Term::Literal)
            .ok_or_else(|| self.expected("'@', '$', a number, a string, true, false or null"))
    }

    fn literal(&mut self) -> Option<Node> {
        if let Some(mut len) = self.integer_len() {
            if let [b'.', fraction @ ..] = &self.rest.as_bytes()[len..]
                && let digits @ 1.. = fraction.iter().take_while(|byte| byte.is_ascii_digit()).count()
            {
                len += 1 + digits;
            }
            let text = self.take(len);
            return match text.parse::<i64>() {
                Ok(value) => Some(Number::Integer(value.into()).into()),
                Err(_) => json::parse(text, None).ok().map(|parsed| parsed.node),
            };
        }
        let json = match ["true", "false", "null"].into_iter().find(|word| self.accept(word)) {
            Some(word) => word.into(),
            None => format!("\"{}\"", String::from_utf8_lossy(&self.quoted()?)),
        };
        json::parse(&json, None).ok().map(|parsed| parsed.node)
    }
}
