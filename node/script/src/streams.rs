//! The node, as streams and engines see it.

pub mod outside;

pub(crate) mod journal;
pub(crate) mod remote;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Error, Result, Table};
use tickwell_stream_core::{Host, Identity};
use tokio::runtime::Handle;

use crate::caller::Run;
use crate::{Caller, Engine, Origin, Task};

/// The kind of task that engines and subscriptions do.
pub(crate) const BACKGROUND_TASK: &str = "stream";

pub(crate) struct StreamHost {
    engine: Weak<Engine>,
    runtime: Handle,
}

impl StreamHost {
    pub(crate) fn new(engine: &Arc<Engine>) -> Arc<Self> {
        Arc::new(Self { engine: Arc::downgrade(engine), runtime: Handle::current() })
    }

    fn engine(&self) -> Result<Arc<Engine>> {
        self.engine.upgrade().ok_or_else(|| Error::unavailable("the node is stopping"))
    }
}

impl Host for StreamHost {
    fn adopt(&self, creator: &Interpreter, fork: &mut Interpreter) -> Result<Box<dyn Identity>> {
        let creator = Caller::behind(creator)?;
        let origin = Origin::internal(creator.user());
        Ok(Box::new(Background(Caller::attach(&self.engine()?, creator.session_id, origin, fork))))
    }

    fn within(&self, work: &mut dyn FnMut()) {
        let _in_runtime = self.runtime.enter();
        work();
    }

    fn engine_elsewhere(&self, asker: &mut Interpreter, name: &str) -> Result<Option<Table>> {
        remote::find_engine(asker, name)
    }

    fn drop_engine_elsewhere(&self, asker: &mut Interpreter, name: &str) -> Result<bool> {
        remote::drop_engine(asker, name)
    }
}

struct Background(Arc<Caller>);

impl Identity for Background {
    fn user(&self) -> String {
        self.0.user()
    }

    fn perform(
        &self,
        stop: &Arc<AtomicBool>,
        write_key: Option<&str>,
        work: &mut dyn FnMut() -> Result<()>,
    ) -> Result<Vec<String>> {
        let mut task = Task::new(BACKGROUND_TASK);
        task.write_key = write_key.map(str::to_owned);
        self.0.perform(&Run::obeying(task, Arc::clone(stop)), work).map(|()| self.0.take_warnings())
    }
}
