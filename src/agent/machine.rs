//! The memory that this process holds, and the limits on it.

use std::{fs, path::Path};

use sysinfo::{ProcessRefreshKind, ProcessesToUpdate, System};

/// In bytes. A limit that is not set is infinite.
pub(super) struct Machine {
    pub(super) resident: f64,
    /// The machine's memory, or less in a control group.
    pub(super) memory: f64,
    /// What `ulimit -v` allows.
    pub(super) address_space: f64,
}

impl Machine {
    pub(super) fn read() -> Self {
        let mut system = System::new();
        system.refresh_memory();
        let resident = sysinfo::get_current_pid().ok().and_then(|own| {
            let memory = ProcessRefreshKind::nothing().without_tasks().with_memory();
            system.refresh_processes_specifics(ProcessesToUpdate::Some(&[own]), false, memory);
            Some(system.process(own)?.memory())
        });
        #[cfg(unix)]
        let shell = rustix::process::getrlimit(rustix::process::Resource::As).current;
        #[cfg(not(unix))]
        let shell = None;
        let limits = [system.total_memory()].into_iter().chain(cgroup_limits());
        let bytes = |limit: Option<u64>| limit.map_or(f64::INFINITY, |bytes| bytes as f64);
        Self {
            resident: resident.unwrap_or(0) as f64,
            memory: bytes(limits.filter(|&bytes| bytes > 0).min()),
            address_space: bytes(shell),
        }
    }
}

/// The limits of this process's control groups and of all groups above them. `sysinfo` misses them
/// where a machine has both versions of the hierarchy, or the innermost group has no controller.
fn cgroup_limits() -> Vec<u64> {
    let groups = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    let mut limits = Vec::new();
    for line in groups.lines() {
        let (root, file, group) = match line.splitn(3, ':').collect::<Vec<_>>()[..] {
            [_, "", group] => ("/sys/fs/cgroup", "memory.max", group),
            [_, controllers, group] if controllers.split(',').any(|of| of == "memory") => {
                ("/sys/fs/cgroup/memory", "memory.limit_in_bytes", group)
            }
            _ => continue,
        };
        // A container may see only its own group, at the root.
        limits.extend(Path::new(group.trim_start_matches('/')).ancestors().filter_map(|group| {
            fs::read_to_string(Path::new(root).join(group).join(file))
                .ok()?
                .trim()
                .parse::<u64>()
                .ok()
        }));
    }
    limits
}
