//! `forceTriggerSessionEndTime`: the system's clock closes a session that no later row does.

use tickwell_script_value::Type;
use tickwell_script_value::temporal;

use super::Windows;
use crate::input::MIN_WAIT_MS;

const DAY_MS: i64 = temporal::DAY_NS / 1_000_000;

pub struct SessionEnds {
    wait_ms: i64,
    /// When the first row of the latest day came, and when any row last did.
    first_row_ms: i64,
    last_row_ms: i64,
}

impl SessionEnds {
    pub fn new(wait_ms: i64) -> Self {
        let now_ms = tickwell_stream_core::now_ms();
        Self { wait_ms, first_row_ms: now_ms, last_row_ms: now_ms }
    }

    pub fn note_rows(&mut self, now_ms: i64, began_day: bool) {
        self.last_row_ms = now_ms;
        if began_day {
            self.first_row_ms = now_ms;
        }
    }

    /// When the next session is to be closed, and the step that follows it.
    pub fn next(&self, windows: &Windows) -> Option<(i64, i64)> {
        let (day, today, ty) = (windows.grid.day.as_ref()?, windows.today.as_ref()?, windows.input.time_type);
        let until = day.session_steps(Some(windows.closed.max(today.start)).filter(|step| *step < today.end)?).end;
        let mut end_ms = windows.input.milliseconds(day.end(until - 1));
        if temporal::is_time_of_day(ty) {
            let began = temporal::convert(self.first_row_ms, Type::Timestamp, ty);
            let days_back = i64::from(day.unwrapped(began) != began);
            end_ms += (self.first_row_ms.div_euclid(DAY_MS) - days_back) * DAY_MS;
        }
        if self.first_row_ms <= end_ms + self.wait_ms {
            return Some((end_ms + self.wait_ms, until));
        }
        // The rows come after their time. Today's are catching up, and may take as long as they keep coming; older
        // ones are a replay, which the clock must not cut short.
        let is_today = (end_ms - 1).div_euclid(DAY_MS) == self.first_row_ms.div_euclid(DAY_MS);
        is_today.then_some((self.last_row_ms + self.wait_ms.max(MIN_WAIT_MS), until))
    }
}
