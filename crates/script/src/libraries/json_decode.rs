//! `cjson.decode`.

use super::support::{ARRAY_MARK, check_memory};
use crate::limits::DEPTH_MAX;
use crate::lua::{Outcome, Raise, Return, Stack};
use crate::session::Switch;

pub fn decode(stack: &mut Stack) -> Outcome {
    if stack.argument_count() != 1 {
        return Err(Raise::Argument(1, "expected 1 argument".into()));
    }
    stack.with_session(|stack, session| {
        let text = stack.string_argument(1)?;
        if text.len() >= 2 && text[..2].contains(&0) {
            return Err("JSON parser does not support UTF-16 or UTF-32".into());
        }
        let (depth_max, is_lenient) =
            (session.json.decode_depth.min(DEPTH_MAX), session.json.decodes_invalid == Switch::On);
        let marks_arrays = session.json.marks_arrays == Switch::On;
        let unescaped = &mut session.scratch.bytes;
        let mut decoder =
            Decoder { stack, text, position: 0, token_start: 0, unescaped, depth_max, is_lenient, marks_arrays };
        let first = decoder.token();
        decoder.value(first, 0)?;
        match decoder.token() {
            Token::End => Ok(Return::Values(1)),
            other => Err(decoder.expected("the end", other)),
        }
    })
}

/// A scalar is on the stack by the time its token is given.
#[derive(Clone, Copy, PartialEq, Eq)]
enum Token {
    Punctuation(u8),
    String,
    /// With the name that errors give it.
    Scalar(&'static str),
    End,
    Invalid(&'static str),
}

struct Decoder<'a> {
    stack: &'a Stack<'a>,
    text: &'a [u8],
    position: usize,
    token_start: usize,
    unescaped: &'a mut Vec<u8>,
    depth_max: usize,
    /// Whether numbers that JSON forbids are taken.
    is_lenient: bool,
    marks_arrays: bool,
}

impl Decoder<'_> {
    fn value(&mut self, token: Token, depth: usize) -> Result<(), Raise> {
        let close = match token {
            Token::String | Token::Scalar(_) => return Ok(()),
            Token::Punctuation(b'{') => b'}',
            Token::Punctuation(b'[') => b']',
            other => return Err(self.expected("value", other)),
        };
        if depth >= self.depth_max || !self.stack.has_room(4) {
            let (depth, position) = (depth + 1, self.position);
            return Err(Raise::Message(format!(
                "Found too many nested data structures ({depth}) at character {position}"
            )));
        }
        let table = self.stack.push_table(0);
        if self.marks_arrays && close == b']' {
            // Each has a metatable of its own, so that no script can change another's.
            let metatable = self.stack.push_record(1);
            self.stack.push_boolean(true);
            self.stack.set_field(metatable, ARRAY_MARK);
            self.stack.set_metatable(table);
        }
        let mut token = self.token();
        if token == Token::Punctuation(close) {
            return Ok(());
        }
        for index in 1.. {
            check_memory(self.stack, 0)?;
            if close == b']' {
                self.value(token, depth + 1)?;
                self.stack.set_item(table, index);
            } else {
                self.member(token, depth + 1)?;
                self.stack.set_pair(table);
            }
            match self.token() {
                Token::Punctuation(b',') => token = self.token(),
                Token::Punctuation(byte) if byte == close => break,
                other if close == b']' => return Err(self.expected("comma or array end", other)),
                other => return Err(self.expected("comma or object end", other)),
            }
        }
        Ok(())
    }

    fn member(&mut self, key: Token, depth: usize) -> Result<(), Raise> {
        if key != Token::String {
            return Err(self.expected("object key string", key));
        }
        match self.token() {
            Token::Punctuation(b':') => {}
            other => return Err(self.expected("colon", other)),
        }
        let token = self.token();
        self.value(token, depth)
    }

    #[cold]
    fn expected(&self, what: &str, found: Token) -> Raise {
        let found = match found {
            Token::Punctuation(b'{') => "T_OBJ_BEGIN",
            Token::Punctuation(b'}') => "T_OBJ_END",
            Token::Punctuation(b'[') => "T_ARR_BEGIN",
            Token::Punctuation(b']') => "T_ARR_END",
            Token::Punctuation(b':') => "T_COLON",
            Token::Punctuation(_) => "T_COMMA",
            Token::String => "T_STRING",
            Token::End => "T_END",
            Token::Scalar(name) | Token::Invalid(name) => name,
        };
        Raise::Message(format!("Expected {what} but found {found} at character {}", self.token_start + 1))
    }

    #[inline]
    fn token(&mut self) -> Token {
        while matches!(self.text.get(self.position), Some(b' ' | b'\t' | b'\n' | b'\r')) {
            self.position += 1;
        }
        self.token_start = self.position;
        let (len, token) = match self.text[self.position..] {
            [] | [0, ..] => (0, Token::End),
            [byte @ (b'{' | b'}' | b'[' | b']' | b':' | b','), ..] => (1, Token::Punctuation(byte)),
            [b'"', ..] => return self.string().map_or_else(|problem| self.invalid(problem), |()| Token::String),
            [b't', b'r', b'u', b'e', ..] => (4, self.boolean(true)),
            [b'f', b'a', b'l', b's', b'e', ..] => (5, self.boolean(false)),
            [b'n', b'u', b'l', b'l', ..] => {
                self.stack.push_null();
                (4, Token::Scalar("T_NULL"))
            }
            _ => return self.number(),
        };
        self.position += len;
        token
    }

