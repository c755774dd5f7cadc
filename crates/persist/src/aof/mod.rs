//! The append-only file: commands as clients send them, in parts that a manifest lists.

mod manifest;

use std::ops::Range;

use hawker_resp::{Args, Limits, Parser};
pub use manifest::{Manifest, Part};

use crate::DecodeError;

/// Copies to `commands` the longest start of `bytes` that ends outside any command or MULTI block, without its
/// annotations, and gives how many bytes that was. `check` may refuse a command. An error comes with its offset, and
/// the whole blocks before it have been copied.
pub fn whole_blocks(
    bytes: &[u8],
    mut check: impl FnMut(Args) -> crate::Result<()>,
    commands: &mut Vec<u8>,
) -> Result<usize, (usize, DecodeError)> {
    let mut annotations = Vec::new();
    let (whole_len, result) = scan(bytes, |item| match item {
        Item::Command(args) => check(args),
        Item::Annotation(line) => {
            annotations.push(line);
            Ok(())
        }
    });
    annotations.retain(|line| line.end <= whole_len);
    annotations.push(whole_len..whole_len);
    annotations.into_iter().fold(0, |start, line| {
        commands.extend_from_slice(&bytes[start..line.start]);
        line.end
    });
    result.map(|()| whole_len)
}

pub enum Item<'a> {
    Command(Args<'a>),
    /// Where a line that starts with `#` lies.
    Annotation(Range<usize>),
}

/// Shows `visit` each whole item, and gives where the last one outside any MULTI block ends. An error comes with its offset.
#[inline]
pub fn scan(
    bytes: &[u8],
    mut visit: impl FnMut(Item) -> crate::Result<()>,
) -> (usize, Result<(), (usize, DecodeError)>) {
    let limits = Limits { bulk_bytes: u64::MAX, unauthenticated: false };
    let (mut parser, mut offset, mut whole_len, mut is_in_block) = (Parser::default(), 0, 0, false);
    let mut next = |offset: usize, is_in_block: &mut bool| match &bytes[offset..] {
        [] => Ok(None),
        rest @ [b'*', ..] => {
            let malformed = || DecodeError::Malformed("a command is malformed");
            let Some((args, len)) = parser.parse(rest, &limits).map_err(|_| malformed())? else { return Ok(None) };
            let is_framed =
                |span: &hawker_resp::Span| rest[(span.start + span.len) as usize..].first_chunk() == Some(b"\r\n");
            if args.is_empty() || !args.spans().iter().all(is_framed) {
                return Err(malformed());
            }
            visit(Item::Command(args))?;
            let is_named = |name: &str| args.at(0).eq_ignore_ascii_case(name.as_bytes());
            if is_named("multi") || is_named("exec") {
                if *is_in_block == is_named("multi") {
                    return Err(DecodeError::Malformed("MULTI and EXEC do not pair up"));
                }
                *is_in_block = !*is_in_block;
            }
            Ok(Some(len))
        }
        rest @ [b'#', ..] => {
            let Some(end) = rest.iter().position(|&byte| byte == b'\n') else { return Ok(None) };
            visit(Item::Annotation(offset..offset + end + 1)).map(|()| Some(end + 1))
        }
        _ => Err(DecodeError::Malformed("this is not the start of a command")),
    };
    loop {
        match next(offset, &mut is_in_block) {
            Ok(Some(len)) => offset += len,
            Ok(None) => return (whole_len, Ok(())),
            Err(damage) => return (whole_len, Err((offset, damage))),
        }
        if !is_in_block {
            whole_len = offset;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_cut_anywhere_leaves_whole_blocks() {
        let (single, block) = ("*1\r\n$4\r\nPING\r\n", "*1\r\n$5\r\nMULTI\r\n*1\r\n$4\r\nPING\r\n*1\r\n$4\r\nexec\r\n");
        let file = format!("{single}#TS:1\r\n{block}");
        for cut in 0..=file.len() {
            let mut commands = Vec::new();
            let len = whole_blocks(&file.as_bytes()[..cut], |_| Ok(()), &mut commands).unwrap();
            let ends = [
                (0, String::new()),
                (14, single.into()),
                (21, single.into()),
                (file.len(), format!("{single}{block}")),
            ];
            assert_eq!(
                (len, String::from_utf8(commands).unwrap()),
                ends.into_iter().rfind(|(end, _)| *end <= cut).unwrap()
            );
        }
    }

    #[test]
    fn damage_is_found_with_its_offset() {
        for damaged in ["PING\r\n", "*1\r\n$3\r\nPING\r\n", "*0\r\n", "*1\r\n$4\r\nEXEC\r\n", "\0\0\0"] {
            let file = format!("*1\r\n$4\r\nPING\r\n{damaged}");
            assert_eq!(whole_blocks(file.as_bytes(), |_| Ok(()), &mut Vec::new()).unwrap_err().0, 14, "{damaged:?}");
        }
    }
}
