//! The same random requests, to check that the append-only file says exactly what each of them did.

use hawker_tests::{Contents, Frame, Launch, number_from_env};
use tempfile::TempDir;

use super::generate::{Generator, Request};
use super::{FLAGS, STEPS, Vocabulary};

#[test]
fn replaying_the_log_gives_the_same_data() {
    for seed in 0..number_from_env("DIFFERENTIAL_SEEDS", 12) {
        let folder = TempDir::new().unwrap();
        let start =
            |threads| Launch::hawker(threads).flags(FLAGS).flags(["--appendonly", "yes"]).in_folder(&folder).start();
        let server = start(1 + seed as usize % 3);
        let (mut client, mut generator) = (server.client(), Generator::new(seed, Vocabulary::of_hawker()));
        for index in 0..2 * STEPS {
            let requests = if index == 0 { generator.prelude() } else { generator.step() }.requests;
            let framed: Vec<Request> = [["MULTI"].into_iter().collect()]
                .into_iter()
                .chain(requests)
                .chain([["EXEC"].into_iter().collect()])
                .collect();
            client.send(&framed);
            let _replies: Vec<Frame> = framed.iter().map(|_| client.read()).collect();
        }
        let live = Contents::of(&mut server.client());
        drop(server);
        live.assert_same(&Contents::of(&mut start(2).client()), &format!("seed {seed}"));
    }
}
