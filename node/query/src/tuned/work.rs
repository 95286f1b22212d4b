//! Runs blocking tasks on all cores as one stream of batches.
//!
//! A task is an iterator, pulled a bounded *step* at a time on a blocking thread. Between steps it holds no thread, so
//! a client that reads slowly costs a few megabytes and nothing else. Small work never leaves the caller's thread.

use std::collections::VecDeque;
use std::pin::Pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::task::{Context, Poll};

use arrow::array::RecordBatch;
use datafusion::common::{DataFusionError, Result};
use datafusion::execution::config::SessionConfig;
use datafusion::execution::memory_pool::{MemoryConsumer, MemoryLimit, MemoryPool, MemoryReservation};
use datafusion::execution::runtime_env::RuntimeEnv;
use futures::{FutureExt, Stream};
use tickwell_model::{Error, ErrorKind};
use tokio::runtime::Handle;
use tokio::task::{JoinHandle, block_in_place, spawn_blocking};

use super::Job;
use crate::error::to_df;

/// Up to this many values (rows times columns) are read faster than another thread can be woken to share them.
const SMALL_VALUES: usize = 400_000;
/// The most that one step gathers, and its share of a bounded memory pool.
const STEP_BYTES: usize = 4 << 20;
const STEP_POOL_SHARE: usize = 64;

/// An empty batch ends a step, and is not passed on.
pub(crate) type Task = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

/// A task that calls `next` until it gives `None`. The closure should do no work before it is first called.
pub(crate) fn task(mut next: impl FnMut() -> Result<Option<RecordBatch>> + Send + 'static) -> Task {
    Box::new(std::iter::from_fn(move || next().transpose()))
}

pub(crate) struct Work {
    pub(crate) tasks: Vec<Task>,
    /// About how many values (rows times columns) are read before the work is done or `limit` is reached.
    pub(crate) values: usize,
    /// Whether the tasks' batches must come out in the tasks' order. Long tasks overlap better when they need not.
    pub(crate) ordered: bool,
    /// How many rows will probably be asked for. Work past them is done only on demand.
    pub(crate) limit: Option<usize>,
}

impl Work {
    pub(crate) fn new(tasks: Vec<Task>, values: usize) -> Self {
        Self { tasks, values, ordered: true, limit: None }
    }
}

/// What one execution of a job may use.
#[derive(Clone)]
pub(crate) struct Env {
    pub(crate) threads: usize,
    pub(crate) batch_rows: usize,
    pool: Arc<dyn MemoryPool>,
    cancelled: Arc<AtomicBool>,
}

impl Env {
    pub(super) fn new(config: &SessionConfig, runtime: &RuntimeEnv) -> Self {
        let pool = runtime.memory_pool.clone();
        Self {
            threads: config.target_partitions().max(1),
            batch_rows: config.batch_size(),
            pool,
            cancelled: Arc::default(),
        }
    }

    /// Fails once the stream is dropped. Cursors call it for every run.
    pub(crate) fn check(&self) -> Result<()> {
        if self.cancelled.load(Ordering::Relaxed) {
            return Err(to_df(Error::new(ErrorKind::Cancelled, "the query was cancelled")));
        }
        Ok(())
    }

    pub(crate) fn reservation(&self, name: &'static str) -> MemoryReservation {
        MemoryConsumer::new(name).register(&self.pool)
    }

    /// How many threads are worth using to read this many values.
    pub(crate) fn threads_for(&self, values: usize) -> usize {
        values.div_ceil(SMALL_VALUES).clamp(1, self.threads)
    }

    /// Shares `items` between `threads` threads, this one included. `work` runs once on each, and takes items from the
    /// iterator that it is given. For use inside a task, when partial results must be merged.
    pub(crate) fn share<I: Sync, T: Send>(
        &self,
        threads: usize,
        items: &[I],
        work: impl Fn(&mut dyn Iterator<Item = &I>) -> Result<T> + Sync,
    ) -> Result<Vec<T>> {
        let (next, runtime) = (AtomicUsize::new(0), Handle::current());
        let run = || {
            let outcome = work(&mut std::iter::from_fn(|| items.get(next.fetch_add(1, Ordering::Relaxed))));
            // After a failure, the other threads need not go on.
            outcome.inspect_err(|_| next.store(items.len(), Ordering::Relaxed))
        };
        let helper = || {
            let _runtime = runtime.enter();
            run()
        };
        std::thread::scope(|scope| {
            // A thread that cannot be started leaves its items to the others.
            let spawn = |_| std::thread::Builder::new().spawn_scoped(scope, helper).ok();
            let helpers: Vec<_> = (1..threads.min(items.len())).filter_map(spawn).collect();
            let own = run();
            let joined: Vec<_> =
                helpers.into_iter().map(|helper| helper.join().unwrap_or_else(|_| Err(lost()))).collect();
            std::iter::once(own).chain(joined).collect()
        })
    }

