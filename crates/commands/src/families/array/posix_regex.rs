//! ARGREP's regular expressions, which are POSIX's extended ones over bytes, with the usual escapes and flags.
//!
//! They are rewritten in the syntax of the `regex` crate, which matches in linear time.

use std::fmt::Write;

use regex::bytes::{Regex, RegexBuilder};

use crate::{ArrayError, RegexError};

const BOUND_MAX: u32 = 255;
const CLASSES: [&str; 12] =
    ["alnum", "alpha", "blank", "cntrl", "digit", "graph", "lower", "print", "punct", "space", "upper", "xdigit"];

pub fn compile(pattern: &[u8], ignores_case: bool, limit_bytes: usize) -> Result<Regex, ArrayError> {
    if pattern.is_empty() {
        return Err(ArrayError::EmptyRegex);
    }
    let translated = Translator { rest: pattern, ..Translator::default() }.finish()?;
    let mut builder = RegexBuilder::new(&translated);
    builder.unicode(false).dot_matches_new_line(true).case_insensitive(ignores_case);
    // The syntax is sound by now, so only its size or its depth can be at fault.
    builder.size_limit(limit_bytes / 4).dfa_size_limit(limit_bytes / 4).build().map_err(|_| RegexError::TooLarge.into())
}

#[derive(Default)]
struct Translator<'a> {
    rest: &'a [u8],
    out: String,
    /// Where each open group starts in `out`.
    open_groups: Vec<usize>,
    group_count: u8,
    /// Where the piece that a repetition would apply to starts, and whether it is a repetition itself.
    piece: Option<(usize, bool)>,
    highest_backreference: Option<u8>,
}

impl<'a> Translator<'a> {
    fn finish(mut self) -> Result<String, ArrayError> {
        while let Some(byte) = self.next() {
            self.item(byte)?;
        }
        match self.highest_backreference {
            _ if !self.open_groups.is_empty() => Err(RegexError::OpenGroup.into()),
            Some(group) if group > self.group_count => Err(RegexError::InvalidBackreference.into()),
            Some(_) => Err(ArrayError::Backreference),
            None => Ok(self.out),
        }
    }

    fn next(&mut self) -> Option<u8> {
        self.rest.split_off_first().copied()
    }

    fn accept(&mut self, prefix: &[u8]) -> bool {
        self.rest.strip_prefix(prefix).map(|rest| self.rest = rest).is_some()
    }

