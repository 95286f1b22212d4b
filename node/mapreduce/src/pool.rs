//! Runs a stage's tasks on several threads, while the calling one makes them. The first failure stops all.

use std::thread;

use parking_lot::Mutex;
use tickwell_model::{Error, Result};
use tokio::sync::mpsc;

use crate::engine::{contain, thread_builder};
use crate::stop::{Stop, cancelled};

/// Tasks of type `T`, each of which gives an `R`.
pub(crate) struct Pool<T, R> {
    pub stop: Stop,
    waiting: tokio::sync::Mutex<mpsc::Receiver<(usize, T)>>,
    results: Mutex<Vec<(usize, R)>>,
    failure: Mutex<Option<Error>>,
}

/// Queues a task, and waits while the workers are behind.
pub(crate) type Submit<'a, T> = &'a mut dyn FnMut(T) -> Result<()>;

impl<T: Send, R: Send> Pool<T, R> {
    /// The results, in the order of their tasks. `work` is called once on each of `workers` threads, with its number.
    pub fn run(
        stop: &Stop,
        workers: usize,
        work: impl Fn(&Self, usize) -> Result<()> + Sync,
        produce: impl FnOnce(&Stop, Submit<T>) -> Result<()>,
    ) -> Result<Vec<R>> {
        let (sender, receiver) = mpsc::channel(workers);
        let (results, failure) = Default::default();
        let pool = Self { stop: stop.child(), waiting: receiver.into(), results, failure };
        thread::scope(|scope| {
            let (pool, work) = (&pool, &work);
            for worker in 0..workers {
                let started = thread_builder().spawn_scoped(scope, move || pool.note(contain(|| work(pool, worker))));
                pool.note(started.map(drop).map_err(Error::from));
            }
            let mut numbers = 0..;
            let mut submit = move |task| {
                let numbered = (numbers.next().unwrap_or_default(), task);
                pool.stop.wait(async { sender.send(numbered).await.map_err(|_| cancelled()) })
            };
            pool.note(contain(|| produce(&pool.stop, &mut submit)));
        });
        let mut results = pool.results.into_inner();
        results.sort_by_key(|(number, _)| *number);
        pool.failure.into_inner().map_or_else(|| Ok(results.into_iter().map(|(_, result)| result).collect()), Err)
    }

    /// The next task and its number. `None` once there are no more.
    pub fn next(&self) -> Result<Option<(usize, T)>> {
        self.stop.wait(async { Ok(self.waiting.lock().await.recv().await) })
    }

    pub fn complete(&self, number: usize, result: R) {
        self.results.lock().push((number, result));
    }

    /// All threads see a timeout at once, and the one that was running the script knows the line.
    fn note(&self, outcome: Result<()>) {
        let Err(error) = outcome else { return };
        let mut failure = self.failure.lock();
        if failure
            .as_ref()
            .is_none_or(|first| first.kind() == error.kind() && error.message().ends_with(first.message()))
        {
            *failure = Some(error);
        }
        self.stop.cancel();
    }
}
