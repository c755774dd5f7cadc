//! Measures Hawker beside Redis and other peers. `docs/benchmarks.md` gives the method.

mod chart;
mod contenders;
mod cpus;
mod load;
mod lockstep;
mod page;
mod rounds;
mod sections;
mod table;

use std::fs;
use std::path::Path;
use std::time::Instant;

use clap::error::ErrorKind;
use clap::{Command, arg, value_parser};

use crate::contenders::{Contender, Role};
use crate::cpus::Cpus;
use crate::page::{Extent, Page};
use crate::sections::{SECTIONS, Section};

/// What was asked for, as the sections need it.
pub struct Bench {
    pub cpus: Cpus,
    /// For Hawker.
    pub flags: Vec<String>,
    peers: Vec<Contender>,
    shard_counts: Vec<usize>,
    rounds: Option<u16>,
    scale_percent: u16,
    /// The chosen cases of the section that is running.
    cases: Vec<&'static str>,
}

impl Bench {
    /// The peers, then Hawker at each shard count.
    pub fn contenders(&self) -> impl Iterator<Item = Contender> {
        let is_rival = |peer: &&Contender| self.shard_counts.iter().any(|&shards| peer.threads <= shards);
        let hawkers = self.shard_counts.iter().map(|&shards| Contender::hawker(shards, &self.flags));
        self.peers.iter().filter(is_rival).cloned().chain(hawkers)
    }

    /// For the slow sections.
    pub fn redis_and_hawker(&self) -> impl Iterator<Item = Contender> {
        self.contenders().filter(|contender| contender.role != Role::OtherPeer)
    }

    pub fn wants(&self, case: &str) -> bool {
        self.cases.contains(&case)
    }

    pub fn rounds(&self, default: usize) -> usize {
        self.rounds.map_or(default, usize::from)
    }

    /// The number of requests in a measurement.
    pub fn scaled(&self, default: u64) -> u64 {
        (default * u64::from(self.scale_percent)).div_ceil(100)
    }
}

fn main() {
    let lines = SECTIONS.iter().map(|section| format!("  {}: {}", section.name, (section.cases)().join(", ")));
    let count = || value_parser!(u16).range(1..);
    let mut command = Command::new("hawker-bench")
        .about("Measures Hawker against the redis-server on the path, and the servers in PEER=path,path")
        .arg(arg!([WORD]... "Run only these sections, and the cases whose SECTION/CASE contains any other word"))
        .arg(arg!(--rounds <COUNT> "Rounds for each case [default: 5, or fewer if it is slow]").value_parser(count()))
        .arg(arg!(--scale <PERCENT> "The length of each measurement").value_parser(count()).default_value("100"))
        .arg(
            arg!(--shards <COUNTS> "Hawker's shard counts")
                .value_parser(count())
                .value_delimiter(',')
                .default_value("1,2"),
        )
        .arg(arg!(--write "Put the tables and the chart in docs/, not in target/bench/"))
        .arg(arg!([FLAG]... "Flags for Hawker").last(true))
        .after_help(format!("Sections and their cases:\n{}", lines.collect::<Vec<_>>().join("\n")));
    let matches = command.get_matches_mut();
    let strings = |name| matches.get_many::<String>(name).into_iter().flatten().cloned().collect::<Vec<_>>();
    let words = strings("WORD");
    let is_known = |word| SECTIONS.iter().any(|section| !section.chosen(std::slice::from_ref(word)).is_empty());
    if let Some(word) = words.iter().find(|word| !is_known(word)) {
        command.error(ErrorKind::InvalidValue, format!("no section or case matches '{word}'")).exit();
    }
    hawker_bench::raise_descriptor_limit().expect("cannot raise the limit on descriptors");
    let mut bench = Bench {
        cpus: Cpus::allowed(),
        flags: strings("FLAG"),
        peers: Contender::peers().unwrap_or_else(|text| command.error(ErrorKind::InvalidValue, text).exit()),
        shard_counts: matches.get_many::<u16>("shards").into_iter().flatten().map(|&count| count.into()).collect(),
        rounds: matches.get_one("rounds").copied(),
        scale_percent: *matches.get_one("scale").expect("it has a default"),
        cases: Vec::new(),
    };

    let root = Path::new(env!("CARGO_MANIFEST_DIR")).parent().expect("the package is in the workspace");
    let folder = root.join(if matches.get_flag("write") { "docs" } else { "target/bench" });
    let mut page = Page(fs::read_to_string(root.join("docs/benchmarks.md")).expect("cannot read the page"));
    for section in SECTIONS {
        bench.cases = section.chosen(&words);
        if !bench.cases.is_empty() {
            run(section, &bench, &mut page);
            // After every section, so that an interrupted run keeps what it has.
            fs::create_dir_all(&folder)
                .and_then(|()| fs::write(folder.join("benchmarks.md"), &page.0))
                .and_then(|()| fs::write(folder.join("benchmarks.svg"), chart::draw(&page)))
                .expect("cannot write the page");
        }
    }
    eprintln!("The page and its chart are in {}", folder.display());
}

fn run(section: &Section, bench: &Bench, page: &mut Page) {
    eprintln!("{}:", section.name);
    let start = Instant::now();
    let tables = (section.run)(bench);
    eprintln!("{} took {} s\n", section.name, start.elapsed().as_secs());
    let is_whole = bench.cases == (section.cases)() && bench.shard_counts == [1, 2];
    for (name, text) in tables.iter().map(|table| (table.name, table.to_string())).filter(|(_, text)| !text.is_empty())
    {
        println!("## {name}\n\n{text}");
        if let Err(reason) = page.put(name, &text, if is_whole { Extent::Whole } else { Extent::Part }) {
            eprintln!("Not put in the page: {reason}");
        }
    }
}
