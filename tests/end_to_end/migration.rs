//! MIGRATE while other clients work. `persistence` has its exchange of data with Redis.

use hawker_tests::{Client, Server, render, wait_until};

use crate::tools::expect;
use crate::{at_each_shard_count, on_each_driver};

/// Starts a MIGRATE that waits until the target's pause is ended, and returns when the target has its request.
fn begin_migration(source: &Server, target: &Server, request: &[&str]) -> (Client, Client) {
    let (mut migrator, mut target_admin) = (source.client(), target.client());
    expect(&mut target_admin, "CLIENT PAUSE 100000 WRITE => +OK");
    let port = target.port.to_string();
    let commands = request.iter().map(|command| command.replace("TARGET", &format!("127.0.0.1 {port}")));
    migrator.send(&commands.map(|command| command.split(' ').map(String::from).collect()).collect::<Vec<Vec<_>>>());
    target_admin.wait_for_info("blocked_clients", 1);
    (migrator, target_admin)
}

#[test]
fn other_keys_carry_on_and_writes_to_a_migrating_key_wait() {
    on_each_driver(&["--appendonly", "yes"], |source| {
        let target = Server::start(1);
        let [mut other, mut writer, mut transaction, mut script, mut mover, mut pusher] =
            [(); 6].map(|()| source.client());
        expect(&mut other, "RPUSH jobs a b => 2 \n SET also 1 => +OK");
        mover.send(&[["BLMOVE", "feed", "jobs", "LEFT", "RIGHT", "0"]]);
        other.wait_for_info("blocked_clients", 1);
        let (mut migrator, mut target_admin) =
            begin_migration(source, &target, &["MIGRATE TARGET  0 30000 KEYS jobs also none"]);

        writer.send(&[["RPUSH", "jobs", "written"]]);
        transaction.send(&[&["MULTI"][..], &["INFO", "cpu"], &["INCR", "also"], &["EXEC"]]);
        script.send(&[["EVAL", "return redis.call('RPUSH', 'jo' .. 'bs', 'scripted')", "0"]]);
        pusher.send(&[["RPUSH", "feed", "moved"]]);
        wait_until("the mover's element is there", || other.run("LLEN feed") == "1");
        expect(&mut other, "INCR free => 1 \n MSET x 1 y 2 => +OK \n LRANGE jobs 0 -1 => [\"a\" \"b\"] \n DBSIZE => 6");
        expect(&mut target_admin, "CLIENT UNPAUSE => +OK");

        assert_eq!(render(&migrator.read()), "+OK");
        [&mut writer, &mut script, &mut mover, &mut pusher].into_iter().for_each(|client| _ = client.read());
        assert!(render(&[(); 4].map(|()| transaction.read())[3]).ends_with(" 1]"));
        expect(&mut target_admin, "LRANGE jobs 0 -1 => [\"a\" \"b\"] \n GET also => \"1\"");
        expect(&mut other, "SORT jobs ALPHA => [\"moved\" \"scripted\" \"written\"]");
    });
}

#[test]
fn a_transaction_in_stages_that_waits_for_a_lock_runs_after_its_client_has_gone() {
    at_each_shard_count(&[], |source| {
        let (target, mut other, mut leaver) = (Server::start(1), source.client(), source.client());
        expect(&mut other, "SET k 5 => +OK");
        let (_migrator, mut target_admin) = begin_migration(source, &target, &["MIGRATE TARGET k 0 30000"]);
        let id = leaver.run("CLIENT ID");
        leaver.pipeline(&["WATCH w", "MULTI", "INCR k", "CLIENT NO-TOUCH ON", "INCR k"]);
        leaver.send(&[["EXEC"]]);
        wait_until("EXEC has been read", || other.run(&format!("CLIENT LIST ID {id}")).contains("cmd=exec"));
        assert_eq!(other.run(&format!("CLIENT KILL ID {id}")), "1");
        expect(&mut target_admin, "CLIENT UNPAUSE => +OK");
        wait_until("the transaction has run", || other.run("GET k") == "\"2\"");
    });
}

