//! The setting `queue-keys`, which overrules what the use of a key suggests.

/// Whether a pattern matches a name.
type Matcher = fn(&[u8], &[u8]) -> bool;

#[derive(Default)]
pub struct QueueRules {
    /// Each with whether it includes.
    patterns: Vec<(Box<[u8]>, bool)>,
    matches: Option<Matcher>,
}

impl QueueRules {
    /// A pattern that starts with `-` excludes.
    pub fn new(setting: &str, matches: Matcher) -> QueueRules {
        let rule = |word: &str| match word.strip_prefix('-') {
            Some(pattern) => (pattern.as_bytes().into(), false),
            None => (word.as_bytes().into(), true),
        };
        QueueRules { patterns: setting.split_whitespace().map(rule).collect(), matches: Some(matches) }
    }

    /// Whether the key is a queue, if a pattern says. The last that matches decides.
    pub fn verdict(&self, key: &[u8]) -> Option<bool> {
        let matches = self.matches?;
        self.patterns.iter().rfind(|(pattern, _)| matches(pattern, key)).map(|&(_, includes)| includes)
    }

    /// The patterns that include just one key, which can be looked up.
    pub(super) fn names(&self) -> impl Iterator<Item = &[u8]> {
        let is_plain = |pattern: &[u8]| !pattern.iter().any(|byte| b"*?[\\".contains(byte));
        self.patterns.iter().filter(move |(it, includes)| *includes && is_plain(it)).map(|(pattern, _)| &**pattern)
    }
}
