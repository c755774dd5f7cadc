//! What all rules have in common: how they are grouped, and why one is refused.

use hawker_commands::{CommandError, CommandTable};
use hawker_config::Config;

/// What the meaning of a rule depends on.
#[derive(Clone, Copy)]
pub struct Dialect<'a> {
    /// The commands under their original names, whatever `rename-command` has made of them.
    pub table: &'a CommandTable,
    pub(crate) starts_with_all_channels: bool,
}

impl<'a> Dialect<'a> {
    pub fn new(table: &'a CommandTable, config: &Config) -> Dialect<'a> {
        Dialect { table, starts_with_all_channels: config.new_users_have_all_channels }
    }
}

/// Why a rule was refused, in Redis's words.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadRule {
    #[error("Unknown command or category name in ACL")]
    UnknownName,
    #[error("Syntax error")]
    Syntax,
    #[error(
        "Adding a pattern after the * pattern (or the 'all{0}' flag) is not valid and does not have any effect. \
         Try 'reset{0}' to start with an empty list of {1}"
    )]
    PatternAfterAll(&'static str, &'static str),
    #[error("The password you are trying to remove from the user does not exist")]
    NoSuchPassword,
    #[error("The password hash must be exactly 64 characters and contain only lowercase hexadecimal characters")]
    BadHash,
    #[error("Allowing first-arg of a subcommand is not supported")]
    FirstArgumentOfSubcommand,
    #[error("The provided database ID is out of range")]
    DatabaseOutOfRange,
}

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum SetUserError {
    #[error("Usernames can't contain spaces or null characters")]
    BadName,
    #[error("Unmatched parenthesis in acl selector starting at '{0}'.")]
    OpenSelector(Box<str>),
    #[error("Error in ACL SETUSER modifier '{0}': {1}")]
    Rule(Box<str>, BadRule),
}

impl SetUserError {
    /// The reason, fit for a log: a rule that is not understood may be a password that has lost its `>`.
    pub(crate) fn without_secrets(&self) -> String {
        match self {
            SetUserError::Rule(rule, reason @ BadRule::UnknownName) => {
                format!("Error in applying operation '{}': {reason}", rule.escape_debug())
            }
            SetUserError::Rule(_, reason) => reason.to_string(),
            SetUserError::OpenSelector(_) => "Unmatched parenthesis in selector definition".into(),
            SetUserError::BadName => self.to_string(),
        }
    }
}

/// Joins the words of each selector, from the one that opens with `(` to the one that ends with `)`.
pub(crate) fn join_selectors<'a>(words: impl IntoIterator<Item = &'a [u8]>) -> Result<Vec<Vec<u8>>, SetUserError> {
    let (mut words, mut rules) = (words.into_iter(), Vec::new());
    while let Some(first) = words.next() {
        let mut rule = first.to_vec();
        while rule.starts_with(b"(") && !rule.ends_with(b")") {
            rule.push(b' ');
            rule.extend(words.next().ok_or_else(|| SetUserError::OpenSelector(CommandError::excerpt(first)))?);
        }
        rules.push(rule);
    }
    Ok(rules)
}

/// Whether a name or a pattern would stay one word in an ACL file.
pub(crate) fn is_one_word(text: &[u8]) -> bool {
    !text.iter().any(|byte| matches!(byte, 0 | b' ' | b'\t'..=b'\r'))
}

pub(crate) fn split_at_blanks(text: &[u8]) -> impl Iterator<Item = &[u8]> {
    text.split(u8::is_ascii_whitespace).filter(|word| !word.is_empty())
}
