//! Values as replies: as JSON, compact or laid out, or as the protocol's own types.

use hawker_collections::Entry;
use hawker_collections::json::{Kind, Number, Value};

use super::path::Match;
use crate::JsonError;
use crate::prelude::*;

/// Matches may overlap and a layout may be wide, so a short request could ask for any amount.
const REPLY_BYTES_MAX: usize = Entry::MAX_STRING_BYTES;

/// How RESP3 gets values.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Format {
    Json,
    /// Nulls, booleans and numbers as the protocol's own, and the others as JSON.
    ExpandScalars,
    Expand,
}

impl Format {
    /// `plain` is the command's word for JSON.
    pub fn parse(word: &[u8], plain: &[u8]) -> CommandResult<Format> {
        match word {
            b"EXPAND1" => Ok(Format::ExpandScalars),
            b"EXPAND" => Ok(Format::Expand),
            _ if word == plain => Ok(Format::Json),
            _ => Err(JsonError::UnknownReplyFormat.into()),
        }
    }
}

#[derive(Clone, Copy, Default, PartialEq, Eq)]
pub struct Layout<'a> {
    pub indent: &'a [u8],
    pub newline: &'a [u8],
    pub space: &'a [u8],
}

pub fn check_size(bytes: usize) -> CommandResult {
    if bytes <= REPLY_BYTES_MAX { Ok(()) } else { Err(JsonError::LargeReply.into()) }
}

/// The length of their text, with a byte between each two.
pub fn text_len(matches: &[Match]) -> usize {
    matches.iter().map(|it| it.value.text_len() + 1).sum::<usize>().saturating_sub(1)
}

/// A bulk string of this length, which is written in pieces.
#[inline]
fn bulk_of_pieces(reply: &mut Reply, len: usize, write: impl FnOnce(&mut Reply)) {
    reply.begin_bulk(len);
    write(reply);
    reply.raw(b"\r\n");
}

#[inline]
pub fn compact(reply: &mut Reply, value: Value) {
    match value {
        Value::Text(text) => reply.bulk(text),
        _ => bulk_of_pieces(reply, value.text_len(), |reply| value.write(&mut |piece| reply.raw(piece))),
    }
}

/// The matches as one JSON array.
#[inline]
pub fn compact_array(reply: &mut Reply, matches: &[Match]) -> CommandResult {
    let len = text_len(matches) + 2;
    check_size(len)?;
    bulk_of_pieces(reply, len, |reply| {
        reply.raw(b"[");
        for (index, it) in matches.iter().enumerate() {
            if index > 0 {
                reply.raw(b",");
            }
            it.value.write(&mut |piece| reply.raw(piece));
        }
        reply.raw(b"]");
    });
    Ok(())
}

/// Writes JSON in a layout.
pub struct Printer<'a> {
    layout: Layout<'a>,
    depth: usize,
    pub out: Vec<u8>,
}

impl<'a> Printer<'a> {
    pub fn new(layout: Layout<'a>) -> Printer<'a> {
        Printer { layout, depth: 0, out: Vec::new() }
    }

    fn new_line(&mut self) -> CommandResult {
        let Layout { indent, newline, space } = self.layout;
        check_size(self.out.len() + newline.len() + self.depth * indent.len() + space.len())?;
        self.out.extend_from_slice(newline);
        (0..self.depth).for_each(|_| self.out.extend_from_slice(indent));
        Ok(())
    }

    /// Writes an array or an object. Each child comes with its label, which is empty for an element.
    pub fn children<L: AsRef<[u8]>, T>(
        &mut self,
        [open, close]: [u8; 2],
        children: impl Iterator<Item = (L, T)>,
        mut write: impl FnMut(&mut Self, T) -> CommandResult,
    ) -> CommandResult {
        self.out.push(open);
        self.depth += 1;
        let mut is_empty = true;
        for (label, child) in children {
            self.out.extend((!std::mem::take(&mut is_empty)).then_some(b','));
            self.new_line()?;
            if !label.as_ref().is_empty() {
                self.out.extend_from_slice(label.as_ref());
                self.out.extend_from_slice(self.layout.space);
            }
            write(self, child)?;
        }
        self.depth -= 1;
        if !is_empty {
            self.new_line()?;
        }
        self.out.push(close);
        Ok(())
    }

    pub fn value(&mut self, value: Value) -> CommandResult {
        let children = value.children().map(|child| (child.label, child.value));
        match value.kind() {
            Kind::Array if self.layout != Layout::default() => self.children(*b"[]", children, Self::value),
            Kind::Object if self.layout != Layout::default() => self.children(*b"{}", children, Self::value),
            _ => check_size(self.out.len() + value.text_len()).map(|()| value.append_to(&mut self.out)),
        }
    }

    pub fn array(&mut self, matches: &[Match]) -> CommandResult {
        self.children(*b"[]", matches.iter().map(|it| (b"", it.value)), Self::value)
    }
}

/// An integer beyond the protocol's is sent as a double.
pub fn number(reply: &mut Reply, number: Number) {
    match number.as_i64() {
        Some(value) => reply.integer(value),
        None => reply.double(number.as_f64()),
    }
}

pub fn formatted(reply: &mut Reply, value: Value, format: Format, layout: Layout) -> CommandResult {
    match (value.kind(), format) {
        (Kind::String | Kind::Array | Kind::Object, Format::ExpandScalars) | (_, Format::Json) => {
            let mut printer = Printer::new(layout);
            printer.value(value)?;
            reply.bulk(&printer.out);
        }
        (Kind::Null, _) => reply.null(),
        (Kind::Boolean, _) => reply.boolean(value.boolean() == Some(true)),
        (Kind::Number, _) => number(reply, value.number().expect("it is a number")),
        (Kind::String, _) => reply.optional_bulk(value.string().as_deref()),
        (Kind::Array, _) => {
            reply.array(value.len());
            value.children().try_for_each(|child| formatted(reply, child.value, format, layout))?;
        }
        (Kind::Object, _) => {
            reply.map(value.len());
            for child in value.children() {
                reply.bulk(&child.name());
                formatted(reply, child.value, format, layout)?;
            }
        }
    }
    Ok(())
}

/// The form of JSON.RESP, in which an array or object is an array that starts with its bracket.
pub fn nested(reply: &mut Reply, value: Value) {
    match value.kind() {
        Kind::Null => reply.null(),
        Kind::Boolean => reply.status(if value.boolean() == Some(true) { "true" } else { "false" }),
        Kind::Number => number(reply, value.number().expect("it is a number")),
        Kind::String => reply.optional_bulk(value.string().as_deref()),
        Kind::Array => {
            reply.array(1 + value.len());
            reply.status("[");
            value.children().for_each(|child| nested(reply, child.value));
        }
        Kind::Object => {
            reply.array(1 + 2 * value.len());
            reply.status("{");
            for child in value.children() {
                reply.bulk(&child.name());
                nested(reply, child.value);
            }
        }
    }
}
