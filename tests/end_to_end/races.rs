//! Real connections race each other, and must see only what a single-threaded Redis could show them.
//! `RACE_MS` sets how long each race runs on each server.

use std::sync::Mutex;
use std::sync::atomic::AtomicU64;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;
use std::time::{Duration, Instant};

use fastrand::Rng;
use hawker_tests::{Client, Frame, Launch, Server, number_from_env, render};

use crate::packing::while_shards_move;

const KEYS: [&str; 6] = ["alpha:0", "beta:1", "gamma:2", "delta:3", "kappa:4", "omega:5"];

type Actor<'a> = &'a (dyn Fn(&mut Client, &mut Rng) + Sync);

fn on_each_server(test: impl Fn(&Server)) {
    for (threads, squash) in [(1, "yes"), (3, "yes"), (3, "no"), (7, "yes"), (7, "no")] {
        println!("{threads} threads, squashing: {squash}");
        test(&Launch::hawker(threads).flags(["--multi_exec_squash", squash]).start());
    }
    println!("shards that keep changing threads");
    let server = Server::start(3);
    while_shards_move(&server, || test(&server));
}

/// Calls each actor over and over, on so many connections each.
fn race(server: &Server, cast: &[(usize, Actor<'_>)]) {
    let length = Duration::from_millis(number_from_env("RACE_MS", 400));
    thread::scope(|scope| {
        let actors = cast.iter().flat_map(|&(count, actor)| std::iter::repeat_n(actor, count));
        for (actor, seed) in actors.zip(0..) {
            scope.spawn(move || {
                let (mut client, mut rng, start) = (server.client(), Rng::with_seed(seed), Instant::now());
                for _ in (0..).take_while(|&step| step < 10 || start.elapsed() < length) {
                    actor(&mut client, &mut rng);
                }
            });
        }
    });
}

fn some_keys(rng: &mut Rng, count: impl std::ops::RangeBounds<usize>) -> Vec<&'static str> {
    let mut keys = KEYS.to_vec();
    rng.shuffle(&mut keys);
    keys.truncate(rng.usize(count));
    keys
}

fn exec(client: &mut Client, commands: impl IntoIterator<Item = String>) -> Frame {
    let commands: Vec<_> = ["MULTI".into()].into_iter().chain(commands).chain(["EXEC".into()]).collect();
    client.pipeline(&commands).pop().unwrap()
}

/// The integers and the bulk strings that are numbers, from anywhere in a reply.
fn numbers(reply: &Frame) -> Vec<i64> {
    match reply {
        Frame::Integer(number) => vec![*number],
        Frame::Bulk(text) => hawker_resp::parse_integer(text).into_iter().collect(),
        Frame::Array(items) => items.iter().flat_map(numbers).collect(),
        Frame::Error(error) => panic!("{error}"),
        _ => Vec::new(),
    }
}

fn ask(client: &mut Client, command: String) -> Vec<i64> {
    numbers(&client.pipeline(&[command])[0])
}

/// Timeouts of a millisecond race the pushes, so a wake-up and a timeout often want the same client.
#[test]
fn each_job_is_delivered_once() {
    on_each_server(|server| {
        let (job_count, taken) = (AtomicU64::new(0), Mutex::new(Vec::new()));
        let produce = |client: &mut Client, rng: &mut Rng| {
            let push = |key| format!("RPUSH {key} {}", job_count.fetch_add(1, Relaxed));
            let pushes: Vec<_> = some_keys(rng, 1..=3).into_iter().map(push).collect();
            if rng.bool() {
                drop(exec(client, pushes))
            } else {
                drop(client.pipeline(&pushes))
            }
            thread::sleep(Duration::from_micros(rng.u64(..2000)));
        };
        let consume = |client: &mut Client, rng: &mut Rng| {
            let job = ask(client, format!("BLPOP {} 0.001", some_keys(rng, 1..=4).join(" ")));
            taken.lock().unwrap().extend(job);
        };
        let shift = |client: &mut Client, rng: &mut Rng| {
            ask(client, format!("BLMOVE {} LEFT RIGHT 0.001", some_keys(rng, 2..=2).join(" ")));
        };
        race(server, &[(2, &produce), (12, &consume), (4, &shift)]);

        let mut found = taken.into_inner().unwrap();
        assert!(!found.is_empty());
        found.extend(numbers(&exec(&mut server.client(), KEYS.map(|key| format!("LRANGE {key} 0 -1")))));
        found.sort_unstable();
        assert_eq!(found, (0..job_count.into_inner().cast_signed()).collect::<Vec<_>>());
    });
}

/// Three tokens circle through the lists, and an auditor always counts three.
#[test]
fn a_move_is_atomic() {
    on_each_server(|server| {
        assert_eq!(server.client().run(&format!("RPUSH {} a b c", KEYS[0])), "3");
        let shift = |client: &mut Client, rng: &mut Rng| {
            let from = rng.usize(..KEYS.len());
            ask(client, format!("BLMOVE {} {} LEFT RIGHT 0.01", KEYS[from], KEYS[(from + 1) % KEYS.len()]));
        };
        let audit = |client: &mut Client, _: &mut Rng| {
            let lengths = numbers(&exec(client, KEYS.map(|key| format!("LLEN {key}"))));
            assert_eq!(lengths.iter().sum::<i64>(), 3, "{lengths:?}");
        };
        race(server, &[(12, &shift), (2, &audit)]);
    });
}

/// Each push races its own pop, which waits for ever, so a missed wake-up is a reply that never comes.
#[test]
fn no_wake_up_is_lost() {
    on_each_server(|server| {
        let pushers = Mutex::new((0..6).map(|_| server.client()).collect::<Vec<_>>());
        let pop_and_push = |client: &mut Client, rng: &mut Rng| {
            let own = client.socket.local_addr().unwrap().port();
            let keys = KEYS.map(|key| format!("{key}:{own}"));
            let key = &keys[rng.usize(..keys.len())];
            let mut pusher = pushers.lock().unwrap().pop().unwrap();
            client.send(&[[&["BLPOP".into()], &keys[..], &["0".into()]].concat()]);
            assert_eq!(pusher.run(&format!("RPUSH {key} v")), "1");
            assert_eq!(render(&client.read()), format!(r#"["{key}" "v"]"#));
            pushers.lock().unwrap().push(pusher);
        };
        race(server, &[(6, &pop_and_push)]);
    });
}

#[test]
fn transfers_keep_the_total() {
    on_each_server(|server| {
        assert_eq!(server.client().run(&format!("MSET {} 100", KEYS.join(" 100 "))), "+OK");
        let transfer = |client: &mut Client, rng: &mut Rng| {
            let keys = some_keys(rng, 2..=2);
            let reply = exec(client, [format!("DECRBY {} 7", keys[0]), format!("INCRBY {} 7", keys[1])]);
            assert_eq!(numbers(&reply).len(), 2);
        };
        let swap_under_watch = |client: &mut Client, rng: &mut Rng| {
            let [a, b] = some_keys(rng, 2..=2)[..] else { unreachable!() };
            assert_eq!(client.run(&format!("WATCH {a} {b}")), "+OK");
            let [x, y] = [a, b].map(|key| ask(client, format!("GET {key}"))[0]);
            exec(client, [format!("MSET {a} {y} {b} {x}")]);
        };
        let audit = |client: &mut Client, _: &mut Rng| {
            let balances = ask(client, format!("MGET {}", KEYS.join(" ")));
            assert_eq!(balances.iter().sum::<i64>(), 600, "{balances:?}");
        };
        race(server, &[(4, &transfer), (3, &swap_under_watch), (3, &audit)]);
    });
}

/// A worker that receives a job finds the data that was pipelined ahead of it.
#[test]
fn a_pipeline_keeps_cause_before_effect() {
    on_each_server(|server| {
        let job_count = AtomicU64::new(0);
        let produce = |client: &mut Client, rng: &mut Rng| {
            let job = job_count.fetch_add(1, Relaxed);
            client.pipeline(&[format!("SET data:{job} x"), format!("RPUSH {} {job}", some_keys(rng, 1..=1)[0])]);
        };
        let consume = |client: &mut Client, _: &mut Rng| {
            for job in ask(client, format!("BLPOP {} 0.02", KEYS.join(" "))) {
                assert_eq!(client.run(&format!("DEL data:{job}")), "1", "job {job} came before its data");
            }
        };
        race(server, &[(2, &produce), (8, &consume)]);
    });
}

/// One writer counts up through the keys from left to right, so no key is ever ahead of one to its left.
#[test]
fn a_pipeline_is_seen_in_order() {
    on_each_server(|server| {
        assert_eq!(server.client().run(&format!("MSET {} 0", KEYS.join(" 0 "))), "+OK");
        let write = |client: &mut Client, _: &mut Rng| {
            client.pipeline(&KEYS.repeat(4).iter().map(|key| format!("INCR {key}")).collect::<Vec<_>>());
        };
        let read_backwards = |client: &mut Client, _: &mut Rng| {
            let reads: Vec<_> = KEYS.iter().rev().map(|key| format!("GET {key}")).collect();
            let seen = numbers(&Frame::Array(client.pipeline(&reads)));
            assert!(seen.len() == KEYS.len() && seen.is_sorted(), "from right to left: {seen:?}");
        };
        race(server, &[(1, &write), (6, &read_backwards)]);
    });
}

/// A reply means that the write has happened, for a client on any other core too.
#[test]
fn an_answered_write_is_seen_by_everyone() {
    on_each_server(|server| {
        assert_eq!(server.client().run(&format!("MSET {} 0", KEYS.join(" 0 "))), "+OK");
        let answered = KEYS.map(|_| AtomicU64::new(0));
        let write = |client: &mut Client, rng: &mut Rng| {
            let key = rng.usize(..KEYS.len());
            answered[key].fetch_max(ask(client, format!("INCR {}", KEYS[key]))[0].cast_unsigned(), Relaxed);
        };
        let read = |client: &mut Client, rng: &mut Rng| {
            let key = rng.usize(..KEYS.len());
            let at_least = answered[key].load(Relaxed);
            assert!(ask(client, format!("GET {}", KEYS[key]))[0].cast_unsigned() >= at_least);
        };
        race(server, &[(4, &write), (4, &read)]);
    });
}
