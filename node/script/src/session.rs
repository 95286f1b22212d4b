//! A session: one interpreter, which does one task at a time.

use std::sync::Arc;
use std::sync::atomic::{AtomicI64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tickwell_model::units::format_duration;
use tickwell_script_language::Interpreter;
use tickwell_script_value::{Error, ErrorKind, Result, Value};
use tokio::sync::oneshot;
use tokio_util::sync::CancellationToken;

use crate::caller::Run;
use crate::engine::workers::fault;
use crate::streams::remote::give_up_lost;
use crate::{Caller, Task, now_ms, system};

/// A handle. The session ends with the last, and with it its variables.
#[derive(Clone)]
pub struct Session(pub(crate) Arc<State>);

pub(crate) struct State {
    pub caller: Arc<Caller>,
    pub interpreter: Arc<tokio::sync::Mutex<Interpreter>>,
    pub created_ms: i64,
    pub active_ms: AtomicI64,
    /// The same moment, on a clock that nobody sets.
    active: Mutex<Instant>,
    closed: CancellationToken,
}

impl Drop for State {
    fn drop(&mut self) {
        self.caller.engine().sessions.forget(self.caller.session_id);
    }
}

struct CancelOnDrop(Arc<Run>);

impl Drop for CancelOnDrop {
    fn drop(&mut self) {
        self.0.cancel();
    }
}

impl Session {
    pub(crate) fn new(caller: Arc<Caller>, interpreter: Interpreter) -> Self {
        Self(Arc::new(State {
            caller,
            interpreter: Arc::new(interpreter.into()),
            created_ms: now_ms(),
            active_ms: now_ms().into(),
            active: Instant::now().into(),
            closed: CancellationToken::new(),
        }))
    }

    pub fn id(&self) -> i64 {
        self.0.caller.session_id
    }

    /// Whether the session may run scripts. Without a password on the node it always may.
    pub fn is_signed_in(&self) -> bool {
        self.0.caller.origin().user.is_some()
    }

    pub fn login(&self, user: &str, password: &str, is_encrypted: bool) -> Result<()> {
        self.0.caller.login(user, password, is_encrypted)
    }

    /// The result of a function that clients call on connecting, which needs no login and no thread.
    pub fn introduce(&self, function: &str) -> Option<Value> {
        system::introduce(self.0.caller.engine(), function)
    }

    pub fn take_warnings(&self) -> Vec<String> {
        self.0.caller.take_warnings()
    }

    /// Returns once `closeSessions` has named this one.
    pub async fn closed(&self) {
        self.0.closed.cancelled().await;
    }

    pub(crate) fn close(&self) {
        self.0.closed.cancel();
    }

    /// `None` while a request or a connection holds the session.
    pub(crate) fn idle_time(&self) -> Option<Duration> {
        (Arc::strong_count(&self.0) == 1).then(|| self.0.active.lock().elapsed())
    }

    fn touch(&self) {
        *self.0.active.lock() = Instant::now();
        self.0.active_ms.store(now_ms(), Relaxed);
    }

    /// Gives `work` the interpreter, on a script thread, after the tasks before it. Dropping the future cancels it.
    pub async fn submit<T: Send + 'static>(
        &self,
        task: impl Into<Task>,
        work: impl FnOnce(&mut Interpreter) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let run = CancelOnDrop(Run::new(task.into()));
        let limit = run.0.task.timeout.into_iter().chain(self.0.caller.engine().config.timeout).min();
        let running = self.start(Arc::clone(&run.0), work);
        let Some(limit) = limit else { return running.await };
        tokio::time::timeout(limit, running).await.unwrap_or_else(|_| {
            Err(Error::new(
                ErrorKind::TimedOut,
                format!("the script ran past its timeout of {}", format_duration(limit)),
            ))
        })
    }

    async fn start<T: Send + 'static>(
        &self,
        run: Arc<Run>,
        work: impl FnOnce(&mut Interpreter) -> Result<T> + Send + 'static,
    ) -> Result<T> {
        let mut interpreter = Arc::clone(&self.0.interpreter).lock_owned().await;
        if !self.is_signed_in() {
            return Err(Error::new(ErrorKind::Unauthenticated, "this session has logged out"));
        }
        let (session, (sender, receiver)) = (self.clone(), oneshot::channel());
        self.0.caller.engine().spawn(move || {
            session.touch();
            interpreter.set_cancel_flag(run.flag());
            let caller = &session.0.caller;
            let outcome = caller.perform(&run, || give_up_lost(caller).and_then(|()| work(&mut interpreter)));
            if outcome.as_ref().is_err_and(|error| *error == fault()) {
                // The panic left the interpreter in the middle of its calls.
                interpreter.reset();
            }
            session.touch();
            // First, so that whoever learns of the end finds the session free.
            drop((interpreter, session));
            _ = sender.send(outcome);
        })?;
        receiver.await.map_err(|_| fault())?
    }
}
