//! The queue load generator, which `make bench` and the `queue-load` program share.

pub mod queue;

use nix::sys::resource::{Resource, getrlimit, setrlimit};

/// Lets this process, and the servers that it starts, open as many sockets as the system allows.
pub fn raise_descriptor_limit() -> nix::Result<()> {
    let (_, most) = getrlimit(Resource::RLIMIT_NOFILE)?;
    setrlimit(Resource::RLIMIT_NOFILE, most, most)
}
