//! The text of configuration, flag and ACL files: their encodings, lines and quotes.

use hawker_resp::{OwnedArgs, split_words};

use crate::find;

const BYTE_ORDER_MARK: &[u8] = "\u{feff}".as_bytes();

/// Why a file's text cannot be read.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadText {
    #[error("the text is neither UTF-8 nor UTF-16")]
    Encoding,
    /// With the line's number, and its setting.
    #[error("line {}: {}unbalanced quotes", .0, .1.map_or(String::new(), |name| format!("{name}: ")))]
    UnbalancedQuotes(usize, Option<&'static str>),
}

/// A line that is neither empty nor a comment.
#[derive(Debug)]
pub struct Line {
    /// Counted from 1.
    pub number: usize,
    /// At least one.
    pub words: OwnedArgs,
}

impl Line {
    /// The lines of a file with their numbers, each trimmed and not yet split. Empty ones and comments are left out.
    pub fn unsplit(bytes: &[u8]) -> Result<Vec<(usize, Vec<u8>)>, BadText> {
        let numbered = (1..).zip(decode(bytes)?).map(|(number, text)| (number, text.trim_ascii().to_vec()));
        Ok(numbered.filter(|(_, text)| !text.is_empty() && !text.starts_with(b"#")).collect())
    }
}

/// The directives of a configuration file, and in their places the lines that cannot be split into words.
pub fn read_lines(bytes: &[u8]) -> Result<Vec<Result<Line, BadText>>, BadText> {
    let split = |(number, text): (usize, Vec<u8>)| match split_words(&text) {
        Some(words) => (!words.args().is_empty()).then_some(Ok(Line { number, words })),
        None => {
            let name = text.split(u8::is_ascii_whitespace).next().and_then(find).map(|setting| setting.name);
            Some(Err(BadText::UnbalancedQuotes(number, name)))
        }
    };
    Ok(Line::unsplit(bytes)?.into_iter().filter_map(split).collect())
}

/// Splits a file into lines. UTF-16 becomes UTF-8, and any other bytes stay as they are, as in Redis.
pub(crate) fn decode(bytes: &[u8]) -> Result<Vec<Vec<u8>>, BadText> {
    // A file begins with ASCII, so without a byte-order mark the place of its zeros shows UTF-16.
    let text = match bytes {
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => from_utf16(bytes, u16::from_le_bytes)?,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => from_utf16(bytes, u16::from_be_bytes)?,
        _ => bytes.to_vec(),
    };
    if text.contains(&0) {
        return Err(BadText::Encoding);
    }
    // DOS ended a text with Control-Z.
    let text = text.strip_suffix(b"\x1a").unwrap_or(&text);
    let line_end = if text.contains(&b'\n') { b'\n' } else { b'\r' };
    // Files that were joined together have marks further down.
    let unmarked = |mut line: &[u8]| {
        while let Some(rest) = line.strip_prefix(BYTE_ORDER_MARK) {
            line = rest;
        }
        let line = line.strip_suffix(b"\n").unwrap_or(line);
        line.strip_suffix(b"\r").unwrap_or(line).to_vec()
    };
    Ok(text.split_inclusive(|&byte| byte == line_end).map(unmarked).collect())
}

fn from_utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Vec<u8>, BadText> {
    let (pairs, []) = bytes.as_chunks() else { return Err(BadText::Encoding) };
    let units: Vec<_> = pairs.iter().copied().map(unit).collect();
    String::from_utf16(&units).map(String::into_bytes).map_err(|_| BadText::Encoding)
}

/// A word as a configuration file must spell it.
pub fn quote(word: &[u8]) -> String {
    if !word.is_empty() && word.iter().all(|byte| byte.is_ascii_graphic() && !b"\"'".contains(byte)) {
        return String::from_utf8_lossy(word).into();
    }
    format!("\"{}\"", word.escape_ascii()).replace("\\'", "'")
}
