//! A lock that is held while users' code runs.

use std::cell::{RefCell, RefMut};
use std::time::Duration;

use parking_lot::ReentrantMutex;
use tickwell_script_value::{Result, cancel, invalid};

const CHECK_PERIOD: Duration = Duration::from_millis(20);

/// Waiting for it can be cancelled, and code that comes back to it gets an error rather than a deadlock.
pub struct Gate<T>(ReentrantMutex<RefCell<T>>);

impl<T> Gate<T> {
    pub fn new(value: T) -> Self {
        Self(ReentrantMutex::new(RefCell::new(value)))
    }

    pub fn enter<R>(&self, work: impl FnOnce(&mut T) -> Result<R>) -> Result<R> {
        loop {
            if let Some(guard) = self.0.try_lock_for(CHECK_PERIOD) {
                return work(&mut *borrowed(&guard)?);
            }
            cancel::check()?;
        }
    }

    /// `None` if it is still in use after `wait`.
    pub fn enter_within<R>(&self, wait: Duration, work: impl FnOnce(&mut T) -> R) -> Option<R> {
        let guard = self.0.try_lock_for(wait)?;
        borrowed(&guard).ok().map(|mut value| work(&mut value))
    }
}

fn borrowed<T>(cell: &RefCell<T>) -> Result<RefMut<'_, T>> {
    cell.try_borrow_mut().map_err(|_| invalid!("an engine cannot be used by its own metrics or output"))
}
