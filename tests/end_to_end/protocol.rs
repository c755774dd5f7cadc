//! Requests as bytes on a socket: split, malformed, huge, and cut off.

use std::io::Write;
use std::net::Shutdown;

use hawker_tests::{Frame, render};

use crate::on_each_driver;

#[test]
fn a_request_split_at_any_byte_gives_the_same_replies() {
    let requests = b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$4\r\n\r\n\0$\r\nECHO \"a b\"\r\n*2\r\n$3\r\nGET\r\n$1\r\nk\r\n";
    on_each_driver(&[], |server| {
        let (mut client, mut other) = (server.client(), server.client());
        for cut in 1..requests.len() {
            client.send_bytes(&requests[..cut]);
            // A round trip gives the server time to read the first part alone.
            other.run("PING");
            client.send_bytes(&requests[cut..]);
            assert_eq!([(); 3].map(|()| render(&client.read())), ["+OK", "\"a b\"", "\"\r\n\0$\""], "cut at {cut}");
        }
    });
}

#[test]
fn malformed_input_gets_an_error_after_the_earlier_replies_and_then_a_close() {
    let too_long = |start: &str| format!("{start}{}", "1".repeat((64 << 10) + 1));
    let cases = [
        ("*x\r\n".into(), "invalid multibulk length"),
        ("*3000000000\r\n".into(), "invalid multibulk length"),
        ("*1\r\n+PING\r\n".into(), "expected '$', got '+'"),
        ("*1\r\n$-1\r\n".into(), "invalid bulk length"),
        ("*1\r\n$536870913\r\n".into(), "invalid bulk length"),
        ("ECHO \"a\r\n".into(), "unbalanced quotes in request"),
        (too_long(""), "too big inline request"),
        (too_long("*"), "too big mbulk count string"),
        (too_long("*1\r\n$"), "too big bulk count string"),
    ];
    on_each_driver(&[], |server| {
        for (input, error) in &cases {
            let mut client = server.client();
            client.send_bytes(format!("MSET a 1 b 2\r\n{input}").as_bytes());
            assert_eq!(client.read_until_closed(), ["+OK".into(), format!("-ERR Protocol error: {error}")]);
        }
    });
}

#[test]
fn a_declared_length_takes_no_memory_before_its_bytes_arrive() {
    on_each_driver(&[], |server| {
        let mut clients: Vec<_> = (0..20).map(|_| server.client()).collect();
        let before_bytes = server.process().address_space_bytes();
        clients.iter_mut().for_each(|client| client.send_bytes(b"PING\r\n*2000000000\r\n$500000000\r\nabc"));
        clients.iter_mut().for_each(|client| assert_eq!(render(&client.read()), "+PONG"));
        assert!(server.process().address_space_bytes() < before_bytes + (2 << 30));
    });
}

#[test]
fn a_client_beyond_the_query_buffer_limit_is_dropped() {
    on_each_driver(&["--client-query-buffer-limit", "1mb"], |server| {
        let mut client = server.client();
        client.send_bytes(b"*3\r\n$3\r\nSET\r\n$1\r\nk\r\n$9000000\r\n");
        // The write fails if the server has already closed.
        let _ = client.socket.write_all(&vec![b'x'; 2 << 20]);
        assert!(client.read_until_closed().is_empty());
        assert_eq!(server.client().run("EXISTS k"), "0");
    });
}

#[test]
fn a_value_larger_than_all_the_buffers_comes_back_intact() {
    let mut value = vec![0; 12 << 20];
    fastrand::Rng::with_seed(1).fill(&mut value);
    on_each_driver(&[], |server| {
        let mut client = server.client();
        assert_eq!(render(&client.call(&[b"SET", &b"k"[..], &value])), "+OK");
        assert!(matches!(client.call(&["GET", "k"]), Frame::Bulk(bytes) if bytes == value));
    });
}

#[test]
fn a_long_pipeline_that_is_written_before_any_reply_is_read_is_answered_in_order() {
    let commands: Vec<_> = (0..60_000).map(|n| format!("INCR key:{}", n % 10)).collect();
    on_each_driver(&[], |server| {
        let replies = server.client().pipeline(&commands);
        assert!(replies.into_iter().eq((0..60_000).map(|n| Frame::Integer(n / 10 + 1))));
    });
}

#[test]
fn a_client_that_shuts_its_side_still_gets_its_replies() {
    on_each_driver(&[], |server| {
        let mut client = server.client();
        client.send_bytes(b"MSET a 1 b 2\r\nMGET a b\r\n*2\r\n$3\r\nDEL\r\n$1\r\n");
        client.socket.shutdown(Shutdown::Write).unwrap();
        assert_eq!(client.read_until_closed(), ["+OK", r#"["1" "2"]"#]);
    });
}

#[test]
fn quit_is_answered_and_nothing_after_it_runs() {
    on_each_driver(&[], |server| {
        let mut client = server.client();
        client.send_bytes(b"SET a 1\r\nQUIT\r\nSET a 2\r\n");
        assert_eq!(client.read_until_closed(), ["+OK", "+OK"]);
        assert_eq!(server.client().run("GET a"), "\"1\"");
    });
}
