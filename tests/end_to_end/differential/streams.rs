//! Long histories of one stream, in which nearly every request is valid and meets the entries of earlier ones.
//!
//! The requests of the other tests are spread over many commands and a handful of ids, so they seldom trim or delete
//! unread entries and then read on. That is where a group's counts go wrong.

use fastrand::Rng;
use hawker_tests::{Contents, Frame, Launch, Peer, number_from_env};

use super::generate::{Request, Step};
use super::{Data, Oracle, Pair};
use crate::backlog::SPILL_EVERYTHING;
use crate::replication::{catch_up, replica_of, resyncs};

const STEPS: usize = 70;
/// Small blocks make trimming with `~` do something.
const FLAGS: [&str; 4] = ["--stream-node-max-entries", "4", "--repl-diskless-sync-delay", "0"];

/// `[a b]` may be left out, `a|b` is a choice, and `ID` is the id of an entry, or just beyond the last.
const TEMPLATES: &[(usize, &str)] = &[
    (7, "XADD KEY NEW field value"),
    (1, "XADD KEY [KEEPREF|DELREF|ACKED] MAXLEN [~] 0|2|5|8 NEW field value"),
    (4, "XREADGROUP GROUP g|g|h c|d [COUNT 1|2|3] [CLAIM 0|100000000] STREAMS KEY >|>|>|>|0"),
    (1, "XREADGROUP GROUP g|h c NOACK [CLAIM 0] COUNT 2 STREAMS KEY >"),
    (1, "XTRIM KEY MINID [~] ID [KEEPREF|DELREF|ACKED]"),
    (1, "XTRIM KEY MAXLEN ~ 0|3 LIMIT 0|2|5 [DELREF|ACKED]"),
    (1, "XDEL KEY ID"),
    (1, "XDELEX KEY [KEEPREF|DELREF|ACKED|ACKED] IDS 2 ID ID"),
    (1, "XACKDEL KEY g|h [KEEPREF|DELREF|ACKED|ACKED] IDS 3 ID ID ID"),
    (1, "XNACK KEY g|h SILENT|FAIL|FATAL IDS 2 ID ID [FORCE] [RETRYCOUNT 5]"),
    (1, "XACK KEY g|h ID ID ID"),
    (1, "XCLAIM KEY g|h c|d 0|100000000 ID ID [FORCE] [JUSTID]"),
    (1, "XAUTOCLAIM KEY g|h c|d 0|100000000 0 [COUNT 2]"),
    (1, "XGROUP SETID|CREATE KEY g|h|h ID|0|$ [ENTRIESREAD 1|5|20]"),
    (1, "XPENDING KEY g|h [- + 10]"),
];

fn history(seed: u64) -> Vec<Request> {
    let (rng, key, mut last_ms) = (&mut Rng::with_seed(seed), format!("stream:{seed}"), 0);
    let templates: Vec<_> = TEMPLATES.iter().flat_map(|&(weight, template)| vec![template; weight]).collect();
    let first = std::iter::once("XGROUP CREATE KEY g 0 MKSTREAM");
    let chosen: Vec<_> = first.chain((0..STEPS).map(|_| templates[rng.usize(..templates.len())])).collect();
    let request = |template: &str| {
        let parts = template.split(['[', ']']).enumerate().filter(|(index, _)| index % 2 == 0 || rng.bool());
        let words: Vec<_> = parts.flat_map(|(_, part)| part.split_whitespace()).collect();
        let word = |choices: &str| match rng.choice(choices.split('|').collect::<Vec<_>>()).unwrap() {
            "KEY" => key.clone(),
            "ID" => rng.u64(1..=last_ms + 1).to_string(),
            "NEW" => {
                last_ms += 1;
                last_ms.to_string()
            }
            word => word.into(),
        };
        Request(words.into_iter().map(word).collect())
    };
    chosen.into_iter().map(request).collect()
}

fn seeds() -> std::ops::Range<u64> {
    0..number_from_env("DIFFERENTIAL_SEEDS", 60)
}

#[test]
fn every_answer_is_that_of_redis() {
    let Some(redis) = Peer::Redis.launch() else { return };
    let servers = [Launch::hawker(2), redis].map(|launch| launch.flags(FLAGS).start());
    for seed in seeds() {
        let mut pair = Pair::connect(&servers, Oracle::Redis);
        pair.prepare(&format!("HELLO {}", 2 + seed % 2));
        let outcome = pair.run(&Step { requests: history(seed), is_transaction: false });
        assert!(matches!(outcome, Ok(Data::Same)), "{:?} among {:#?}", outcome.err(), pair.history);
    }
}

#[test]
fn every_answer_is_that_of_redis_with_everything_spilled() {
    let Some(redis) = Peer::Redis.launch() else { return };
    let servers = [Launch::hawker(2).flags(SPILL_EVERYTHING), redis].map(|launch| launch.flags(FLAGS).start());
    for seed in seeds().step_by(3) {
        let mut pair = Pair::connect(&servers, Oracle::Redis);
        for request in history(seed) {
            let outcome = pair.run(&Step { requests: vec![request], is_transaction: false });
            assert!(matches!(outcome, Ok(Data::Same)), "{:?} among {:#?}", outcome.err(), pair.history);
        }
    }
    assert!(servers[0].client().info_number("queue_spill_waits") > 0);
}

#[test]
fn replicas_and_payloads_agree_in_both_directions() {
    let Some(redis) = Peer::Redis.launch() else { return };
    let [ours, theirs] = [Launch::hawker(2), redis].map(|launch| launch.flags(FLAGS));
    for (launch, other) in [(&ours, &theirs), (&theirs, &ours)] {
        let (primary, copy) = (launch.start(), other.start());
        let replicas = [launch, other].map(|launch| replica_of(&primary, launch.clone()));
        let (mut client, mut copier) = (primary.client(), copy.client());
        for seed in seeds() {
            let (requests, key) = (history(seed), format!("stream:{seed}"));
            client.send(&requests);
            requests.iter().for_each(|_| drop(client.read()));
            let Frame::Bulk(payload) = client.call(&["DUMP", &key]) else { panic!("the stream exists") };
            assert_eq!(copier.call(&[b"RESTORE", key.as_bytes(), b"0", &payload]), Frame::Status("OK".into()));
        }
        let contents = Contents::of(&mut client);
        contents.assert_same(&Contents::of(&mut copier), "the restored copy");
        replicas.iter().for_each(|replica| catch_up(replica, &primary));
        let [alike, unlike] = replicas.each_ref().map(|replica| Contents::of(&mut replica.client()));
        alike.assert_same(&unlike, "the other kind of replica");
        // Redis does not tell its replicas that a consumer has read its pending entries again.
        if std::ptr::eq(launch, &ours) {
            contents.assert_same(&alike, "the replica");
        }
        assert_eq!(resyncs(&primary), [2, 0]);
    }
}
