//! Runs redis-benchmark against Hawker and Redis side by side. `docs/testing.md` gives the method.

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

    println!("Medians of {rounds} interleaved rounds. The ratio is Redis's CPU per request over Hawker's.\n");
    println!("| Case                 | Server | Requests/s | p50 ms | p99 ms | CPU ns/request | Ratio | Resident MB |");
    println!("|----------------------|--------|-----------:|-------:|-------:|---------------:|------:|------------:|");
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
    let rounds: Vec<[Sample; 2]> =
        (0..rounds).map(|_| servers.each_ref().map(|server| load::measure(server, case, cpus))).collect();

    let ratio = median(rounds.iter().map(|[redis, hawker]| redis.cpu_ns_per_request / hawker.cpu_ns_per_request));
    let name = format!("{}{}", case.name, if cpus.is_shared_with_client(case.shards) { " *" } else { "" });
    for (side, (server, ratio)) in [("Redis", String::new()), ("Hawker", format!("{ratio:.2}"))].iter().enumerate() {
        let of = |figure: fn(&Sample) -> f64| median(rounds.iter().map(|round| figure(&round[side])));
        println!(
            "| {name:20} | {server:6} | {:10.0} | {:6.2} | {:6.2} | {:14.0} | {ratio:>5} | {:11} |",
            of(|sample| sample.requests_per_s),
            of(|sample| sample.p50_ms),
            of(|sample| sample.p99_ms),
            of(|sample| sample.cpu_ns_per_request),
            servers[side].process().resident_bytes() / 1_000_000,
        );
    }
}

fn median(values: impl Iterator<Item = f64>) -> f64 {
    let mut values: Vec<_> = values.collect();
    values.sort_by(f64::total_cmp);
    values[(values.len() - 1) / 2].midpoint(values[values.len() / 2])
}
