//! Runs many calls of a function, on several threads if asked.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};

use tickwell_script_value::{Context, Error, Result, Value};

use super::assemble::room_for;
use crate::Interpreter;

/// The threads that parallel functions have started, in all sessions. There are never more than there are cores.
static HELPERS: AtomicUsize = AtomicUsize::new(0);

const STACK_BYTES: usize = 16 << 20;

pub type Task<'a> = &'a (dyn Fn(&mut dyn Context, usize) -> Result<Value> + Sync);

struct Helpers(usize);

impl Helpers {
    fn claim(wanted: usize) -> Self {
        let granted = |busy: usize| wanted.min(rayon::current_num_threads().saturating_sub(busy + 1));
        let busy = HELPERS.fetch_update(Relaxed, Relaxed, |busy| Some(busy + granted(busy)));
        Self(busy.map_or(0, granted))
    }
}

impl Drop for Helpers {
    fn drop(&mut self) {
        HELPERS.fetch_sub(self.0, Relaxed);
    }
}

/// The results of tasks `0..count`, in order.
pub fn run(interpreter: &mut Interpreter, count: usize, parallel: bool, task: Task) -> Result<Vec<Value>> {
    let mut results = room_for(count)?;
    // A transaction's copies of tables belong to one interpreter.
    let helpers = Helpers::claim(if parallel && !interpreter.in_transaction() { count.saturating_sub(1) } else { 0 });
    if helpers.0 == 0 {
        (0..count).try_for_each(|position| task(interpreter, position).map(|result| results.push(result)))?;
        return Ok(results);
    }
    let (next, failed) = (AtomicUsize::new(0), AtomicBool::new(false));
    let work = |interpreter: &mut Interpreter| -> Result<Vec<(usize, Value)>> {
        let positions =
            std::iter::repeat_with(|| next.fetch_add(1, Relaxed)).take_while(|at| *at < count && !failed.load(Relaxed));
        positions.map(|at| Ok((at, task(interpreter, at).inspect_err(|_| failed.store(true, Relaxed))?))).collect()
    };
    let shares = std::thread::scope(|scope| {
        // A thread that cannot start leaves its share to the others.
        let threads = (0..helpers.0).filter_map(|_| {
            let mut worker = interpreter.worker();
            std::thread::Builder::new()
                .stack_size(STACK_BYTES)
                .spawn_scoped(scope, move || help(&mut worker, &work))
                .ok()
        });
        let threads: Vec<_> = threads.collect();
        let mut shares = vec![work(interpreter)];
        shares.extend(
            threads
                .into_iter()
                .map(|thread| thread.join().unwrap_or_else(|_| Err(Error::internal("a parallel task failed")))),
        );
        shares
    });
    results.resize(count, Value::Nothing);
    for share in shares {
        share?.into_iter().for_each(|(position, result)| results[position] = result);
    }
    Ok(results)
}

fn help<T: Default>(worker: &mut Interpreter, work: &dyn Fn(&mut Interpreter) -> Result<T>) -> Result<T> {
    let Some(scope) = worker.worker_scope.clone() else { return work(worker) };
    let mut result = Ok(T::default());
    scope(&mut || result = work(worker));
    result
}
