//! An interpreter that works in the background, as the user who created it.

use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::sync::{Arc, Weak};

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Error, ErrorKind, Result, cancel};

use crate::{Identity, RETRY_PERIOD, Registry, Streams, is_passing};

const MAX_LOGGED_BYTES: usize = 4096;

/// Cancels the work of one or more workers, for good. [`Streams::new_stop`] makes one.
#[derive(Clone)]
pub struct Stop(pub(crate) Arc<AtomicBool>);

impl Stop {
    pub fn set(&self) {
        self.0.store(true, Relaxed);
    }

    pub fn is_set(&self) -> bool {
        self.0.load(Relaxed)
    }
}

/// It has its creator's functions and none of its variables. What it prints goes to the node's log.
pub struct Worker {
    interpreter: Interpreter,
    identity: Box<dyn Identity>,
    stop: Stop,
    /// It sees the engines that its creator saw.
    scope: Weak<Registry>,
    warning: Option<String>,
}

impl Worker {
    pub fn new(creator: &Interpreter, stop: &Stop) -> Result<Self> {
        let mut interpreter = creator.fork();
        let identity = Streams::of(creator).host().adopt(creator, &mut interpreter)?;
        interpreter.set_cancel_flag(Arc::clone(&stop.0));
        interpreter
            .set_printer(|line| tracing::info!(text = &line[..line.floor_char_boundary(MAX_LOGGED_BYTES)], "print"));
        let scope = Registry::scope().as_ref().map_or_else(Weak::new, Arc::downgrade);
        Ok(Self { interpreter, identity, stop: stop.clone(), scope, warning: None })
    }

    pub fn user(&self) -> String {
        self.identity.user()
    }

    /// To make more workers from.
    pub fn interpreter(&self) -> &Interpreter {
        &self.interpreter
    }

    /// Does `work` on this thread. It obeys the worker's [`Stop`], and not the cancelling of whoever called it.
    pub fn run<T>(&mut self, work: impl FnOnce(&mut Interpreter) -> Result<T>) -> Result<T> {
        self.run_keyed(None, work)
    }

    /// As [`Self::run`]. All attempts that have one key store their writes to stored tables once.
    pub fn run_keyed<T>(&mut self, key: Option<&str>, work: impl FnOnce(&mut Interpreter) -> Result<T>) -> Result<T> {
        let (mut work, mut value) = (Some(work), None);
        let outcome = self.identity.perform(&self.stop.0, key, &mut || {
            let work = || work.take().map(|work| work(&mut self.interpreter)).transpose();
            value = Registry::with_scope(self.scope.upgrade(), work)?;
            Ok(())
        });
        if outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Internal) {
            // A panic leaves the interpreter in the middle of its calls.
            self.interpreter.reset();
        }
        self.warning = outcome?.pop().or(self.warning.take());
        value.ok_or_else(|| Error::internal("the work did not run"))
    }

    pub(crate) fn new_write_key() -> String {
        format!("stream-{:032x}", rand::random::<u128>())
    }

    /// Repeats `write` after each failure that may pass, while `is_patient` and the caller is not cancelled. A stored
    /// table stores the rows once, even if an attempt failed after it had stored them.
    pub fn write_patiently(
        &mut self,
        write: &dyn Fn() -> Result<usize>,
        is_patient: &dyn Fn(&Error) -> bool,
    ) -> Result<()> {
        let key = Self::new_write_key();
        loop {
            match self.run_keyed(Some(&key), |_| write()) {
                Err(error) if is_passing(&error) && is_patient(&error) => {
                    cancel::check()?;
                    std::thread::sleep(RETRY_PERIOD);
                }
                outcome => return outcome.map(drop),
            }
        }
    }

    /// The last thing that a client would have been warned of, such as rows that a stored table did not take.
    pub fn take_warning(&mut self) -> Option<String> {
        self.warning.take()
    }
}
