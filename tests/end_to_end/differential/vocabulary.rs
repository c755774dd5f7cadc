//! Which commands and options a server has, by its own COMMAND DOCS.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::LazyLock;

use hawker_tests::{Client, Frame, Server, render};

/// For each command and subcommand, its keywords in upper case.
#[derive(Clone)]
pub struct Vocabulary(pub BTreeMap<String, BTreeSet<String>>);

fn text(frame: &Frame) -> String {
    render(frame).trim_matches('"').into()
}

fn pairs(frame: &Frame) -> impl Iterator<Item = (String, &Frame)> {
    let Frame::Array(items) = frame else { panic!("a map was expected, not {frame:?}") };
    items.chunks(2).map(|pair| (text(&pair[0]), &pair[1]))
}

fn collect_keywords(entry: &Frame, keywords: &mut BTreeSet<String>) {
    for (name, value) in pairs(entry) {
        match (&*name, value) {
            ("token", _) => _ = keywords.insert(text(value).to_uppercase()),
            ("arguments", Frame::Array(arguments)) => arguments.iter().for_each(|it| collect_keywords(it, keywords)),
            _ => {}
        }
    }
}

impl Vocabulary {
    /// The client must speak RESP2.
    pub fn of(client: &mut Client) -> Vocabulary {
        let mut vocabulary = Vocabulary(BTreeMap::new());
        vocabulary.add(&client.call(&["COMMAND", "DOCS"]));
        vocabulary
    }

    pub fn of_hawker() -> &'static Vocabulary {
        static OURS: LazyLock<Vocabulary> = LazyLock::new(|| Vocabulary::of(&mut Server::start(1).client()));
        &OURS
    }

    fn add(&mut self, commands: &Frame) {
        for (name, entry) in pairs(commands) {
            collect_keywords(entry, self.0.entry(name.to_lowercase()).or_default());
            pairs(entry).filter(|(field, _)| field == "subcommands").for_each(|(_, inner)| self.add(inner));
        }
    }

    /// Whether it has this command, and all of Hawker's keywords for it that are among these words.
    pub fn covers(&self, name: &str, words: &[String]) -> bool {
        let (Some(ours), Some(theirs)) = (Self::of_hawker().0.get(name), self.0.get(name)) else { return false };
        ours.difference(theirs).all(|keyword| !words.iter().skip(1).any(|word| word.eq_ignore_ascii_case(keyword)))
    }
}
