//! What streams need of the node that runs them.

use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Error, Result, Table, cancel};

/// The defaults are those of an interpreter without a node.
pub trait Host: Send + Sync {
    /// Lets `fork` work as the user of `creator`, also after that session has ended.
    fn adopt(&self, _creator: &Interpreter, _fork: &mut Interpreter) -> Result<Box<dyn Identity>> {
        Ok(Box::new(Alone))
    }

    /// Runs the whole life of a thread.
    fn within(&self, work: &mut dyn FnMut()) {
        work();
    }

    /// A stand-in for an engine of another node.
    fn engine_elsewhere(&self, _asker: &mut Interpreter, _name: &str) -> Result<Option<Table>> {
        Ok(None)
    }

    /// Whether another node had the engine.
    fn drop_engine_elsewhere(&self, _asker: &mut Interpreter, _name: &str) -> Result<bool> {
        Ok(false)
    }
}

/// The user for whom background work is done.
pub trait Identity: Send + Sync {
    fn user(&self) -> String;

    /// Does `work` on this thread until `stop` is set, and returns its warnings. A panic fails only the work.
    /// Attempts with one `write_key` store their writes once.
    fn perform(
        &self,
        stop: &Arc<AtomicBool>,
        write_key: Option<&str>,
        work: &mut dyn FnMut() -> Result<()>,
    ) -> Result<Vec<String>>;
}

pub(crate) struct Alone;

impl Host for Alone {}

impl Identity for Alone {
    fn user(&self) -> String {
        "admin".to_owned()
    }

    fn perform(
        &self,
        stop: &Arc<AtomicBool>,
        _: Option<&str>,
        work: &mut dyn FnMut() -> Result<()>,
    ) -> Result<Vec<String>> {
        let work = AssertUnwindSafe(|| cancel::scope(Some(Arc::clone(stop)), || cancel::check().and_then(|()| work())));
        catch_unwind(work).unwrap_or_else(|_| Err(Error::internal("the work hit a fault in Tickwell")))?;
        Ok(Vec::new())
    }
}
