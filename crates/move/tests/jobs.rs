//! Both jobs, against real servers.
#![allow(clippy::disallowed_methods, clippy::disallowed_types)]

use std::os::unix::fs::PermissionsExt;
use std::process::Command;
use std::{fs, thread};

use hawker_tests::{Client, Frame, Launch, Peer, Server, free_port, wait_until};

/// The exit status, and all that it printed.
fn run(arguments: &str, password: Option<&str>) -> (i32, String) {
    let mut command = Command::new(env!("CARGO_BIN_EXE_hawker-move"));
    let output = command.args(arguments.split(' ')).envs(password.map(|it| ("SOURCE_PASSWORD", it))).output().unwrap();
    let text = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    // Whether a job reports its progress depends on how long it takes.
    let lines = text.split_inclusive('\n').filter(|line| !line.contains(" of about "));
    (output.status.code().unwrap(), lines.collect())
}

fn address(server: &Server) -> String {
    format!("127.0.0.1:{}", server.port)
}

fn findings(output: &str) -> Vec<&str> {
    let mut findings: Vec<_> = output.lines().filter_map(|line| line.strip_prefix("! ")).collect();
    findings.sort_unstable();
    findings
}

#[track_caller]
fn send(client: &mut Client, commands: &str) {
    let replies = client.pipeline(&commands.split(';').map(str::trim).collect::<Vec<_>>());
    assert!(!replies.iter().any(|reply| matches!(reply, Frame::Error(_))), "{replies:?}");
}

/// Values of every type, each longer than a page.
fn fill(client: &mut Client) {
    let script = "for i = 1, 1100 do
        redis.call('RPUSH', 'list', i) redis.call('SADD', 'set', 'm' .. i) redis.call('ZADD', 'zset', i / 7, i)
        redis.call('HSET', 'hash', i, i) redis.call('XADD', 'stream', i .. '-1', 'f', i) redis.call('SET', 'key:' .. i % 300, i)
    end";
    client.call(&["EVAL", script, "0"]);
    send(
        client,
        "SETRANGE string 600000 x; ZADD zset inf top; XGROUP CREATE stream g 0; XREADGROUP GROUP g c STREAMS stream >",
    );
}

#[test]
fn check_writes_files_that_give_hawker_the_same_settings_and_users() {
    for (_, launch) in Peer::each() {
        let flags = "--requirepass hunter2 --maxmemory 100mb --maxmemory-policy allkeys-lfu --hz 50";
        let source = launch.flags(flags.split(' ')).start();
        send(&mut source.client(), "AUTH hunter2; ACL SETUSER app on >pw ~app:* +@read; SET a 1; SELECT 3; RPUSH b 1");
        let folder = tempfile::tempdir().unwrap();
        let arguments = format!("check {} --out {}", address(&source), folder.path().display());
        assert_eq!(run(&arguments, Some("wrong")).0, 2);
        let (status, output) = run(&arguments, Some("hunter2"));
        assert!(status == 0 && output.contains("Keys of type list: 1") && !output.contains("hunter2"), "{output}");
        assert!(run(&arguments, Some("hunter2")).1.contains("exists already"));

        let file = folder.path().join("hawker.conf");
        assert_eq!(fs::metadata(&file).unwrap().permissions().mode() & 0o777, 0o600);
        let hawker = Launch::hawker(2).config_file(file).start();
        let mut client = hawker.client();
        assert!(client.run("PING").starts_with("-NOAUTH"));
        assert_eq!(client.run("AUTH hunter2"), "+OK");
        assert_eq!([client.info("maxmemory"), client.info("maxmemory_policy")], ["104857600", "allkeys-lfu"]);
        assert_eq!([client.run("AUTH app pw"), client.run("GET app:1")], ["+OK", "nil"]);
        assert!(client.run("GET a").starts_with("-NOPERM"));
    }
}

#[test]
fn check_names_what_hawker_could_not_take() {
    let Some(redis) = Peer::Redis.launch() else { return };
    let source = redis.flags(["--tls-key-file-pass", "hunter2"]).start();
    send(&mut source.client(), "SELECT 2; VADD a\nb VALUES 2 1 0 e; SET c 1");
    let (status, output) = run(&format!("check {}", address(&source)), None);
    let expected = [
        r#"1 keys of type "vectorset", which Hawker does not have, such as "a\nb" in database 2"#,
        r#"command "VADD", called 1 times: Hawker does not have vector sets"#,
        r#"setting "tls-key-file-pass": not supported, argument must be ''"#,
    ];
    assert_eq!((status, findings(&output)), (1, expected.into()));

    send(&mut source.client(), "ACL SETUSER default -config");
    let folder = tempfile::tempdir().unwrap();
    let (status, output) = run(&format!("check {} --out {}", address(&source), folder.path().display()), None);
    assert!(status == 1 && output.contains("! the settings cannot be read"), "{output}");
    assert_eq!(fs::read_dir(&folder).unwrap().count(), 0);
}

