//! Shards that share one thread, and their moves to and from threads of their own.

use std::sync::atomic::AtomicBool;
use std::sync::atomic::Ordering::Relaxed;
use std::thread;

use hawker_tests::{Client, Frame, Launch, Server, render, wait_until};

use crate::{available_drivers, key_per_shard};

const SHARDS: usize = 3;

fn on_each_driver(packing: &str, flags: &[&str], test: impl Fn(&Server)) {
    for driver in available_drivers() {
        println!("{driver}");
        test(&Launch::hawker(SHARDS).flags(["--io", driver, "--thread-packing", packing]).flags(flags).start());
    }
}

fn pack_and_spread(client: &mut Client) {
    let shards = client.run("CONFIG GET threads").split('"').nth(3).unwrap().parse().unwrap();
    for (packing, threads) in [("always", 1), ("never", shards)] {
        assert_eq!(client.run(&format!("CONFIG SET thread-packing {packing}")), "+OK");
        client.wait_for_info("threads_in_use", threads);
    }
}

/// Runs `test` while the shards move between threads without a pause.
pub fn while_shards_move(server: &Server, test: impl FnOnce()) {
    struct RaiseOnDrop<'a>(&'a AtomicBool);
    impl Drop for RaiseOnDrop<'_> {
        fn drop(&mut self) {
            self.0.store(true, Relaxed);
        }
    }
    let (is_over, mut client) = (AtomicBool::new(false), server.client());
    thread::scope(|scope| {
        let _end = RaiseOnDrop(&is_over);
        scope.spawn(|| {
            while !is_over.load(Relaxed) {
                pack_and_spread(&mut client);
            }
        });
        test();
    });
}

#[test]
fn waiters_transactions_subscribers_and_half_sent_requests_move_along() {
    on_each_driver("never", &[], |server| {
        let keys = key_per_shard(SHARDS);
        let begin = |bytes: &str| {
            [(); SHARDS].map(|()| server.client()).map(|mut client| {
                client.send_bytes(bytes.as_bytes());
                client
            })
        };
        let waiters = begin(&format!("BLPOP {} 0\r\n", keys.join(" ")));
        let subscribers = begin("SUBSCRIBE news\r\n");
        let transactions = begin("MULTI\r\nEVAL \"return 7\" 0\r\n*1\r\n$4\r\nEX");
        let mut client = server.client();
        client.wait_for_info("blocked_clients", SHARDS as u64);
        wait_until("all have subscribed", || client.run("PUBSUB NUMSUB news") == r#"["news" 3]"#);

        pack_and_spread(&mut client);
        assert_eq!(client.info_number("thread_moves"), 2 * (SHARDS as u64 - 1));
        assert_eq!(client.run(&format!("RPUSH {} job job job", keys[2])), "3");
        assert_eq!(client.run("PUBLISH news hello"), "3");
        for ((mut waiter, mut subscriber), mut transaction) in waiters.into_iter().zip(subscribers).zip(transactions) {
            assert_eq!(render(&waiter.read()), format!(r#"["{}" "job"]"#, keys[2]));
            assert_eq!(render(&[subscriber.read(), subscriber.read()][1]), r#"["message" "news" "hello"]"#);
            transaction.send_bytes(b"EC\r\n");
            assert_eq!([(); 3].map(|()| render(&transaction.read())), ["+OK", "+QUEUED", "[7]"]);
        }
        client.wait_for_info("connected_clients", 1);
    });
}

#[test]
fn large_requests_and_replies_arrive_whole_while_shards_move() {
    on_each_driver("never", &[], |server| {
        let mut value = vec![0; 8 << 20];
        fastrand::Rng::with_seed(1).fill(&mut value);
        while_shards_move(server, || {
            for key in key_per_shard(SHARDS) {
                let (mut client, get) = (server.client(), [b"GET", key.as_bytes()]);
                client.send(&[&[b"SET", key.as_bytes(), &value][..], &get, &get]);
                // The replies are stuck in the socket meanwhile.
                let (mut other, mut first) = (server.client(), None);
                wait_until("shards have moved", || {
                    let moves = other.info_number("thread_moves");
                    moves >= *first.get_or_insert(moves) + 8
                });
                assert_eq!(render(&client.read()), "+OK");
                assert!((0..2).all(|_| matches!(client.read(), Frame::Bulk(bytes) if bytes[..] == value[..])));
            }
        });
    });
}

/// Input comes between any two polls, and so also while a shard's sockets change drivers.
#[test]
fn a_stream_of_small_requests_loses_none_while_shards_move() {
    on_each_driver("never", &[], |server| {
        let mut watcher = server.client();
        while_shards_move(server, || {
            thread::scope(|scope| {
                for n in 0..2 * SHARDS {
                    let mut client = server.client();
                    scope.spawn(move || {
                        (0..3000).for_each(|_| client.send(&[["INCR", &format!("count:{n}")]]));
                        assert!((1..=3000).all(|count| client.read() == Frame::Integer(count)));
                    });
                }
            });
        });
        assert!(watcher.info_number("thread_moves") > 0);
    });
}

#[test]
fn a_full_thread_spreads_the_shards_and_rest_packs_them() {
    on_each_driver("auto", &[], |server| {
        let mut client = server.client();
        client.wait_for_info("threads_in_use", 1);
        let work = vec![r#"EVAL "for i = 1, 100000 do end" 0"#; 50];
        let mut workers = [(); SHARDS].map(|()| server.client());
        wait_until("the shards are spread", || {
            workers.iter_mut().for_each(|worker| worker.send_bytes((work.join("\r\n") + "\r\n").as_bytes()));
            workers.iter_mut().for_each(|worker| work.iter().for_each(|_| drop(worker.read())));
            client.info_number("thread_moves") > SHARDS as u64 - 1
        });
        client.wait_for_info("threads_in_use", 1);
    });
}

#[test]
fn a_slow_script_on_any_packed_shard_leaves_the_others_able_to_kill_it() {
    on_each_driver("always", &["--busy-reply-threshold", "20"], |server| {
        let mut others = [(); SHARDS].map(|()| server.client());
        let mut runner = server.client();
        for (killer, key) in key_per_shard(SHARDS).iter().enumerate() {
            runner.wait_for_info("threads_in_use", 1);
            runner.send(&[["EVAL", "redis.call('get', KEYS[1]) while true do end", "1", key]]);
            for other in &mut others {
                wait_until("the server is busy", || other.run("PING").starts_with("-BUSY"));
            }
            assert_eq!(others[killer].run("SCRIPT KILL"), "+OK");
            assert!(render(&runner.read()).starts_with("-ERR Script killed"));
        }
    });
}