    fn invalid(&mut self, problem: &'static str) -> Token {
        self.token_start = self.position;
        Token::Invalid(problem)
    }

    fn boolean(&self, value: bool) -> Token {
        self.stack.push_boolean(value);
        Token::Scalar("T_BOOLEAN")
    }

    fn number(&mut self) -> Token {
        let rest = &self.text[self.position..];
        let is_strict_start = matches!(rest[0], b'-' | b'0'..=b'9');
        let unsigned = if matches!(rest[0], b'-' | b'+') { &rest[1..] } else { rest };
        let is_strict =
            is_strict_start && !matches!(unsigned, [b'0', b'0'..=b'9' | b'x' | b'X', ..] | [b'A'..=b'z', ..]);
        match read_unsigned(unsigned).filter(|_| is_strict || (self.is_lenient && rest[0] != b'.')) {
            Some((value, len)) => {
                self.position += rest.len() - unsigned.len() + len;
                self.stack.push_number(if rest[0] == b'-' { -value } else { value });
                Token::Scalar("T_NUMBER")
            }
            None if is_strict_start || (self.is_lenient && rest[0] == b'+') => Token::Invalid("invalid number"),
            None => Token::Invalid("invalid token"),
        }
    }

    fn string(&mut self) -> Result<(), &'static str> {
        self.position += 1;
        self.unescaped.clear();
        loop {
            let rest = &self.text[self.position..];
            let len = memchr::memchr3(b'"', b'\\', 0, rest).unwrap_or(rest.len());
            self.position += len;
            match rest.get(len) {
                Some(b'"') if self.unescaped.is_empty() => self.stack.push_bytes(&rest[..len]),
                Some(b'"') => {
                    self.unescaped.extend_from_slice(&rest[..len]);
                    self.stack.push_bytes(&self.unescaped);
                }
                Some(b'\\') => {
                    self.unescaped.extend_from_slice(&rest[..len]);
                    self.position += unescape(&rest[len..], self.unescaped)?;
                    continue;
                }
                _ => return Err("unexpected end of string"),
            }
            self.position += 1;
            return Ok(());
        }
    }
}

/// Adds what the escape at the start of `text` stands for, and gives its length.
fn unescape(text: &[u8], out: &mut Vec<u8>) -> Result<usize, &'static str> {
    if text.get(1) != Some(&b'u') {
        let index = b"\"\\/bfnrt".iter().position(|letter| Some(letter) == text.get(1)).ok_or("invalid escape code")?;
        out.push(b"\"\\/\x08\x0c\n\r\t"[index]);
        return Ok(2);
    }
    let unit = |at: usize| {
        let digits = text.get(at..at + 6)?.strip_prefix(b"\\u")?;
        digits.iter().try_fold(0, |unit, &digit| Some(unit << 4 | char::from(digit).to_digit(16)? as u16))
    };
    let decoded = char::decode_utf16([0, 6].into_iter().map_while(unit)).next().and_then(Result::ok);
    let character = decoded.ok_or("invalid unicode escape code")?;
    out.extend_from_slice(character.encode_utf8(&mut [0; 4]).as_bytes());
    Ok(6 * character.len_utf16())
}

/// The longest number at the start of `text`, as `strtod` reads it, and its length.
fn read_unsigned(text: &[u8]) -> Option<(f64, usize)> {
    let digits_end =
        |from: usize, radix| from + text[from..].iter().take_while(|&&byte| char::from(byte).is_digit(radix)).count();
    let value_of = |digits: &[u8], radix| {
        digits
            .iter()
            .filter_map(|&digit| char::from(digit).to_digit(radix))
            .fold(0.0, |sum, digit| sum * f64::from(radix) + f64::from(digit))
    };
    if let [b'0', b'x' | b'X', digit, ..] = text
        && digit.is_ascii_hexdigit()
    {
        let end = digits_end(2, 16);
        return Some((value_of(&text[2..end], 16), end));
    }
    let mut end = digits_end(0, 10);
    // So few digits add up exactly.
    if (1..=15).contains(&end) && !matches!(text.get(end), Some(b'.' | b'e' | b'E')) {
        return Some((value_of(&text[..end], 10), end));
    }
    if text.get(end) == Some(&b'.') {
        end = digits_end(end + 1, 10);
    }
    match text[end..] {
        _ if end == 0 => {
            let starts_with =
                |word: &&str| text.get(..word.len()).is_some_and(|start| start.eq_ignore_ascii_case(word.as_bytes()));
            end = ["infinity", "inf", "nan"].into_iter().find(starts_with)?.len();
        }
        [b'e' | b'E', b'0'..=b'9', ..] | [b'e' | b'E', b'+' | b'-', b'0'..=b'9', ..] => end = digits_end(end + 2, 10),
        _ => {}
    }
    Some((str::from_utf8(&text[..end]).ok()?.parse().ok()?, end))
}
