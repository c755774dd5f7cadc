//! The sections of `docs/benchmarks.md`. A new one is a module, a row here, and a marked table in the page.

mod backlog;
mod cases;
mod commands;
mod flows;
mod growth;
mod hit_rate;
mod memory;
mod newcomer;
mod pauses;
mod queues;
mod replica;
mod scaling;
mod snapshots;
mod sweep;
mod threads;

use crate::Bench;
use crate::table::Table;

pub struct Section {
    pub name: &'static str,
    /// The names that [`Bench::wants`] is asked about.
    pub cases: fn() -> Vec<&'static str>,
    pub run: fn(&Bench) -> Vec<Table>,
}

pub const SECTIONS: &[Section] = &[
    commands::LOADS,
    commands::VALUES,
    commands::ACCESS,
    flows::SECTION,
    sweep::SECTION,
    commands::SPREAD,
    threads::SECTION,
    newcomer::SECTION,
    queues::SECTION,
    backlog::SECTION,
    commands::SCRIPTS,
    commands::AOF,
    snapshots::SECTION,
    replica::SECTION,
    memory::SECTION,
    hit_rate::SECTION,
    growth::SECTION,
    pauses::SECTION,
    scaling::SECTION,
];

impl Section {
    /// The cases that the words ask for. No words ask for all.
    pub fn chosen(&self, words: &[String]) -> Vec<&'static str> {
        let asks_for = |word: &str, case: &str| match SECTIONS.iter().any(|section| section.name == word) {
            true => word == self.name,
            false => format!("{}/{case}", self.name).contains(word),
        };
        let is_chosen = |case: &&str| words.is_empty() || words.iter().any(|word| asks_for(word, case));
        (self.cases)().into_iter().filter(is_chosen).collect()
    }
}
