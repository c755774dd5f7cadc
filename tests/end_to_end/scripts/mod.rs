//! Scripts and functions: how they get their keys, and that they stay atomic.

mod busy;
mod like_redis;
mod sandbox;
mod server_state;

use std::thread;

use hawker_tests::{Client, Launch, Server, render};

use crate::key_per_shard;

const SHARDS: usize = 3;
const WAYS: [&str; 3] = ["scripts_on_declared_keys", "scripts_on_one_hashtag", "scripts_on_all_shards"];

fn eval(client: &mut Client, script: &str, keys: &[impl AsRef<str>], arguments: &[&str]) -> String {
    let count = keys.len().to_string();
    let words = ["EVAL", script, &count].into_iter().chain(keys.iter().map(AsRef::as_ref));
    render(&client.call(&words.chain(arguments.iter().copied()).collect::<Vec<_>>()))
}

fn run(client: &mut Client, script: &str) -> String {
    render(&client.call(&["EVAL", script, "0"]))
}

/// One client on each core, since new connections go to the core that has fewest.
fn clients(server: &Server) -> [Client; SHARDS] {
    std::array::from_fn(|_| server.client())
}

#[test]
fn every_core_knows_a_script_before_its_loader_hears_back() {
    let server = Server::start(SHARDS);
    let mut clients = clients(&server);
    for n in 0..60 {
        let (loader, body) = (&mut clients[n % SHARDS], format!("return {n}"));
        let sha = match n % 2 {
            0 => render(&loader.call(&["SCRIPT", "LOAD", &body])),
            _ => {
                let sha = eval(loader, "return redis.sha1hex(ARGV[1])", &[""; 0], &[&body]);
                assert_eq!(run(loader, &body), n.to_string());
                sha
            }
        };
        let library = format!("#!lua name=library\nredis.register_function('f', function() {body} end)");
        for client in &mut clients {
            assert_eq!(client.run(&format!("EVALSHA {} 0", sha.trim_matches('"'))), n.to_string());
        }
        clients[n % SHARDS].call(&["FUNCTION", "LOAD", "REPLACE", &library]);
        clients.iter_mut().for_each(|client| assert_eq!(client.run("FCALL f 0"), n.to_string()));
    }
    assert_eq!(clients[0].run("SCRIPT FLUSH"), "+OK");
    clients.iter_mut().for_each(|client| assert_eq!(client.info_number("number_of_cached_scripts"), 0));
}

#[test]
fn a_proven_script_takes_its_keys_and_any_other_takes_all_shards() {
    let server = Server::start(SHARDS);
    let (mut client, keys) = (server.client(), key_per_shard(SHARDS));
    assert_eq!(eval(&mut client, "for _, key in ipairs(KEYS) do redis.call('incr', key) end", &keys, &[]), "nil");
    assert_eq!(WAYS.map(|way| client.info_number(way)), [1, 0, 0]);
    assert_eq!([client.info_number("loans"), client.info_number("shard_loans")], [2, 0]);

    // Each gets at the key in ARGV, on another shard than the one that it declares.
    let sly = [
        "local call = redis.call return call('incr', ARGV[1])",
        "return select(2, pcall(redis.call, 'incr', ARGV[1]))",
        "KEYS[1] = ARGV[1] return redis.call('incr', KEYS[1])",
        "return loadstring('return redis.call(\"incr\", ARGV[1])')()",
        "redis.call('select', 1) redis.call('set', KEYS[1], 1) redis.call('select', 0) return redis.call('incr', ARGV[1])",
    ];
    for (count, script) in (2..).zip(sly) {
        assert_eq!(eval(&mut client, script, &keys[..1], &[&keys[2]]), count.to_string(), "{script}");
    }
    assert_eq!(WAYS.map(|way| client.info_number(way)), [1, 0, sly.len() as u64]);
    assert!(client.info_number("shard_loans") >= 2);
    assert_eq!(client.pipeline(&["SELECT 1", "DBSIZE"]).iter().map(render).collect::<Vec<_>>(), ["+OK", "1"]);
}

#[test]
fn a_library_that_keeps_state_has_one_copy_of_it() {
    let server = Server::start(SHARDS);
    let mut clients = clients(&server);
    let library = "#!lua name=counter\nlocal n = 0 redis.register_function('next', function() n = n + 1 return n end)";
    assert_eq!(render(&clients[1].call(&["FUNCTION", "LOAD", library])), "\"counter\"");
    for (n, key) in key_per_shard(SHARDS).iter().enumerate() {
        assert_eq!(clients[n].run(&format!("FCALL next 1 {key}")), (n + 1).to_string());
    }
}

#[test]
fn hashtag_locality_takes_one_shard_and_names_a_stray_key() {
    for threads in [1, SHARDS] {
        let server = Launch::hawker(threads).flags(["--script-locality=hashtag"]).start();
        let mut client = server.client();
        let script = "return redis.call('incr', ARGV[1])";
        for tag in ["{a}", "{b}", "{c}"] {
            assert_eq!(eval(&mut client, script, &[format!("{tag}ids")], &[&format!("job:{tag}:1")]), "1");
        }
        assert_eq!([client.info_number(WAYS[1]), client.info_number("shard_loans")], [3, 0]);

        let error = eval(&mut client, script, &["{a}ids"], &["{b}job"]);
        assert!(error.starts_with("-ERR Script tried to access key '{b}job', but script-locality=hashtag"), "{error}");
        assert!(eval(&mut client, "return redis.call('keys', '*')", &["{a}ids"], &[]).contains("script-locality"));
        assert_eq!(client.run("EXISTS {b}job"), "0");
        // Without one tag there is no promise to break.
        assert_eq!(eval(&mut client, script, &["{a}ids", "{b}ids"], &["{c}job"]), "1");
    }
}

