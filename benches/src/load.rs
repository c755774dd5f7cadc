//! The clients that fill and load a server.

use std::io::{Read, Write};
use std::process::{Child, Command, Output, Stdio};
use std::time::{Duration, Instant};

use hawker_resp::{encode_request, frame_len};
use hawker_tests::Server;

pub const CLIENT_COUNT: usize = 50;
/// redis-benchmark puts a number of as many digits in its place.
const PLACEHOLDER: &[u8] = b"__rand_int__";

/// Runs `command` for each of the numbers, which takes the place of `__rand_int__`. Returns the longest wait for the
/// replies to a pipeline.
pub fn fill(server: &Server, command: &str, numbers: impl IntoIterator<Item = u64>) -> Duration {
    const PIPELINE: usize = 250;
    let mut template = Vec::new();
    encode_request(&mut template, command.split(' ').collect::<Vec<_>>());
    let places: Vec<_> = (0..template.len()).filter(|&at| template[at..].starts_with(PLACEHOLDER)).collect();
    let (mut socket, mut numbers, mut longest) = (server.client().socket, numbers.into_iter(), Duration::ZERO);
    let (mut requests, mut replies) = (Vec::new(), vec![0; 1 << 20]);
    loop {
        requests.clear();
        for number in numbers.by_ref().take(PIPELINE) {
            places.iter().for_each(|&at| write!(&mut template[at..], "{number:012}").expect("there is room"));
            requests.extend_from_slice(&template);
        }
        if requests.is_empty() {
            return longest;
        }
        let (sent, mut received, mut consumed) = (Instant::now(), 0, 0);
        socket.write_all(&requests).expect("cannot send");
        for _ in 0..requests.len() / template.len() {
            let len = loop {
                match frame_len(&replies[consumed..received]) {
                    Some(len) => break len,
                    None => match socket.read(&mut replies[received..]).expect("no reply came") {
                        0 => panic!("the server closed the connection"),
                        len => received += len,
                    },
                }
            };
            assert!(replies[consumed] != b'-', "{command}: {}", replies[consumed..][..len].escape_ascii());
            consumed += len;
        }
        longest = longest.max(sent.elapsed());
    }
}

/// What `work` returns, and the server's CPU time meanwhile.
pub fn with_cpu_ns<T>(server: &Server, work: impl FnOnce() -> T) -> (T, f64) {
    let before_ns = server.process().cpu_ns();
    let result = work();
    (result, server.process().cpu_ns().saturating_sub(before_ns) as f64)
}

/// What a client printed.
pub fn output(client: &mut Command) -> String {
    let Output { status, stdout, stderr } = client.output().unwrap_or_else(|error| panic!("{client:?}: {error}"));
    assert!(status.success(), "{client:?} failed: {}", String::from_utf8_lossy(&stderr));
    String::from_utf8_lossy(&stdout).into()
}

/// Aims redis-benchmark at a server. The arguments are separated by spaces.
pub fn aim(mut benchmark: Command, server: &Server, arguments: &str) -> Command {
    benchmark.args(["--csv", "-p", &server.port.to_string()]).args(arguments.split(' '));
    benchmark
}

/// Runs redis-benchmark, and returns the rate of its last test.
pub fn requests_per_s(mut benchmark: Command) -> f64 {
    let csv = output(&mut benchmark);
    let rate = csv.lines().last().and_then(|row| row.split("\",\"").nth(1)?.trim_matches('"').parse().ok());
    rate.unwrap_or_else(|| panic!("redis-benchmark gave no rate: {csv}"))
}

/// A client that runs until it is dropped. Its number of requests ends it if this process dies.
pub struct Background(Child);

impl Background {
    pub fn start(mut client: Command) -> Self {
        Self(client.stdout(Stdio::null()).stderr(Stdio::null()).spawn().expect("cannot run the client"))
    }

    pub fn stop(mut self) {
        assert!(self.0.try_wait().is_ok_and(|status| status.is_none()), "the clients in the background stopped early");
    }
}

impl Drop for Background {
    fn drop(&mut self) {
        _ = self.0.kill().and_then(|()| self.0.wait());
    }
}
