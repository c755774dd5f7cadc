//! Conditions on a string or its digest, and the commands that remove a key under one.

use xxhash_rust::xxh3::xxh3_64;

use crate::prelude::*;
use crate::{KeyPosition, KeyPositions, keyword};

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Test {
    Equal,
    NotEqual,
    DigestEqual,
    DigestNotEqual,
}

#[derive(Clone, Copy)]
pub struct Condition<'a> {
    pub test: Test,
    pub operand: &'a [u8],
}

fn digest_of(string: &[u8]) -> String {
    format!("{:016x}", xxh3_64(string))
}

impl Condition<'_> {
    pub fn test_named(word: &[u8]) -> Option<Test> {
        use Test::*;
        keyword(word, &[("ifeq", Equal), ("ifne", NotEqual), ("ifdeq", DigestEqual), ("ifdne", DigestNotEqual)]).ok()
    }

    /// A missing key is equal to nothing.
    pub fn holds_for(self, string: Option<&[u8]>) -> CommandResult<bool> {
        let is_equal = match (string, self.test) {
            (None, _) => false,
            (Some(string), Test::Equal | Test::NotEqual) => string == self.operand,
            (Some(_), _) if self.operand.len() != 16 => return Err(CommandError::DigestLength),
            (Some(string), _) => is(self.operand, &digest_of(string)),
        };
        Ok(is_equal == matches!(self.test, Test::Equal | Test::DigestEqual))
    }
}

pub fn digest(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    reply.optional_bulk(db.read_string(args.at(1))?.map(digest_of).as_deref().map(str::as_bytes));
    Ok(())
}

pub fn delex(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    if !matches!(args.len(), 2 | 4) {
        return Err(CommandError::Arity("delex"));
    }
    let mut handle = db.handle(args.at(1));
    let mut removes = handle.exists();
    if let Some(word) = args.get(2) {
        handle.count_read();
        if let Some(string) = handle.string().map_err(|_| CommandError::ConditionOnOtherType)? {
            let test = Condition::test_named(word).ok_or(CommandError::UnknownCondition)?;
            removes = Condition { test, operand: args.at(3) }.holds_for(Some(string))?;
        }
    }
    if removes {
        handle.delete();
    }
    reply.integer(removes);
    Ok(())
}

/// DELEX reads its key only with a condition.
pub fn delex_key(args: Args, positions: &mut KeyPositions) {
    let flags = if args.len() > 2 { KeyFlags::RW | KeyFlags::ACCESS } else { KeyFlags::RM };
    positions.push(KeyPosition { index: 1, flags: flags | KeyFlags::DELETE });
}

pub fn delifeq(db: &mut Context, args: Args, reply: &mut Reply) -> CommandResult {
    let mut handle = db.handle(args.at(1));
    let removes = handle.string()? == Some(args.at(2));
    if removes {
        handle.delete();
    }
    reply.integer(removes);
    Ok(())
}
