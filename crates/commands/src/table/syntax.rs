//! A row's [`syntax`](super::Command::syntax) as a tree of arguments, in the terms of COMMAND DOCS.

use std::iter::Peekable;

#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Argument {
    /// In lower case. A group is named after its members.
    pub name: String,
    pub kind: ArgumentKind,
    /// The keyword that comes before it, or that is all of it.
    pub token: Option<&'static str>,
    pub optional: bool,
    pub multiple: bool,
    /// Whether the token is repeated too.
    pub multiple_token: bool,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum ArgumentKind {
    Key,
    String,
    Integer,
    Double,
    Pattern,
    UnixTime,
    PureToken,
    OneOf(Vec<Argument>),
    Block(Vec<Argument>),
}

impl ArgumentKind {
    /// The `type` that COMMAND DOCS gives.
    pub fn name(&self) -> &'static str {
        match self {
            ArgumentKind::Key => "key",
            ArgumentKind::String => "string",
            ArgumentKind::Integer => "integer",
            ArgumentKind::Double => "double",
            ArgumentKind::Pattern => "pattern",
            ArgumentKind::UnixTime => "unix-time",
            ArgumentKind::PureToken => "pure-token",
            ArgumentKind::OneOf(_) => "oneof",
            ArgumentKind::Block(_) => "block",
        }
    }

    /// The arguments inside a group.
    pub fn members(&self) -> &[Argument] {
        match self {
            ArgumentKind::OneOf(members) | ArgumentKind::Block(members) => members,
            _ => &[],
        }
    }
}

impl Argument {
    /// # Panics
    /// If `syntax` is malformed.
    pub fn parse_all(syntax: &'static str) -> Vec<Argument> {
        let mut tokens = tokens(syntax).peekable();
        let arguments = join_keywords(sequence(&mut tokens));
        assert_eq!(tokens.next(), None, "in the syntax `{syntax}`");
        arguments
    }

    fn new(name: String, kind: ArgumentKind, token: Option<&'static str>) -> Argument {
        Argument { name, kind, token, optional: false, multiple: false, multiple_token: false }
    }

    fn word(word: &'static str) -> Argument {
        if !word.contains(|letter: char| letter.is_ascii_lowercase()) {
            return Argument::new(word.to_ascii_lowercase(), ArgumentKind::PureToken, Some(word));
        }
        let (name, kind) = match word.rsplit_once(':') {
            None if word == "key" => (word, ArgumentKind::Key),
            Some((name, "key")) => (name, ArgumentKind::Key),
            Some((name, "int")) => (name, ArgumentKind::Integer),
            Some((name, "double")) => (name, ArgumentKind::Double),
            Some((name, "pattern")) => (name, ArgumentKind::Pattern),
            Some((name, "time")) => (name, ArgumentKind::UnixTime),
            _ => (word, ArgumentKind::String),
        };
        Argument::new(name.into(), kind, None)
    }

    /// A group of one is that one.
    fn group(mut members: Vec<Argument>, kind: fn(Vec<Argument>) -> ArgumentKind) -> Argument {
        if members.len() == 1 {
            return members.remove(0);
        }
        let names: Vec<_> = members.iter().map(|member| &*member.name).collect();
        Argument::new(names.join("-"), kind(members), None)
    }

    fn block(members: Vec<Argument>) -> Argument {
        Argument::group(join_keywords(members), ArgumentKind::Block)
    }

    fn repeated(self) -> Argument {
        Argument { multiple: true, multiple_token: self.token.is_some(), ..self }
    }
}

