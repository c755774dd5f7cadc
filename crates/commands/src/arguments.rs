//! Reading a command's arguments.

use hawker_keyspace::DbIndex;
use hawker_resp::{Args, parse_integer};

use crate::CommandError;

/// Whether an argument is this keyword, in any letter case.
#[inline]
pub fn is(argument: &[u8], keyword: &str) -> bool {
    argument.eq_ignore_ascii_case(keyword.as_bytes())
}

#[inline]
pub fn integer(argument: &[u8]) -> Result<i64, CommandError> {
    parse_integer(argument).ok_or(CommandError::NotAnInteger)
}

/// The meaning of an argument that must be one of these keywords.
#[inline]
pub fn keyword<T: Copy>(argument: &[u8], choices: &[(&str, T)]) -> Result<T, CommandError> {
    choices.iter().find(|(word, _)| is(argument, word)).map(|&(_, meaning)| meaning).ok_or(CommandError::Syntax)
}

/// The database that an argument names, on a server that has so many.
pub fn database(argument: &[u8], databases: usize) -> Result<DbIndex, CommandError> {
    let number = i32::try_from(integer(argument)?).map_err(|_| CommandError::NotAnInt32)?;
    DbIndex::checked(number.into(), databases).ok_or(CommandError::NoSuchDatabase)
}

/// A cursor over options, which come in any order and may have values.
#[derive(Clone, Copy)]
pub struct Words<'a>(Args<'a>);

impl<'a> Words<'a> {
    /// Starts at the argument with this index.
    #[inline]
    pub fn from(args: Args<'a>, index: usize) -> Words<'a> {
        Words(args.slice(index..))
    }

    /// The next argument, which the option before it requires.
    #[inline]
    pub fn value(&mut self) -> Result<&'a [u8], CommandError> {
        self.next().ok_or(CommandError::Syntax)
    }

    pub fn integer(&mut self) -> Result<i64, CommandError> {
        integer(self.value()?)
    }

    /// Steps over the next argument if it is this keyword.
    #[inline]
    pub fn accept(&mut self, keyword: &str) -> bool {
        self.0.get(0).is_some_and(|word| is(word, keyword)) && self.next().is_some()
    }

    /// The next so many arguments, if there are that many.
    pub fn take_words(&mut self, count: usize) -> Option<Args<'a>> {
        let taken = (count <= self.0.len()).then(|| self.0.slice(0..count))?;
        self.0 = self.0.slice(count..);
        Some(taken)
    }

    /// Refuses any argument that is left.
    pub fn finish(self) -> Result<(), CommandError> {
        if self.0.is_empty() { Ok(()) } else { Err(CommandError::Syntax) }
    }

    /// The arguments not yet read.
    #[inline]
    pub fn rest(&self) -> Args<'a> {
        self.0
    }
}

impl<'a> Iterator for Words<'a> {
    type Item = &'a [u8];

    #[inline]
    fn next(&mut self) -> Option<&'a [u8]> {
        let word = self.0.get(0)?;
        self.0 = self.0.slice(1..);
        Some(word)
    }
}
