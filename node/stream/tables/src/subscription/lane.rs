//! The threads that run handlers. The subscriptions of one lane get their rows in the order in which they were written.

use std::collections::VecDeque;
use std::ops::Range;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::{Condvar, Mutex};
use tickwell_script_value::Result;
use tickwell_stream_core::{Party, Streams};

use super::task::Task;
use crate::stream::BACKLOG_STEP_ROWS;

const LANES: usize = 64;
/// A thread looks this often whether the node has cancelled its subscriptions.
const IDLE_WAIT: Duration = Duration::from_secs(1);
/// Past this, new rows are noted in an earlier notice of their subscription.
const MAX_NOTICES: usize = 1 << 20;

pub(crate) struct Lanes(Vec<Arc<Lane>>);

impl Default for Lanes {
    fn default() -> Self {
        Self((1..=LANES).map(|number| Arc::new(Lane { number, ..Lane::default() })).collect())
    }
}

impl Lanes {
    /// Without a hash, one that has the fewest subscriptions; the last such, since users give small hashes.
    pub(super) fn choose(&self, hash: Option<usize>) -> Arc<Lane> {
        let idlest = || self.0.iter().rev().min_by_key(|lane| lane.state.lock().subscriptions);
        Arc::clone(hash.map_or_else(idlest, |hash| self.0.get(hash % LANES)).unwrap_or(&self.0[0]))
    }
}

/// It has a thread while it has subscriptions.
#[derive(Default)]
pub(crate) struct Lane {
    pub number: usize,
    state: Mutex<State>,
    changed: Condvar,
    started: Condvar,
}

#[derive(Default)]
struct State {
    notices: VecDeque<Notice>,
    /// Tasks that the thread has yet to take.
    arrivals: Vec<Task>,
    subscriptions: usize,
    party: Option<Party>,
}

/// Tells a subscription of consecutive writes.
pub(super) struct Notice {
    id: u64,
    pub offsets: Range<u64>,
    pub written: Instant,
}

impl Lane {
    /// Whom a writer waits for.
    pub(crate) fn party(&self) -> Option<Party> {
        self.state.lock().party
    }

    /// The thread has begun a subscription's work.
    pub(super) fn note_party(&self) {
        self.state.lock().party = Some(Party::current());
    }

    pub(crate) fn wake(&self, id: u64, offsets: Range<u64>) {
        let mut state = self.state.lock();
        if state.subscriptions == 0 {
            return;
        }
        let (is_crowded, mut notices) = (state.notices.len() >= MAX_NOTICES, state.notices.iter_mut());
        let extends = |last: &&mut Notice| {
            let fits = offsets.end.saturating_sub(last.offsets.start) <= BACKLOG_STEP_ROWS as u64;
            last.id == id && last.offsets.end == offsets.start && fits
        };
        match if is_crowded { notices.rfind(|notice| notice.id == id) } else { notices.next_back().filter(extends) } {
            Some(notice) => notice.offsets.end = notice.offsets.end.max(offsets.end),
            None => state.notices.push_back(Notice { id, offsets, written: Instant::now() }),
        }
        drop(state);
        self.changed.notify_one();
    }

    pub(super) fn add(self: &Arc<Self>, task: Task, streams: &Streams) -> Result<()> {
        let mut state = self.state.lock();
        if state.subscriptions == 0 {
            let lane = Arc::clone(self);
            streams.spawn("subscriptions", move || lane.serve())?;
        }
        state.subscriptions += 1;
        // Its first turn starts its clock, and the reading of a stream on another node.
        state.notices.push_back(Notice { id: task.id(), offsets: 0..0, written: Instant::now() });
        state.arrivals.push(task);
        self.changed.notify_one();
        // Writers can wait for a thread only once it has said who it is.
        while state.party.is_none() && state.subscriptions > 0 {
            self.started.wait(&mut state);
        }
        Ok(())
    }

    fn serve(&self) {
        self.note_party();
        self.started.notify_all();
        let (mut tasks, mut next_round) = (HashMap::<u64, Task>::new(), Instant::now() + IDLE_WAIT);
        loop {
            let mut state = self.state.lock();
            if state.notices.is_empty() {
                self.changed.wait_until(&mut state, next_round);
            }
            tasks.extend(state.arrivals.drain(..).map(|task| (task.id(), task)));
            let notice = state.notices.pop_front();
            drop(state);
            let (before, mut has_ended) = (tasks.len(), false);
            if let Some(notice) = notice
                && let Some(task) = tasks.get_mut(&notice.id)
            {
                task.run(Some(&notice));
                next_round = task.deadline().map_or(next_round, |deadline| deadline.min(next_round));
                has_ended = task.has_ended();
            }
            if has_ended || next_round <= Instant::now() {
                next_round = run_due(&mut tasks);
            }
            if tasks.len() < before && self.leave(before - tasks.len()) {
                return;
            }
        }
    }

    /// Whether those were the last.
    fn leave(&self, subscriptions: usize) -> bool {
        let mut state = self.state.lock();
        state.subscriptions -= subscriptions;
        if state.subscriptions == 0 {
            (state.notices, state.party) = Default::default();
        }
        state.subscriptions == 0
    }
}

/// Runs the tasks whose time has come, drops those that have ended, and returns when to look again.
fn run_due(tasks: &mut HashMap<u64, Task>) -> Instant {
    let now = Instant::now();
    tasks.values_mut().filter(|task| task.deadline().is_some_and(|due| due <= now)).for_each(|task| task.run(None));
    tasks.retain(|_, task| !task.has_ended());
    tasks.values().filter_map(Task::deadline).fold(now + IDLE_WAIT, Instant::min)
}
