//! Which CPUs the servers and the client run on.

use std::process::Command;

use nix::sched::{CpuSet, sched_getaffinity, sched_setaffinity};
use nix::unistd::Pid;

pub struct Cpus(Vec<usize>);

impl Cpus {
    pub fn allowed() -> Self {
        let allowed = sched_getaffinity(Pid::from_raw(0)).expect("cannot read the affinity mask");
        Self((0..CpuSet::count()).filter(|&cpu| allowed.is_set(cpu) == Ok(true)).collect())
    }

    /// The first CPUs, one for each thread as far as they go.
    pub fn for_server(&self, threads: usize) -> [String; 3] {
        let cpus: Vec<_> = self.0.iter().take(threads).map(usize::to_string).collect();
        ["taskset".into(), "-c".into(), cpus.join(",")]
    }

    /// A program that will run on the client's CPU.
    pub fn client_program(&self, name: &str) -> Command {
        let mut command = Command::new("taskset");
        command.args(["-c", &self.for_client().to_string(), name]);
        command
    }

    /// Runs `work` on the client's CPU.
    pub fn as_client<T>(&self, work: impl FnOnce() -> T) -> T {
        pin(&[self.for_client()]);
        let result = work();
        pin(&self.0);
        result
    }

    fn for_client(&self) -> usize {
        self.0[self.0.len() - 1]
    }
}

fn pin(cpus: &[usize]) {
    let mut set = CpuSet::new();
    cpus.iter().try_for_each(|&cpu| set.set(cpu)).expect("the CPU came from a set");
    sched_setaffinity(Pid::from_raw(0), &set).expect("cannot set the affinity mask");
}
