//! Whole servers: a primary and its replicas, each with the shipping engines and store, on a network and disks that fail.

mod audit;
mod client;
mod ledger;
mod operator;
mod process;
mod world;

use std::panic::{AssertUnwindSafe, catch_unwind};

use world::{Ending, World};

use crate::trace::Trace;

pub fn run(seed: u64, trace: &mut Trace) -> Result<(), String> {
    let outcome = catch_unwind(AssertUnwindSafe(|| {
        let mut world = World::new(seed, trace);
        let outcome = operator::run(&mut world);
        (0..world.servers.len()).for_each(|server| world.crash(server, Ending::Kill));
        outcome
    }));
    outcome.unwrap_or_else(|_| Err("an invariant broke: see the panic above".into()))
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_seed_passes_and_replays_exactly() {
        // In 416 a sync fails during a start, and the power is cut some time after the next. In 9307 a replica is loading
        // when it is to be promoted. In 9621 a rewrite's sync succeeds while one in the background is failing.
        for seed in (0..6).chain([416, 9307, 9621]) {
            let traces = [(); 2].map(|()| {
                let mut trace = Trace::on();
                run(seed, &mut trace).unwrap_or_else(|fault| panic!("seed {seed}: {fault}"));
                trace.to_string()
            });
            assert_eq!(traces[0], traces[1]);
        }
    }
}
