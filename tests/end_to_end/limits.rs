//! `maxclients`, the soft output limit, and CLIENT PAUSE. `memory.rs` has the limits on memory.

use hawker_tests::{render, wait_until};

use crate::at_each_shard_count;
use crate::tools::{expect, redis_cli};

#[test]
fn maxclients_counts_the_clients_of_all_threads() {
    at_each_shard_count(&["--maxclients", "4"], |server| {
        let mut clients: Vec<_> = (0..4).map(|_| server.client()).collect();
        clients.iter_mut().for_each(|client| expect(client, "PING => +PONG"));
        assert_eq!(server.client().read_until_closed(), ["-ERR max number of clients reached"]);
        assert_eq!(clients[0].info_number("rejected_connections"), 1);
        clients.pop();
        clients[0].wait_for_info("connected_clients", 3);
        assert_eq!(redis_cli(&format!("-p {} PING", server.port)), "PONG");
    });
}

#[test]
fn a_silent_client_above_its_soft_output_limit_is_dropped_by_the_clock() {
    at_each_shard_count(&["--client-output-buffer-limit", "pubsub 0 100kb 1"], |server| {
        let (mut subscriber, mut publisher) = (server.client(), server.client());
        subscriber.run("SUBSCRIBE news");
        assert_eq!(render(&publisher.call(&["PUBLISH", "news", &"x".repeat(32 << 20)])), "1");
        wait_until("it is dropped", || server.log().contains("output buffer limit"));
        assert_eq!(publisher.info_number("client_output_buffer_limit_disconnections"), 1);
        assert!(subscriber.read_until_closed().is_empty());
    });
}

#[test]
fn a_pause_of_writes_holds_them_back_in_order_and_lets_reads_through() {
    at_each_shard_count(&[], |server| {
        let [mut admin, mut writer, mut transaction, mut script] = [(); 4].map(|()| server.client());
        transaction.pipeline(&["MULTI", "INCR b"]);
        expect(&mut admin, "SET a 1 => +OK \n CLIENT PAUSE 100000 WRITE => +OK \n CLIENT PAUSE 1 WRITE => +OK");
        writer.send(&[["GET", "a"], ["INCR", "a"], ["GET", "a"]]);
        transaction.send(&[["EXEC"]]);
        script.send(&[["EVAL", "return 7", "0"]]);
        admin.wait_for_info("blocked_clients", 3);
        let transcript = r##"
            MGET a b => ["1" nil]
            EVAL "#!lua flags=no-writes\n return redis.call('get', 'a')" 0 => "1"
            SET a => -ERR wrong number...
            CLIENT PAUSE 1 NONE => -ERR CLIENT PAUSE mode must be WRITE or ALL
            CLIENT PAUSE -1 => -ERR timeout is negative
            CLIENT UNPAUSE => +OK
        "##;
        expect(&mut admin, transcript);
        assert_eq!([(); 3].map(|()| render(&writer.read())), ["\"1\"", "2", "\"2\""]);
        assert_eq!([render(&transaction.read()), render(&script.read())], ["[1]", "7"]);
    });
}

#[test]
fn a_pause_of_all_commands_ends_by_itself() {
    at_each_shard_count(&[], |server| {
        let (mut admin, mut other) = (server.client(), server.client());
        let before_us = admin.info_number("server_time_usec");
        expect(&mut admin, "CLIENT PAUSE 200 => +OK");
        assert!(other.info_number("server_time_usec") - before_us >= 199_000);
    });
}

#[test]
fn nothing_expires_or_is_evicted_during_a_pause() {
    at_each_shard_count(&["--maxmemory-policy", "allkeys-lru"], |server| {
        let mut client = server.client();
        client.pipeline(&["SET kept 1", "MULTI", "SADD a x", "PEXPIRE a 500", "CLIENT PAUSE 100000 WRITE", "EXEC"]);
        wait_until("the key looks gone", || client.run("EXISTS a") == "0");
        let transcript = r#"
            CONFIG SET maxmemory 1 => +OK
            SUNION a b => []
            RANDOMKEY => "kept"
            DBSIZE => 2
        "#;
        expect(&mut client, transcript);
        assert_eq!(client.info_number("expired_keys") + client.info_number("evicted_keys"), 0);
        expect(&mut client, "CLIENT UNPAUSE => +OK");
        wait_until("both keys are removed", || client.run("DBSIZE") == "0");
    });
}
