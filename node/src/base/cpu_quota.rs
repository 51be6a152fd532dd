//! How many cores' worth of time this process may use, by its affinity and its cgroups.
//!
//! `available_parallelism` rounds a quota to whole cores, so half a core would never look busy.

use std::{fs, path::Path};

use rustix::thread::sched_getaffinity;

/// Blocks.
pub(crate) fn allowed_cores() -> f64 {
    let cores = sched_getaffinity(None).map_or(f64::INFINITY, |set| set.count().into());
    let memberships = fs::read_to_string("/proc/self/cgroup").unwrap_or_default();
    cores.min(lowest_quota(&memberships, Path::new("/sys/fs/cgroup")))
}

/// A group is also bound by the quotas of those above it. In a container, its own may be the root.
fn lowest_quota(memberships: &str, root: &Path) -> f64 {
    let quotas = memberships.lines().filter_map(|line| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        let has_cpu = controllers.is_empty() || controllers.split(',').any(|name| name == "cpu");
        let groups = Path::new(group.trim_start_matches('/')).ancestors();
        has_cpu.then(|| groups.filter_map(move |group| quota(&root.join(controllers).join(group))))
    });
    quotas.flatten().fold(f64::INFINITY, f64::min)
}

/// Without one, version 2 of cgroups says `max`, and version 1 says -1.
fn quota(group: &Path) -> Option<f64> {
    let read = |name| fs::read_to_string(group.join(name)).ok();
    let text = read("cpu.max")
        .or_else(|| Some(read("cpu.cfs_quota_us")? + " " + &read("cpu.cfs_period_us")?))?;
    let mut numbers = text.split_whitespace().map(|word| word.parse::<f64>().ok());
    let cores = numbers.next()?? / numbers.next()??;
    (cores > 0.0).then_some(cores)
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_lowest_quota_of_a_group_and_those_above_it_counts() {
        let root = tempfile::tempdir().unwrap();
        for (file, text) in [
            ("slice/cpu.max", "50000 100000\n"),
            ("slice/unit/cpu.max", "max 100000\n"),
            ("cpu,cpuacct/cpu.cfs_quota_us", "150000\n"),
            ("cpu,cpuacct/cpu.cfs_period_us", "100000\n"),
            ("cpu/cpu.cfs_quota_us", "-1\n"),
            ("cpu/cpu.cfs_period_us", "100000\n"),
        ] {
            let path = root.path().join(file);
            fs::create_dir_all(path.parent().unwrap()).unwrap();
            fs::write(path, text).unwrap();
        }
        for (memberships, cores) in [
            ("0::/slice/unit", 0.5),
            ("3:cpuset:/slice\n2:cpu,cpuacct:/docker/a1\n0::/", 1.5),
            ("1:cpu:/", f64::INFINITY),
            ("", f64::INFINITY),
        ] {
            assert_eq!(lowest_quota(memberships, root.path()), cores, "{memberships}");
        }
    }
}