#[test]
fn compare_finds_each_kind_of_difference() {
    for (_, launch) in Peer::each() {
        let (source, target) = (launch.start(), Server::start(3));
        [&source, &target].into_iter().for_each(|server| fill(&mut server.client()));
        let arguments = format!("compare {} redis://{}", address(&source), address(&target));
        assert_eq!(run(&arguments, None), (0, "Keys compared: 306\nNo findings.\n".into()));

        let changes = "LSET list 1099 x; SADD set x; ZINCRBY zset 0.001 1100; HPEXPIREAT hash 4000000000000 FIELDS 1 7; \
            XACK stream g 1099-1; SETRANGE string 599999 x; DEL key:1 key:2; SADD key:2 a; PEXPIREAT key:3 4000000000000; \
            SELECT 5; SET extra 1";
        send(&mut target.client(), changes);
        let (status, output) = run(&arguments, None);
        let mut expected = vec![
            r#"database 0, key "key:1": only the source has it"#.into(),
            r#"database 0, key "key:2": a string on the source, and a set on the target"#.into(),
            r#"database 0, key "key:3": PEXPIRETIME is -1 on the source, and 4000000000000 on the target"#.into(),
            r#"database 5, key "extra": only the target has it"#.into(),
        ];
        expected.extend(
            ["hash", "list", "set", "stream", "string", "zset"]
                .map(|key| format!("database 0, key {key:?}: the values differ")),
        );
        expected.sort();
        assert!(status == 1 && findings(&output) == expected, "{output}");
    }
}

#[test]
fn compare_reads_documents_filters_and_arrays() {
    let servers = [1, 3].map(Server::start);
    for (server, document) in servers.iter().zip([r#"{"a":1,"b":[0.5]}"#, r#"{"b":[0.5],"a":1}"#]) {
        let mut client = server.client();
        client.call(&[
            "EVAL",
            "for i = 1, 1100 do redis.call('ARSET', 'array', 7 * i, i) redis.call('BF.ADD', 'filter', i) end",
            "0",
        ]);
        send(&mut client, &format!("JSON.SET document $ {document}"));
    }
    let arguments = format!("compare {} {}", address(&servers[0]), address(&servers[1]));
    assert_eq!(run(&arguments, None), (0, "Keys compared: 3\nNo findings.\n".into()));
    send(&mut servers[1].client(), "ARSET array 7700 x; JSON.SET document $.b[0] 0.25; BF.ADD filter other");
    let (status, output) = run(&arguments, None);
    let expected = ["array", "document", "filter"].map(|key| format!("database 0, key {key:?}: the values differ"));
    assert!(status == 1 && findings(&output) == expected, "{output}");
}

#[test]
fn compare_tells_a_key_that_keeps_changing_from_one_that_differs() {
    let source = Launch::redis().flags(["--repl-diskless-sync-delay", "0"]).start();
    let flags = format!("--replica-read-only no --replicaof 127.0.0.1 {}", source.port);
    let target = Launch::hawker(2).flags(flags.split(' ')).start();
    wait_until("the replica follows", || target.client().info("master_link_status") == "up");
    fill(&mut source.client());
    send(&mut source.client(), "SET hot:wrong 0; WAIT 1 0");
    send(&mut target.client(), "INCRBY hot:wrong 1000000000");

    let arguments = format!("compare {} {} --pause 20000", address(&source), address(&target));
    let (comparison, mut client) = (thread::spawn(move || run(&arguments, None)), source.client());
    wait_until("the comparison ends", || {
        send(&mut client, "INCR hot:right; INCR hot:wrong; LMOVE list list LEFT RIGHT");
        comparison.is_finished()
    });
    let (_, output) = comparison.join().unwrap();
    assert_eq!(findings(&output), [r#"database 0, key "hot:wrong": the values differ"#], "{output}");
}

#[test]
fn a_job_that_cannot_be_done_is_no_success_and_shows_no_password() {
    let server = Server::start(1);
    for (arguments, reason) in [
        (format!("check redis://:hunter2@127.0.0.1:{}", free_port()), "cannot connect to the source at 127.0.0.1:"),
        ("check redis://:hunter2@127.0.0.1:port".into(), "neither HOST:PORT nor"),
        (format!("compare {0} {0}", address(&server)), "the same server"),
    ] {
        let (status, output) = run(&arguments, None);
        assert!(status == 2 && output.contains(reason) && !output.contains("hunter2"), "{output}");
    }
}

#[test]
fn both_ends_of_tls_are_checked() {
    let folder = tempfile::tempdir().unwrap();
    let fill_in = |line: &str| line.replace('@', &format!("{}/", folder.path().display()));
    let signed = " -CA @ca.crt -CAkey @ca.key -addext basicConstraints=CA:FALSE -addext subjectAltName=IP:127.0.0.1";
    for (name, signer) in [("ca", ""), ("end", signed)] {
        let line = format!(
            "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:P-256 -nodes -subj /CN={name} -keyout @{name}.key -out @{name}.crt{signer}"
        );
        assert!(Command::new("openssl").args(fill_in(&line).split(' ')).output().unwrap().status.success());
    }
    let port = free_port();
    let flags = fill_in(&format!(
        "--tls-port {port} --tls-cert-file @end.crt --tls-key-file @end.key --tls-ca-cert-file @ca.crt"
    ));
    let _server = Launch::hawker(1).flags(flags.split(' ')).start();
    let status = |options| run(&fill_in(&format!("check rediss://127.0.0.1:{port} {options}")), None).0;
    assert_eq!(
        ["--cacert @ca.crt --cert @end.crt --key @end.key", "--cacert @ca.crt", "--cert @end.crt --key @end.key"]
            .map(status),
        [0, 2, 2]
    );
}
