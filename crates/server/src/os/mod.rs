//! What the process takes from the operating system, other than sockets.

pub mod allocator;
pub mod cgroup;
pub mod clock;
pub mod files;
pub mod locking;
pub mod random;
pub mod service;
pub mod signals;

/// How many threads can run at once, by the affinity mask and the cgroup's quota.
pub fn usable_cpu_count() -> usize {
    std::thread::available_parallelism().map_or(1, usize::from)
}
