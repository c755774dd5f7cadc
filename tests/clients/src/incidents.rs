//! The usual incidents, among 150,000 other keys. The first QUEUES call, scrape and page load must each show them all.

use std::io::{BufRead, BufReader};
use std::process::{Command, Stdio};

use hawker_tests::{Client, Frame, Launch, free_port, render, wait_until};

use crate::{SHARDS, program, run_program};

const SESSIONS: usize = 150_000;

/// Each queue that is in trouble, with its problem, and a figure by its name in QUEUES and in /metrics.
const INCIDENTS: [(&str, &str, &str, &str, u32); 5] = [
    ("celery", "no-worker", "length", r#"length{key="celery",db="0"}"#, 25_000),
    ("bull:mail:wait", "no-worker", "length", r#"length{key="bull:mail:wait",db="0"}"#, 40),
    ("bull:mail:active", "abandoned", "abandoned", r#"abandoned_jobs{key="bull:mail:active",db="0"}"#, 1),
    ("orders", "quiet-consumer", "quiet-pending", r#"group_quiet_pending{key="orders",db="0",group="billing"}"#, 300),
    ("working:7", "abandoned", "abandoned", r#"abandoned_jobs{key="working:7",db="0"}"#, 2),
];

/// Sessions, and more leaderboards and audit streams than QUEUES has rows, all longer than most of the queues.
fn add_other_keys(client: &mut Client) {
    for start in (0..SESSIONS).step_by(1000) {
        client.run(&format!("MSET{}", (start..start + 1000).map(|n| format!(" session:{n} user")).collect::<String>()));
    }
    for n in 0..12 {
        client
            .run(&format!("ZADD leaderboard:{n}{}", (0..1000).map(|n| format!(" {n} player{n}")).collect::<String>()));
        client.pipeline(&vec![format!("XADD audit:{n} * event login"); 500]);
    }
}

pub fn check() {
    let http_port = free_port().to_string();
    let server = Launch::hawker(SHARDS).flags(["--http-port", &http_port, "--queue-stall-seconds", "1"]).start();
    let client = &mut server.client();
    add_other_keys(client);
    let mut bullmq = program("node node/bullmq-killed.js", server.port)
        .stdin(Stdio::piped())
        .stdout(Stdio::piped())
        .spawn()
        .unwrap();
    run_program("Celery", "python python/celery_backlog.py", server.port, None);
    assert_eq!(
        BufReader::new(bullmq.stdout.take().unwrap()).lines().next().expect("BullMQ has failed").unwrap(),
        "staged"
    );

    client.pipeline(&["XGROUP CREATE orders billing $ MKSTREAM", "LPUSH imports a b"]);
    client.pipeline(&["XADD orders * item 1"; 300]);
    let mut worker = server.client();
    worker.pipeline(&["BLMOVE imports working:7 RIGHT LEFT 0"; 2]);
    worker.pipeline(&["XREADGROUP GROUP billing dead STREAMS orders >", "QUIT"]);
    worker.read_until_closed();
    wait_until("the last of them is a second old", || client.run("XPENDING orders billing IDLE 1000 - + 1") != "[]");
    client.run("CONFIG SET maxmemory 10mb");
    assert!(client.run("LPUSH celery job").starts_with("-OOM"));

    let Frame::Array(queues) = client.call(&["QUEUES"]) else { panic!("QUEUES gives no array") };
    let queues: Vec<_> = queues.iter().map(render).collect();
    let scrape =
        Command::new("curl").args(["-s", "--noproxy", "*", &format!("http://127.0.0.1:{http_port}/metrics")]).output();
    let metrics = String::from_utf8(scrape.unwrap().stdout).unwrap();
    let row = |key: &str| {
        let row = queues.iter().find(|row| row.starts_with(&format!(r#"["key" "{key}" "#)));
        row.unwrap_or_else(|| panic!("{key} is not in {queues:#?}"))
    };
    for (key, problem, field, series, figure) in INCIDENTS {
        for part in [format!(r#""problems" ["{problem}""#), format!(r#""{field}" {figure} "#)] {
            assert!(row(key).contains(&part), "{part} is not in {}", row(key));
        }
        for line in [format!(r#"problem{{key="{key}",db="0",problem="{problem}"}} 1"#), format!("{series} {figure}")] {
            assert!(metrics.contains(&format!("\nhawker_queue_{line}\n")), "{line} is not in\n{metrics}");
        }
    }
    assert!(row("bull:reports:wait").contains(r#""problems" []"#));
    assert!(!(queues.concat() + &metrics).contains("leaderboard") && !(queues.concat() + &metrics).contains("audit:"));
    assert!(metrics.contains("\nhawker_oom_refusing_writes 1\n"));
    wait_until("the log tells of the memory", || server.log().contains("Writes now get -OOM"));

    run_program("The page", "node node/page.js", server.port, Some(("HTTP_PORT", http_port)));
    drop(bullmq.stdin.take());
    assert!(bullmq.wait().unwrap().success());
    println!("{:16} {} queues in trouble and full memory, each shown at first look", "incidents", INCIDENTS.len());
}
