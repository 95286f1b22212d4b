//! How busy this process is.

use tickwell_model::MemoryUse;
use tickwell_query::{NodeLoad, QueryEngine};
use tickwell_storage::Engine;

/// The processor time that this process has used.
pub fn cpu_seconds() -> f64 {
    let mut time = libc::timespec { tv_sec: 0, tv_nsec: 0 };
    // SAFETY: `time` is a valid place for the result.
    unsafe { libc::clock_gettime(libc::CLOCK_PROCESS_CPUTIME_ID, &mut time) };
    time.tv_sec as f64 + time.tv_nsec as f64 / 1e9
}

pub(crate) fn load(storage: &Engine, queries: &QueryEngine) -> NodeLoad {
    NodeLoad {
        queries: queries.running_queries() as u64,
        memory_bytes: MemoryUse::ALL.into_iter().map(|of| storage.memory().used(of) as u64).sum(),
        cpu_seconds: cpu_seconds(),
    }
}
