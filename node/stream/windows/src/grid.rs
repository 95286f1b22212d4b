//! Cuts time into numbered steps. The window of a number ends with that step, and may reach back over earlier ones.

mod day;

use std::ops::Range;

use tickwell_script_value::{Call, Result, Type, Value, ensure, temporal};

pub use self::day::Day;
use crate::align;

pub struct Grid {
    pub step: i64,
    pub round_time: bool,
    /// Where step 0 begins, which the first row decides. Unused with a `day`.
    pub origin: Option<i64>,
    pub day: Option<Day>,
    /// Whether a step holds its end rather than its start.
    pub closed_right: bool,
    /// The part of each step that counts, from its start.
    pub part: Option<Range<i64>>,
}

impl Grid {
    /// Reads `closed`, `roundTime` and `subWindow`.
    pub fn read(call: &Call, step: i64, ty: Type) -> Result<Self> {
        let part = call.optional(call.at("subWindow"), |call, at| {
            let wrong = || call.wrong(at, "a pair of integers or durations");
            let Value::Pair(ends) = call.arg(at) else { return Err(wrong()) };
            let end = |at| match ends.scalar(at).as_duration() {
                Some(duration) => temporal::steps(duration, ty),
                None => ends.scalar(at).as_int().ok_or_else(wrong),
            };
            let part = end(0)?..end(1)?;
            ensure!(0 <= part.start && part.start < part.end && part.end <= step, "subWindow must lie in the window");
            Ok(part)
        })?;
        let closed_right = call.choice(call.at("closed"), &["left", "right"])? == "right";
        Ok(Self {
            step,
            round_time: call.flag(call.at("roundTime"), true)?,
            origin: None,
            day: None,
            closed_right,
            part,
        })
    }

    pub fn anchor(&mut self, time: i64, ty: Type) {
        self.origin.get_or_insert_with(|| align::origin(time, ty, self.step, self.round_time).rem_euclid(self.step));
    }

    /// The first step that ends after `time`.
    pub fn first_after(&self, time: i64) -> i64 {
        let number = match &self.day {
            Some(day) => day.first_after(time),
            None => (time - self.origin.unwrap_or(0)).div_euclid(self.step),
        };
        number + i64::from(self.part.is_some() && time >= self.end(number))
    }

    /// The first step that a row of this time does not close.
    pub fn locate(&self, time: i64) -> i64 {
        let holds_end = self.closed_right || self.day.as_ref().is_some_and(|day| day.holds_as_end(time));
        self.first_after(time - i64::from(holds_end))
    }

    /// As [`Self::locate`], where steps stay open for `delay` after their end.
    pub fn locate_delayed(&self, time: i64, delay: i64) -> i64 {
        if delay == 0 { self.locate(time) } else { self.first_after(time - delay) }
    }

    /// Whether a row belongs to the step that [`Self::locate`] gave for it, rather than coming too early.
    pub fn holds(&self, number: i64, time: i64) -> bool {
        let is_in_part = |part: &Range<i64>| time - i64::from(self.closed_right) >= self.start(number) + part.start;
        self.part.as_ref().is_none_or(is_in_part) && self.day.as_ref().is_none_or(|day| day.holds(number, time))
    }

    pub fn start(&self, number: i64) -> i64 {
        self.day.as_ref().map_or_else(|| self.origin.unwrap_or(0) + number * self.step, |day| day.start(number))
    }

    pub fn end(&self, number: i64) -> i64 {
        let end = self.day.as_ref().map_or_else(|| self.start(number + 1), |day| day.end(number));
        self.part.as_ref().map_or(end, |part| end.min(self.start(number) + part.end))
    }

    /// The time that a window's result carries, unless that is its start.
    pub fn label(&self, number: i64) -> i64 {
        self.day.as_ref().filter(|_| self.part.is_none()).map_or_else(|| self.end(number), |day| day.label(number))
    }

    /// The first step of a window of `size` steps. No window reaches into an earlier session.
    pub fn reach(&self, number: i64, size: i64) -> i64 {
        let first = number.saturating_sub(size - 1);
        self.day.as_ref().filter(|_| size > 1).map_or(first, |day| first.max(day.session_steps(number).start))
    }
}
