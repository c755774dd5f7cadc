//! Replies as Lua values, and Lua values as replies.

use hawker_resp::{Args, BufferChain, Mark, Protocol, Reply, parse_integer};

use crate::limits::DEPTH_MAX;
use crate::lua::{Kind, Raise, Stack};

/// The error that a script ended with or returned.
#[derive(Debug, PartialEq, Eq)]
pub struct Failure {
    pub text: String,
    /// It is the error of a command that the script called, which the statistics have seen.
    pub is_counted: bool,
}

/// The field that marks the error reply of a command, which the statistics have seen.
pub const ALREADY_COUNTED: &str = "ignore_error_stats_update";

#[inline]
pub fn push_words(stack: &Stack, words: Args) {
    let table = stack.push_table(words.len());
    for (index, word) in (1..).zip(words) {
        stack.push_bytes(word);
        stack.set_item(table, index);
    }
}

/// Pushes `{[field] = text}`.
pub fn push_wrapped(stack: &Stack, field: &str, text: impl AsRef<[u8]>) {
    let table = stack.push_record(1);
    stack.push_bytes(field);
    stack.push_bytes(text);
    stack.set_pair(table);
}

/// An error reply, to be raised.
#[cold]
pub fn raise(stack: &Stack, message: &str) -> Raise {
    push_wrapped(stack, "err", format!("ERR {message}"));
    Raise::Top
}

/// Reads a reply in segments. The server cuts neither a line nor a string in two.
struct Input<'a, I> {
    segment: &'a [u8],
    later: I,
}

impl<'a, I: Iterator<Item = &'a [u8]>> Input<'a, I> {
    #[inline]
    fn segment(&mut self) -> &'a [u8] {
        if self.segment.is_empty() {
            self.segment = self.later.next().expect("the reply is whole");
        }
        self.segment
    }

    /// Takes so many bytes, and passes over the line end behind them.
    #[inline]
    fn take(&mut self, len: usize) -> &'a [u8] {
        let bytes;
        (bytes, self.segment) = self.segment().split_at(len);
        self.segment = &self.segment()[2..];
        bytes
    }
}

/// Pushes a reply that the server has written, and tells whether it is an error. As tables it may take many times its
/// size, so this gives up once the script's memory is spent.
#[inline]
pub fn push_reply(stack: &Stack, reply: &BufferChain) -> Result<bool, TooLarge> {
    match reply.as_contiguous() {
        Some(segment) => push_next(stack, &mut Input { segment, later: std::iter::empty() }),
        None => push_next(stack, &mut Input { segment: &[], later: reply.slices() }),
    }
}

fn push_next<'a>(stack: &Stack, input: &mut Input<'a, impl Iterator<Item = &'a [u8]>>) -> Result<bool, TooLarge> {
    let end = input.segment().iter().position(|&byte| byte == b'\r').expect("a reply has a first line");
    let (&kind, line) = input.take(end).split_first().expect("a line starts with its type");
    let number = || parse_integer(line).expect("the line is a number");
    let length = || Some(number() as usize).filter(|&len| len < stack.spare_bytes()).ok_or(TooLarge);
    match kind {
        b':' => stack.push_number(number() as f64),
        b'$' | b'*' if line == b"-1" => stack.push_boolean(false),
        b'$' => stack.push_bytes(input.take(length()?)),
        b'*' => {
            let len = length()?;
            let table = stack.push_table(len);
            for index in 1..=len as i32 {
                push_next(stack, input)?;
                stack.set_item(table, index);
            }
        }
        b'+' => push_wrapped(stack, "ok", line),
        b'-' => {
            push_wrapped(stack, "err", line);
            stack.push_boolean(true);
            stack.set_field(stack.top() - 1, ALREADY_COUNTED);
        }
        b'_' => stack.push_nil(),
        b'#' => stack.push_boolean(line == b"t"),
        b'(' => push_wrapped(stack, "big_number", line),
        b',' => {
            let table = stack.push_record(1);
            stack.push_number(String::from_utf8_lossy(line).parse().expect("the line is a double"));
            stack.set_field(table, "double");
        }
        b'=' => {
            let (table, text) = (stack.push_record(1), input.take(length()?));
            push_wrapped(stack, "string", &text[4..]);
            stack.push_bytes(&text[..3]);
            stack.set_field(table + 1, "format");
            stack.set_field(table, "verbatim_string");
        }
        b'%' | b'~' => {
            let (table, pairs) = (stack.push_record(1), stack.push_table(0));
            for _ in 0..length()? {
                push_next(stack, input)?;
                if kind == b'%' {
                    _ = push_next(stack, input)?
                } else {
                    stack.push_boolean(true)
                }
                stack.set_pair(pairs);
            }
            stack.set_field(table, if kind == b'%' { "map" } else { "set" });
        }
        _ => panic!("a command replied with the unknown type {kind}"),
    }
    Ok(kind == b'-')
}

#[cold]
pub fn write_error(reply: &mut Reply, text: &[u8], is_counted: bool) -> Failure {
    write_line(reply, b"-", text);
    Failure { text: String::from_utf8_lossy(text).into_owned(), is_counted }
}

/// Line breaks become spaces, or a script's text could pass for another reply.
fn write_line(reply: &mut Reply, kind: &[u8], text: &[u8]) {
    reply.raw(kind);
    for (n, piece) in text.split(|byte| b"\r\n".contains(byte)).enumerate() {
        reply.raw(if n > 0 { b" " } else { b"" });
        reply.raw(piece);
    }
    reply.raw(b"\r\n");
}

