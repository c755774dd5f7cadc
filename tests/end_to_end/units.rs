//! A server's whole life under the system-call filters of systemd's units: Debian's for Redis, and Hawker's own.

use std::collections::{BTreeMap, BTreeSet};
use std::fs;

use hawker_tests::{Launch, Server, has_or_skips, wait_until};
use nix::sys::signal::Signal;
use seccompiler::SeccompAction;
use syscalls::Sysno;

use crate::tools::{curl, expect, free_port, output_of, with_filter};
use crate::{ROOT, available_drivers};

const VALUE_BYTES: usize = 1 << 20;
/// Enough for the allocator's thread to begin making huge pages.
const VALUES: usize = 48;
/// Those that are saved and replicated, which takes a debug build long.
const KEPT_VALUES: usize = 2;

/// The members of each of systemd's groups, which may be groups themselves.
fn groups() -> BTreeMap<String, Vec<String>> {
    let listing = output_of(["systemd-analyze", "syscall-filter", "--no-pager"]);
    let mut groups: Vec<(String, Vec<String>)> = Vec::new();
    for line in listing.lines().filter(|line| !line.trim().is_empty() && !line.trim().starts_with('#')) {
        match groups.last_mut() {
            Some((_, members)) if line.starts_with(' ') => members.push(line.trim().into()),
            _ => groups.push((line.into(), Vec::new())),
        }
    }
    groups.into_iter().collect()
}

fn expand(name: &str, groups: &BTreeMap<String, Vec<String>>) -> Vec<i64> {
    if name.starts_with('@') {
        return groups[name].iter().flat_map(|member| expand(member, groups)).collect();
    }
    // The groups name the calls of every architecture.
    name.parse::<Sysno>().map(|call| call.id().into()).into_iter().collect()
}

fn allowed_calls(unit: &str) -> Vec<i64> {
    let groups = groups();
    let mut allowed = BTreeSet::from_iter(expand("@default", &groups));
    for line in unit.lines().filter_map(|line| line.strip_prefix("SystemCallFilter=")) {
        for call in line.trim_start_matches('~').split_whitespace().flat_map(|name| expand(name, &groups)) {
            _ = if line.starts_with('~') { allowed.remove(&call) } else { allowed.insert(call) };
        }
    }
    assert!(allowed.len() > 100 && !allowed.contains(&Sysno::mount.id().into()), "{allowed:?}");
    allowed.into_iter().collect()
}

fn stop(mut server: Server) {
    server.signal(Signal::SIGTERM);
    let status = server.wait_for_exit();
    assert!(status.success(), "{status}");
}

/// Any call that the unit does not allow kills the server, even where the unit itself would only refuse it.
fn live_under(unit: &str) {
    let allowed = allowed_calls(unit);
    let start =
        |launch: &Launch| with_filter(&allowed, SeccompAction::Allow, SeccompAction::KillProcess, || launch.start());
    for driver in available_drivers() {
        let launch = Launch::hawker(0).flags(["--io", driver]).under(["env", "INVOCATION_ID=1"]);
        let (folder, http_port) = (tempfile::tempdir().unwrap(), free_port());
        let settings = folder.path().join("hawker.conf");
        fs::write(&settings, format!("appendonly yes\nhttp-port {http_port}\n")).unwrap();
        let lasting = launch.clone().config_file(settings).in_folder(&folder);

        let primary = start(&lasting);
        let mut client = primary.client();
        for n in 0..VALUES {
            client.call(&["SETRANGE", &format!("key:{n}"), &(VALUE_BYTES - 1).to_string(), "x"]);
        }
        // The allocator's thread looks at the heap each time that it wakes.
        let sleeps = || primary.process().sleeps_of_thread("hawker-memory");
        let before = sleeps();
        wait_until("the allocator's thread has seen the heap", || sleeps() > before + 1);
        (KEPT_VALUES..VALUES).for_each(|n| assert_eq!(client.run(&format!("UNLINK key:{n}")), "1"));

        let replica = start(&launch.flags(["--replicaof", "localhost", &primary.port.to_string()]));
        wait_until("the replica follows", || replica.client().info("master_link_status") == "up");
        let transcript = r#"
            EVAL "return redis.call('RPUSH', 'jobs', os.clock())" 0 => 1
            WAIT 1 0 => 1
            SAVE => +OK
            CONFIG SET maxclients 5000 => +OK
            CONFIG REWRITE => +OK
            MEMORY PURGE => +OK
            BGREWRITEAOF => +Background..."#;
        expect(&mut client, transcript);
        client.wait_for_info("aof_rewrite_in_progress", 0);
        assert_eq!(client.info("aof_last_bgrewrite_status"), "ok");
        assert_eq!(curl(http_port, "/metrics", &[]).0, 200);
        [replica, primary].into_iter().for_each(stop);

        let restarted = start(&lasting);
        assert_eq!(restarted.client().run("DBSIZE"), (KEPT_VALUES + 1).to_string());
        stop(restarted);
    }
}

#[test]
fn a_whole_life_under_the_unit_of_debian_for_redis() {
    const UNIT: &str = "/lib/systemd/system/redis-server.service";
    let unit = fs::read_to_string(UNIT).unwrap_or_default();
    if has_or_skips(unit.contains("SystemCallFilter="), &format!("{UNIT} is not Debian's")) {
        live_under(&unit);
    }
}

#[test]
fn a_whole_life_under_the_unit_of_the_package() {
    live_under(&fs::read_to_string(format!("{ROOT}/packaging/debian/hawker.service")).unwrap());
}
