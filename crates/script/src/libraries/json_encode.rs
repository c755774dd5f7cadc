//! `cjson.encode`.

use std::io::Write;

use hawker_resp::{DoubleText, format_double};

use super::support::{ARRAY_MARK, build_string, check_memory, survey_keys};
use crate::limits::DEPTH_MAX;
use crate::lua::{Kind, Outcome, Raise, Stack};
use crate::session::{JsonSettings, Switch};

pub fn encode(stack: &mut Stack) -> Outcome {
    if stack.argument_count() != 1 {
        return Err(Raise::Argument(1, "expected 1 argument".into()));
    }
    build_string(stack, |stack, out, settings| Encoder { out, settings }.value(stack, 0))
}

struct Encoder<'a> {
    out: &'a mut Vec<u8>,
    settings: &'a JsonSettings,
}

fn refuse(kind: Kind, reason: &str) -> Raise {
    Raise::Message(format!("Cannot serialise {}: {reason}", kind.name()))
}

fn is_marked_as_array(stack: &Stack, table: i32) -> bool {
    stack.get_metatable(table) && {
        stack.get_field(stack.top(), ARRAY_MARK);
        let is_marked = stack.is_true(-1);
        stack.pop(2);
        is_marked
    }
}

impl Encoder<'_> {
    /// Writes the top value, and leaves it there.
    fn value(&mut self, stack: &mut Stack, depth: usize) -> Result<(), Raise> {
        match stack.kind(-1) {
            Kind::String => self.string(stack.bytes(-1).unwrap_or_default()),
            Kind::Number => self.number(stack.number(-1).unwrap_or_default())?,
            Kind::Boolean => self.out.extend_from_slice(if stack.is_true(-1) { b"true" } else { b"false" }),
            Kind::Nil | Kind::Null => self.out.extend_from_slice(b"null"),
            Kind::Table => self.table(stack, depth + 1)?,
            kind => return Err(refuse(kind, "type not supported")),
        }
        check_memory(stack, self.out.len())
    }

    fn table(&mut self, stack: &mut Stack, depth: usize) -> Result<(), Raise> {
        if depth > self.settings.encode_depth.min(DEPTH_MAX) || !stack.has_room(4) {
            return Err(Raise::Message(format!("Cannot serialise, excessive nesting ({depth})")));
        }
        let table = stack.top();
        let (count, highest) = survey_keys(stack, table);
        let JsonSettings { sparse_ratio, sparse_safe, converts_sparse, .. } = *self.settings;
        match highest.filter(|&highest| highest > 0) {
            _ if is_marked_as_array(stack, table) => self.array(stack, table, stack.length(table), depth)?,
            Some(len) if sparse_ratio == 0 || len <= (count * sparse_ratio).max(sparse_safe) => {
                self.array(stack, table, len, depth)?
            }
            Some(_) if converts_sparse == Switch::Off => return Err(refuse(Kind::Table, "excessively sparse array")),
            _ => {
                self.out.push(b'{');
                stack.for_each_pair(table, |stack| self.member(stack, depth))?;
                self.out.pop_if(|last| *last == b',');
                self.out.push(b'}');
            }
        }
        Ok(())
    }

    fn array(&mut self, stack: &mut Stack, table: i32, len: usize, depth: usize) -> Result<(), Raise> {
        self.out.push(b'[');
        for index in 1..=len.min(i32::MAX as usize) as i32 {
            stack.get_item(table, index);
            self.value(stack, depth)?;
            stack.pop(1);
            self.out.push(b',');
        }
        self.out.pop_if(|last| *last == b',');
        self.out.push(b']');
        Ok(())
    }

    fn member(&mut self, stack: &mut Stack, depth: usize) -> Result<(), Raise> {
        match stack.kind(-2) {
            Kind::String => self.string(stack.bytes(-2).unwrap_or_default()),
            Kind::Number => {
                self.out.push(b'"');
                self.number(stack.number(-2).unwrap_or_default())?;
                self.out.push(b'"');
            }
            kind => return Err(refuse(kind, "table key must be a number or string")),
        }
        self.out.push(b':');
        self.value(stack, depth)?;
        self.out.push(b',');
        Ok(())
    }

    fn string(&mut self, mut text: &[u8]) {
        self.out.push(b'"');
        while let Some(at) = first_to_escape(text) {
            self.out.extend_from_slice(&text[..at]);
            match b"\"\\/\x08\x0c\n\r\t".iter().position(|&byte| byte == text[at]) {
                Some(index) => self.out.extend_from_slice(&[b'\\', b"\"\\/bfnrt"[index]]),
                None => write!(self.out, "\\u{:04x}", text[at]).expect("writing to a Vec cannot fail"),
            }
            text = &text[at + 1..];
        }
        self.out.extend_from_slice(text);
        self.out.push(b'"');
    }

    fn number(&mut self, value: f64) -> Result<(), Raise> {
        let (precision, integer) = (self.settings.precision, value as i64);
        if (integer as f64).to_bits() == value.to_bits() && integer.unsigned_abs() < 10u64.pow(precision as u32) {
            self.out.extend_from_slice(itoa::Buffer::new().format(integer).as_bytes());
            return Ok(());
        }
        if let Some(text) = short_decimal(value, precision) {
            self.out.extend_from_slice(text.as_bytes());
            return Ok(());
        }
        let text = match self.settings.encodes_invalid {
            _ if value.is_finite() => general_format(value, precision),
            Switch::Off => return Err(refuse(Kind::Number, "must not be NaN or Inf")),
            Switch::On => value.to_string().to_ascii_lowercase(),
            Switch::Null => "null".into(),
        };
        self.out.extend_from_slice(text.as_bytes());
        Ok(())
    }
}

