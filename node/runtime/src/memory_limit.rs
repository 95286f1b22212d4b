//! The size of the memory budget. In a container the machine's memory says nothing, so cgroups are read as well.

use std::fs;
use std::path::Path;

use tickwell_model::units::format_bytes;
use tickwell_model::{Error, Result};

/// Below this, a single batch of a wide table does not fit.
const SMALLEST_LIMIT_BYTES: usize = 16 << 20;
const SMALLEST_DEFAULT_BYTES: usize = 64 << 20;
/// What a busy node takes whatever its budget: code, stacks, and batches on their way.
const FIXED_BYTES: u64 = 128 << 20;
/// For a system that tells nothing about its memory.
const ASSUMED_MEMORY_BYTES: u64 = 2 << 30;

/// The limit that was asked for, or else half of what the process may use beyond its fixed needs. The other half is for
/// what the budget does not count: the allocator's slack, network buffers and the page cache.
pub(crate) fn resolve(requested: Option<usize>) -> Result<usize> {
    let available = machine_bytes().into_iter().chain(cgroup_bytes()).min();
    match requested {
        Some(bytes) if bytes < SMALLEST_LIMIT_BYTES => {
            let (given, smallest) = (format_bytes(bytes), format_bytes(SMALLEST_LIMIT_BYTES));
            Err(Error::invalid(format!("a memory limit of {given} is too small; the smallest is {smallest}")))
        }
        Some(bytes) => {
            if let Some(available) = available.filter(|available| *available <= bytes as u64) {
                let (given, available) = (format_bytes(bytes), format_bytes(available as usize));
                tracing::warn!("--memory-limit is {given}, but the system ends this process at {available}");
            }
            Ok(bytes)
        }
        None => {
            let half = available.unwrap_or(ASSUMED_MEMORY_BYTES).saturating_sub(FIXED_BYTES) / 2;
            Ok(usize::try_from(half).unwrap_or(usize::MAX).max(SMALLEST_DEFAULT_BYTES))
        }
    }
}

#[cfg(unix)]
fn machine_bytes() -> Option<u64> {
    // SAFETY: sysconf only reads a system constant, and answers -1 for one that it does not know.
    let (pages, page_bytes) = unsafe { (libc::sysconf(libc::_SC_PHYS_PAGES), libc::sysconf(libc::_SC_PAGESIZE)) };
    u64::try_from(pages).ok()?.checked_mul(u64::try_from(page_bytes).ok()?)
}

#[cfg(not(unix))]
fn machine_bytes() -> Option<u64> {
    None
}

/// The tightest limit on this process's cgroup or any above it, in version 1 or 2.
fn cgroup_bytes() -> Option<u64> {
    let memberships = fs::read_to_string("/proc/self/cgroup").ok()?;
    let limit_of = |line: &str| {
        let (controllers, group) = line.split_once(':')?.1.split_once(':')?;
        if controllers.is_empty() {
            tightest("/sys/fs/cgroup", group, &["memory.max", "memory.high"])
        } else if controllers.split(',').any(|controller| controller == "memory") {
            tightest("/sys/fs/cgroup/memory", group, &["memory.limit_in_bytes"])
        } else {
            None
        }
    };
    memberships.lines().filter_map(limit_of).min()
}

/// A container often sees its own group mounted as the root, under a path that names the host's; walking up finds it.
fn tightest(mount: &str, group: &str, files: &[&str]) -> Option<u64> {
    let folders = Path::new(group.trim_start_matches('/')).ancestors().map(|group| Path::new(mount).join(group));
    let paths = folders.flat_map(|folder| files.iter().map(move |file| folder.join(file)));
    // "max", which means no limit, does not parse.
    paths.filter_map(|path| fs::read_to_string(path).ok()?.trim().parse().ok()).min()
}
