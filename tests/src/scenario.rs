//! Transcripts of several connections. `docs/testing.md` describes the format.

use std::collections::HashMap;
use std::path::Path;
use std::time::{Duration, Instant};
use std::{fs, thread};

use crate::{Client, PATIENCE, Server, render};

#[derive(Debug)]
pub struct Scenario {
    /// The file's name and the scenario's own.
    pub name: String,
    pub flags: Vec<String>,
    /// Whether Redis does something else.
    pub is_hawker_only: bool,
    steps: Vec<String>,
}

/// The scenarios of every `.txt` file in the folder.
pub fn read_folder(folder: &Path) -> Vec<Scenario> {
    let mut paths: Vec<_> = fs::read_dir(folder).unwrap().map(|entry| entry.unwrap().path()).collect();
    paths.retain(|path| path.extension().is_some_and(|extension| extension == "txt"));
    paths.sort();
    let read = |path: &Path| parse(&path.file_stem().unwrap().to_string_lossy(), &fs::read_to_string(path).unwrap());
    paths.iter().flat_map(|path| read(path)).collect()
}

pub fn parse(file_name: &str, text: &str) -> Vec<Scenario> {
    let mut scenarios = Vec::new();
    for line in text.lines() {
        if let Some(name) = line.strip_prefix("## ") {
            let name = format!("{file_name}: {name}");
            scenarios.push(Scenario { name, flags: Vec::new(), is_hawker_only: false, steps: Vec::new() });
        } else if !line.is_empty() && !line.starts_with('#') {
            let scenario = scenarios.last_mut().unwrap_or_else(|| panic!("{file_name}: no heading before `{line}`"));
            match line.split_once(' ') {
                Some(("flags", flags)) => scenario.flags = flags.split_whitespace().map(String::from).collect(),
                Some(("hawker", "only")) => scenario.is_hawker_only = true,
                _ => scenario.steps.push(line.into()),
            }
        }
    }
    scenarios
}

impl Scenario {
    /// Clears keys and statistics, and plays the steps up to the first that fails. `placement` varies the `@key` names.
    pub fn run(&self, server: &Server, placement: usize) -> Result<(), String> {
        let mut stage = Stage { server, control: server.client(), clients: HashMap::new() };
        assert_eq!(stage.control.run("CONFIG RESETSTAT"), "+OK");
        stage.control.wait_for_info("connected_clients", 1);
        stage.wait_for_blocked("0")?;
        assert_eq!(stage.control.run("FLUSHALL"), "+OK");
        self.steps.iter().try_for_each(|step| {
            stage.play(&place_keys(step, placement)).map_err(|failure| format!("`{step}`: {failure}"))
        })
    }
}

struct Stage<'a> {
    server: &'a Server,
    control: Client,
    clients: HashMap<String, Client>,
}

impl Stage<'_> {
    fn play(&mut self, step: &str) -> Result<(), String> {
        let (head, rest) = step.split_once(' ').ok_or("unknown step")?;
        if let Some(name) = head.strip_suffix('>') {
            let (commands, replies) = rest.split_once(" => ").map_or((rest, None), |(sent, due)| (sent, Some(due)));
            let commands = commands.split(" | ").map(split_words).collect::<Option<Vec<_>>>();
            self.client(name).send(&commands.ok_or("unbalanced quotes")?);
            return replies.map_or(Ok(()), |replies| self.expect(name, replies));
        }
        match (head, head.strip_suffix('<')) {
            (_, Some(name)) => self.expect(name, rest),
            ("blocked", _) => self.wait_for_blocked(rest),
            ("close", _) => self.clients.remove(rest).map(drop).ok_or("no such connection".into()),
            ("sleep", _) => rest.parse().map(Duration::from_secs_f64).map(thread::sleep).or(Err("not a time".into())),
            _ => Err("unknown step".into()),
        }
    }

    fn client(&mut self, name: &str) -> &mut Client {
        self.clients.entry(name.into()).or_insert_with(|| self.server.client())
    }

    fn expect(&mut self, name: &str, replies: &str) -> Result<(), String> {
        replies.split(" | ").try_for_each(|wanted| {
            let reply = self.client(name).try_read().map_err(|error| format!("wanted {wanted}, but: {error}"))?;
            let got = render(&reply.ok_or_else(|| format!("wanted {wanted}, but the connection closed"))?);
            let is_allowed = wanted.split(" OR ").any(|pattern| matches(pattern, &got));
            if is_allowed { Ok(()) } else { Err(format!("wanted {wanted}, got {got}")) }
        })
    }

    fn wait_for_blocked(&mut self, count: &str) -> Result<(), String> {
        let deadline = Instant::now() + PATIENCE;
        loop {
            match self.control.info("blocked_clients") {
                seen if seen == count => return Ok(()),
                seen if Instant::now() > deadline => return Err(format!("wanted {count} blocked, got {seen}")),
                _ => thread::sleep(Duration::from_millis(1)),
            }
        }
    }
}

