//! Random requests, made from the syntax in the command table's rows, so that a new command joins by itself.

use std::fmt;
use std::sync::LazyLock;

use fastrand::Rng;
use hawker_commands::{Argument, ArgumentKind, CommandSpec, CommandTable, FAMILIES, Flags};
use hawker_resp::OwnedArgs;

use super::vocabulary::Vocabulary;
use super::words;

static TABLE: LazyLock<CommandTable> = LazyLock::new(|| {
    let rows = FAMILIES.iter().flat_map(|family| family.commands.iter().map(|&row| (family.name, family.acl, row)));
    CommandTable::new(rows)
});

#[derive(Clone)]
pub struct Request(pub Vec<String>);

impl Request {
    pub fn row(&self) -> Option<&'static CommandSpec> {
        TABLE.find(OwnedArgs::from_iter(&self.0).args()).ok()
    }

    /// As in the table: `get`, `xinfo|stream`.
    pub fn name(&self) -> &'static str {
        self.row().map_or("", |row| row.name)
    }

    pub fn word(&self, index: usize) -> &str {
        self.0.get(index).map_or("", String::as_str)
    }

    pub fn has(&self, keyword: &str) -> bool {
        self.0.iter().any(|word| word.eq_ignore_ascii_case(keyword))
    }

    pub fn is_write(&self) -> bool {
        self.row().is_some_and(|row| row.flags.contains(Flags::WRITE))
    }

    pub fn written_keys(&self) -> Vec<&str> {
        let args = OwnedArgs::from_iter(&self.0);
        let row = self.row().filter(|row| self.is_write() && row.check_arity(args.args()).is_ok());
        row.iter().flat_map(|row| row.key_positions(args.args())).map(|key| self.word(key.index)).collect()
    }
}

impl<'a> FromIterator<&'a str> for Request {
    fn from_iter<I: IntoIterator<Item = &'a str>>(words: I) -> Request {
        Request(words.into_iter().map(String::from).collect())
    }
}

impl AsRef<[String]> for Request {
    fn as_ref(&self) -> &[String] {
        &self.0
    }
}

impl fmt::Debug for Request {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let quote =
            |word: &String| if word.is_empty() || word.contains(' ') { format!("{word:?}") } else { word.clone() };
        f.write_str(&self.0.iter().map(quote).collect::<Vec<_>>().join(" "))
    }
}

/// Requests that are sent in one write.
pub struct Step {
    pub requests: Vec<Request>,
    pub is_transaction: bool,
}

pub struct Generator<'a> {
    rng: Rng,
    known: &'a Vocabulary,
    /// What this has too is left out.
    covered: Option<&'a Vocabulary>,
    rows: Vec<&'static CommandSpec>,
    /// The family that this sequence mostly uses, so that its keys come to hold something interesting.
    focus: &'static str,
}

impl<'a> Generator<'a> {
    /// It uses only the commands and options that are `known`.
    pub fn new(seed: u64, known: &'a Vocabulary) -> Generator<'a> {
        Generator::beyond(seed, known, None)
    }

    /// The same, but every request has something that is not `covered`.
    pub fn beyond(seed: u64, known: &'a Vocabulary, covered: Option<&'a Vocabulary>) -> Generator<'a> {
        let is_shared = |row: &&CommandSpec| {
            let Some(keywords) = known.0.get(row.name).filter(|_| row.is_data()) else { return false };
            let keywords: Vec<_> = [row.name.into()].into_iter().chain(keywords.iter().cloned()).collect();
            covered.is_none_or(|covered| !covered.covers(row.name, &keywords))
        };
        // PFSELFTEST has one answer, and takes a long time to give it. MIGRATE would connect to a random address.
        let rows: Vec<_> = TABLE
            .rows()
            .iter()
            .filter(is_shared)
            .filter(|row| !["pfselftest", "migrate"].contains(&row.name))
            .collect();
        let mut rng = Rng::with_seed(seed);
        let with_keys: Vec<_> = rows.iter().filter(|row| !row.key_specs.is_empty()).collect();
        Generator { focus: rng.choice(with_keys).unwrap().group, rng, rows, known, covered }
    }

    /// Fills some keys of each type, at times far enough to leave the compact encodings.
    pub fn prelude(&mut self) -> Step {
        let mut requests = Vec::new();
        let is_known = |template: &str| self.known.0.contains_key(&template.split(' ').next().unwrap().to_lowercase());
        for (group, template) in words::FILLERS.iter().filter(|(_, template)| is_known(template)) {
            for n in 0..2 {
                let (head, tail) = template.split_once(" ...").unwrap_or((template, ""));
                let key = format!("{group}:{n}");
                let mut request: Request =
                    head.split(' ').map(|word| if word == "key" { &key } else { word }).collect();
                let len = if *group == self.focus && self.rng.u8(..6) == 0 { 600 } else { self.rng.usize(1..8) };
                for item in 0..len {
                    for argument in Argument::parse_all(tail) {
                        let word = words::value(&mut self.rng, group, &argument);
                        let is_padding = item >= 8 && argument.kind == ArgumentKind::String;
                        request.0.push(if is_padding { format!("{word}{item}") } else { word });
                    }
                }
                requests.push(request);
            }
        }
        Step { requests, is_transaction: false }
    }

