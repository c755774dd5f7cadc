//! What /proc says about a process.

use std::fs;
use std::path::PathBuf;

#[derive(Clone, Copy, Debug)]
pub struct Process(pub u32);

impl Process {
    pub fn descriptor_count(self) -> usize {
        fs::read_dir(self.path("fd")).unwrap().count()
    }

    pub fn resident_bytes(self) -> u64 {
        status_field(&fs::read_to_string(self.path("status")).unwrap(), "VmRSS") * 1024
    }

    /// The time that all its threads have spent on a CPU.
    pub fn cpu_ns(self) -> u64 {
        self.thread_files("schedstat").map(|text| text.split(' ').next().unwrap().parse::<u64>().unwrap()).sum()
    }

    /// The name of each thread, and how often it has gone to sleep.
    pub fn sleeps_by_thread(self) -> Vec<(String, u64)> {
        let name = |status: &str| status.split_whitespace().nth(1).unwrap().to_owned();
        let sleeps = |status: String| (name(&status), status_field(&status, "voluntary_ctxt_switches"));
        self.thread_files("status").map(sleeps).collect()
    }

    fn thread_files(self, name: &str) -> impl Iterator<Item = String> {
        let threads = fs::read_dir(self.path("task")).unwrap();
        threads.filter_map(move |thread| fs::read_to_string(thread.ok()?.path().join(name)).ok())
    }

    fn path(self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }
}

fn status_field(status: &str, name: &str) -> u64 {
    let value = status.lines().find_map(|line| line.strip_prefix(name)?.strip_prefix(':')).unwrap();
    value.split_whitespace().next().unwrap().parse().unwrap()
}
