//! Jobs: calls that run in the background and outlive their session. They are kept in memory, so not past a restart.

mod functions;

use std::collections::VecDeque;
use std::sync::Arc;

use indexmap::IndexMap;
use parking_lot::{Condvar, Mutex};
use tickwell_script_value::{Error, ErrorKind, Result, Value, cancel, suggestion};
use tokio::sync::Notify;

pub(crate) use self::functions::register;
use crate::caller::Run;
use crate::{Engine, Origin, Transcript, now_ms, system};

/// Many jobs sleep or wait, so even a small machine runs this many at once.
const LEAST_RUNNING: usize = 8;
const MAX_QUEUED: usize = 4096;
const MAX_ENDED: usize = 1024;
/// The part of the memory limit that results may hold. Beyond it the oldest are dropped.
const RESULTS_SHARE: usize = 8;

type Work = Box<dyn FnOnce(&Job) -> Result<Value> + Send>;

pub(crate) struct Job {
    pub id: String,
    pub origin: Origin,
    pub run: Arc<Run>,
    pub messages: Transcript,
    pub progress: Mutex<Progress>,
    has_ended: Condvar,
}

#[derive(Default)]
pub(crate) struct Progress {
    pub started_ms: Option<i64>,
    pub ended_ms: Option<i64>,
    pub error: Option<Error>,
    /// Of a job that succeeded, until it is dropped to make room.
    result: Option<Value>,
    result_bytes: usize,
}

impl Job {
    fn end(&self, outcome: Result<Value>) {
        let result_bytes = outcome.as_ref().map_or(0, system::bytes_of);
        let mut progress = self.progress.lock();
        (progress.ended_ms, progress.result_bytes) = (Some(now_ms()), result_bytes);
        match outcome {
            Ok(value) => progress.result = Some(value),
            Err(error) => progress.error = Some(error),
        }
        self.has_ended.notify_all();
    }

    fn result(&self, waits: bool) -> Result<Value> {
        let (mut progress, id) = (self.progress.lock(), &self.id);
        while waits && progress.ended_ms.is_none() {
            cancel::check()?;
            self.has_ended.wait_for(&mut progress, cancel::CHECK_PERIOD);
        }
        match (&progress.result, &progress.error) {
            (Some(value), _) => Ok(value.copy()),
            // Not of the job's own kind, or a cancelled job would cancel whoever asks.
            (_, Some(error)) => Err(Error::invalid(format!("the job [{id}] failed: {error}"))),
            _ if progress.ended_ms.is_none() => Err(Error::invalid(format!("the job [{id}] is not complete yet"))),
            _ => Err(Error::not_found(format!("the result of the job [{id}] was dropped to make room for later ones"))),
        }
    }
}

pub(crate) struct Jobs {
    state: Mutex<State>,
    max_running: usize,
    max_result_bytes: usize,
    became_idle: Notify,
}

#[derive(Default)]
struct State {
    /// In the order of their arrival.
    known: IndexMap<String, Arc<Job>>,
    queued: VecDeque<(Arc<Job>, Work)>,
    /// In the order of their ends.
    ended: VecDeque<Arc<Job>>,
    running: usize,
    /// Threads that take jobs from the queue.
    threads: usize,
    /// Makes ids distinct, also from those of jobs that are forgotten.
    repeats: u64,
}

impl Jobs {
    pub(crate) fn new(memory_limit: usize) -> Self {
        let max_running = std::thread::available_parallelism().map_or(1, usize::from).clamp(LEAST_RUNNING, 256);
        Self {
            state: Mutex::default(),
            max_running,
            max_result_bytes: memory_limit / RESULTS_SHARE,
            became_idle: Notify::new(),
        }
    }

    /// Returns the job's id: `wanted`, with the date and a number added if that is taken.
    fn submit(
        engine: &Arc<Engine>,
        wanted: &str,
        origin: Origin,
        run: Arc<Run>,
        messages: Transcript,
        work: Work,
    ) -> Result<String> {
        let mut state = engine.jobs.state.lock();
        if state.queued.len() >= MAX_QUEUED {
            return Err(Error::unavailable(format!("{MAX_QUEUED} jobs are queued, which is the most")));
        }
        if state.threads < engine.jobs.max_running {
            let owner = Arc::clone(engine);
            engine.spawn_apart(move || owner.jobs.serve())?;
            state.threads += 1;
        }
        let mut id = wanted.to_owned();
        while state.known.contains_key(&id) {
            id = format!("{wanted}{}{:04}", chrono::Utc::now().format("%Y%m%d"), state.repeats);
            state.repeats += 1;
        }
        let (progress, has_ended) = Default::default();
        let job = Arc::new(Job { id: id.clone(), origin, run, messages, progress, has_ended });
        state.known.insert(id.clone(), Arc::clone(&job));
        let place = state.queued.partition_point(|(ahead, _)| ahead.run.task.priority >= job.run.task.priority);
        state.queued.insert(place, (job, work));
        Ok(id)
    }

    fn serve(&self) {
        let mut state = self.state.lock();
        while let Some((job, work)) = state.queued.pop_front() {
            state.running += 1;
            drop(state);
            job.progress.lock().started_ms = Some(now_ms());
            job.end(work(&job));
            state = self.state.lock();
            state.running -= 1;
            self.retire(&mut state, job);
        }
        state.threads -= 1;
        self.became_idle.notify_waiters();
    }

    /// Keeps the record and the result of a job that has ended, at the cost of the oldest.
    fn retire(&self, state: &mut State, job: Arc<Job>) {
        let mut bytes = job.progress.lock().result_bytes;
        for older in state.ended.iter().rev() {
            let mut progress = older.progress.lock();
            if bytes.saturating_add(progress.result_bytes) > self.max_result_bytes && progress.result_bytes > 1 << 10 {
                (progress.result, progress.result_bytes) = (None, 0);
            }
            bytes = bytes.saturating_add(progress.result_bytes);
        }
        state.ended.push_back(job);
        if state.ended.len() > MAX_ENDED
            && let Some(oldest) = state.ended.pop_front()
        {
            state.known.shift_remove(&oldest.id);
        }
    }

    pub(crate) fn cancel(&self, job: &Arc<Job>) {
        job.run.cancel();
        let mut state = self.state.lock();
        if let Some(place) = state.queued.iter().position(|(queued, _)| Arc::ptr_eq(queued, job)) {
            state.queued.remove(place);
            job.end(Err(Error::new(ErrorKind::Cancelled, "the job was cancelled before it started")));
            self.retire(&mut state, Arc::clone(job));
        }
    }

    fn find(&self, id: &str) -> Result<Arc<Job>> {
        let known = &self.state.lock().known;
        let hint = || suggestion(id, known.keys().map(String::as_str));
        known.get(id).cloned().ok_or_else(|| Error::not_found(format!("this node has no job [{id}]{}", hint())))
    }

    /// The last `count` to arrive, the oldest first.
    pub(crate) fn recent(&self, count: usize) -> Vec<Arc<Job>> {
        let known = &self.state.lock().known;
        known.values().skip(known.len().saturating_sub(count)).cloned().collect()
    }

    /// Those running, and those queued.
    pub(crate) fn counts(&self) -> (usize, usize) {
        let state = self.state.lock();
        (state.running, state.queued.len())
    }

    pub(crate) async fn ended(&self) {
        loop {
            let changed = self.became_idle.notified();
            if self.state.lock().threads == 0 {
                return;
            }
            changed.await;
        }
    }
}
