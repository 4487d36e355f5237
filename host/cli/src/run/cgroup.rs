//! The memory limit of the container that this process runs in.

use std::path::{Component, Path, PathBuf};

/// Version 1 writes "no limit" as a number near 2^63.
const UNLIMITED: u64 = 1 << 60;

/// The lowest limit of the process's cgroup and its ancestors, in version 1 or 2.
pub fn memory_limit() -> Option<usize> {
    lowest_limit(|path| std::fs::read_to_string(path).ok())
}

fn lowest_limit(read: impl Fn(&Path) -> Option<String>) -> Option<usize> {
    let cgroups = read(Path::new("/proc/self/cgroup"))?;
    let mounts = read(Path::new("/proc/self/mountinfo"))?;
    let mut limits = Vec::new();
    for (top, own) in mounts.lines().filter_map(|mount| locate(mount, &cgroups)) {
        for folder in own.ancestors().map(|ancestor| top.join(ancestor)) {
            limits.extend(read(&folder.join("memory.max")));
            limits.extend(read(&folder.join("memory.limit_in_bytes")));
        }
        // Version 1 also tells of the ancestors that a container cannot see.
        let stat = read(&top.join(own).join("memory.stat")).unwrap_or_default();
        let inherited = |line: &str| Some(line.strip_prefix("hierarchical_memory_limit ")?.into());
        limits.extend(stat.lines().find_map(inherited));
    }
    let numbers = limits.iter().filter_map(|text| text.trim().parse().ok());
    let lowest: u64 = numbers.filter(|&bytes| bytes < UNLIMITED).min()?;
    lowest.try_into().ok()
}

/// If a line of `mountinfo` is of a hierarchy that can limit memory: where it is mounted, and the
/// process's cgroup below that.
fn locate<'a>(mount: &str, cgroups: &'a str) -> Option<(PathBuf, &'a Path)> {
    let (mount, filesystem) = mount.split_once(" - ")?;
    let has_memory = |list: &str| list.split(',').any(|name| name == "memory");
    let controller = match filesystem.split(' ').collect::<Vec<_>>()[..] {
        ["cgroup2", ..] => "",
        ["cgroup", _, options] if has_memory(options) => "memory",
        _ => return None,
    };
    let own = cgroups.lines().find_map(|line| {
        let (controllers, path) = line.split_once(':')?.1.split_once(':')?;
        let is_it = controllers.split(',').any(|name| name == controller);
        is_it.then_some(Path::new(path))
    })?;
    let unescape = |field: &str| field.replace(r"\040", " ").replace(r"\134", r"\");
    let mut fields = mount.split(' ').skip(3).map(unescape);
    let (root, top) = (fields.next()?, fields.next()?);
    // A mount of some other cgroup says nothing about this one.
    let below = own.strip_prefix(root).ok()?;
    let stays_inside = below.components().all(|part| part != Component::ParentDir);
    stays_inside.then(|| (top.into(), below))
}

#[cfg(test)]
mod tests {
    use super::*;

    const V2: &str = "30 23 0:26 / /cg rw,nosuid shared:4 - cgroup2 cgroup2 rw,nsdelegate";
    const NO_LIMIT: &str = "9223372036854771712\n";

    fn limit(cgroups: &str, mounts: &str, files: &[(&str, &str)]) -> Option<usize> {
        let proc = [
            ("/proc/self/cgroup", cgroups),
            ("/proc/self/mountinfo", mounts),
        ];
        lowest_limit(|path| {
            let mut files = proc.iter().chain(files);
            Some(files.find(|(name, _)| Path::new(name) == path)?.1.into())
        })
    }

    #[test]
    fn version_2_takes_the_lowest_of_the_cgroup_and_its_ancestors() {
        assert_eq!(
            limit("0::/\n", V2, &[("/cg/memory.max", "256\n")]),
            Some(256)
        );
        let files = [
            ("/cg/pods/a/b/memory.max", "max\n"),
            ("/cg/pods/a/memory.max", "300\n"),
            ("/cg/pods/memory.max", "900\n"),
            ("/cg/other/memory.max", "1\n"),
        ];
        assert_eq!(limit("0::/pods/a/b\n", V2, &files), Some(300));
    }

    #[test]
    fn version_1_is_found_where_a_container_sees_only_its_own_cgroup() {
        let cgroups = "5:cpu:/elsewhere\n4:blkio,memory:/pods/a\\x2db:c\n0::/\n";
        let mounts = format!(
            "{V2}\n1 2 0:3 / /cpu rw - cgroup cgroup rw,cpu\n\
             1 2 0:4 /pods/a\\134x2db:c /my\\040cg ro - cgroup cgroup rw,blkio,memory"
        );
        let own = "/my cg/memory.limit_in_bytes";
        assert_eq!(limit(cgroups, &mounts, &[(own, "256\n")]), Some(256));
        let stat = (
            "/my cg/memory.stat",
            "rss 1\nhierarchical_memory_limit 512\n",
        );
        assert_eq!(limit(cgroups, &mounts, &[(own, NO_LIMIT), stat]), Some(512));
        assert_eq!(limit(cgroups, &mounts, &[(own, NO_LIMIT)]), None);
    }

    #[test]
    fn what_is_unlimited_unreadable_or_anothers_is_no_limit() {
        let top = [("/cg/memory.max", "256\n")];
        assert_eq!(limit("0::/\n", V2, &[("/cg/memory.max", "max\n")]), None);
        assert_eq!(limit("0::/../outside\n", V2, &top), None);
        assert_eq!(limit("0::/a\n", &V2.replace(" / ", " /b "), &top), None);
        assert_eq!(limit("nonsense", " - cgroup2\n - \n", &top), None);
        assert_eq!(lowest_limit(|_| None), None);
    }
}
