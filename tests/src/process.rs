//! What /proc says about a process.

use std::collections::BTreeMap;
use std::fs;
use std::path::PathBuf;

#[derive(Clone, Copy, Debug)]
pub struct Process(pub u32);

impl Process {
    pub fn descriptor_count(self) -> usize {
        fs::read_dir(self.path("fd")).unwrap().count()
    }

    pub fn resident_bytes(self) -> u64 {
        self.status_bytes("VmRSS:")
    }

    pub fn peak_resident_bytes(self) -> u64 {
        self.status_bytes("VmHWM:")
    }

    /// Includes memory that is allocated but untouched.
    pub fn address_space_bytes(self) -> u64 {
        self.status_bytes("VmSize:")
    }

    /// The time that all its threads have spent on a CPU.
    pub fn cpu_ns(self) -> u64 {
        self.cpu_ns_by_thread().values().sum()
    }

    /// The same for each thread, by its folder in /proc.
    pub fn cpu_ns_by_thread(self) -> BTreeMap<PathBuf, u64> {
        let threads = fs::read_dir(self.path("task")).unwrap().filter_map(|thread| Some(thread.ok()?.path()));
        let cpu_ns = |thread: &PathBuf| fs::read_to_string(thread.join("schedstat")).map(|text| first_number(&text));
        threads.filter_map(|thread| cpu_ns(&thread).ok().map(|cpu_ns| (thread, cpu_ns))).collect()
    }

    /// How often the thread of this name has gone to sleep.
    pub fn sleeps_of_thread(self, name: &str) -> u64 {
        let threads = fs::read_dir(self.path("task")).unwrap();
        let mut states = threads.filter_map(|thread| fs::read_to_string(thread.ok()?.path().join("status")).ok());
        let status = states.find(|status| status.starts_with(&format!("Name:\t{name}\n"))).expect("the thread runs");
        first_number(status.lines().find_map(|line| line.strip_prefix("voluntary_ctxt_switches:")).unwrap())
    }

    fn status_bytes(self, label: &str) -> u64 {
        let status = fs::read_to_string(self.path("status")).unwrap();
        first_number(status.lines().find_map(|line| line.strip_prefix(label)).unwrap()) * 1024
    }

    fn path(self, name: &str) -> PathBuf {
        format!("/proc/{}/{name}", self.0).into()
    }
}

fn first_number(text: &str) -> u64 {
    text.split_whitespace().next().unwrap().parse().unwrap()
}
