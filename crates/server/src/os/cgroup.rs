//! The memory limit of the process's control group, beyond which the kernel would kill it.

use std::fs;
use std::path::Path;

use hawker_config::Config;
use hawker_engine::Gauges;

/// Version 1 writes "no limit" as a number above this.
const UNLIMITED_BYTES: u64 = 1 << 62;

/// Gauges that know the cgroup's limit. Says in the log what follows from it.
pub fn gauges(config: &Config) -> Gauges {
    let membership = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let allowance_bytes = memory_limit_bytes(&membership, Path::new("/sys/fs/cgroup"));
    let gauges = Gauges::new(config.threads, allowance_bytes);
    match allowance_bytes {
        Some(bytes) if config.maxmemory == 0 => {
            let limit_bytes = gauges.memory_limit_bytes(config);
            tracing::info!("The cgroup allows {bytes} bytes of memory, so maxmemory is taken to be {limit_bytes}");
        }
        Some(bytes) if config.maxmemory >= bytes => {
            tracing::warn!(
                "The cgroup allows only {bytes} bytes, so the server may be killed before it reaches maxmemory"
            );
        }
        _ => {}
    }
    gauges
}

/// The lowest limit of the group and its ancestors. `membership` has lines of the form `id:controllers:path`.
fn memory_limit_bytes(membership: &str, mount: &Path) -> Option<u64> {
    let limit_of_line = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let (root, file) = match controllers {
            "" => (mount.to_owned(), "memory.max"),
            _ if controllers.split(',').any(|name| name == "memory") => (mount.join("memory"), "memory.limit_in_bytes"),
            _ => return None,
        };
        let read = |group: &Path| fs::read_to_string(root.join(group).join(file)).ok()?.trim().parse::<u64>().ok();
        Path::new(group.trim_start_matches('/')).ancestors().filter_map(read).min()
    };
    membership.lines().filter_map(limit_of_line).min().filter(|&bytes| bytes < UNLIMITED_BYTES)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_limit_on_the_way_to_the_root_counts_in_either_version() {
        let mount = tempfile::tempdir().unwrap();
        for (path, text) in [
            ("pod/memory.max", "1000\n"),
            ("pod/app/memory.max", "max\n"),
            ("pod/small/memory.max", "600\n"),
            ("free/memory.max", "max\n"),
            ("memory/memory.limit_in_bytes", "9223372036854771712\n"),
            ("memory/old/memory.limit_in_bytes", "700\n"),
        ] {
            let path = mount.path().join(path);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        let memberships = ["0::/pod/app", "0::/pod/small", "0::/free", "5:cpu:/pod\n4:memory:/old", "4:memory:/", ""];
        let limits = memberships.map(|membership| memory_limit_bytes(membership, mount.path()));
        assert_eq!(limits, [Some(1000), Some(600), None, Some(700), None, None]);
    }
}