fn first_to_escape(text: &[u8]) -> Option<usize> {
    let is_escaped = |byte: u8| (byte < 0x20) | (byte == b'"') | (byte == b'\\') | (byte == b'/') | (byte == 0x7f);
    // With no branch inside a block, its bytes are tested all at once.
    let is_plain = |block: &&[u8; 16]| !block.iter().fold(false, |found, &byte| found | is_escaped(byte));
    let start = 16 * text.as_chunks().0.iter().take_while(is_plain).count();
    text[start..].iter().position(|&byte| is_escaped(byte)).map(|at| start + at)
}

/// A value's shortest spelling, if that is also what [`general_format`] gives.
fn short_decimal(value: f64, digits: usize) -> Option<DoubleText> {
    let text = (1e-3..1e15).contains(&value.abs()).then(|| format_double(value))?;
    let significant = text.bytes().skip_while(|byte| !matches!(byte, b'1'..=b'9')).filter(u8::is_ascii_digit).count();
    (significant <= digits.min(15) && !text.contains('e')).then_some(text)
}

/// As C's `%.*g` prints it.
fn general_format(value: f64, digits: usize) -> String {
    let trim = |text: &str| {
        if text.contains('.') { text.trim_end_matches('0').trim_end_matches('.') } else { text }.to_owned()
    };
    let scientific = format!("{value:.*e}", digits - 1);
    let (mantissa, exponent) = scientific.split_once('e').expect("the format has an exponent");
    let exponent: i32 = exponent.parse().expect("an exponent is a number");
    if (-4..digits as i32).contains(&exponent) {
        trim(&format!("{value:.*}", (digits as i32 - 1 - exponent) as usize))
    } else {
        format!("{}e{exponent:+03}", trim(mantissa))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_short_decimal_is_printed_as_any_other() {
        let values =
            (1..3000).flat_map(|n| (-8..18).map(move |exponent| f64::from(n * 37 - 5000) * 10f64.powi(-exponent)));
        let cases = values.zip([3, 14, 5].into_iter().cycle());
        let short: Vec<_> =
            cases.filter_map(|(value, digits)| Some((short_decimal(value, digits)?, value, digits))).collect();
        assert!(short.len() > 5000);
        short.into_iter().for_each(|(text, value, digits)| assert_eq!(*text, general_format(value, digits)));
    }
}
