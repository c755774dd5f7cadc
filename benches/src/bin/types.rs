//! Measures JSON or arrays on some servers: CPU for a request, and resident memory. `docs/types.md` has the figures.
//!
//! The arguments are `json` or `arrays`, and then each server's command line.

use std::io::{Read, Write};
use std::net::TcpStream;

use hawker_resp::encode_request;
use hawker_tests::{Launch, Server};

const ROUNDS: usize = 2;
const MEASURED_MAX: usize = 30_000;
const PIPELINE_BYTES: usize = 256 * 1024;
const END: &str = "end of the pipeline";

type Request = Box<dyn Fn(usize) -> Vec<String>>;

/// So many requests fill a new server, and then each of the others is measured.
struct Case {
    name: &'static str,
    count: usize,
    fill: Request,
    others: Vec<(&'static str, Request)>,
}

fn words(words: &[&str]) -> Vec<String> {
    words.iter().map(|&word| word.into()).collect()
}

fn record(n: usize) -> String {
    format!(
        r#"{{"id":{n},"name":"Customer {n}","email":"c{n}@example.com","is_active":true,"balance":{}.25,"tags":["new","mail"],"address":{{"street":"{n} High Street","city":"Leeds"}}}}"#,
        n % 1000
    )
}

fn documents(name: &'static str, count: usize, json: String, path: &'static str) -> Case {
    let request = |rest: &[&str]| -> Request {
        let rest = words(rest);
        Box::new(move |n| [&rest[..1], &[format!("key:{n}")], &rest[1..]].concat())
    };
    let others = vec![
        ("JSON.SET $", request(&["JSON.SET", "$", &json])),
        ("JSON.GET", request(&["JSON.GET"])),
        ("JSON.GET path", request(&["JSON.GET", path])),
        ("JSON.SET path", request(&["JSON.SET", path, "12345"])),
    ];
    Case { name, count, fill: request(&["JSON.SET", "$", &json]), others }
}

fn json_cases() -> Vec<Case> {
    let joined = |count, child: &dyn Fn(usize) -> String| (0..count).map(child).collect::<Vec<_>>().join(",");
    let float = |n: usize| ((n as f64 + 0.5).sin() / 10.0).to_string();
    vec![
        documents("One record", 300_000, record(4711), "$.address.city"),
        documents("100 records in an array", 1000, format!("[{}]", joined(100, &record)), "$[70].balance"),
        documents(
            "1,000 members",
            1000,
            format!("{{{}}}", joined(1000, &|n| format!("\"field{n}\":{n}"))),
            "$.field700",
        ),
        documents("768 floats", 1000, format!("[{}]", joined(768, &float)), "$[500]"),
    ]
}

fn array_cases() -> Vec<Case> {
    const COUNT: usize = 2_000_000;
    let case = |name, per_key: usize, step: usize, value: fn(usize) -> String| {
        let place = move |n: usize| [format!("key:{}", n / per_key), (n % per_key * step).to_string()];
        let set = move |n| [words(&["ARSET"]), place(n).into(), vec![value(n)]].concat();
        let scattered = |n| n * 7919 % COUNT;
        let others: Vec<(_, Request)> = vec![
            ("ARSET again", Box::new(move |n| set(scattered(n)))),
            ("ARGET", Box::new(move |n| [words(&["ARGET"]), place(scattered(n)).into()].concat())),
        ];
        Case { name, count: COUNT, fill: Box::new(set), others }
    };
    vec![
        case("Integers", COUNT, 1, |n| n.to_string()),
        case("Strings of 30 bytes", COUNT, 1, |n| format!("element {n:22}")),
        case("Every 1,000th index", COUNT, 1000, |n| n.to_string()),
        case("Arrays of 8", 8, 1, |n| n.to_string()),
    ]
}

/// Each ends with an ECHO.
fn pipelines(count: usize, request: &Request) -> Vec<Vec<u8>> {
    let mut pipelines = vec![Vec::new()];
    for n in 0..count {
        if pipelines.last().unwrap().len() > PIPELINE_BYTES {
            pipelines.push(Vec::new());
        }
        encode_request(pipelines.last_mut().unwrap(), request(n));
    }
    pipelines.iter_mut().for_each(|pipeline| encode_request(pipeline, ["ECHO", END]));
    pipelines
}

/// The server's CPU time for each request, in nanoseconds.
fn measure(server: &Server, count: usize, pipelines: &[Vec<u8>]) -> u64 {
    let (mut socket, mut buffer) = (TcpStream::connect(("127.0.0.1", server.port)).unwrap(), vec![0; 1 << 20]);
    let (ending, start_ns) = (format!("{END}\r\n"), server.process().cpu_ns());
    for pipeline in pipelines {
        socket.write_all(pipeline).unwrap();
        let mut tail = Vec::new();
        while !tail.ends_with(ending.as_bytes()) {
            let len = socket.read(&mut buffer).unwrap();
            assert!(len > 0, "the server has closed the connection");
            tail.drain(..tail.len().saturating_sub(ending.len()));
            tail.extend_from_slice(&buffer[len.saturating_sub(ending.len())..len]);
        }
    }
    (server.process().cpu_ns() - start_ns) / count as u64
}

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let (cases, commands) = match &arguments[..] {
        [kind, commands @ ..] if kind == "json" => (json_cases(), commands),
        [kind, commands @ ..] if kind == "arrays" => (array_cases(), commands),
        _ => panic!("the arguments are `json` or `arrays`, and then each server's command line"),
    };
    let start = |command: &String| {
        let mut words = command.split(' ');
        Launch::program(words.next().unwrap()).flags(words).flags(["--save", ""]).start()
    };
    for Case { name, count, fill, others } in cases {
        let servers: Vec<Server> = commands.iter().map(start).collect();
        let print = |what: &str, figures: Vec<u64>| {
            println!("| {name} | {what} | {} |", figures.iter().map(u64::to_string).collect::<Vec<_>>().join(" | "));
        };
        let fill = pipelines(count, &fill);
        let filled = servers.iter().map(|server| {
            let before_bytes = server.process().resident_bytes();
            let cpu_ns = measure(server, count, &fill);
            (cpu_ns, (server.process().resident_bytes() - before_bytes) / count as u64)
        });
        let (cpu_ns, bytes) = filled.unzip();
        print("Bytes", bytes);
        print("Filling, ns", cpu_ns);
        for (what, request) in &others {
            let count = count.min(MEASURED_MAX);
            let (requests, mut least_ns) = (pipelines(count, request), vec![u64::MAX; servers.len()]);
            for _ in 0..ROUNDS {
                for (least_ns, server) in least_ns.iter_mut().zip(&servers) {
                    *least_ns = measure(server, count, &requests).min(*least_ns);
                }
            }
            print(&format!("{what}, ns"), least_ns);
        }
        servers.iter().for_each(|server| assert_eq!(server.client().info_number("total_error_replies"), 0));
    }
}