/// Whether `text` is `pattern`, in which `...` stands for anything.
pub fn matches(pattern: &str, text: &str) -> bool {
    let Some((head, tail)) = pattern.split_once("...") else { return pattern == text };
    text.strip_prefix(head)
        .is_some_and(|rest| (0..=rest.len()).filter_map(|skipped| rest.get(skipped..)).any(|rest| matches(tail, rest)))
}

/// Gives each `@name` a suffix. It depends on the name too, or a linear hash would keep two keys the same distance
/// apart in every placement.
fn place_keys(step: &str, placement: usize) -> String {
    let is_word = |c: char| c.is_alphanumeric() || c == '_';
    let mut pieces = step.split('@');
    let mut previous = pieces.next().unwrap_or_default();
    let mut placed = previous.to_owned();
    for piece in pieces {
        let (name, rest) = piece.split_at(piece.find(|c| !is_word(c)).unwrap_or(piece.len()));
        if name.is_empty() || previous.ends_with(is_word) {
            placed += &format!("@{piece}");
        } else {
            placed += &format!("{name}.{}{rest}", placement * name.bytes().map(usize::from).sum::<usize>() % 997);
        }
        previous = piece;
    }
    placed
}

/// Splits at blanks, with a shell's quotes and backslashes.
fn split_words(command: &str) -> Option<Vec<String>> {
    let (mut words, mut word, mut quote) = (Vec::new(), None::<String>, None);
    let mut chars = command.chars().peekable();
    while let Some(c) = chars.next() {
        match (quote, c) {
            (None, ' ' | '\t') => words.extend(word.take()),
            (None, '"' | '\'') => (quote, _) = (Some(c), word.get_or_insert_default()),
            (Some(open), _) if open == c => quote = None,
            (None, '\\') => word.get_or_insert_default().push(chars.next()?),
            (Some('"'), '\\') => word.as_mut()?.push(chars.next_if(|next| matches!(next, '"' | '\\')).unwrap_or(c)),
            _ => word.get_or_insert_default().push(c),
        }
    }
    words.extend(word);
    quote.is_none().then_some(words)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn dots_match_anything_and_the_rest_only_itself() {
        assert!(matches("[...b...]", "[a b c]") && matches("a...", "a"));
        assert!(!matches("[...b...]", "[a c]") && !matches("1", "10") && !matches("a...a", "a"));
    }

    #[test]
    fn only_a_word_that_begins_with_an_at_sign_is_a_key() {
        assert_eq!(place_keys(r#"@a "@a" {@b}:x __keyspace@0__ @"#, 2), r#"a.194 "a.194" {b.196}:x __keyspace@0__ @"#);
    }

    #[test]
    fn words_are_quoted_as_in_a_shell() {
        assert_eq!(split_words(r#"a  "" 'b "c' "d\"\n" e\ f #"#).unwrap(), ["a", "", "b \"c", "d\"\\n", "e f", "#"]);
        assert_eq!(split_words("'a"), None);
    }
}
