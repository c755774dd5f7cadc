//! The append-only file: commands as clients send them, in parts that a manifest lists.

mod manifest;

use hawker_resp::{Args, Limits, Parser};
pub use manifest::{Manifest, Part};

use crate::DecodeError;

/// Copies to `commands` the longest start of `bytes` that ends outside any command or MULTI block, without its
/// annotations, and gives how many bytes that was. `check` may refuse a command. An error comes with its offset, and
/// the whole blocks before it have been copied.
pub fn whole_blocks(
    bytes: &[u8],
    check: impl FnMut(Args) -> crate::Result<()>,
    commands: &mut Vec<u8>,
) -> Result<usize, (usize, DecodeError)> {
    let mut whole = (0, commands.len());
    let result = copy_commands(bytes, check, commands, &mut whole);
    commands.truncate(whole.1);
    result.map(|()| whole.0)
}

/// Keeps in `whole` where the last whole block ends, in `bytes` and in `commands`.
fn copy_commands(
    bytes: &[u8],
    mut check: impl FnMut(Args) -> crate::Result<()>,
    commands: &mut Vec<u8>,
    whole: &mut (usize, usize),
) -> Result<(), (usize, DecodeError)> {
    let limits = Limits { bulk_bytes: u64::MAX, unauthenticated: false };
    let (mut parser, mut offset, mut is_in_block) = (Parser::default(), 0, false);
    while let Some(rest @ [first, ..]) = bytes.get(offset..) {
        let malformed = |what| (offset, DecodeError::Malformed(what));
        if *first == b'#' {
            let Some(end) = rest.iter().position(|&byte| byte == b'\n') else { break };
            offset += end + 1;
        } else if *first == b'*' {
            let Some((args, len)) = parser.parse(rest, &limits).map_err(|_| malformed("a command is malformed"))?
            else {
                break;
            };
            let is_framed = |span: &hawker_resp::Span| rest[(span.start + span.len) as usize..].starts_with(b"\r\n");
            if args.is_empty() || !args.spans().iter().all(is_framed) {
                return Err(malformed("a command is malformed"));
            }
            check(args).map_err(|damage| (offset, damage))?;
            let is_named = |name: &str| args.at(0).eq_ignore_ascii_case(name.as_bytes());
            if is_named("multi") || is_named("exec") {
                if is_in_block == is_named("multi") {
                    return Err(malformed("MULTI and EXEC do not pair up"));
                }
                is_in_block = !is_in_block;
            }
            commands.extend_from_slice(&rest[..len]);
            offset += len;
        } else {
            return Err(malformed("this is not the start of a command"));
        }
        if !is_in_block {
            *whole = (offset, commands.len());
        }
    }
    Ok(())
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
