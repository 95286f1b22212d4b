//! A bucket answers slowly, but many requests at once.

use tickwell_model::{Error, Result};

/// How many requests one task has under way.
pub(crate) const AT_ONCE: usize = 16;

/// The outcome of blocking `work` on each item, in order, with up to `at_once` of them under way.
pub(crate) fn each<I: Sync, T: Send>(
    items: &[I],
    at_once: usize,
    work: impl Fn(&I) -> Result<T> + Sync,
) -> Vec<Result<T>> {
    let together = |chunk: &[I]| {
        if let [only] = chunk {
            return vec![work(only)];
        }
        std::thread::scope(|scope| {
            let threads: Vec<_> =
                chunk.iter().map(|item| std::thread::Builder::new().spawn_scoped(scope, || work(item))).collect();
            let failed = |_| Error::internal("storage failed: a panic");
            threads.into_iter().map(|thread| thread?.join().map_err(failed)?).collect()
        })
    };
    items.chunks(at_once).flat_map(together).collect()
}
