//! What COMMAND DOCS and COMMAND INFO say, beside what the current peers' say.

use std::collections::BTreeSet;

use hawker_commands::absent_feature;
use hawker_tests::{Client, Frame, Peer, Server, render};

use crate::differential::Vocabulary;

/// A difference that begins with one of these is known. Commands that Hawker refuses by name need no entry.
const EXCEPTIONS: &[(&str, &str)] = &[
    ("blmpop: has the arity", "it has a shorter, direction-first form here"),
    ("cluster|replicate: lacks", "it is refused, since there is one node"),
    ("cluster|setslot: lacks", "it is refused, since there is one node"),
    ("debug", "its subcommands have rows of their own here"),
    ("migrate: lacks \"\"", "the empty key is taken, though it is no keyword"),
    ("bf.", "the peers are built without their modules"),
    ("json.", "the same"),
    ("queues:", "it is Hawker's own"),
    ("hexpire: has the flags", "as in 7.4, a deadline needs memory"),
    ("hexpireat: has the flags", "the same"),
    ("hpexpire: has the flags", "the same"),
    ("hpexpireat: has the flags", "the same"),
    ("wait", "as in 7.2, WAIT and WAITAOF are not in @blocking, so existing rules allow what they did"),
];

/// Its arity, its flags that decide where it may run, its ACL categories, and the places of its keys.
fn facts(client: &mut Client, name: &str) -> [(&'static str, String); 4] {
    let Frame::Array(mut entries) = client.call(&["COMMAND", "INFO", name]) else { panic!("a list") };
    let Some(Frame::Array(entry)) = entries.pop() else { panic!("{name} has no entry") };
    let words =
        |index: usize| render(&entry[index]).split(['[', ']', ' ', '+']).map(String::from).collect::<BTreeSet<_>>();
    let mut flags = words(2);
    flags.retain(|flag| ["write", "readonly", "denyoom", "admin", "blocking", "noscript"].contains(&&**flag));
    let join = |words: BTreeSet<String>| words.into_iter().collect::<Vec<_>>().join(" ").trim().to_owned();
    let keys = render(&Frame::Array(entry[3..6].into()));
    [("arity", render(&entry[1])), ("flags", join(flags)), ("categories", join(words(6))), ("keys", keys)]
}

#[test]
fn hawker_has_the_commands_and_options_of_both_peers() {
    let servers: Vec<_> = Peer::each().map(|(_, launch)| launch.start()).collect();
    if servers.len() < Peer::ALL.len() {
        return;
    }
    let mut peers: Vec<_> =
        servers.iter().map(|server| (Vocabulary::of(&mut server.client()), server.client())).collect();
    let (hawker, ours) = (Server::start(1), Vocabulary::of_hawker());
    let (mut client, mut differences) = (hawker.client(), BTreeSet::new());
    for (name, keywords) in peers.iter().flat_map(|(vocabulary, _)| &vocabulary.0) {
        match ours.0.get(name) {
            Some(own) => {
                differences.extend(keywords.difference(own).map(|keyword| format!("{name}: lacks {keyword:?}")))
            }
            None => {
                differences.extend(absent_feature(name.as_bytes()).is_none().then(|| format!("{name}: is missing")))
            }
        }
    }
    for name in ours.0.keys() {
        let knowing = peers.iter_mut().filter(|(vocabulary, _)| vocabulary.0.contains_key(name));
        let theirs: Vec<_> = knowing.map(|(_, client)| facts(client, name)).collect();
        let Some(first) = theirs.first() else {
            differences.insert(format!("{name}: is Hawker's own"));
            continue;
        };
        // Where the peers disagree, either is right.
        for (index, (what, own)) in facts(&mut client, name).into_iter().enumerate() {
            if theirs.iter().all(|facts| facts[index].1 != own) {
                differences.insert(format!("{name}: has the {what} {own:?}, not {:?}", first[index].1));
            }
        }
    }
    let unused: Vec<_> =
        EXCEPTIONS.iter().filter(|(start, _)| !differences.iter().any(|it| it.starts_with(start))).collect();
    differences.retain(|difference| !EXCEPTIONS.iter().any(|(start, _)| difference.starts_with(start)));
    assert!(
        differences.is_empty() && unused.is_empty(),
        "{differences:#?}\nThese exceptions are not needed: {unused:?}"
    );
}

#[test]
fn help_has_the_shape_of_that_of_redis() {
    let Some(redis) = Peer::Redis.launch() else { return };
    let servers = [Server::start(1), redis.start()];
    for command in ["ACL", "CLIENT", "COMMAND", "CONFIG", "FUNCTION", "MEMORY", "OBJECT", "SCRIPT", "XGROUP", "XINFO"] {
        let [ours, theirs] = servers.each_ref().map(|server| match server.client().call(&[command, "HELP"]) {
            Frame::Array(lines) => lines.iter().map(render).collect::<Vec<_>>(),
            other => panic!("{other:?}"),
        });
        assert_eq!([&ours[0], &ours[ours.len() - 2]], [&theirs[0], &theirs[theirs.len() - 2]]);
        assert!(ours[2..].iter().step_by(2).all(|summary| summary.starts_with("+    ")), "{ours:?}");
    }
    assert!(servers[0].client().run("OBJECT HELP").contains("+ENCODING <key> +    "));
}
