//! What lets every thread work: keys and connections that move, scripts on one shard, and a log that couples no cores.

mod log;
mod placement;
mod speculation;

use hawker_tests::{Launch, Server};

const SHARDS: usize = 3;

fn start(flags: &[&str]) -> Server {
    Launch::hawker(SHARDS).flags(["--thread-packing", "never", "--enable-debug-command", "yes"]).flags(flags).start()
}
