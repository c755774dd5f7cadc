//! Plays every file in `tests/scenarios`. `SCENARIO=text` keeps those whose file or heading contains the text.

use std::collections::BTreeMap;
use std::path::Path;

use hawker_tests::scenario::{self, Scenario};
use hawker_tests::{Launch, Server};

fn play_all(threads: usize, placement_count: usize) {
    let filter = std::env::var("SCENARIO").unwrap_or_default();
    let mut by_flags = BTreeMap::<_, Vec<Scenario>>::new();
    for scenario in scenario::read_folder(&Path::new(env!("CARGO_MANIFEST_DIR")).join("scenarios")) {
        if scenario.name.contains(&filter) {
            by_flags.entry(scenario.flags.clone()).or_default().push(scenario);
        }
    }
    assert!(!by_flags.is_empty(), "no scenario matches {filter:?}");

    let mut failures = Vec::new();
    for (flags, scenarios) in by_flags {
        let launch = Launch::hawker(threads).flags(flags);
        let mut server = launch.start();
        for scenario in scenarios {
            let play = |placement| scenario.run(&server, placement).err().map(|failure| (placement, failure));
            if let Some((placement, failure)) = (1..=placement_count).find_map(play) {
                failures.push(format!("{}, placement {placement}\n    {failure}\n{}", scenario.name, server.log()));
                // It may have crashed, or been left with changed settings.
                server = launch.start();
            }
        }
    }
    assert!(failures.is_empty(), "{} failed at {threads} shards:\n\n{}", failures.len(), failures.join("\n"));
}

#[test]
fn at_one_shard() {
    play_all(1, 1);
}

#[test]
fn at_two_shards() {
    play_all(2, 4);
}

#[test]
fn at_five_shards() {
    play_all(5, 4);
}

#[test]
fn a_wrong_reply_fails_its_scenario() {
    let scenarios = scenario::parse("example", "## echo\nA> ECHO a | ECHO b => \"a\" | \"c\" OR nil");
    let failure = scenarios[0].run(&Server::start(1), 1).unwrap_err();
    assert!(failure.ends_with(r#"wanted "c" OR nil, got "b""#), "{failure}");
}
