//! The state of a session or a job that built-in functions reach: who is calling, and for which request.

use std::cell::RefCell;
use std::net::SocketAddr;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use tickwell_model::TableName;
use tickwell_script_language::Interpreter;
use tickwell_script_value::{Call, Error, Result, cancel};

use crate::engine::workers::guarded;
use crate::streams::BACKGROUND_TASK;
use crate::write_keys::WriteKeys;
use crate::{Engine, Host, Task};

const MAX_WARNINGS: usize = 100;
const GUEST: &str = "guest";
const FORWARDED_WRITE: &str = "forwarded write";

thread_local! {
    static CURRENT: RefCell<Option<Arc<Caller>>> = const { RefCell::new(None) };
}

/// Where a session comes from.
#[derive(Clone)]
pub struct Origin {
    /// `None` for a client that has shown no credentials.
    pub user: Option<String>,
    pub protocol: &'static str,
    pub peer: Option<SocketAddr>,
}

impl Origin {
    /// For work that this process or another node asks for.
    pub fn internal(user: impl Into<String>) -> Self {
        Self { user: Some(user.into()), protocol: "internal", peer: None }
    }
}

pub struct Caller {
    engine: Arc<Engine>,
    pub(crate) session_id: i64,
    origin: Mutex<Origin>,
    run: Mutex<Option<Arc<Run>>>,
    warnings: Mutex<Vec<String>>,
}

/// A task from its arrival to its end.
pub(crate) struct Run {
    pub task: Task,
    pub id: u128,
    pub received_ms: i64,
    cancelled: Arc<AtomicBool>,
    write_keys: WriteKeys,
}

impl Run {
    pub(crate) fn new(task: Task) -> Arc<Self> {
        Self::obeying(task, Arc::default())
    }

    /// A run that is cancelled through a flag of someone else's.
    pub(crate) fn obeying(task: Task, cancelled: Arc<AtomicBool>) -> Arc<Self> {
        let write_keys = WriteKeys::default();
        Arc::new(Self { task, id: rand::random(), received_ms: crate::now_ms(), cancelled, write_keys })
    }

    /// For the interpreter that does the task.
    pub(crate) fn flag(&self) -> Arc<AtomicBool> {
        Arc::clone(&self.cancelled)
    }

    pub(crate) fn cancel(&self) {
        self.cancelled.store(true, Relaxed);
    }

    pub(crate) fn resume(&self) {
        self.cancelled.store(false, Relaxed);
    }
}

impl Caller {
    /// Makes the caller of `interpreter`.
    pub(crate) fn attach(
        engine: &Arc<Engine>,
        session_id: i64,
        origin: Origin,
        interpreter: &mut Interpreter,
    ) -> Arc<Self> {
        let (engine, origin) = (Arc::clone(engine), Mutex::new(origin));
        let caller = Arc::new(Self { engine, session_id, origin, run: Mutex::default(), warnings: Mutex::default() });
        let printing = Arc::clone(&caller);
        interpreter.set_printer(move |line| printing.print(line));
        let helped = Arc::clone(&caller);
        interpreter.set_worker_scope(move |work| helped.help(work));
        interpreter.set_session(Arc::clone(&caller) as _);
        caller
    }

    /// Whom this thread works for. A table's handle has no other way to know.
    pub(crate) fn current() -> Option<Arc<Self>> {
        CURRENT.with_borrow(Clone::clone)
    }

    fn as_current<T>(self: &Arc<Self>, work: impl FnOnce() -> T) -> T {
        struct Restore(Option<Arc<Caller>>);
        impl Drop for Restore {
            fn drop(&mut self) {
                CURRENT.set(self.0.take());
            }
        }
        let _restore = Restore(CURRENT.replace(Some(Arc::clone(self))));
        work()
    }

    /// Does a part of the running task on another thread.
    pub(crate) fn help<T>(self: &Arc<Self>, work: impl FnOnce() -> T) -> T {
        match self.run() {
            Some(run) => run.write_keys.in_parallel(|| self.as_current(work)),
            None => self.as_current(work),
        }
    }