/// Writes the value on top of the stack. Gives the error, if the value is or holds one.
pub fn write_value(stack: &mut Stack, reply: &mut Reply) -> Option<Failure> {
    let script_protocol = stack.with_session(|_, session| session.protocol);
    let mut writer = Writer { start: reply.mark(), limit_bytes: stack.spare_bytes(), script_protocol, failure: None };
    if writer.write(stack, reply, 0).is_err() {
        reply.rewind(writer.start);
        return Some(write_error(reply, b"ERR the script's reply is larger than script-memory-limit", false));
    }
    writer.failure
}

struct Writer {
    start: Mark,
    /// A small table that holds itself twice would fill any memory.
    limit_bytes: usize,
    script_protocol: Protocol,
    failure: Option<Failure>,
}

pub struct TooLarge;

impl Writer {
    /// Writes the top value, and leaves it there.
    fn write(&mut self, stack: &mut Stack, reply: &mut Reply, depth: usize) -> Result<(), TooLarge> {
        match stack.kind(-1) {
            Kind::String => reply.bulk(stack.bytes(-1).unwrap_or_default()),
            Kind::Number => {
                let number = stack.number(-1).unwrap_or_default();
                // What does not fit becomes the least integer, as it does in Redis on x86.
                reply.integer(if number < i64::MAX as f64 { number as i64 } else { i64::MIN });
            }
            Kind::Boolean if self.script_protocol == Protocol::Resp3 => reply.boolean(stack.is_true(-1)),
            Kind::Boolean if stack.is_true(-1) => reply.integer(1),
            Kind::Table if depth >= DEPTH_MAX || !stack.has_room(8) => {
                self.failure = Some(write_error(reply, b"ERR reached lua stack limit", false));
            }
            Kind::Table => {
                let table = stack.top();
                if !self.write_special(stack, reply, table, depth)? {
                    self.write_array(stack, reply, table, depth)?;
                }
                stack.pop(stack.top() - table);
            }
            _ => reply.null(),
        }
        if reply.written_since(self.start) > self.limit_bytes { Err(TooLarge) } else { Ok(()) }
    }

    fn write_array(&mut self, stack: &mut Stack, reply: &mut Reply, table: i32, depth: usize) -> Result<(), TooLarge> {
        let mut len = 0;
        while stack.get_item(table, len + 1) != Kind::Nil {
            stack.pop(1);
            len += 1;
        }
        reply.array(len as usize);
        (1..=len).try_for_each(|index| {
            stack.pop(1);
            stack.get_item(table, index);
            self.write(stack, reply, depth + 1)
        })
    }

    /// Writes a table that stands for something other than an array, and tells whether it is one.
    fn write_special(
        &mut self,
        stack: &mut Stack,
        reply: &mut Reply,
        table: i32,
        depth: usize,
    ) -> Result<bool, TooLarge> {
        let has = |stack: &Stack, field, kind| {
            stack.pop(stack.top() - table);
            stack.get_field(table, field) == kind
        };
        if has(stack, "err", Kind::String) {
            let is_counted = stack.get_field(table, ALREADY_COUNTED) == Kind::Boolean;
            self.failure = Some(write_error(reply, stack.bytes(-2).unwrap_or_default(), is_counted));
        } else if has(stack, "ok", Kind::String) {
            write_line(reply, b"+", stack.bytes(-1).unwrap_or_default());
        } else if has(stack, "double", Kind::Number) {
            reply.double(stack.number(-1).unwrap_or_default());
        } else if has(stack, "big_number", Kind::String) {
            let mut digits = stack.bytes(-1).unwrap_or_default().to_vec();
            digits.iter_mut().filter(|byte| b"\r\n".contains(byte)).for_each(|byte| *byte = b' ');
            if reply.protocol() == Protocol::Resp3 { write_line(reply, b"(", &digits) } else { reply.bulk(&digits) }
        } else if has(stack, "verbatim_string", Kind::Table)
            && ["format", "string"].iter().all(|field| stack.get_field(table + 1, field) == Kind::String)
        {
            let format = [stack.bytes(-2).unwrap_or_default(), b"   "].concat();
            reply.verbatim_as([format[0], format[1], format[2]], stack.bytes(-1).unwrap_or_default());
        } else if has(stack, "map", Kind::Table) {
            let start = reply.mark();
            let pairs = self.write_pairs(stack, reply, &[-2, -1], depth)?;
            reply.insert_map(start, pairs);
        } else if has(stack, "set", Kind::Table) {
            let start = reply.mark();
            let members = self.write_pairs(stack, reply, &[-2], depth)?;
            reply.insert_set(start, members);
        } else {
            stack.pop(1);
            return Ok(false);
        }
        Ok(true)
    }

    /// Writes these `parts` of each pair of the table on top, and gives the number of pairs.
    fn write_pairs(
        &mut self,
        stack: &mut Stack,
        reply: &mut Reply,
        parts: &[i32],
        depth: usize,
    ) -> Result<usize, TooLarge> {
        let mut pairs = 0;
        stack.for_each_pair(stack.top(), |stack| {
            pairs += 1;
            parts.iter().try_for_each(|&part| {
                stack.push_copy(part);
                self.write(stack, reply, depth + 1).map(|()| stack.pop(1))
            })
        })?;
        Ok(pairs)
    }
}
