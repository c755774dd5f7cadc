//! Large values and set limits: what a client can make the server hold is bounded before it is spent.

mod memory;
mod replay;
mod replies;
mod work;

use hawker_tests::{Client, Frame, Server};

const MB: usize = 1 << 20;

/// Runs `load`, and checks that the server's peak of resident memory has grown by less than so much.
#[track_caller]
fn assert_peak_within(server: &Server, growth_mb: u64, load: impl FnOnce()) {
    let before = server.process().peak_resident_bytes();
    load();
    let grown_mb = server.process().peak_resident_bytes().saturating_sub(before) >> 20;
    assert!(grown_mb < growth_mb, "the peak has grown by {grown_mb} MB");
}

fn words(text: &str) -> Vec<String> {
    text.split(' ').map(String::from).collect()
}

/// Runs a command with one more word, of so many bytes.
#[track_caller]
fn run_with_value(client: &mut Client, command: &str, bytes: usize) {
    let reply = client.call(&[words(command), vec!["x".repeat(bytes)]].concat());
    assert!(!matches!(reply, Frame::Error(_)), "{command}: {reply:?}");
}
