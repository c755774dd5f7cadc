//! Finding the parts of canonical text, which needs no checking, and spelling strings for it.

use std::borrow::Cow;

/// The place of the first quote or backslash, looking at eight bytes at a time.
#[inline]
fn find_quote_or_backslash(text: &[u8], mut at: usize) -> Option<usize> {
    const ONES: u64 = u64::MAX / 255;
    while let Some(word) = text.get(at..)?.first_chunk() {
        let zeros = |word: u64| word.wrapping_sub(ONES) & !word & (ONES * 0x80);
        let word = u64::from_le_bytes(*word);
        let found = zeros(word ^ (ONES * u64::from(b'"'))) | zeros(word ^ (ONES * u64::from(b'\\')));
        if found != 0 {
            return Some(at + found.trailing_zeros() as usize / 8);
        }
        at += 8;
    }
    text[at..].iter().position(|byte| matches!(byte, b'"' | b'\\')).map(|offset| at + offset)
}

/// The end of the string whose opening quote is at `start`, unless the text ends first.
#[inline]
fn string_end(text: &[u8], start: usize) -> Option<usize> {
    let mut at = find_quote_or_backslash(text, start + 1)?;
    while text[at] == b'\\' {
        at = find_quote_or_backslash(text, at + 2)?;
    }
    Some(at + 1)
}

/// The length of the `"name":` that a member starts with.
#[inline]
pub(super) fn label_len(member: &[u8]) -> usize {
    string_end(member, 0).expect("a member has a name") + 1
}

/// Whether a member has this name, which is escaped.
#[inline]
pub(super) fn has_name(member: &[u8], name: &[u8]) -> bool {
    member.get(name.len() + 1) == Some(&b'"') && member[1..].starts_with(name)
}

/// The length of the value that a text starts with. There is none for a string, array or object that is cut off.
#[inline]
pub(super) fn value_len(text: &[u8]) -> Option<usize> {
    match text[0] {
        b'"' => string_end(text, 0),
        b'[' | b'{' => nested_len(text),
        _ => Some(text.iter().position(|byte| matches!(byte, b',' | b']' | b'}')).unwrap_or(text.len())),
    }
}

fn nested_len(text: &[u8]) -> Option<usize> {
    let (mut at, mut depth) = (1, 1);
    while depth > 0 {
        let byte = *text.get(at)?;
        if byte == b'"' {
            at = string_end(text, at)?;
            continue;
        }
        // A brace differs from its bracket by one bit.
        match byte | 0x20 {
            b'{' => depth += 1,
            b'}' => depth -= 1,
            _ => {}
        }
        at += 1;
    }
    Some(at)
}

/// The label and the value of each child of an array or an object. An element's label is empty.
pub(super) struct Children<'a> {
    /// From the bracket or comma before the next child, to the end.
    pub rest: &'a [u8],
    is_object: bool,
}

impl<'a> Children<'a> {
    /// Another value has none.
    #[inline]
    pub fn of(text: &'a [u8]) -> Children<'a> {
        Children { rest: if matches!(text[0], b'[' | b'{') { text } else { &[] }, is_object: text[0] == b'{' }
    }
}

impl<'a> Iterator for Children<'a> {
    type Item = (&'a [u8], &'a [u8]);

    #[inline]
    fn next(&mut self) -> Option<Self::Item> {
        let child = self.rest.get(1..).filter(|child| child.len() > 1)?;
        let (label, rest) = child.split_at(if self.is_object { label_len(child) } else { 0 });
        let value;
        (value, self.rest) = rest.split_at(value_len(rest).expect("the text is whole"));
        Some((label, value))
    }
}

#[inline]
fn needs_escape(byte: &u8) -> bool {
    matches!(byte, ..0x20 | b'"' | b'\\')
}

/// A string as it stands between its quotes.
#[inline]
pub fn escape(string: &str) -> Cow<'_, [u8]> {
    if !string.as_bytes().iter().any(needs_escape) {
        return string.as_bytes().into();
    }
    let mut quoted = Vec::new();
    write_string(&mut quoted, string);
    quoted[1..quoted.len() - 1].to_vec().into()
}

pub(super) fn write_string(out: &mut Vec<u8>, string: &str) {
    serde_json::to_writer(out, string).expect("a vector takes any text");
}

/// What stands before the value of a member with this name, which is escaped.
pub fn label(name: &[u8]) -> Vec<u8> {
    [b"\"", name, b"\":"].concat()
}

/// The bytes of a string that is given with its quotes.
pub(super) fn unescape(quoted: &[u8]) -> Cow<'_, [u8]> {
    if find_quote_or_backslash(quoted, 1) == Some(quoted.len() - 1) {
        return quoted[1..quoted.len() - 1].into();
    }
    serde_json::from_slice::<String>(quoted).expect("the text is canonical").into_bytes().into()
}
