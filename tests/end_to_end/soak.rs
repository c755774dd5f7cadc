//! Connections come and go, and leave nothing behind. `SOAK_CONNECTIONS` sets how many.

use std::time::Duration;

use hawker_tests::{Client, Launch, Server, number_from_env, wait_until};
use socket2::SockRef;

use crate::available_drivers;

const WAVE_SIZE: u64 = 100;
/// Enough for the buffers and tables to reach their working size.
const WARM_UP_WAVES: u64 = 20;
/// What the allocator may keep. At 200,000 connections it comes to 21 bytes each.
const SLACK_BYTES: u64 = 4 << 20;

/// Opens a wave of connections, brings each into some state, and drops them.
fn churn(server: &Server, control: &mut Client, wave: u64) {
    let open = |n: u64| {
        let mut client = server.client();
        let request = match n % 5 {
            0 => format!("BLPOP a:{wave}:{n} b:{wave}:{n} shared 0\r\n"),
            1 => format!("BLMOVE c:{wave}:{n} d:{wave}:{n} LEFT LEFT 1000\r\nPING\r\n"),
            2 => format!("WATCH e:{wave}:{n} f:{wave}:{n}\r\nMULTI\r\nSET g 1\r\n"),
            3 => "*2\r\n$4\r\nECHO\r\n$1000\r\nunfinished".into(),
            _ => "PING\r\n".into(),
        };
        client.send_bytes(request.as_bytes());
        // Most end in a reset, which unlike a close does not keep their port for a minute.
        if !n.is_multiple_of(11) {
            SockRef::from(&client.socket).set_linger(Some(Duration::ZERO)).unwrap();
        }
        client
    };
    let clients: Vec<_> = (0..WAVE_SIZE).map(open).collect();
    // Every other wave leaves without waiting, in the middle of its commands.
    if wave.is_multiple_of(2) {
        wait_until("the wave is blocked", || control.info_number("blocked_clients") >= WAVE_SIZE * 2 / 5);
    }
    drop(clients);
}

fn settle(server: &Server, control: &mut Client, descriptor_count: usize) {
    // Connections are accepted in order, so by this reply none of the earlier ones is still to come.
    assert_eq!(server.client().run("PING"), "+PONG");
    wait_until("the descriptors are back", || server.process().descriptor_count() <= descriptor_count);
    control.wait_for_info("connected_clients", 1);
    control.wait_for_info("blocked_clients", 0);
}

#[test]
fn dropped_connections_give_back_their_memory_and_descriptors() {
    let wave_count = number_from_env("SOAK_CONNECTIONS", 200_000) / WAVE_SIZE;
    for driver in available_drivers() {
        let server = Launch::hawker(3).flags(["--io", driver]).start();
        let mut control = server.client();
        assert_eq!(control.run("PING"), "+PONG");
        let descriptor_count = server.process().descriptor_count();
        let mut resident_after = |waves: std::ops::Range<u64>| {
            for wave in waves {
                churn(&server, &mut control, wave);
                settle(&server, &mut control, descriptor_count);
            }
            server.process().resident_bytes()
        };
        let before_bytes = resident_after(0..WARM_UP_WAVES);
        let after_bytes = resident_after(WARM_UP_WAVES..WARM_UP_WAVES + wave_count);
        println!("{driver}: {before_bytes} resident bytes before, {after_bytes} after");
        assert!(after_bytes <= before_bytes + SLACK_BYTES, "{driver}: from {before_bytes} to {after_bytes} bytes");
        assert_eq!(control.run("DBSIZE"), "0");
    }
}
