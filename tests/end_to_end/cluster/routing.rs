//! Redirections, held to those of Redis 8.8, reply for reply.

use std::collections::BTreeMap;
use std::thread;

use hawker_tests::cluster::Cluster;
use hawker_tests::{Client, Launch, Peer, render, wait_until};

/// Its format is at its top.
const TRANSCRIPT: &str = include_str!("routing.txt");

/// Each line with its reply, in which the nodes' ports are replaced by their names.
fn play(launch: &Launch) -> Vec<String> {
    let cluster = Cluster::with_slots(&[(launch, 8192..=16383), (launch, 0..=8191)], &[launch]);
    let nodes @ [(_, a), (_, b), _] = [('a', &cluster[0]), ('b', &cluster[1]), ('r', &cluster[2])];
    let (ids, mut clients) = (
        [("$A", a.id.clone()), ("$B", b.id.clone()), ("$PORT_B", b.port().to_string())],
        BTreeMap::<&str, Client>::new(),
    );
    let lines = TRANSCRIPT.lines().filter(|line| !line.is_empty() && !line.starts_with('#'));
    let play_line = |line: &'static str| {
        let (name, rest) = line.split_at(line.find(['>', '!', '?', '~']).expect("a line names its client"));
        let node = nodes.iter().find(|(node, _)| name.starts_with(*node)).unwrap().1;
        let client = clients.entry(name).or_insert_with(|| node.client());
        let (command, awaited) = rest[1..].split_once(" => ").unwrap_or((&rest[1..], ""));
        let command = ids.iter().fold(command.to_owned(), |command, (name, id)| command.replace(name, id));
        let words = hawker_resp::split_words(command.as_bytes()).expect("the quotes are balanced");
        let words: Vec<_> = words.args().iter().collect();
        let named = |reply: String| {
            nodes
                .iter()
                .fold(reply, |reply, (name, node)| reply.replace(&format!(":{}", node.port()), &format!(":{name}")))
        };
        let reply = match &rest[..1] {
            ">" => named(render(&client.call(&words))),
            "?" => named(render(&client.read())),
            "!" => {
                client.send(&[words]);
                String::new()
            }
            _ => {
                wait_until(line, || named(render(&client.call(&words))).contains(awaited));
                String::new()
            }
        };
        format!("{line} => {reply}")
    };
    lines.map(play_line).collect()
}

#[test]
fn redirections_are_those_of_redis() {
    let Some(redis) = Peer::Redis.launch() else { return };
    // The last has the keys of one slot on several shards.
    let launches = [redis, Launch::hawker(1), Launch::hawker(3), Launch::hawker(3).flags(["--shard-by-hashtag", "no"])];
    let [expected, ours @ ..] = thread::scope(|scope| {
        launches.each_ref().map(|launch| scope.spawn(|| play(launch))).map(|it| it.join().unwrap())
    });
    for error in ["-MOVED", "-ASK", "-TRYAGAIN", "-CROSSSLOT", "-CLUSTERDOWN", "non local key", "sunsubscribe"] {
        assert!(expected.iter().any(|line| line.contains(error)), "nothing gives {error}");
    }
    for (launch, lines) in launches[1..].iter().zip(ours) {
        let differences = lines.iter().zip(&expected).filter(|(ours, theirs)| ours != theirs);
        let differences: Vec<_> =
            differences.map(|(ours, theirs)| format!("Hawker: {ours}\nRedis:  {theirs}")).collect();
        assert!(differences.is_empty(), "{launch:?}\n{}", differences.join("\n"));
    }
}