fn tokens(syntax: &'static str) -> impl Iterator<Item = &'static str> {
    const MARKS: [char; 6] = ['[', ']', '<', '>', '|', ' '];
    let pieces = syntax.split_inclusive(MARKS).map(|piece| piece.split_at(piece.trim_end_matches(MARKS).len()));
    pieces.flat_map(|(word, mark)| [word, mark]).filter(|token| !token.trim().is_empty())
}

/// Reads up to the end of a choice.
fn sequence(tokens: &mut Peekable<impl Iterator<Item = &'static str>>) -> Vec<Argument> {
    let mut arguments = Vec::new();
    while let Some(token) = tokens.next_if(|token| !matches!(*token, "]" | ">" | "|" | "...")) {
        if !matches!(token, "[" | "<") {
            arguments.push(Argument::word(token));
            continue;
        }
        let mut choices = vec![sequence(tokens)];
        while tokens.next_if_eq(&"|").is_some() {
            choices.push(sequence(tokens));
        }
        let repeats = tokens.next_if_eq(&"...").is_some();
        assert_eq!(tokens.next(), Some(if token == "[" { "]" } else { ">" }), "a group in a syntax is not closed");

        // In `x [x ...]` the group only says that what came before it repeats.
        let echoes = repeats && choices.len() == 1 && arguments.ends_with(&choices[0]);
        if echoes {
            arguments.truncate(arguments.len() - choices[0].len());
        }
        let mut group = Argument::group(choices.into_iter().map(Argument::block).collect(), ArgumentKind::OneOf);
        group.optional |= token == "[" && !echoes;
        arguments.push(if repeats { group.repeated() } else { group });
    }
    arguments
}

/// Makes each plain keyword the token of the argument that must follow it.
fn join_keywords(arguments: Vec<Argument>) -> Vec<Argument> {
    let mut joined: Vec<Argument> = Vec::new();
    for mut argument in arguments {
        if argument.token.is_none() && !argument.optional {
            let keyword = joined.pop_if(|last| last.kind == ArgumentKind::PureToken && !last.optional);
            argument.token = keyword.and_then(|keyword| keyword.token);
        }
        joined.push(argument);
    }
    joined
}

#[cfg(test)]
mod tests {
    use super::*;

    fn outline(argument: &Argument) -> String {
        let members: Vec<_> = argument.kind.members().iter().map(outline).collect();
        let marks = [(argument.optional, "?"), (argument.multiple, "+"), (argument.multiple_token, "+")];
        let marks: String = marks.iter().filter(|mark| mark.0).map(|mark| mark.1).collect();
        format!("{}{}({}){marks}", argument.token.unwrap_or(""), argument.kind.name(), members.join(" "))
    }

    #[test]
    fn keywords_groups_and_repeats_are_understood() {
        let cases = [
            ("key [key ...]", "key()+"),
            ("a:double b [a:double b ...]", "block(double() string())+"),
            ("[EX s:int|KEEPTTL]", "oneof(EXinteger() KEEPTTLpure-token())?"),
            ("[GET p:pattern [GET p:pattern ...]]", "GETpattern()?++"),
            ("[WEIGHTS w:int [w:int ...]]", "WEIGHTSinteger()?+"),
        ];
        for (syntax, expected) in cases {
            assert_eq!(Argument::parse_all(syntax).iter().map(outline).collect::<Vec<_>>(), [expected]);
        }
    }

    #[test]
    fn every_row_names_as_many_required_words_as_its_arity() {
        fn least_words(argument: &Argument) -> usize {
            let members = argument.kind.members().iter().map(least_words);
            let words = match argument.kind {
                ArgumentKind::PureToken => 0,
                ArgumentKind::OneOf(_) => members.min().unwrap(),
                ArgumentKind::Block(_) => members.sum(),
                _ => 1,
            };
            if argument.optional { 0 } else { words + usize::from(argument.token.is_some()) }
        }

        let commands = crate::FAMILIES.iter().flat_map(|family| family.commands);
        // BLMPOP's arity also admits its shorter, direction-first form.
        // A polygon has at least three vertices, which a syntax cannot say.
        for command in commands.filter(|row| row.is_data() && row.name != "blmpop" && !row.syntax.contains("BYPOLYGON"))
        {
            let words: usize = Argument::parse_all(command.syntax).iter().map(least_words).sum();
            let name_words = command.name.split('|').count();
            assert_eq!(name_words + words, command.arity.unsigned_abs() as usize, "{}", command.name);
        }
    }
}