#[test]
fn a_migration_inside_exec_is_not_broken_by_other_clients() {
    on_each_driver(&[], |source| {
        let (target, mut other) = (Server::start(1), source.client());
        expect(&mut other, "SET k v => +OK");
        let (mut migrator, mut target_admin) =
            begin_migration(source, &target, &["MULTI", "MIGRATE TARGET k 0 30000", "EXEC"]);
        other.send(&[["EXISTS", "k"]]);
        expect(&mut target_admin, "CLIENT UNPAUSE => +OK");
        assert_eq!([render(&[(); 3].map(|()| migrator.read())[2]), render(&other.read())], ["[+OK]", "0"]);
    });
}

#[test]
fn a_failed_migration_frees_its_keys_and_a_connection_is_used_again() {
    at_each_shard_count(&[], |source| {
        let (target, mut client) = (Server::start(1), source.client());
        let migrate = |key| format!("MIGRATE 127.0.0.1 {} {key} 0 30000", target.port);
        expect(&mut client, "MSET a 1 b 2 c 3 => +OK");
        let (mut migrator, mut target_admin) = begin_migration(source, &target, &["MIGRATE TARGET a 0 1000"]);
        assert_eq!(render(&migrator.read()), "-IOERR error or timeout reading to target instance");
        expect(&mut client, "INCR a => 2");
        expect(&mut target_admin, "CLIENT UNPAUSE => +OK");

        let connections = target_admin.info_number("total_connections_received");
        assert_eq!(["b", "none", "c"].map(|key| client.run(&migrate(key))), ["+OK", "+NOKEY", "+OK"]);
        assert_eq!(target_admin.info_number("total_connections_received"), connections + 1);
        assert_eq!(client.info_number("migrate_cached_sockets"), 1);
        // A kept connection that the target has closed is not used.
        target_admin.run("CLIENT KILL TYPE normal");
        assert_eq!(client.run(&(migrate("a") + " REPLACE")), "+OK");
    });
}

#[test]
fn racing_migrations_move_each_key_once() {
    at_each_shard_count(&[], |source| {
        let target = Server::start(2);
        source.client().pipeline(&(0..50).map(|n| format!("SET k{n} {n}")).collect::<Vec<_>>());
        let requests: Vec<_> = (0..50).map(|n| format!("MIGRATE 127.0.0.1 {} k{n} 0 30000", target.port)).collect();
        let replies: Vec<_> = std::thread::scope(|scope| {
            let racers = [(); 4].map(|()| scope.spawn(|| source.client().pipeline(&requests)));
            racers.into_iter().flat_map(|racer| racer.join().unwrap()).map(|reply| render(&reply)).collect()
        });
        let count = |text: &str| replies.iter().filter(|reply| *reply == text).count();
        assert_eq!([count("+OK"), count("+NOKEY")], [50, 150]);
        assert_eq!([source.client().run("DBSIZE"), target.client().run("DBSIZE")], ["0", "50"]);
    });
}

#[test]
fn a_long_list_travels_compressed_to_every_kind_of_server() {
    let source = Server::start(2);
    let element = |number: i64| match number % 100 {
        0 => "x".repeat(20_000),
        1 => (number * -1_000_003).to_string(),
        2 => format!("0{number}"),
        3 => String::new(),
        _ => format!("{number} {}", "a job like any other ".repeat(10)),
    };
    let push: Vec<_> = ["RPUSH".into(), "jobs".into()].into_iter().chain((0..5000).map(element)).collect();
    let mut client = source.client();
    client.call(&push);
    let expected = client.run("LRANGE jobs 0 -1");
    let peers = hawker_tests::Peer::each().map(|(_, launch)| launch);
    for launch in peers.chain([hawker_tests::Launch::redis(), hawker_tests::Launch::hawker(3)]) {
        let target = launch.start();
        assert_eq!(client.run(&format!("MIGRATE 127.0.0.1 {} jobs 0 60000 COPY", target.port)), "+OK");
        let mut target = target.client();
        assert!(target.info_number("total_net_input_bytes") < expected.len() as u64 / 5);
        assert!(target.run("LRANGE jobs 0 -1") == expected);
        assert_eq!(target.run("LPOS jobs -1000003"), "1");
    }
}
