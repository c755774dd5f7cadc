//! Living within a container's limits. `drivers.rs` has the fall back to epoll.

use std::time::{Duration, Instant};
use std::{fs, thread};

use hawker_tests::{Launch, wait_until};

use crate::on_each_driver;
use crate::tools::{can_unshare, expect};

#[test]
fn the_default_thread_count_follows_the_cpu_quota() {
    if !can_unshare() {
        return;
    }
    // Only the server sees these files, which are those of both versions of cgroups.
    let limit = r#"mount -t tmpfs none /sys/fs/cgroup && (cd /sys/fs/cgroup && mkdir cpu && touch cgroup.controllers &&
        echo 100000 100000 > cpu.max && echo 100000 | tee cpu/cpu.cfs_quota_us > cpu/cpu.cfs_period_us) && exec "$@""#;
    let server = Launch::hawker(0).under(["unshare", "-rmC", "sh", "-c", limit, "sh"]).start();
    expect(&mut server.client(), r#"CONFIG GET threads => ["threads" "1"]"#);
}

#[test]
fn it_starts_in_64_mb_and_idles_with_500_blocked_clients() {
    on_each_driver(&[], |server| {
        let mut waiters: Vec<_> = (0..500).map(|_| server.client()).collect();
        waiters.iter_mut().for_each(|waiter| waiter.send(&[["BLPOP", "a", "b", "c", "0"]]));
        server.client().wait_for_info("blocked_clients", 500);
        let process = server.process();
        assert!(process.peak_resident_bytes() < 64 << 20, "{} bytes", process.peak_resident_bytes());
        wait_until("it uses under 1% of a core", || {
            let (start, before_ns) = (Instant::now(), process.cpu_ns());
            thread::sleep(Duration::from_millis(500));
            u128::from(process.cpu_ns() - before_ns) < start.elapsed().as_nanos() / 100
        });
    });
}

/// The kernel counts iowait by CPU, so this looks for a moment at which no sleeping thread at all is in it.
#[test]
fn an_idle_server_shows_no_iowait() {
    on_each_driver(&[], |server| {
        expect(&mut server.client(), "PING => +PONG");
        let is_clear = || fs::read_to_string("/proc/stat").unwrap().contains("\nprocs_blocked 0\n");
        wait_until("no thread waits for I/O", || {
            (0..10).all(|_| {
                thread::sleep(Duration::from_millis(5));
                is_clear()
            })
        });
    });
}
