//! INFO's counters show how an EXEC or a pipeline crossed the shards.

use hawker_tests::{Client, Launch, render};

use crate::key_per_shard;

const SHARD_COUNT: usize = 4;
const COUNTERS: [&str; 3] = ["hops", "squashed_batches", "loans"];

/// How much `COUNTERS` rise during `work`, less what reading them costs.
fn cost_of(client: &mut Client, work: impl FnOnce(&mut Client)) -> [u64; 3] {
    let read = |client: &mut Client| COUNTERS.map(|counter| client.info_number(counter));
    let (first, before) = (read(client), read(client));
    work(client);
    let after = read(client);
    [0, 1, 2].map(|index| (after[index] - before[index]) - (before[index] - first[index]))
}

/// Three commands for each shard, interleaved.
fn exec_on_every_shard(client: &mut Client) {
    let keys = key_per_shard(SHARD_COUNT);
    let mut commands = vec!["MULTI".to_owned()];
    for command in ["SET # 1", "INCR #", "GETDEL #"] {
        commands.extend(keys.iter().map(|key| command.replace('#', key)));
    }
    commands.push("EXEC".into());
    let replies = client.pipeline(&commands);
    assert_eq!(render(replies.last().unwrap()), r#"[+OK +OK +OK +OK 2 2 2 2 "2" "2" "2" "2"]"#);
}

#[test]
fn a_squashed_exec_runs_on_all_its_shards_in_one_hop() {
    let server = Launch::hawker(SHARD_COUNT).start();
    assert_eq!(cost_of(&mut server.client(), exec_on_every_shard), [1, SHARD_COUNT as u64, 0]);
}

#[test]
fn without_squashing_an_exec_borrows_its_keys() {
    let server = Launch::hawker(SHARD_COUNT).flags(["--multi_exec_squash=false"]).start();
    let mut client = server.client();
    let [_, squashed_batches, loans] = cost_of(&mut client, exec_on_every_shard);
    assert_eq!((squashed_batches, loans), (0, SHARD_COUNT as u64 - 1));

    assert_eq!(client.run("CONFIG SET multi_exec_squash yes"), "+OK");
    assert_eq!(cost_of(&mut client, exec_on_every_shard), [1, SHARD_COUNT as u64, 0]);
}

#[test]
fn pipelined_moves_among_hot_keys_share_their_loans() {
    let server = Launch::hawker(SHARD_COUNT).start();
    let (mut client, keys) = (server.client(), key_per_shard(SHARD_COUNT));
    assert_eq!(client.run(&format!("RPUSH {} job", keys[0])), "1");
    let key = |step: usize| &keys[step % SHARD_COUNT];
    let moves: Vec<_> = (0..40).map(|step| format!("LMOVE {} {} LEFT LEFT", key(step), key(step + 1))).collect();
    let [_, _, loans] =
        cost_of(&mut client, |client| assert!(client.pipeline(&moves).iter().all(|reply| render(reply) == r#""job""#)));
    assert_eq!(loans, SHARD_COUNT as u64 - 1);
}
