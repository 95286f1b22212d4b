//! The joins in which a left row waits until the right side has passed its time: as-of and window.

mod create;
mod reach;

use std::collections::BTreeSet;

use tickwell_script_value::{NULL_INT, Result};
use tickwell_stream_core::Stat;

pub use self::create::{create_asof, create_window};
use self::reach::Reach;
use crate::buffer::Held;
use crate::engine::{Released, Rule};
use crate::sides::{Arrival, LEFT, RIGHT, Sides};

/// Rows that time out are released together, at most this often.
const TIMEOUT_PERIOD_MS: i64 = 10;
/// Idle keys are purged once they are one in this many.
const KEYS_PER_IDLE_KEY: usize = 10;

/// Each lane is in the order of time.
#[derive(Default)]
struct Timed {
    reach: Reach,
    uses_system_time: bool,
    /// Whether each input is in the order of time across its keys, and so the output must be.
    is_sorted: bool,
    /// A left row stops waiting once its key has a left row that is later by more than this.
    left_delay: Option<i64>,
    /// A left row stops waiting once any key has a right row that is past its window by more than this.
    right_delay: Option<i64>,
    timeout: Option<Timeout>,
    purge: Option<Purge>,
    stat: Stat,
    /// The time of the first waiting left row of each key that has one.
    fronts: BTreeSet<(i64, u32)>,
    /// No waiting left row arrived before this.
    oldest_arrival_ms: Option<i64>,
    right_arrival_ms: i64,
    last_tick_ms: i64,
}

/// Ends a left row's wait by the clock.
#[derive(Clone, Copy)]
struct Timeout {
    wait_ms: i64,
    /// How long the right side must also have been silent.
    silence_ms: i64,
}

struct Purge {
    period_ms: i64,
    next_ms: i64,
    /// A key is idle once its right rows are older than the latest by more than this.
    age: i64,
}

impl Timed {
    /// Returns whether the row is in time to take part in every result that it should.
    fn take(&mut self, sides: &mut Sides, side: usize, (key, row): Arrival) -> bool {
        let buffer = &sides.buffers[side];
        let latest = if self.is_sorted { buffer.latest() } else { buffer.lane(key).latest };
        if row.time == NULL_INT || row.time < latest || side == RIGHT && sides.is_null(key) {
            return false;
        }
        let left = sides.buffers[LEFT].lane(key);
        if side == LEFT && left.rows.is_empty() {
            self.fronts.insert((row.time, key));
        }
        let is_missed = side == RIGHT
            && !self.uses_system_time
            && left.settled != NULL_INT
            && row.time <= self.reach.end(left.settled);
        sides.buffers[side].advance(key, row.time);
        if !is_missed || self.reach.shares_rows() {
            sides.buffers[side].push(key, row);
        }
        !is_missed
    }

    /// The windows that end before this are complete, whatever their key.
    fn horizon(&self, sides: &Sides, now_ms: i64) -> i64 {
        match self.right_delay {
            _ if self.uses_system_time && self.reach.end(0) <= 0 => i64::MAX,
            _ if self.uses_system_time => now_ms + 1,
            _ if self.is_sorted => sides.buffers[RIGHT].latest(),
            Some(delay) => sides.buffers[RIGHT].latest().saturating_sub(delay),
            None => NULL_INT,
        }
    }

    /// When a left row that arrived then stops waiting.
    fn timeout_ms(&self, arrived_ms: i64) -> Option<i64> {
        let Timeout { wait_ms, silence_ms } = self.timeout?;
        let silent_ms = if silence_ms > 0 { self.right_arrival_ms.saturating_add(silence_ms) } else { 0 };
        Some(arrived_ms.saturating_add(wait_ms).max(silent_ms))
    }

    /// Joins the left rows that need wait no longer, of these keys and of any that the horizon has passed.
    fn release(&mut self, sides: &mut Sides, mut keys: Vec<u32>, now_ms: i64, released: &mut Released) {
        let horizon = self.horizon(sides, now_ms);
        keys.extend(self.fronts.iter().take_while(|(time, _)| self.reach.end(*time) < horizon).map(|(_, key)| *key));
        keys.sort_unstable();
        keys.dedup();
        for key in keys {
            let [left, right] = sides.buffers.each_ref().map(|buffer| buffer.lane(key));
            let never_matches = !self.is_sorted && !self.uses_system_time && sides.is_null(key);
            let is_due = |row: &&Held| {
                self.reach.end(row.time) < horizon.max(right.latest)
                    || self.left_delay.is_some_and(|delay| row.time.saturating_add(delay) < left.latest)
                    || self.timeout_ms(row.arrived_ms).is_some_and(|due_ms| due_ms <= now_ms)
                    || never_matches
            };
            let count = left.rows.iter().take_while(is_due).count();
            if count > 0 {
                self.fronts.remove(&(left.rows[0].time, key));
                self.fronts.extend(left.rows.get(count).map(|next| (next.time, key)));
                let used_up = self.reach.join(key, left.rows.range(..count), &right.rows, released);
                sides.buffers[LEFT].pop(key, count);
                sides.buffers[RIGHT].pop(key, used_up);
            }
            self.trim(sides, key, now_ms);
        }
        if self.is_sorted {
            released.matches.sort_by_key(|found| (found.times[LEFT], found.rows[LEFT]));
        }
    }

