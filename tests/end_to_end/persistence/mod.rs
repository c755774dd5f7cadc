//! Snapshots and the append-only file.

mod commands;
mod crashes;
mod dialects;
mod exchange;
mod faults;
mod sharing;

use std::process::Command;

use hawker_tests::{Client, Frame, Launch, Server};
use tempfile::TempDir;

const LOGGING: [&str; 2] = ["--appendonly", "yes"];
const FAR_OFF_MS: &str = "4102444800000";

fn hawker(threads: usize, folder: &TempDir, flags: &[&str]) -> Server {
    Launch::hawker(threads).in_folder(folder).flags(["--enable-debug-command", "yes"]).flags(flags).start()
}

/// Runs a command, with `count` copies of `each` behind it in which `#` is the copy's number.
#[track_caller]
fn run_repeating(client: &mut Client, command: &str, each: &str, count: usize) {
    let copies = (0..count).flat_map(|n| each.split(' ').map(move |word| word.replace('#', &n.to_string())));
    let reply = client.call(&command.split(' ').map(String::from).chain(copies).collect::<Vec<_>>());
    assert!(!matches!(reply, Frame::Error(_)), "{command}: {reply:?}");
}

/// Makes keys of every type, in each of Redis's encodings, with `large` elements in the large ones.
pub fn fill(client: &mut Client, large: usize) {
    let long = "compressible".repeat(800);
    for (size, count) in [("small", 5), ("large", large)] {
        for (command, each) in [
            ("RPUSH list", "job:# #"),
            ("SADD set", "member:#"),
            ("SADD numbers", "-#1"),
            ("HSET hash", "field:# #"),
            ("ZADD sorted", "#.25 member:#"),
        ] {
            run_repeating(client, &format!("{command}:{size}"), each, count);
        }
        let entry = |n: usize| {
            format!(
                "XADD stream:{size} {}-{n} {} {n}",
                1 + n * n * 1000,
                if n % 7 == 3 { "other kind rare" } else { "job" }
            )
        };
        client.pipeline(&(0..count).map(entry).collect::<Vec<_>>());
    }
    run_repeating(client, "MSET", "key:# #", large / 10);
    client.call(&[&b"SET"[..], b"binary\0\r\n\xff", b"\0\r\n\xfe"]);
    client.call(&["FUNCTION", "LOAD", "#!lua name=jobs\nredis.register_function('answer', function() return 42 end)"]);
    let commands = format!(
        "SET long {long} | RPUSH list:long a {long} b | SET wide -9223372036854775808 | SET timed soon PXAT {FAR_OFF_MS} \
         | PEXPIREAT list:small {FAR_OFF_MS} | ZADD sorted:odd inf a -inf b 1e-300 c 0.1 d | PFADD sketch a b c | SETBIT bits 99999 1 \
         | XGROUP CREATE stream:small workers 0 | XGROUP CREATE stream:large workers 0 | XGROUP CREATE stream:empty idle $ MKSTREAM \
         | XREADGROUP GROUP workers ann COUNT 3 STREAMS stream:small stream:large > > | XREADGROUP GROUP workers bob COUNT 1 STREAMS stream:small > \
         | XGROUP SETID stream:small workers 9001-3 ENTRIESREAD 4 | XGROUP SETID stream:large workers 4001-2 ENTRIESREAD 3 \
         | XACK stream:small workers 1-0 | XCLAIM stream:small workers bob 0 1001-1 | XDEL stream:large 16001-4 \
         | SPOP set:large 2 | INCRBYFLOAT float 0.1 | HINCRBYFLOAT hash:small field:1 0.5 | BLPOP list:large 0 | BZPOPMAX sorted:large 0 \
         | BLMOVE list:large moved RIGHT LEFT 0 | SETEX relative 100000 value | SELECT 9 | SET elsewhere 9 | SELECT 0"
    );
    for command in commands.split(" | ") {
        assert!(!client.run(command.trim()).starts_with('-'), "{command:.80}");
    }
}

pub fn wait_for_rewrite(client: &mut Client) {
    client.wait_for_info("aof_rewrite_scheduled", 0);
    client.wait_for_info("aof_rewrite_in_progress", 0);
}

/// A limit on the size of the server's files stands in for a full disk.
pub fn limit_files(server: &Server, bytes: &str) {
    let status =
        Command::new("prlimit").arg(format!("--pid={}", server.process().0)).arg(format!("--fsize={bytes}:")).status();
    assert!(status.unwrap().success());
}
