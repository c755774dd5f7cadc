//! The deterministic simulator: the shipping engines on one thread, with a seeded scheduler and virtual time.
//!
//! `SEEDS=n` runs so many seeds, from `FIRST_SEED` on. `SEED=n` runs one, and prints its trace. The argument
//! `servers` runs only the seeds of whole servers that replicate and crash, and `counts` prints what requests cost.

mod check;
mod client;
mod cluster;
mod counts;
#[cfg(test)]
mod directed;
mod history;
mod padding;
mod plan;
mod script;
mod servers;
mod spill;
mod store;
mod trace;
mod workload;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::process::ExitCode;
use std::time::Instant;

use check::Verdict;
use plan::Plan;
use trace::Trace;
use world::World;

fn run(seed: u64, trace: &mut Trace) -> Result<Verdict, String> {
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let plan = Plan::from_seed(seed);
        trace.note(0, format_args!("{}", plan.summary()));
        let history = World::new(&plan, trace)?.run()?;
        check::all(&plan, &history)
    }));
    outcome.unwrap_or_else(|_| Err("an invariant broke: see the panic above".into()))
}

fn setting(name: &str) -> Result<Option<u64>, String> {
    let value = std::env::var(name).ok().filter(|value| !value.is_empty());
    value.map(|value| value.parse().map_err(|_| format!("{name} must be a number, not {value:?}"))).transpose()
}

/// Runs the seeds that the variables name, or one in `divisor` of them, and gives their results.
fn run_seeds<T: PartialEq + std::fmt::Debug>(
    default_count: u64,
    divisor: u64,
    target: &str,
    run: fn(u64, &mut Trace) -> Result<T, String>,
) -> Result<Vec<T>, String> {
    let only = setting("SEED")?;
    let first = only.or(setting("FIRST_SEED")?).unwrap_or(0) / divisor;
    let count = if only.is_some() { 1 } else { setting("SEEDS")?.unwrap_or(default_count) } / divisor;
    let run_seed = |seed| {
        let outcome = run(seed, &mut Trace::off());
        if outcome.is_err() || only.is_some() {
            let mut trace = Trace::on();
            let again = run(seed, &mut trace);
            println!("{trace}");
            assert_eq!(again, outcome, "seed {seed} does not replay");
        }
        outcome.map_err(|fault| format!("seed {seed} failed: {fault}\nReplay it with: make {target} SEED={seed}"))
    };
    (first..first.saturating_add(count)).map(run_seed).collect()
}

fn run_all() -> Result<usize, String> {
    let start = Instant::now();
    let verdicts = run_seeds(10_000, 1, "sim", run)?;
    let count = |wanted: Verdict| verdicts.iter().filter(|verdict| **verdict == wanted).count();
    let (searched, undecided) = (count(Verdict::Linearizable), count(Verdict::Undecided));
    println!(
        "{searched} histories are linearizable, and {undecided} were too tangled to decide. {:.0?}",
        start.elapsed()
    );
    // Each of those takes about ten times as long.
    Ok(verdicts.len() + run_servers(10_000, 10)?)
}

fn run_servers(default_count: u64, divisor: u64) -> Result<usize, String> {
    let start = Instant::now();
    let count = run_seeds(default_count, divisor, "sim-servers", servers::run)?.len();
    println!("{count} runs of whole servers have kept every promise. {:.0?}", start.elapsed());
    Ok(count)
}

fn report(count: usize) {
    println!("sim: {count} passed, 0 failed");
}

fn main() -> ExitCode {
    let outcome = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => run_all().map(report),
        [mode] if mode == "servers" => run_servers(1000, 1).map(report),
        [mode, arguments @ ..] if mode == "counts" => counts::main(arguments),
        [word, ..] => Err(format!("the argument is `servers` or `counts`, not {word:?}")),
    };
    outcome.map_or_else(
        |fault| {
            eprintln!("{fault}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_passes_and_replays_exactly() {
        // In 4503, a connection moves to a core that read the clock long before.
        for seed in (0..20).chain([4503, 35_530]) {
            let traces = [(); 2].map(|()| {
                let mut trace = Trace::on();
                run(seed, &mut trace).unwrap_or_else(|fault| panic!("seed {seed}: {fault}"));
                trace.to_string()
            });
            assert_eq!(traces[0], traces[1]);
        }
    }
}
