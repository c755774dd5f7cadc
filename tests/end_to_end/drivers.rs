//! The choice between io_uring and epoll.

use std::io::{Read, Write};
use std::os::unix::fs::PermissionsExt;
use std::os::unix::net::UnixStream;

use hawker_tests::{Launch, Server, has_or_skips};
use nix::libc;
use nix::sys::signal::Signal;
use seccompiler::SeccompAction;

use crate::tools::{expect, output_of, with_filter};
use crate::{available_drivers, key_per_shard};

#[track_caller]
fn assert_serves_on(server: &Server, driver: &str, threads: usize) {
    let (mut waiter, mut pusher) = (server.client(), server.client());
    assert_eq!(pusher.info("multiplexing_api"), driver);
    let keys = key_per_shard(threads);
    waiter.send(&[[&["BLPOP".into()], &keys[..], &["0".into()]].concat()]);
    pusher.wait_for_info("blocked_clients", 1);
    assert_eq!(pusher.run(&format!("RPUSH {} job", keys[threads - 1])), "1");
    assert_eq!(hawker_tests::render(&waiter.read()), format!(r#"["{}" "job"]"#, keys[threads - 1]));
}

#[track_caller]
fn assert_falls_back(launch: Launch) {
    let server = launch.clone().flags(["--io", "auto"]).start();
    assert_serves_on(&server, "epoll", 3);
    let log = server.log();
    assert!(log.matches("Using epoll, not io_uring: ").count() == 1, "{log}");

    let (status, output) = launch.flags(["--io", "uring"]).try_start().expect_err("it started without io_uring");
    assert!(status.code() == Some(1) && output.lines().count() == 1 && output.contains("--io epoll"), "{output}");
}

#[test]
fn each_driver_serves_with_many_more_threads_than_cpus() {
    for driver in available_drivers() {
        let server = Launch::hawker(16).flags(["--io", driver]).start();
        assert_serves_on(&server, if driver == "uring" { "io_uring" } else { driver }, 16);
    }
}

#[test]
fn the_end_of_a_unix_socket_is_seen_when_it_comes_together_with_input() {
    for driver in available_drivers() {
        let folder = tempfile::tempdir().unwrap();
        let server = Launch::hawker(1).in_folder(&folder).flags(["--io", driver, "--unixsocket", "socket"]).start();
        let mut watcher = server.client();
        for _ in 0..20 {
            let mut client = UnixStream::connect(folder.path().join("socket")).unwrap();
            client.write_all(b"PING\r\n").unwrap();
            client.read_exact(&mut [0; 7]).unwrap();
            server.signal(Signal::SIGSTOP);
            client.write_all(b"BLPOP jobs 0\r\n").unwrap();
            drop(client);
            server.signal(Signal::SIGCONT);
        }
        watcher.wait_for_info("connected_clients", 1);
        watcher.wait_for_info("blocked_clients", 0);
    }
}

#[test]
fn a_seccomp_filter_that_refuses_io_uring_leads_to_epoll() {
    let launch = Launch::hawker(3);
    let all = [libc::SYS_io_uring_setup, libc::SYS_io_uring_enter, libc::SYS_io_uring_register];
    for refused in [&all[..], &all[1..2], &all[2..]] {
        let refusal = SeccompAction::Errno(libc::EPERM as u32);
        with_filter(refused, refusal, SeccompAction::Allow, || assert_falls_back(launch.clone()));
    }
}

/// The limits on locked memory and on threads spare root and count all of a user's processes, so the server gets a user or
/// a namespace of its own. Each test that runs at the same time gives another `number`.
fn as_own_user(number: u32) -> Option<String> {
    let id = 60_000 + 1000 * number + std::process::id() % 1000;
    let wrapper = match output_of(["id", "-u"]).as_str() {
        "0" => format!("setpriv --reuid={id} --regid={id} --clear-groups"),
        _ => "unshare -r".into(),
    };
    let is_allowed = output_of(wrapper.split(' ').chain(["echo", "yes"])) == "yes";
    has_or_skips(is_allowed, &format!("{wrapper} is refused")).then_some(wrapper)
}

fn open_folder() -> tempfile::TempDir {
    let folder = tempfile::tempdir().unwrap();
    std::fs::set_permissions(&folder, PermissionsExt::from_mode(0o777)).unwrap();
    folder
}

#[test]
fn the_usual_locked_memory_is_enough_for_64_threads_and_a_shortage_leads_to_epoll() {
    let (Some(wrapper), folder) = (as_own_user(0), open_folder()) else { return };
    let launch =
        |threads, limit| Launch::hawker(threads).in_folder(&folder).under(["prlimit", limit]).under(wrapper.split(' '));
    if available_drivers().any(|driver| driver == "uring") {
        assert_serves_on(&launch(64, "--memlock=8388608").flags(["--io", "auto"]).start(), "io_uring", 64);
    }
    // Only some kernels count the rings as locked memory. Those refuse one with this error.
    let refusal = SeccompAction::Errno(libc::ENOMEM as u32);
    with_filter(&[libc::SYS_io_uring_setup], refusal, SeccompAction::Allow, || assert_falls_back(Launch::hawker(3)));
}

#[test]
fn a_shortage_of_threads_is_explained_whichever_thread_it_hits() {
    let Some(wrapper) = as_own_user(1) else { return };
    for driver in available_drivers().chain(["auto"]) {
        let starts_with = |limit: &u32| {
            let limit = format!("--nproc={limit}");
            let launch = Launch::hawker(2).flags(["--io", driver]).under(["prlimit", &limit]).under(wrapper.split(' '));
            let folder = open_folder();
            let (status, output) = match launch.in_folder(&folder).flags(["--appendonly", "yes"]).try_start() {
                // Once it has started, it needs no further thread to save.
                Ok(server) => {
                    expect(&mut server.client(), "SET a 1 => +OK \n SAVE => +OK \n WAITAOF 1 0 0 => [1 0]");
                    return true;
                }
                Err(failure) => failure,
            };
            // Other tests may hold all of the locked memory.
            let is_explained = output.ends_with("or lower --threads.\n") || output.contains("Cannot allocate memory");
            assert!(status.code() == Some(1) && is_explained, "{driver} {limit}: {status}\n{output}");
            false
        };
        let least = (1..100).find(starts_with);
        assert!(least > Some(3), "{driver} started with {least:?} threads");
    }
}