    /// How much output a task may gather at once.
    pub(super) fn step_bytes(&self) -> usize {
        match self.pool.memory_limit() {
            MemoryLimit::Finite(limit) => STEP_BYTES.min(limit / STEP_POOL_SHARE / self.threads),
            _ => STEP_BYTES,
        }
    }
}

fn lost() -> DataFusionError {
    to_df(Error::internal("a thread of the query stopped unexpectedly"))
}

/// Some batches of a task, and the task if it may have more.
struct Step {
    batches: VecDeque<RecordBatch>,
    rest: Option<Task>,
}

impl Step {
    fn take(mut task: Task, max_bytes: usize, max_rows: usize) -> Result<Self> {
        let (mut batches, mut bytes, mut rows) = (VecDeque::new(), 0, 0);
        while let Some(batch) = task.next().transpose()? {
            if batch.num_rows() == 0 {
                return Ok(Self { batches, rest: Some(task) });
            }
            // A batch without columns still takes time to make.
            bytes += batch.get_array_memory_size().max(batch.num_rows());
            rows += batch.num_rows();
            batches.push_back(batch);
            if bytes >= max_bytes || rows >= max_rows {
                return Ok(Self { batches, rest: Some(task) });
            }
        }
        Ok(Self { batches, rest: None })
    }
}

/// The batches of one execution. Dropping it cancels the tasks.
pub(super) struct Batches {
    env: Env,
    job: Option<Arc<dyn Job>>,
    waiting: VecDeque<Task>,
    running: VecDeque<JoinHandle<Result<Step>>>,
    /// The task whose step is being handed out. It goes on before any other.
    paused: Option<Task>,
    ready: VecDeque<RecordBatch>,
    ordered: bool,
    limit: Option<usize>,
    /// How many steps may run at once. Under a limit it starts at one, and grows while more rows are asked for.
    ahead: usize,
}

impl Batches {
    pub(super) fn new(job: Arc<dyn Job>, env: Env) -> Self {
        let (waiting, running, ready) = Default::default();
        Self {
            ahead: env.threads + 1,
            env,
            job: Some(job),
            waiting,
            running,
            paused: None,
            ready,
            ordered: true,
            limit: None,
        }
    }

    fn start(&mut self, job: Arc<dyn Job>) -> Result<()> {
        let work = job.start(&self.env)?;
        (self.ordered, self.limit) = (work.ordered, work.limit);
        if work.limit.is_some() {
            self.ahead = 0;
        }
        if work.values > SMALL_VALUES {
            self.waiting = work.tasks.into();
            return Ok(());
        }
        let all = Box::new(work.tasks.into_iter().flatten());
        let step = Step::take(all, self.env.step_bytes(), self.limit.unwrap_or(usize::MAX))?;
        (self.ready, self.paused) = (step.batches, step.rest);
        Ok(())
    }

    fn spawn(&mut self) {
        let (max_bytes, max_rows) = (self.env.step_bytes(), self.limit.unwrap_or(usize::MAX));
        let spawn = |task| spawn_blocking(move || Step::take(task, max_bytes, max_rows));
        if let Some(task) = self.paused.take() {
            self.running.push_front(spawn(task));
        }
        while self.running.len() < self.ahead
            && let Some(task) = self.waiting.pop_front()
        {
            self.running.push_back(spawn(task));
        }
    }

    fn poll_batch(&mut self, cx: &mut Context<'_>) -> Poll<Result<Option<RecordBatch>>> {
        if let Some(job) = self.job.take() {
            block_in_place(|| self.start(job))?;
        }
        loop {
            if let Some(batch) = self.ready.pop_front() {
                return Poll::Ready(Ok(Some(batch)));
            }
            self.ahead = self.ahead.max(1);
            self.spawn();
            if self.running.is_empty() {
                return Poll::Ready(Ok(None));
            }
            let candidates = self.running.iter_mut().take(if self.ordered { 1 } else { usize::MAX });
            let finished = candidates.enumerate().find_map(|(index, handle)| match handle.poll_unpin(cx) {
                Poll::Ready(outcome) => Some((index, outcome)),
                Poll::Pending => None,
            });
            let Some((index, outcome)) = finished else { return Poll::Pending };
            self.running.remove(index);
            let step = outcome.map_err(|_| lost())??;
            (self.ready, self.paused) = (step.batches, step.rest);
            self.ahead = (self.ahead * 2).min(self.env.threads + 1);
            if self.limit.is_none() {
                self.spawn();
            }
        }
    }

    fn stop(&mut self) {
        self.env.cancelled.store(true, Ordering::Relaxed);
        self.running.drain(..).for_each(|handle| handle.abort());
        self.waiting.clear();
        self.paused = None;
    }
}

impl Stream for Batches {
    type Item = Result<RecordBatch>;

    fn poll_next(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Self::Item>> {
        self.poll_batch(cx).map(|outcome| outcome.inspect_err(|_| self.stop()).transpose())
    }
}

impl Drop for Batches {
    fn drop(&mut self) {
        self.stop();
    }
}
