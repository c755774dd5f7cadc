//! Kills the server at random moments under load. `CRASHES=n` sets how often.

use std::collections::BTreeSet;
use std::io::Write;
use std::thread;
use std::time::Duration;

use hawker_tests::{Client, Frame, Server, number_from_env};
use nix::sys::signal::Signal;
use tempfile::TempDir;

use super::hawker;

const WRITERS: usize = 3;
const MOVERS: usize = 3;
/// The server is killed long before this.
const REQUESTS_MAX: usize = 1_000_000;

/// Sends inline commands, and gives the last one's reply unless the server has gone.
fn try_call(client: &mut Client, commands: &str) -> Option<Frame> {
    client
        .socket
        .write_all(commands.replace(" | ", "\r\n").as_bytes())
        .and_then(|()| client.socket.write_all(b"\r\n"))
        .ok()?;
    commands.split(" | ").map(|_| client.try_read().ok().flatten()).collect::<Option<Vec<_>>>()?.pop()
}

/// What the clients have been told.
#[derive(Default)]
struct Promises {
    /// By writer, its transactions. Each makes one job, and counts itself under two keys.
    transactions: [i64; WRITERS],
    /// The jobs that each mover was given.
    moved: [Vec<Vec<u8>>; MOVERS],
}

fn load_until_killed(server: &Server, promises: &mut Promises, lifetime: Duration) {
    thread::scope(|scope| {
        for (writer, count) in promises.transactions.iter_mut().enumerate() {
            let mut client = server.client();
            scope.spawn(move || {
                for _ in 0..REQUESTS_MAX {
                    let (watch, job) = (["PING", "WATCH none"][*count as usize % 2], *count + 1);
                    let commands = format!(
                        "{watch} | MULTI | INCR left:{writer} | LPUSH jobs {writer}:{job} | INCR right:{writer} | EXEC"
                    );
                    let Some(reply) = try_call(&mut client, &commands) else { break };
                    assert!(matches!(&reply, Frame::Array(replies) if replies[0] == Frame::Integer(job)), "{reply:?}");
                    *count = job;
                }
            });
        }
        for (mover, moved) in promises.moved.iter_mut().enumerate() {
            let mut client = server.client();
            let mut take = move || try_call(&mut client, &format!("BLMOVE jobs taken:{mover} RIGHT LEFT 0"));
            scope.spawn(move || {
                moved.extend(
                    (0..REQUESTS_MAX).map_while(|_| if let Frame::Bulk(job) = take()? { Some(job) } else { None }),
                )
            });
        }
        let mut client = server.client();
        scope.spawn(move || {
            (0..REQUESTS_MAX)
                .map_while(|_| try_call(&mut client, "BGREWRITEAOF"))
                .for_each(|_| thread::sleep(Duration::from_millis(15)))
        });
        thread::sleep(lifetime);
        server.signal(Signal::SIGKILL);
    });
}

/// Checks what has survived, and takes that as promised from now on.
fn check(client: &mut Client, promises: &mut Promises) {
    let mut jobs_in = |key: &str| match client.call(&["LRANGE", key, "0", "-1"]) {
        Frame::Array(jobs) => jobs
            .into_iter()
            .map(|job| if let Frame::Bulk(job) = job { job } else { panic!("{job:?}") })
            .collect::<Vec<_>>(),
        other => panic!("{other:?}"),
    };
    let mut found = jobs_in("jobs");
    for (mover, moved) in promises.moved.iter().enumerate() {
        let taken = jobs_in(&format!("taken:{mover}"));
        assert!(BTreeSet::from_iter(moved).is_subset(&BTreeSet::from_iter(&taken)), "an acknowledged move is missing");
        found.extend(taken);
    }
    let mut expected = Vec::new();
    for (writer, count) in promises.transactions.iter_mut().enumerate() {
        let [left, right] = ["left", "right"]
            .map(|side| client.run(&format!("GET {side}:{writer}")).trim_matches('"').parse().unwrap_or(0));
        assert_eq!(left, right, "a transaction is torn");
        assert!((*count..=*count + 1).contains(&left), "{count} transactions were acknowledged, and {left} are there");
        *count = left;
        expected.extend((1..=left).map(|job| format!("{writer}:{job}").into_bytes()));
    }
    found.sort_unstable();
    expected.sort_unstable();
    assert!(found == expected, "a job is lost or doubled");
}

#[test]
fn nothing_acknowledged_is_lost_and_no_transaction_is_torn() {
    let (folder, mut promises, mut rng) = (TempDir::new().unwrap(), Promises::default(), fastrand::Rng::with_seed(1));
    for crash in 0..=number_from_env("CRASHES", 8) as usize {
        let server = hawker(
            [3, 1, 4, 2][crash % 4],
            &folder,
            &["--appendonly", "yes", "--appendfsync", ["always", "everysec", "no"][crash % 3]],
        );
        check(&mut server.client(), &mut promises);
        load_until_killed(&server, &mut promises, Duration::from_millis(rng.u64(20..300)));
    }
    assert!(promises.moved.iter().any(|moved| !moved.is_empty()), "the load did something");
}