#[test]
fn auto_async_defers_only_calls_that_cannot_fail() {
    let script = "for _, key in ipairs(KEYS) do redis.call('rpush', key, 'a') redis.call('rpush', key, 'b') end
                  return redis.call('llen', KEYS[2])";
    for (flag, counts) in [("false", [0, 0]), ("true", [6, 2])] {
        let server = Launch::hawker(SHARDS).flags([format!("--lua_auto_async={flag}")]).start();
        let (mut client, keys) = (server.client(), key_per_shard(SHARDS));
        assert_eq!(eval(&mut client, script, &keys, &[]), "2");
        keys.iter().for_each(|key| assert_eq!(client.run(&format!("LRANGE {key} 0 -1")), r#"["a" "b"]"#));
        assert_eq!(["deferred", "sent_home"].map(|way| client.info_number(&format!("script_calls_{way}"))), counts);

        client.run(&format!("SET {} text", keys[2]));
        let error = eval(&mut client, script, &keys, &[]);
        assert!(error.starts_with("-WRONGTYPE") && error.ends_with("on @user_script:1."), "{error}");
        assert_eq!(client.run(&format!("LLEN {}", keys[1])), "4");
    }
}

#[test]
fn set_repl_keeps_writes_out_of_the_append_only_file() {
    let folder = tempfile::TempDir::new().unwrap();
    let launch = Launch::hawker(SHARDS).in_folder(&folder).flags(["--appendonly=yes", "--appendfsync=always"]);
    let script =
        "for key, target in pairs{a = redis.REPL_NONE, b = redis.REPL_AOF, c = redis.REPL_REPLICA, d = redis.REPL_ALL}
                  do redis.set_repl(target) redis.call('set', key, 1) end
                  redis.set_repl(redis.REPL_NONE)";
    for expected in [r#"["1" "1" "1" "1" "1"]"#, r#"[nil "1" nil "1" "1"]"#] {
        let server = launch.start();
        let mut client = server.client();
        client.wait_for_info("loading", 0);
        if client.run("DBSIZE") == "0" {
            assert_eq!([run(&mut client, script), client.run("SET e 1")], ["nil", "+OK"]);
        }
        assert_eq!(client.run("MGET a b c d e"), expected);
    }
}

#[test]
fn racing_scripts_are_atomic_inside_and_outside_multi() {
    const ROUNDS: usize = 150;
    let transfers = [
        "redis.call('rpush', KEYS[1], 'x') redis.call('rpush', KEYS[2], 'x') redis.call('rpush', KEYS[3], 'x')",
        "for _, key in ipairs(ARGV) do redis.call('rpush', key, 'x') end",
    ];
    let server = Launch::hawker(SHARDS).flags(["--lua_auto_async=true"]).start();
    let keys = &key_per_shard(SHARDS);
    let names: &Vec<&str> = &keys.iter().map(String::as_str).collect();
    let lengths = |client: &mut Client| {
        let reads = keys.iter().map(|key| format!("LLEN {key}"));
        let commands: Vec<_> = ["MULTI".into()].into_iter().chain(reads).chain(["EXEC".into()]).collect();
        render(client.pipeline(&commands).last().unwrap())
    };
    thread::scope(|scope| {
        for (script, is_in_multi) in transfers.into_iter().flat_map(|script| [(script, false), (script, true)]) {
            let mut client = server.client();
            scope.spawn(move || {
                for _ in 0..ROUNDS {
                    if is_in_multi {
                        client.run("MULTI");
                        (0..2).for_each(|_| assert_eq!(eval(&mut client, script, keys, names), "+QUEUED"));
                        assert_eq!(client.run("EXEC"), "[nil nil]");
                    } else {
                        assert_eq!(eval(&mut client, script, keys, names), "nil");
                    }
                    let seen = lengths(&mut client);
                    let counts: Vec<_> = seen.trim_matches(['[', ']']).split(' ').collect();
                    assert!(counts.iter().all(|count| *count == counts[0]), "{seen}");
                }
            });
        }
    });
    assert_eq!(lengths(&mut server.client()), format!("[{0} {0} {0}]", 6 * ROUNDS));
}

#[test]
fn a_script_sees_memory_grow() {
    for shards in [1, 3] {
        let server = Server::start(shards);
        let mut client = server.client();
        let is_large = "return redis.call('INFO', 'memory'):match('used_memory:(%d+)') + 0 > 8e6 and 1 or 0";
        assert_eq!(run(&mut client, is_large), "0");
        run(&mut client, "for i = 1, 10 do redis.call('SETRANGE', 'key' .. i, 1e6, 'x') end");
        hawker_tests::wait_until("the script sees the values", || run(&mut client, is_large) == "1");
    }
}
