//! Runs redis-benchmark against Hawker and Redis side by side. `docs/benchmarks.md` gives the method.

mod cases;
mod cpus;
mod load;
mod snapshots;

use clap::error::ErrorKind;
use clap::{Command, arg, value_parser};
use hawker_tests::Launch;

use crate::cases::{CASES, Case, KEY_COUNT};
use crate::cpus::Cpus;
use crate::load::Sample;

fn main() {
    let names: Vec<_> = CASES.iter().map(|case| case.name).chain([snapshots::NAME]).collect();
    let mut command = Command::new("hawker-bench")
        .about("Measures Hawker against the redis-server on the path")
        .arg(arg!([FILTER]... "Run only the cases whose name contains one of these"))
        .arg(
            arg!(--rounds <COUNT> "Rounds for each case")
                .value_parser(value_parser!(u32).range(1..))
                .default_value("7"),
        )
        .arg(arg!([FLAG]... "Flags for Hawker").last(true))
        .after_help(format!("Cases: {}", names.join(", ")));
    let matches = command.get_matches_mut();
    let words = |name| matches.get_many::<String>(name).into_iter().flatten().map(String::as_str).collect::<Vec<_>>();
    let (filters, flags) = (words("FILTER"), words("FLAG"));
    let rounds = *matches.get_one::<u32>("rounds").expect("it has a default");
    if let Some(filter) = filters.iter().find(|&filter| !names.iter().any(|name| name.contains(filter))) {
        command.error(ErrorKind::InvalidValue, format!("no case matches '{filter}': {}", names.join(", "))).exit();
    }

    println!("Medians of {rounds} interleaved rounds. The ratio is Redis's CPU per request over Hawker's.");
    println!("Beside scripts, it is each server's GETs a second over its own without the scripts.\n");
    println!(
        "| Case                     | Server | Requests/s | p50 ms | p99 ms | CPU ns/request | Ratio | Resident MB |"
    );
    println!(
        "|--------------------------|--------|-----------:|-------:|-------:|---------------:|------:|------------:|"
    );
    let cpus = Cpus::allowed();
    let is_named = |name: &str| filters.is_empty() || filters.iter().any(|filter| name.contains(filter));
    let is_chosen = |case: &&Case| is_named(case.name);
    CASES.iter().filter(is_chosen).for_each(|case| compare(case, rounds, &flags, &cpus));
    if CASES.iter().filter(is_chosen).any(|case| cpus.is_shared_with_client(case.shards)) {
        println!(
            "\n* The client shares a CPU with one of Hawker's threads, which lowers Hawker's requests per second."
        );
    }
    if is_named(snapshots::NAME) {
        snapshots::compare(rounds, &flags, &cpus);
    }
}

fn compare(case: &Case, rounds: u32, flags: &[&str], cpus: &Cpus) {
    let servers = [
        Launch::redis().flags(case.flags).under(cpus.for_server(1)).start(),
        Launch::hawker(case.shards)
            .flags(["--save", ""])
            .flags(case.flags)
            .flags(flags)
            .under(cpus.for_server(case.shards))
            .start(),
    ];
    if let Some(command) = case.fill {
        servers.iter().for_each(|server| load::fill(server, command, KEY_COUNT));
    }
    let mut speeds_kept = [Vec::new(), Vec::new()];
    let mut measure = |side: usize| {
        let alone = load::measure(&servers[side], case, cpus);
        let Some(other) = case.beside else { return alone };
        let sample = load::measure_beside(&servers[side], case, other, cpus);
        speeds_kept[side].push(sample.requests_per_s / alone.requests_per_s);
        // The CPU time is the other clients' too.
        Sample { cpu_ns_per_request: f64::NAN, ..sample }
    };
    let rounds: Vec<[Sample; 2]> = (0..rounds).map(|_| [0, 1].map(&mut measure)).collect();

    let ratio = median(rounds.iter().map(|[redis, hawker]| redis.cpu_ns_per_request / hawker.cpu_ns_per_request));
    let ratios =
        if case.beside.is_some() { speeds_kept.map(|kept| median(kept.into_iter())) } else { [f64::NAN, ratio] };
    let name = format!("{}{}", case.name, if cpus.is_shared_with_client(case.shards) { " *" } else { "" });
    for (side, (server, ratio)) in ["Redis", "Hawker"].iter().zip(ratios).enumerate() {
        let of = |figure: fn(&Sample) -> f64| median(rounds.iter().map(|round| figure(&round[side])));
        let row = format!(
            "| {name:24} | {server:6} | {:10.0} | {:6.2} | {:6.2} | {:14.0} | {ratio:5.2} | {:11} |",
            of(|sample| sample.requests_per_s),
            of(|sample| sample.p50_ms),
            of(|sample| sample.p99_ms),
            of(|sample| sample.cpu_ns_per_request),
            servers[side].process().resident_bytes() / 1_000_000,
        );
        println!("{}", row.replace("NaN", "   "));
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}
