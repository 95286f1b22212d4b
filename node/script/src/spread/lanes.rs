//! Runs numbered tasks on several threads, each with a fork of the caller's interpreter.

use std::cell::Cell;
use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering::Relaxed};
use std::thread;

use parking_lot::Mutex;
use tickwell_script_language::Interpreter;
use tickwell_script_value::{Error, Result, cancel};

use super::remote;
use crate::Caller;

/// Of the whole process. Work that finds none free stays on its own thread, and so never waits.
const MAX_THREADS: usize = 256;
const STACK_BYTES: usize = 16 << 20;

static THREADS: AtomicUsize = AtomicUsize::new(0);

thread_local! {
    /// A lane starts no threads of its own, or a recursion would multiply them.
    static IS_LANE: Cell<bool> = const { Cell::new(false) };
}

struct Permit;

impl Permit {
    fn take() -> Option<Self> {
        THREADS.fetch_update(Relaxed, Relaxed, |taken| (taken < MAX_THREADS).then_some(taken + 1)).ok().map(|_| Self)
    }
}

impl Drop for Permit {
    fn drop(&mut self) {
        THREADS.fetch_sub(1, Relaxed);
    }
}

/// The result of `work(lane, task)` for each of `count` tasks. Each lane starts with the task of its own number, and
/// none starts another after a failure.
pub(super) fn run<T: Send>(
    interpreter: &mut Interpreter,
    count: usize,
    lanes: usize,
    work: &(dyn Fn(usize, usize, &mut Interpreter) -> Result<T> + Sync),
) -> Result<Vec<T>> {
    let (caller, lanes) = (Caller::behind(interpreter)?, lanes.min(count));
    let (next, has_failed, done) = (AtomicUsize::new(lanes), AtomicBool::new(false), Mutex::new(Vec::new()));
    let serve = |lane: usize, interpreter: &mut Interpreter| {
        let later = std::iter::repeat_with(|| next.fetch_add(1, Relaxed));
        for task in [lane].into_iter().chain(later).take_while(|task| *task < count && !has_failed.load(Relaxed)) {
            let outcome = cancel::check().and_then(|()| work(lane, task, interpreter));
            let result = outcome.inspect_err(|_| has_failed.store(true, Relaxed))?;
            done.lock().push((task, result));
        }
        Ok(())
    };
    thread::scope(|scope| {
        let (mut threads, mut own) = (Vec::new(), Vec::new());
        for lane in 0..lanes {
            let Some(permit) = (lanes > 1 && !IS_LANE.get()).then(Permit::take).flatten() else {
                own.push(lane);
                continue;
            };
            let (mut fork, flag, depth, caller, serve) =
                (interpreter.worker(), cancel::current(), remote::depth(), &caller, &serve);
            let body = move || {
                let _permit = permit;
                IS_LANE.set(true);
                remote::at_depth(depth, || caller.help(|| cancel::scope(flag, || serve(lane, &mut fork))))
            };
            threads.push(
                thread::Builder::new().name("script".to_owned()).stack_size(STACK_BYTES).spawn_scoped(scope, body)?,
            );
        }
        let outcome = own.into_iter().try_for_each(|lane| serve(lane, interpreter));
        let joined =
            threads.into_iter().map(|thread| thread.join().unwrap_or_else(|_| Err(Error::internal("a thread failed"))));
        joined.collect::<Vec<_>>().into_iter().chain([outcome]).collect::<Result<()>>()
    })?;
    let mut done = done.into_inner();
    done.sort_by_key(|(task, _)| *task);
    Ok(done.into_iter().map(|(_, result)| result).collect())
}
