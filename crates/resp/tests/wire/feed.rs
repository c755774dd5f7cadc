//! Feeds a parser as a connection would. The fuzz target uses this file too.

use hawker_resp::{Limits, OwnedArgs, Parser, ProtocolError};

/// The requests read, the bytes they took, and the error that ended the input, if any.
pub type Outcome = (Vec<OwnedArgs>, usize, Option<ProtocolError>);

/// Parses `input` as it arrives in pieces, whose sizes `next_piece` chooses.
pub fn parse_in_pieces(input: &[u8], limits: &Limits, mut next_piece: impl FnMut() -> usize) -> Outcome {
    let (mut parser, mut requests) = (Parser::default(), Vec::new());
    let (mut consumed, mut arrived) = (0, 0);
    loop {
        match parser.parse(&input[consumed..arrived], limits) {
            Ok(Some((args, len))) => {
                requests.push(args.iter().collect());
                consumed += len;
            }
            Ok(None) if arrived < input.len() => arrived += next_piece().clamp(1, input.len() - arrived),
            Ok(None) => return (requests, consumed, None),
            Err(error) => return (requests, consumed, Some(error)),
        }
    }
}