    pub fn of(call: &mut Call) -> Result<Arc<Self>> {
        Self::behind(Interpreter::of(call)?)
    }

    pub(crate) fn behind(interpreter: &Interpreter) -> Result<Arc<Self>> {
        let caller = interpreter.session().and_then(|state| Arc::clone(state).downcast().ok());
        caller.ok_or_else(|| Error::unsupported("this function needs a node"))
    }

    pub fn engine(&self) -> &Arc<Engine> {
        &self.engine
    }

    pub fn host(&self) -> &Arc<dyn Host> {
        &self.engine.host
    }

    pub fn user(&self) -> String {
        self.origin().user.unwrap_or_else(|| GUEST.to_owned())
    }

    pub fn protocol(&self) -> &'static str {
        self.origin.lock().protocol
    }

    pub(crate) fn origin(&self) -> Origin {
        self.origin.lock().clone()
    }

    pub(crate) fn set_origin(&self, origin: Origin) {
        *self.origin.lock() = origin;
    }

    /// A failure leaves the session as it was.
    pub(crate) fn login(&self, user: &str, password: &str, is_encrypted: bool) -> Result<()> {
        if is_encrypted {
            return Err(Error::unsupported("encrypted passwords are not supported; send it plain, under TLS"));
        }
        self.origin.lock().user = Some(self.engine.system.authenticate(Some((user, password)))?);
        Ok(())
    }

    /// Leaves the session to whoever a caller without credentials is.
    pub(crate) fn logout(&self) {
        self.origin.lock().user = self.engine.system.authenticate(None).ok();
    }

    /// The idempotency key for the request's next write to a stored table, if the request has one.
    pub fn write_key(&self, table: &TableName) -> Option<String> {
        const UNKEYED: &str = "this request writes in parallel, so a retry would repeat its writes from there on";
        let run = self.run()?;
        let key = run.task.write_key.as_ref()?;
        if run.task.kind == FORWARDED_WRITE {
            return Some(key.clone());
        }
        run.write_keys.next(key, table, || self.warn(UNKEYED.to_owned()))
    }

    /// Does one write for another node, under the very key that it got there.
    pub(crate) fn forwarded_write<T>(self: &Arc<Self>, key: String, work: impl FnOnce() -> Result<T>) -> Result<T> {
        let (outer, mut task) = (self.run(), Task::new(FORWARDED_WRITE));
        task.write_key = Some(key);
        let outcome = self.perform(&Run::obeying(task, cancel::current().unwrap_or_default()), work);
        *self.run.lock() = outer;
        outcome
    }

    /// Tells the client of something that did not fail the request, such as rows that were not stored.
    pub fn warn(&self, warning: String) {
        let mut warnings = self.warnings.lock();
        match warnings.len() {
            ..MAX_WARNINGS => warnings.push(warning),
            MAX_WARNINGS => warnings.push("there were more warnings".to_owned()),
            _ => {}
        }
    }

    pub(crate) fn take_warnings(&self) -> Vec<String> {
        std::mem::take(&mut self.warnings.lock())
    }

    fn print(&self, line: &str) {
        if let Some(printer) = self.run().and_then(|run| run.task.printer.clone()) {
            printer(line);
        }
    }

    pub(crate) fn run(&self) -> Option<Arc<Run>> {
        self.run.lock().clone()
    }

    /// Does `work` on this thread as `run`, which can cancel it. A panic fails only the work.
    pub(crate) fn perform<T>(self: &Arc<Self>, run: &Arc<Run>, work: impl FnOnce() -> Result<T>) -> Result<T> {
        *self.run.lock() = Some(Arc::clone(run));
        if self.engine.is_stopping() && run.task.kind != BACKGROUND_TASK {
            run.cancel();
        }
        let work = || cancel::check().and_then(|()| self.as_current(work));
        let outcome = guarded(|| cancel::scope(Some(run.flag()), work));
        *self.run.lock() = None;
        outcome
    }
}