    pub fn step(&mut self) -> Step {
        let requests: Vec<_> = (0..self.rng.usize(1..5)).map(|_| self.request()).collect();
        // Inside a transaction a blocking command answers at once.
        let may_block = requests.iter().filter_map(Request::row).any(|row| row.flags.contains(Flags::BLOCKING));
        Step { is_transaction: may_block || self.rng.u8(..8) == 0, requests }
    }

    fn request(&mut self) -> Request {
        let keeps_focus = self.rng.u8(..4) > 0;
        loop {
            let row = *self.rng.choice(&self.rows).unwrap();
            if (keeps_focus && row.group != self.focus) || (row.name.starts_with("flush") && self.rng.u8(..4) > 0) {
                continue;
            }
            let mut request: Request = row.name.to_uppercase().split('|').collect();
            let name_len = request.0.len();
            let group = if words::has_keys(row.group) { row.group } else { self.focus };
            self.sequence(group, &Argument::parse_all(row.syntax), &mut request.0);
            if row.name == "xreadgroup" && self.rng.bool() {
                request.0.iter_mut().rev().take_while(|word| !word.contains(':')).for_each(|id| *id = ">".into());
            }
            while self.rng.u8(..6) == 0 {
                self.spoil(&mut request.0, name_len);
            }
            if row.name.contains("lex") || request.has("bylex") {
                for word in &mut request.0 {
                    *word = word.replace("sorted-set", words::EQUAL_SCORES).replace("geo", words::EQUAL_SCORES);
                }
            }
            let is_in = |vocabulary: &Vocabulary| vocabulary.covers(row.name, &request.0);
            // Redis refuses these deadlines for a field, and Valkey does not.
            let is_too_late =
                |pair: &[String]| ["ex", "exat"].contains(&&*pair[0].to_lowercase()) && pair[1].len() > 10;
            if self.known.0.contains_key("delifeq")
                && row.group == "hash"
                && (request.0.windows(2).any(is_too_late)
                    || (matches!(row.name, "hexpire" | "hexpireat") && request.word(2).len() > 10))
            {
                continue;
            }
            if words::is_repeatable(&request) && is_in(self.known) && !self.covered.is_some_and(is_in) {
                return request;
            }
        }
    }

    fn sequence(&mut self, group: &str, arguments: &[Argument], out: &mut Vec<String>) {
        // The place of a word such as `numkeys`, which counts the argument after it.
        let mut counter: Option<usize> = None;
        // Lists that stand side by side, such as keys and their weights, have the same length.
        let repeats = self.rng.usize(1..4);
        for argument in arguments {
            if argument.optional && self.rng.u8(..5) < 3 {
                continue;
            }
            let is_polygon = argument.name == "longitude-latitude";
            let times = if argument.multiple { repeats + if is_polygon { 2 } else { 0 } } else { 1 };
            if let Some(place) = counter.take() {
                out[place] = times.to_string();
            }
            for time in 0..times {
                if let Some(token) = argument.token.filter(|_| time == 0 || argument.multiple_token) {
                    out.push(if self.rng.u8(..8) == 0 { token.to_lowercase() } else { token.into() });
                }
                match &argument.kind {
                    ArgumentKind::PureToken => {}
                    ArgumentKind::Block(members) => self.sequence(group, members, out),
                    ArgumentKind::OneOf(choices) => {
                        let choice = self.rng.usize(..choices.len());
                        self.sequence(group, &choices[choice..=choice], out);
                    }
                    _ => out.push(words::value(&mut self.rng, group, argument)),
                }
            }
            counter = argument.name.starts_with("num").then(|| out.len() - 1);
        }
    }

    /// Makes one mistake after the command's name.
    fn spoil(&mut self, request: &mut Vec<String>, name_len: usize) {
        if request.len() == name_len {
            return request.push(words::odd(&mut self.rng));
        }
        let [at, other] = [(); 2].map(|()| self.rng.usize(name_len..request.len()));
        match self.rng.u8(..7) {
            0 => drop(request.remove(at)),
            1 => request.truncate(at),
            2 => request.swap(at, other),
            3 => request.extend_from_within(at..),
            4 => request.insert(at + 1, words::odd(&mut self.rng)),
            _ => request[at] = words::odd(&mut self.rng),
        }
    }
}
