//! Clients that are slow to read or write hold up nobody else. The others' work must finish while the slow client is
//! still stuck, so no test needs a stopwatch.

use hawker_tests::{Client, Frame, Server, render};

use crate::on_each_driver;

const VALUE_BYTES: usize = 256 << 10;
/// Far more than the kernel's socket buffers hold.
const REPLY_COUNT: usize = 128;

/// Enough connections to have one on every core, each touching every shard.
fn assert_others_are_served(server: &Server) {
    for mut client in (0..4).map(|_| server.client()).collect::<Vec<_>>() {
        assert_eq!(client.run("MSET a 1 b 2 c 3 big:neighbour 4"), "+OK");
        assert_eq!(client.run("MGET a b c"), r#"["1" "2" "3"]"#);
    }
}

fn ask_without_reading(server: &Server) -> Client {
    let mut client = server.client();
    assert_eq!(render(&client.call(&["SET", "big", &"x".repeat(VALUE_BYTES)])), "+OK");
    client.send(&[["GET", "big"]; REPLY_COUNT]);
    client.socket.peek(&mut [0]).unwrap();
    client
}

#[test]
fn a_client_that_does_not_read_holds_up_nobody_and_loses_nothing() {
    on_each_driver(&[], |server| {
        let mut slow = ask_without_reading(server);
        assert_others_are_served(server);
        assert_eq!(server.client().run("STRLEN big"), VALUE_BYTES.to_string());
        (0..REPLY_COUNT).for_each(|_| assert!(matches!(slow.read(), Frame::Bulk(value) if value.len() == VALUE_BYTES)));
        assert_eq!(slow.run("PING"), "+PONG");
    });
}

#[test]
fn a_client_that_leaves_with_replies_unread_is_forgotten() {
    on_each_driver(&[], |server| {
        let descriptor_count = server.process().descriptor_count();
        drop(ask_without_reading(server));
        server.client().wait_for_info("connected_clients", 1);
        hawker_tests::wait_until("its socket is closed", || server.process().descriptor_count() <= descriptor_count);
    });
}

#[test]
fn a_client_beyond_its_output_limit_is_dropped() {
    on_each_driver(&["--client-output-buffer-limit", "normal 1mb 0 0"], |server| {
        let mut slow = server.client();
        assert_eq!(render(&slow.call(&["SET", "big", &"x".repeat(VALUE_BYTES)])), "+OK");
        slow.send(&[["GET", "big"]; REPLY_COUNT]);
        server.client().wait_for_info("connected_clients", 1);
        assert!(slow.read_until_closed().len() < REPLY_COUNT);
    });
}

#[test]
fn a_client_that_sends_a_byte_at_a_time_holds_up_nobody() {
    on_each_driver(&[], |server| {
        let mut slow = server.client();
        for byte in b"*2\r\n$3\r\nGET\r\n$1\r\nb\r\n" {
            assert_others_are_served(server);
            slow.send_bytes(&[*byte]);
        }
        assert_eq!(render(&slow.read()), "\"2\"");
    });
}

#[test]
fn a_blocked_client_with_much_more_to_say_is_heard_afterwards_and_missed_if_it_leaves() {
    const PING_COUNT: usize = 5_000;
    on_each_driver(&[], |server| {
        let mut control = server.client();
        let [mut stays, leaves] = ["a", "b"].map(|key| {
            let mut client = server.client();
            client.send_bytes(format!("BLPOP {key} 0\r\n{}", "PING\r\n".repeat(PING_COUNT)).as_bytes());
            client
        });
        control.wait_for_info("blocked_clients", 2);
        drop(leaves);
        control.wait_for_info("blocked_clients", 1);
        assert_eq!([control.run("RPUSH a 1"), control.run("RPUSH b 1"), control.run("LLEN b")], ["1", "1", "1"]);
        assert_eq!(render(&stays.read()), r#"["a" "1"]"#);
        (0..PING_COUNT).for_each(|_| assert_eq!(render(&stays.read()), "+PONG"));
    });
}
