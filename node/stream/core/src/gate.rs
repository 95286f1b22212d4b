//! A lock that is held while users' code runs.

use std::cell::{RefCell, RefMut};
use std::time::Duration;

use parking_lot::{Mutex, ReentrantMutex, ReentrantMutexGuard};
use tickwell_script_value::{Result, cancel, invalid};

use crate::Party;

/// Waiting for it can be cancelled, and code that comes back to it gets an error rather than a deadlock.
pub struct Gate<T> {
    lock: ReentrantMutex<RefCell<T>>,
    /// Who entered last.
    holder: Mutex<Option<Party>>,
}

impl<T> Gate<T> {
    pub fn new(value: T) -> Self {
        Self { lock: ReentrantMutex::new(RefCell::new(value)), holder: Mutex::new(None) }
    }

    pub fn enter<R>(&self, work: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        loop {
            if let Some(guard) = self.lock_within(cancel::CHECK_PERIOD) {
                return work(&mut *borrowed(&guard)?);
            }
            cancel::check()?;
        }
    }

    /// `None` if it is still in use after `wait`.
    pub fn enter_within<R>(&self, wait: Duration, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        let guard = self.lock_within(wait)?;
        borrowed(&guard).ok().map(|mut value| work(&mut value))
    }

    fn lock_within(&self, wait: Duration) -> Option<ReentrantMutexGuard<'_, RefCell<T>>> {
        let guard = self.lock.try_lock().or_else(|| {
            let holder = *self.holder.lock();
            let _waiting = holder.map(Party::awaited);
            self.lock.try_lock_for(wait)
        })?;
        *self.holder.lock() = Some(Party::current());
        Some(guard)
    }
}

fn borrowed<T>(cell: &RefCell<T>) -> Result<RefMut<'_, T>> {
    cell.try_borrow_mut().map_err(|_| invalid!("an engine cannot be used by its own metrics or output"))
}