    fn take_while(&mut self, limit: usize, is_wanted: impl Fn(&u8) -> bool) -> &'a [u8] {
        let len = self.rest.iter().take(limit).take_while(|byte| is_wanted(byte)).count();
        self.rest.split_off(..len).unwrap_or_default()
    }

    fn push_byte(&mut self, byte: u8) {
        write!(self.out, "\\x{byte:02x}").expect("a string takes any text");
    }

    fn begin_piece(&mut self) {
        self.piece = Some((self.out.len(), false));
    }

    fn piece(&mut self, text: &str) {
        self.begin_piece();
        self.out += text;
    }

    fn literal(&mut self, byte: u8) {
        self.begin_piece();
        self.push_byte(byte);
    }

    fn item(&mut self, byte: u8) -> Result<(), RegexError> {
        match byte {
            b'(' => self.group()?,
            b')' if !self.open_groups.is_empty() => {
                self.out.push(')');
                self.piece = self.open_groups.pop().map(|start| (start, false));
            }
            b'|' => {
                self.out.push('|');
                self.piece = None;
            }
            b'*' | b'+' | b'?' => self.repeat(char::from(byte).encode_utf8(&mut [0]))?,
            b'{' => self.bound().and_then(|bound| self.repeat(&bound))?,
            b'[' => self.class()?,
            b'\\' => self.escape()?,
            b'.' | b'^' | b'$' => self.piece(char::from(byte).encode_utf8(&mut [0])),
            _ => self.literal(byte),
        }
        Ok(())
    }

    /// A repetition of nothing is nothing. Whether it is greedy does not change what matches.
    fn repeat(&mut self, operator: &str) -> Result<(), RegexError> {
        if !self.accept(b"?") && matches!(self.rest, [b'*' | b'+', ..]) {
            return Err(RegexError::InvalidRepetition);
        }
        if let Some((start, is_repetition)) = self.piece {
            if is_repetition {
                self.out.insert_str(start, "(?:");
                self.out.push(')');
            }
            self.out += operator;
            self.piece = Some((start, true));
        }
        Ok(())
    }

    fn bound(&mut self) -> Result<String, RegexError> {
        let number = |this: &mut Self| {
            let digits = this.take_while(usize::MAX, u8::is_ascii_digit);
            let append = |sum: u32, digit: &u8| sum.saturating_mul(10).saturating_add((digit - b'0').into());
            (!digits.is_empty()).then(|| digits.iter().fold(0, append))
        };
        let (before, least) = (self.rest.len(), number(self));
        let most = if self.accept(b",") { number(self) } else { least };
        if least.zip(most).is_some_and(|(least, most)| least > most) {
            return Err(RegexError::InvalidBound);
        } else if least.max(most) > Some(BOUND_MAX) {
            return Err(RegexError::LargeBound);
        }
        match (self.rest.len() < before, self.next()) {
            (true, Some(b'}')) => {
                Ok(format!("{{{},{}}}", least.unwrap_or(0), most.map_or(String::new(), |most| most.to_string())))
            }
            (_, None) => Err(RegexError::OpenBound),
            _ => Err(RegexError::InvalidBound),
        }
    }

    fn group(&mut self) -> Result<(), RegexError> {
        self.piece = None;
        if !self.accept(b"?") {
            self.group_count = self.group_count.saturating_add(1);
            self.open_groups.push(self.out.len());
            self.out += "(?:";
            return Ok(());
        }
        let (mut flags, mut is_on) = (String::new(), true);
        loop {
            match self.next().ok_or(RegexError::Invalid)? {
                b'i' => flags += if is_on { "(?i)" } else { "(?-i)" },
                b'n' => flags += if is_on { "(?m-s)" } else { "(?s-m)" },
                // These choose among matches.
                b'r' | b'U' => {}
                b'-' => is_on = false,
                b'#' => {
                    self.take_while(usize::MAX, |&byte| byte != b')');
                    return self.next().map(drop).ok_or(RegexError::Invalid);
                }
                end @ (b':' | b')') => {
                    if end == b':' {
                        self.open_groups.push(self.out.len());
                        self.out += "(?:";
                    }
                    self.out += &flags;
                    return Ok(());
                }
                _ => return Err(RegexError::Invalid),
            }
        }
    }

    fn escape(&mut self) -> Result<(), RegexError> {
        match self.next().ok_or(RegexError::TrailingBackslash)? {
            letter @ (b'w' | b'W' | b's' | b'S' | b'd' | b'D' | b'b' | b'B' | b'<' | b'>' | b't' | b'n' | b'r'
            | b'f' | b'a') => self.piece(&format!("(?:\\{})", char::from(letter))),
            b'e' => self.literal(0x1b),
            b'x' => {
                let is_braced = self.accept(b"{");
                let digits = self.take_while(if is_braced { usize::MAX } else { 2 }, u8::is_ascii_hexdigit);
                if is_braced && !self.accept(b"}") {
                    return Err(RegexError::OpenBound);
                }
                match u8::from_str_radix(&format!("0{}", digits.escape_ascii()), 16) {
                    Ok(byte) => self.literal(byte),
                    Err(_) => self.piece("[^\\x00-\\xff]"),
                }
            }
            b'Q' => {
                while !self.accept(b"\\E")
                    && let Some(byte) = self.next()
                {
                    self.literal(byte);
                }
            }
            digit @ b'0'..=b'9' => self.highest_backreference = self.highest_backreference.max(Some(digit - b'0')),
            byte => self.literal(byte),
        }
        Ok(())
    }

    /// In brackets a backslash stands for itself, and so does a `]` that comes first.
    fn class(&mut self) -> Result<(), RegexError> {
        let opening = if self.accept(b"^") { "[^" } else { "[" };
        self.piece(opening);
        let len = self.rest.len();
        loop {
            let is_first = self.rest.len() == len;
            match *self.rest {
                [] => return Err(RegexError::OpenClass),
                [b']', ..] if !is_first => break,
                [low, b'-', high, ref rest @ ..] if high != b']' => {
                    if low > high {
                        return Err(RegexError::InvalidRange);
                    }
                    self.push_byte(low);
                    self.out.push('-');
                    self.push_byte(high);
                    self.rest = rest;
                }
                [b'[', b'.' | b'=', ..] => return Err(RegexError::CollatingElement),
                [b'[', b':', ref rest @ ..] => {
                    self.rest = rest;
                    let name = self.take_while(usize::MAX, |&byte| byte != b':');
                    let known = CLASSES.iter().find(|known| known.as_bytes() == name).filter(|_| self.accept(b":"));
                    self.out += &format!("[:{}:]", known.ok_or(RegexError::UnknownClass)?);
                    self.next();
                }
                [b'-', next, ..] if next != b']' && !is_first => return Err(RegexError::InvalidRange),
                [byte, ref rest @ ..] => {
                    self.push_byte(byte);
                    self.rest = rest;
                }
            }
        }
        self.next();
        self.out.push(']');
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn patterns_mean_what_they_do_in_redis() {
        let matching =
            [(r"[\d]", "\\"), ("*a", "a"), (")", ")"), ("a.b", "a\nb"), ("a{1}{2}", "aa"), (r"\Qa.\E", "a.")];
        for (pattern, text) in matching.into_iter().chain([("(?i)a", "A"), ("[]&&~~]", "&"), (r"\<b", "a b")]) {
            assert!(compile(pattern.as_bytes(), false, 1 << 20).unwrap().is_match(text.as_bytes()), "{pattern}");
        }
        for (pattern, text) in [(r"[\d]", "1"), ("^b", "a\nb"), ("^.$", "é"), ("a+?", ""), (r"\Qa.\E", "ab")] {
            assert!(!compile(pattern.as_bytes(), false, 1 << 20).unwrap().is_match(text.as_bytes()), "{pattern}");
        }
        assert_eq!(compile(b"((a{255}){255}){255}", false, 1 << 20).err(), Some(RegexError::TooLarge.into()));
    }

    #[test]
    fn whatever_is_translated_compiles() {
        let pieces: Vec<_> = r"a b ( ) (? (?: i - [ ] ^ $ [: alpha:] { } 1 , * + ? | \ x Q b . é".split(' ').collect();
        let (rng, mut compiled) = (&mut fastrand::Rng::with_seed(1), 0);
        for _ in 0..2000 {
            let pattern: String = (0..rng.usize(1..8)).map(|_| *rng.choice(&pieces).unwrap()).collect();
            let outcome = compile(pattern.as_bytes(), rng.bool(), 1 << 22);
            compiled += usize::from(outcome.is_ok());
            assert_ne!(outcome.err(), Some(RegexError::TooLarge.into()), "{pattern}");
        }
        assert!(compiled > 500, "{compiled}");
    }
}
