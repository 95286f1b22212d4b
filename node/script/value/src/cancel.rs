//! Stopping a script from another thread.

use std::cell::RefCell;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use crate::{Error, ErrorKind, Result, memory};

/// How often a wait looks whether it is cancelled. What it waits for wakes it at once.
pub const CHECK_PERIOD: Duration = Duration::from_millis(20);

thread_local! {
    static FLAG: RefCell<Option<Arc<AtomicBool>>> = const { RefCell::new(None) };
}

/// The flag that this thread's work obeys, to hand to [`scope`] on another.
pub fn current() -> Option<Arc<AtomicBool>> {
    FLAG.with_borrow(Clone::clone)
}

/// Runs `work`, in which [`check`] fails once `flag` is set.
pub fn scope<T>(flag: Option<Arc<AtomicBool>>, work: impl FnOnce() -> T) -> T {
    struct Restore(Option<Arc<AtomicBool>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            FLAG.set(self.0.take());
        }
    }
    let _restore = Restore(FLAG.replace(flag));
    work()
}

/// Whether this thread's work has been told to stop.
pub fn is_cancelled() -> bool {
    FLAG.with_borrow(|flag| flag.as_ref().is_some_and(|flag| flag.load(Relaxed)))
}

/// For every long loop to call. Fails if the script is cancelled, or has outgrown the node's memory.
pub fn check() -> Result<()> {
    if is_cancelled() {
        return Err(Error::new(ErrorKind::Cancelled, "the script was cancelled"));
    }
    memory::watch()
}
