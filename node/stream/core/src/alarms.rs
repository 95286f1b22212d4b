//! The clock, and one thread that waits for all of a node's deadlines.

use std::collections::BTreeMap;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tickwell_script_value::{Error, Result};

/// An alarm rings by then at the latest, so that its owner notices a clock that was set.
const LONGEST_WAIT_MS: i64 = 10_000;

/// As the script's `now()`: milliseconds of the node's local time.
pub fn now_ms() -> i64 {
    chrono::Local::now().naive_local().and_utc().timestamp_millis()
}

type Ring = Box<dyn FnOnce() + Send>;

#[derive(Default)]
pub(crate) struct Alarms {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    waiting: BTreeMap<(Instant, u64), Ring>,
    next_id: u64,
    has_thread: bool,
}

/// Dropping it cancels the alarm.
pub struct Alarm {
    alarms: Arc<Alarms>,
    key: (Instant, u64),
}

impl Drop for Alarm {
    fn drop(&mut self) {
        let ring = self.alarms.state.lock().waiting.remove(&self.key);
        drop(ring);
    }
}

impl Alarms {
    pub(crate) fn set(self: &Arc<Self>, at_ms: i64, ring: Ring) -> Result<Alarm> {
        let wait = at_ms.saturating_sub(now_ms()).clamp(0, LONGEST_WAIT_MS);
        let mut state = self.state.lock();
        if !state.has_thread {
            let alarms = Arc::clone(self);
            let started = std::thread::Builder::new().name("alarms".to_owned()).spawn(move || alarms.serve());
            started.map_err(|error| Error::unavailable(format!("cannot start a thread: {error}")))?;
            state.has_thread = true;
        }
        let key = (Instant::now() + Duration::from_millis(wait as u64), state.next_id);
        state.next_id += 1;
        state.waiting.insert(key, ring);
        if state.waiting.first_key_value().is_some_and(|(first, _)| *first == key) {
            self.changed.notify_one();
        }
        Ok(Alarm { alarms: Arc::clone(self), key })
    }

    fn serve(&self) {
        let mut state = self.state.lock();
        loop {
            match state.waiting.first_entry() {
                Some(first) if first.key().0 <= Instant::now() => {
                    let ring = first.remove();
                    _ = MutexGuard::unlocked(&mut state, || catch_unwind(AssertUnwindSafe(ring)));
                }
                Some(first) => {
                    let due = first.key().0;
                    self.changed.wait_until(&mut state, due);
                }
                None => {
                    let idle = self.changed.wait_for(&mut state, Duration::from_secs(1)).timed_out();
                    if idle && state.waiting.is_empty() {
                        state.has_thread = false;
                        return;
                    }
                }
            }
        }
    }
}
