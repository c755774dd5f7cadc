//! Which CPUs the servers and the client run on.

use nix::sched::{CpuSet, sched_getaffinity};
use nix::unistd::Pid;

pub struct Cpus(Vec<usize>);

impl Cpus {
    pub fn allowed() -> Self {
        let allowed = sched_getaffinity(Pid::from_raw(0)).expect("cannot read the affinity mask");
        Self((0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect())
    }

    /// The first CPUs, one for each thread as far as they go.
    pub fn for_server(&self, threads: usize) -> [String; 3] {
        taskset(&self.0[..threads.min(self.0.len())])
    }

    /// The last CPU.
    pub fn for_client(&self) -> [String; 3] {
        taskset(&self.0[self.0.len() - 1..])
    }

    pub fn is_shared_with_client(&self, threads: usize) -> bool {
        threads >= self.0.len()
    }
}

fn taskset(cpus: &[usize]) -> [String; 3] {
    ["taskset".into(), "-c".into(), cpus.iter().map(usize::to_string).collect::<Vec<_>>().join(",")]
}
