//! Aims a job-queue workload at a running RESP server. `docs/benchmarks.md` gives the method.

use std::net::SocketAddr;
use std::num::{NonZeroU32, NonZeroUsize};
use std::process::ExitCode;
use std::time::Duration;

use clap::{ArgMatches, Command, arg, value_parser};
use hawker_bench::queue::{Load, Pace, Workload};

fn main() -> ExitCode {
    let count = || value_parser!(NonZeroUsize);
    let matches = Command::new("queue-load")
        .about("Pushes jobs to blocked workers, checks that each comes exactly once, and prints rate and latency")
        .arg(arg!(<ADDRESS> "The server, as in 127.0.0.1:6379").value_parser(value_parser!(SocketAddr)))
        .arg(arg!(<WORKLOAD>).value_parser(Workload::ALL.map(Workload::name)))
        .arg(arg!(--jobs <COUNT>).value_parser(count()).default_value("100000"))
        .arg(arg!(--producers <COUNT>).value_parser(count()).default_value("50"))
        .arg(arg!(--workers <COUNT> "[default: 4000 for wide, or else 100]").value_parser(count()))
        .arg(arg!(--rate <JOBS> "Push so many a second, in an open loop").value_parser(value_parser!(NonZeroU32)))
        .get_matches();
    match run(&matches) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("queue-load: {error}");
            ExitCode::FAILURE
        }
    }
}

fn run(matches: &ArgMatches) -> std::io::Result<()> {
    let count = |name| matches.get_one::<NonZeroUsize>(name).map(|count| count.get());
    let name = matches.get_one::<String>("WORKLOAD").expect("it is required");
    let workload = Workload::ALL.into_iter().find(|workload| workload.name() == name).expect("clap checked it");
    let pace =
        matches.get_one("rate").map_or(Pace::Closed { limit: Duration::MAX }, |&jobs_per_s| Pace::Open { jobs_per_s });
    let [job_count, producer_count] = ["jobs", "producers"].map(|name| count(name).expect("it has a default"));
    let worker_count = count("workers").unwrap_or(workload.default_worker_count());

    hawker_bench::raise_descriptor_limit()?;
    let address = *matches.get_one("ADDRESS").expect("it is required");
    let mut load = Load::connect(address, workload, producer_count, worker_count)?;
    let outcome = load.run(job_count, pace)?;
    load.finish()?;
    println!("{job_count} jobs, each delivered once: {:.0} a second", job_count as f64 / outcome.elapsed.as_secs_f64());
    for (name, quantile) in [("p50", 0.5), ("p99", 0.99), ("p99.9", 0.999), ("max", 1.0)] {
        println!("{name:6}{:10.3} ms", outcome.latencies_ns.value_at_quantile(quantile) as f64 / 1e6);
    }
    Ok(())
}
