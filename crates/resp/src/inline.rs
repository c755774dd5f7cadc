//! The quoting rules of inline commands and configuration files.

use crate::OwnedArgs;

/// Splits a line at blanks, honouring `"double quotes"` with backslash escapes and `'single quotes'`.
///
/// Returns `None` if a quote is left open, or is closed in the middle of a word.
pub fn split_words(line: &[u8]) -> Option<OwnedArgs> {
    let mut words = OwnedArgs::default();
    let mut word = Vec::new();
    let mut rest = line;
    while let Some(start) = rest.iter().position(|&byte| !is_blank(byte)) {
        word.clear();
        rest = take_word(&rest[start..], &mut word)?;
        words.push(&word);
    }
    Some(words)
}

fn is_blank(byte: u8) -> bool {
    matches!(byte, b' ' | b'\t'..=b'\r')
}

/// Appends the word at the start of `text` to `word`, and returns what follows it.
fn take_word<'a>(text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    let end = text.iter().position(|byte| b" \n\r\t\"'".contains(byte)).unwrap_or(text.len());
    word.extend_from_slice(&text[..end]);
    let rest = match &text[end..] {
        [b'"', quoted @ ..] => take_double_quoted(quoted, word)?,
        [b'\'', quoted @ ..] => take_single_quoted(quoted, word)?,
        rest => rest,
    };
    rest.first().is_none_or(|&byte| is_blank(byte)).then_some(rest)
}

fn take_double_quoted<'a>(mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        let (byte, rest) = match text {
            [] => return None,
            [b'"', rest @ ..] => return Some(rest),
            [b'\\', b'x', high, low, rest @ ..] if high.is_ascii_hexdigit() && low.is_ascii_hexdigit() => {
                ((char::from(*high).to_digit(16)? * 16 + char::from(*low).to_digit(16)?) as u8, rest)
            }
            [b'\\', escaped, rest @ ..] => (unescape(*escaped), rest),
            [byte, rest @ ..] => (*byte, rest),
        };
        word.push(byte);
        text = rest;
    }
}

fn take_single_quoted<'a>(mut text: &'a [u8], word: &mut Vec<u8>) -> Option<&'a [u8]> {
    loop {
        match text {
            [] => return None,
            [b'\'', rest @ ..] => return Some(rest),
            [b'\\', byte @ b'\'', rest @ ..] | [byte, rest @ ..] => {
                word.push(*byte);
                text = rest;
            }
        }
    }
}

fn unescape(byte: u8) -> u8 {
    match byte {
        b'n' => b'\n',
        b'r' => b'\r',
        b't' => b'\t',
        b'b' => 0x08,
        b'a' => 0x07,
        other => other,
    }
}
