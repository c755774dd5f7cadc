//! `activedefrag`.

use hawker_tests::{Client, Launch, wait_until};

const EAGER: &str = "CONFIG SET activedefrag yes active-defrag-ignore-bytes 1 active-defrag-threshold-lower 0 \
    active-defrag-cycle-min 50 active-defrag-cycle-max 75";

fn run_all(client: &mut Client, commands: impl Iterator<Item = String>) {
    commands.collect::<Vec<_>>().chunks(500).for_each(|chunk| drop(client.pipeline(chunk)));
}

/// A command that adds about `text` to a key of the nth type.
fn write(key: &str, kind: usize, n: usize, text: &str) -> String {
    match kind % 6 {
        0 => format!("APPEND {key} {text}"),
        1 => format!("RPUSH {key} {text}"),
        2 => format!("HSET {key} field{n} {text}"),
        3 => format!("SADD {key} {n}{text}"),
        4 => format!("ZADD {key} {n} {n}{text}"),
        _ => format!("XADD {key} {}-1 field {text}", n + 1),
    }
}

#[test]
fn the_pages_of_deleted_keys_go_back_to_the_system() {
    const KEYS: usize = 24_000;
    for threads in [1, 3] {
        let server = Launch::hawker(threads).flags(["--enable-debug-command", "yes"]).start();
        let (mut client, text) = (server.client(), "v".repeat(2000));
        let idle_bytes = server.process().resident_bytes();
        run_all(&mut client, (0..KEYS).map(|n| write(&format!("key{n}"), n, 0, &text)));
        let loaded_bytes = server.process().resident_bytes() - idle_bytes;
        // One key in eleven survives, so every page keeps a few of every type.
        run_all(&mut client, (0..KEYS).filter(|n| n % 11 > 0).map(|n| format!("DEL key{n}")));
        let (digest, used_bytes) = (client.run("DEBUG DIGEST"), client.info_number("used_memory_dataset"));
        let held_bytes = || server.process().resident_bytes().saturating_sub(idle_bytes);
        assert_eq!(client.run("MEMORY PURGE"), "+OK");
        assert!(held_bytes() > loaded_bytes * 3 / 4, "{} of {loaded_bytes} bytes are held", held_bytes());
        assert_eq!(client.info_number("active_defrag_hits"), 0);

        assert_eq!(client.run(EAGER), "+OK");
        wait_until("the memory to go back", || held_bytes() < loaded_bytes * 2 / 5);
        assert!(client.info_number("active_defrag_hits") > (KEYS / 22) as u64);
        assert_eq!((client.run("DEBUG DIGEST"), client.info_number("used_memory_dataset")), (digest, used_bytes));
    }
}

#[test]
fn large_values_are_moved_in_steps_between_writes_loans_and_snapshots() {
    let launch = |threads| Launch::hawker(threads).flags(["--enable-debug-command", "yes"]).start();
    let (moving, still) = (launch(3), launch(1));
    let mut clients = [moving.client(), still.client()];
    let writes = |round: usize| {
        let writes =
            (round * 1200..(round + 1) * 1200).map(|n| write(&format!("key{}", n % 12), n, n, &"v".repeat(99)));
        writes.chain((0..12).flat_map(|n| [format!("RENAME key{n} lent"), format!("RENAME lent key{n}")]))
    };
    (0..10).for_each(|round| clients.iter_mut().for_each(|client| run_all(client, writes(round))));
    assert_eq!(clients[0].run(&format!("{EAGER} active-defrag-cycle-us 0")), "+OK");
    for round in 10..15 {
        clients.iter_mut().for_each(|client| run_all(client, writes(round)));
        clients[0].run("BGSAVE");
        clients[0].wait_for_info("rdb_bgsave_in_progress", 0);
    }
    wait_until("a cycle to end", || {
        clients[0].info_number("active_defrag_hits") > 0 && clients[0].info_number("active_defrag_running") == 0
    });
    assert_eq!(clients[0].run("DEBUG DIGEST"), clients[1].run("DEBUG DIGEST"));
    assert_eq!(clients[0].run("DEBUG RELOAD NOSAVE"), "+OK");
    assert_eq!(clients[0].run("DEBUG DIGEST"), clients[1].run("DEBUG DIGEST"));
}
