//! A script that runs past `busy-reply-threshold`.

use hawker_tests::{Client, Launch, render, wait_until};

use super::{clients, run};
use crate::{available_drivers, on_each_driver};

const THRESHOLD: [&str; 2] = ["--busy-reply-threshold", "20"];

fn wait_until_busy(client: &mut Client) {
    wait_until("the server is busy", || client.run("PING").starts_with("-BUSY Redis is busy running a script."));
}

#[test]
fn a_script_that_has_not_written_can_be_killed() {
    let endless = [
        "while true do end",
        "redis.call('get', 'undeclared') while true do pcall(function() while true do end end) end",
        "while true do coroutine.resume(coroutine.create(function() while true do end end)) end",
        "local function spin() while true do end end xpcall(spin, spin)",
        "xpcall(error, function() while true do end end)",
    ];
    on_each_driver(&THRESHOLD, |server| {
        let [mut first, mut runner, mut last] = clients(server);
        assert!(first.run("SCRIPT KILL").starts_with("-NOTBUSY"));
        for script in endless {
            runner.send(&[&["EVAL", script, "0"][..], &["ECHO", "after"]]);
            [&mut first, &mut last, &mut server.client()].into_iter().for_each(wait_until_busy);
            assert!(last.run("SET key value").starts_with("-BUSY"));
            assert!(last.run("FUNCTION KILL").starts_with("-BUSY"));
            assert_eq!(first.run("SCRIPT KILL"), "+OK");
            let error = render(&runner.read());
            assert!(error.starts_with("-ERR Script killed by user with SCRIPT KILL..."), "{error}");
            assert!(error.ends_with("on @user_script:1."), "{error}");
            assert_eq!(render(&runner.read()), "\"after\"");
            assert_eq!([last.run("EXISTS key"), run(&mut runner, "return 1")], ["0", "1"]);
        }
    });
}

#[test]
fn a_slow_function_is_shown_and_killed() {
    on_each_driver(&THRESHOLD, |server| {
        let [mut runner, mut other, _] = clients(server);
        let library = "#!lua name=slow\nredis.register_function('spin', function() while true do end end)";
        runner.call(&["FUNCTION", "LOAD", library]);
        runner.send(&[["FCALL", "spin", "0"]]);
        wait_until_busy(&mut other);
        assert!(other.run("FUNCTION STATS").contains(r#"["name" "spin" "command" ["FCALL" "spin" "0"] "duration_ms""#));
        assert!(other.run("SCRIPT KILL").contains("only call FUNCTION KILL"));
        assert_eq!(other.run("FUNCTION KILL"), "+OK");
        assert!(render(&runner.read()).contains("killed by user"));
    });
}

#[test]
fn a_script_that_has_written_ends_only_with_the_server() {
    for (driver, threads) in available_drivers().flat_map(|driver| [(driver, 1), (driver, 3)]) {
        let mut server = Launch::hawker(threads).flags(THRESHOLD).flags(["--io", driver]).start();
        let [mut runner, mut other, _] = clients(&server);
        runner.send(&[["EVAL", "redis.call('set', 'key', 1) while true do end", "0"]]);
        wait_until_busy(&mut other);
        assert!(other.run("SCRIPT KILL").starts_with("-UNKILLABLE"));
        assert!(other.run("SHUTDOWN").starts_with("-BUSY"));
        other.send(&[["SHUTDOWN", "NOSAVE"]]);
        assert!(server.wait_for_exit().success());
    }
}

#[test]
fn a_script_can_be_killed_while_a_shutdown_waits_for_it() {
    for threads in [1, 3] {
        let mut server = Launch::hawker(threads).flags(THRESHOLD).flags(["--requirepass", "secret"]).start();
        let [mut runner, mut other, _] = clients(&server);
        [&mut runner, &mut other].into_iter().for_each(|client| assert_eq!(client.run("AUTH secret"), "+OK"));
        runner.send(&[["EVAL", "while true do end", "0"]]);
        wait_until_busy(&mut other);
        server.signal(nix::sys::signal::Signal::SIGTERM);
        wait_until("the shutdown has begun", || server.log().contains("Preparing to shut down"));
        // Most of them are on a core that has heard of the shutdown.
        let mut late = [(); 6].map(|()| server.client());
        late.iter_mut().for_each(|client| assert_eq!(client.run("AUTH secret"), "+OK"));
        late[0].send(&[["SCRIPT", "KILL"]]);
        assert!(server.wait_for_exit().success());
    }
}
