//! The arguments that LMPOP, ZMPOP and their blocking forms share.

use hawker_resp::Args;

use crate::{CommandError, CommandResult, Words, number};

/// `numkeys key [key ...] side [COUNT count]`
pub struct MultiPop<'a, Side> {
    pub keys: Args<'a>,
    pub side: Side,
    pub count: usize,
}

impl<'a, Side> MultiPop<'a, Side> {
    /// Reads a request whose `numkeys` stands at `index`. A blocking form reads its timeout after this.
    pub fn parse(args: Args<'a>, index: usize, side: impl FnOnce(&[u8]) -> CommandResult<Side>) -> CommandResult<Self> {
        let keys_end = index + 1 + number::at_least(args.at(index), 1, CommandError::NumkeysNotPositive)?;
        let side = side(args.get(keys_end).ok_or(CommandError::Syntax)?)?;
        let mut words = Words::from(args, keys_end + 1);
        let count = if words.accept("count") {
            number::at_least(words.value()?, 1, CommandError::CountNotPositive)?
        } else {
            1
        };
        words.finish()?;
        Ok(MultiPop { keys: args.slice(index + 1..keys_end), side, count })
    }
}