    /// Lets go of the right rows that no waiting or later left row of the key can reach.
    fn trim(&self, sides: &mut Sides, key: u32, now_ms: i64) {
        let [left, right] = sides.buffers.each_ref().map(|buffer| buffer.lane(key));
        let next_time = match left.rows.front() {
            Some(waiting) => waiting.time,
            None if self.uses_system_time => now_ms,
            None if self.is_sorted => sides.buffers[LEFT].latest(),
            None => left.latest,
        };
        let count = self.reach.passed(&right.rows, next_time);
        sides.buffers[RIGHT].pop(key, count);
    }

    /// Returns how many right rows went that the left side had not passed yet.
    fn purge(&mut self, sides: &mut Sides, age: i64) -> usize {
        let [left, right] = &sides.buffers;
        let oldest = right.latest().saturating_sub(age);
        let is_active = |key: &u32| {
            !left.lane(*key).rows.is_empty() || right.lane(*key).rows.back().is_some_and(|last| last.time >= oldest)
        };
        let (active, idle): (Vec<u32>, Vec<u32>) = sides.key_ids().partition(is_active);
        if idle.is_empty() || idle.len() * KEYS_PER_IDLE_KEY < sides.keys.len() {
            return 0;
        }
        let idle_rows = idle.iter().map(|key| &right.lane(*key).rows);
        let dropped = idle_rows.map(|rows| rows.len() - self.reach.passed(rows, left.latest())).sum();
        sides.retain_keys(&active);
        self.reindex(sides);
        dropped
    }
}

impl Rule for Timed {
    fn arrive(&mut self, sides: &mut Sides, side: usize, rows: &[Arrival], released: &mut Released) -> Result<()> {
        let Some(now_ms) = rows.first().map(|(_, row)| row.arrived_ms) else { return Ok(()) };
        if side == LEFT {
            self.oldest_arrival_ms.get_or_insert(now_ms);
        } else {
            self.right_arrival_ms = now_ms;
        }
        released.dropped += rows.iter().filter(|row| !self.take(sides, side, **row)).count();
        self.release(sides, rows.iter().map(|(key, _)| *key).collect(), now_ms, released);
        Ok(())
    }

    fn deadline(&self) -> Option<i64> {
        let first = self.fronts.first().map(|(time, _)| *time);
        let window_ends = first.filter(|_| self.uses_system_time).map(|time| self.reach.end(time));
        let times_out = first.and(self.oldest_arrival_ms).and_then(|arrived_ms| self.timeout_ms(arrived_ms));
        let times_out = times_out.map(|due_ms| due_ms.max(self.last_tick_ms + TIMEOUT_PERIOD_MS));
        [window_ends, times_out, self.purge.as_ref().map(|purge| purge.next_ms)].into_iter().flatten().min()
    }

    fn tick(&mut self, sides: &mut Sides, now_ms: i64, released: &mut Released) {
        self.last_tick_ms = now_ms;
        let waiting = self.timeout.iter().flat_map(|_| &self.fronts).map(|(_, key)| *key).collect();
        self.release(sides, waiting, now_ms, released);
        if self.timeout.is_some() {
            let arrival = |(_, key): &(i64, u32)| Some(sides.buffers[LEFT].lane(*key).rows.front()?.arrived_ms);
            self.oldest_arrival_ms = self.fronts.iter().filter_map(arrival).min();
        }
    }

    /// A key without rows is not forgotten, since its times tell which of its later rows are late.
    fn tidy(&mut self, sides: &mut Sides, now_ms: i64) -> usize {
        let Some(purge) = self.purge.as_mut().filter(|purge| purge.next_ms <= now_ms) else { return 0 };
        purge.next_ms = now_ms.saturating_add(purge.period_ms);
        let age = purge.age;
        self.purge(sides, age)
    }

    fn reindex(&mut self, sides: &Sides) {
        let fronts = || sides.key_ids().filter_map(|key| Some((sides.buffers[LEFT].lane(key).rows.front()?, key)));
        self.fronts = fronts().map(|(first, key)| (first.time, key)).collect();
        self.oldest_arrival_ms = fronts().map(|(first, _)| first.arrived_ms).min();
    }

    fn stat(&self) -> Stat {
        self.stat.clone()
    }
}
