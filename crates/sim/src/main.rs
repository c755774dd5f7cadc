//! The deterministic simulator: the shipping engines on one thread, with a seeded scheduler and virtual time.
//!
//! `SEEDS=n` runs so many seeds, from `FIRST_SEED` on. `SEED=n` runs one, and prints its trace. The argument
//! `counts` prints what requests cost instead.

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
        let history = World::new(&plan, trace).run()?;
        check::all(&plan, &history)
    }));
    outcome.unwrap_or_else(|_| Err("an invariant broke: see the panic above".into()))
}

fn setting(name: &str) -> Result<Option<u64>, String> {
    let value = std::env::var(name).ok().filter(|value| !value.is_empty());
    value.map(|value| value.parse().map_err(|_| format!("{name} must be a number, not {value:?}"))).transpose()
}

fn run_all() -> Result<(), String> {
    let only = setting("SEED")?;
    let first = only.or(setting("FIRST_SEED")?).unwrap_or(0);
    let count = if only.is_some() { 1 } else { setting("SEEDS")?.unwrap_or(10_000) };
    let (start, mut searched, mut undecided) = (Instant::now(), 0, 0);
    for seed in first..first.saturating_add(count) {
        let outcome = run(seed, &mut Trace::off());
        if outcome.is_err() || only.is_some() {
            let mut trace = Trace::on();
            let again = run(seed, &mut trace);
            println!("{trace}");
            assert_eq!(again, outcome, "seed {seed} does not replay");
        }
        match outcome {
            Ok(Verdict::Linearizable) => searched += 1,
            Ok(Verdict::Undecided) => undecided += 1,
            Ok(Verdict::InvariantsHold) => {}
            Err(fault) => return Err(format!("seed {seed} failed: {fault}\nReplay it with: make sim SEED={seed}")),
        }
    }
    println!(
        "{searched} histories are linearizable, and {undecided} were too tangled to decide. {:.0?}",
        start.elapsed()
    );
    println!("sim: {count} passed, 0 failed");
    Ok(())
}

fn main() -> ExitCode {
    let outcome = match &std::env::args().skip(1).collect::<Vec<_>>()[..] {
        [] => run_all(),
        [mode, arguments @ ..] if mode == "counts" => counts::main(arguments),
        [word, ..] => Err(format!("the only argument is `counts`, not {word:?}")),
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
        for seed in 0..20 {
            let traces = [(); 2].map(|()| {
                let mut trace = Trace::on();
                run(seed, &mut trace).unwrap_or_else(|fault| panic!("seed {seed}: {fault}"));
                trace.to_string()
            });
            assert_eq!(traces[0], traces[1]);
        }
    }
}
