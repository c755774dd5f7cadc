//! `http-port`, with `curl` and Chromium.

use hawker_tests::{Client, Launch, Server, wait_until};

use crate::tools::{REMOTE_ADDRESS, curl, expect, free_port, metric, output_of, start_in_own_network};

pub fn start(threads: usize, flags: &[&str]) -> (Server, u16) {
    let port = free_port();
    (Launch::hawker(threads).flags(["--http-port", &port.to_string()]).flags(flags).start(), port)
}

#[test]
fn metrics_give_infos_numbers() {
    for threads in [1, 3] {
        let (server, port) = start(threads, &["--maxmemory", "10mb"]);
        let mut client = server.client();
        client.pipeline(&["SET a 1", "SET b 2", "LPOP a"]);
        client.call(&["EVAL", r#"return redis.error_reply('"}\\ oops')"#, "0"]);
        let (status, text) = curl(port, "/metrics", &[]);
        for (name, value) in [
            ("hawker_maxmemory", f64::from(10 << 20)),
            (r#"hawker_db_keys{db="0"}"#, 2.0),
            (r#"hawker_command_calls_total{command="set"}"#, 2.0),
            (r#"hawker_error_count_total{error="WRONGTYPE"}"#, 1.0),
            (r#"hawker_error_count_total{error="\"}\\"}"#, 1.0),
        ] {
            assert_eq!((status, metric(&text, name)), (200, value), "{name}");
        }
        let keys = (0..threads).map(|shard| metric(&text, &format!("hawker_shard_keys{{shard=\"{shard}\"}}")));
        assert_eq!(keys.sum::<f64>(), 2.0);
        assert!(metric(&text, r#"hawker_command_latency_usec{command="set",percentile="99"}"#) > 0.0);
        assert!(text.contains("# TYPE hawker_commands_processed_total counter\n"));
    }
}

#[test]
fn every_path_is_behind_the_password_and_the_acl() {
    let (server, port) = start(2, &["--requirepass", "sesame:1"]);
    expect(&mut server.client(), "AUTH sesame:1 => +OK \n ACL SETUSER scraper on >pw +info +ping => +OK");
    let statuses = |options: &[&str]| ["/", "/metrics", "/health"].map(|path| curl(port, path, options).0);
    assert_eq!([statuses(&[]), statuses(&["-u", ":wrong"])], [[401; 3]; 2]);
    assert_eq!([statuses(&["-u", ":sesame:1"]), statuses(&["-u", "default:sesame:1"])], [[200; 3]; 2]);
    assert_eq!(statuses(&["-u", "scraper:pw"]), [403, 200, 200]);
    assert!(curl(port, "/", &["-i"]).1.contains("WWW-Authenticate: Basic"));
}

#[test]
fn the_probes_need_no_password_and_tell_only_their_status() {
    let primary = Launch::hawker(1).flags(["--requirepass", "other"]).start();
    let flags = [
        "--requirepass",
        "sesame",
        "--busy-reply-threshold",
        "1",
        "--replicaof",
        "127.0.0.1",
        &primary.port.to_string(),
    ];
    let (replica, port) = start(2, &flags);
    let probes = || ["/live", "/ready"].map(|path| curl(port, path, &[]));
    let (well, unready) = ((200, "OK\n".to_owned()), (503, "Unavailable\n".to_owned()));
    assert_eq!(probes(), [well.clone(), unready.clone()]);
    wait_until("the page says why", || {
        curl(port, "/", &["-u", ":sesame"]).1.contains("has not yet synced with 127.0.0.1:")
    });
    let (mut client, mut scripted) = (replica.client(), replica.client());
    expect(&mut client, "PING probe => -NOAUTH... \n AUTH sesame => +OK \n CONFIG SET masterauth other => +OK");
    wait_until("the replica is ready", || probes() == [well.clone(), well.clone()]);

    scripted.send(&[&["AUTH", "sesame"][..], &["EVAL", "while true do end", "0"]]);
    wait_until("the server is busy", || client.run("PING").starts_with("-BUSY"));
    assert_eq!(probes(), [well.clone(), unready]);
    expect(&mut client, "SCRIPT KILL => +OK");
    wait_until("it is ready again", || probes() == [well.clone(), well.clone()]);
}

#[test]
fn protected_mode_holds_for_http() {
    let Some(server) = start_in_own_network(Launch::hawker(1).flags(["--http-port", "8080"])) else { return };
    let curl = format!("nsenter -t {} -U -n --preserve-credentials curl -s --noproxy *", server.process().0);
    let get = |host| output_of(format!("{curl} http://{host}:8080/health").split(' '));
    assert_eq!(get("127.0.0.1"), "OK");
    assert!(get(REMOTE_ADDRESS).starts_with("DENIED"));
}

#[test]
fn bad_requests_are_refused_and_a_silent_one_holds_up_nobody() {
    let (server, port) = start(1, &[]);
    let _silent = Client::connect(port);
    assert_eq!(curl(port, "/health", &[]), (200, "OK\n".into()));
    assert_eq!(
        [curl(port, "/none", &[]).0, curl(port, "/", &["-X", "POST"]).0, curl(port, "/", &["-X", "A B"]).0],
        [404, 405, 400]
    );
    assert_eq!(curl(port, "/", &["-H", "Host: other.example"]).0, 403);
    expect(&mut server.client(), "CONFIG SET maxclients 1 => +OK");
    assert_eq!(curl(port, "/health", &[]), (503, "ERR max number of clients reached\n".into()));
}

#[test]
fn chromium_shows_the_queues_with_their_names_as_text() {
    let (server, port) = start(3, &[]);
    let (mut client, mut worker) = (server.client(), server.client());
    client.call(&["RPUSH", "<script>document.title=1</script>", "a", "b", "c"]);
    worker.send(&[[&b"BLPOP"[..], b"</td><img src=x>&amp;\n\xff", b"0"]]);
    client.wait_for_info("blocked_clients", 1);
    let profile = tempfile::tempdir().unwrap();
    let browser = "chromium --headless --no-sandbox --disable-gpu --disable-background-networking --no-proxy-server";
    let command =
        format!("{browser} --user-data-dir={} --dump-dom http://127.0.0.1:{port}/?still", profile.path().display());
    let page = output_of(command.split(' '));
    for part in [
        "<title>Hawker</title>",
        ">&lt;script&gt;document.title=1&lt;/script&gt;</a><div><small>list</small>",
        r#"<td data-label="Jobs">3</td>"#,
        r">&lt;/td&gt;&lt;img src=x&gt;&amp;amp;\n\xff</a><div><small>empty</small>",
        r#">rpush</td><td data-label="Calls">1</td>"#,
        "Nothing needs attention.",
        "1 blocked",
    ] {
        assert!(page.contains(part), "{part} is not in:\n{page}");
    }
    assert!(page.matches("<script").count() == 1 && !page.contains("<img") && page.matches("<progress").count() == 3);
}
