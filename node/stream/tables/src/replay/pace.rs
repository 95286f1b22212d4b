//! When each row of a replay is due.

use std::ops::Range;
use std::time::{Duration, Instant};

use tickwell_script_value::{Call, Result, cancel, ensure};

use super::input::Moment;

/// How soon a waiting replay notices that it was cancelled.
const LONGEST_SLEEP_SECONDS: f64 = 0.02;

#[derive(Clone, Copy, PartialEq)]
enum Mode {
    FullSpeed,
    RowsPerSecond,
    /// So many times faster than the rows' times, with a round's rows spread evenly over its span.
    Faster,
    /// The same, with each row at its own time.
    Precise,
}

pub(super) struct Pace {
    mode: Mode,
    rate: f64,
    /// Set when the first rows have been read, so that loading them delays the replay and causes no burst.
    started: Option<Instant>,
    first_moment: Option<Moment>,
    played_rows: usize,
}

impl Pace {
    pub(super) fn of(call: &Call, has_times: bool) -> Result<Self> {
        let rate = call.optional(4, Call::real)?.unwrap_or(-1.0);
        let mode = match (call.flag(5, true)?, call.flag(8, false)?) {
            _ if rate <= 0.0 => Mode::FullSpeed,
            (_, true) => Mode::Precise,
            (true, false) => Mode::RowsPerSecond,
            (false, false) => Mode::Faster,
        };
        let needs_times = matches!(mode, Mode::Faster | Mode::Precise);
        ensure!(has_times || !needs_times, "a rate that follows the rows' times needs dateColumn or timeColumn");
        Ok(Self { mode, rate, started: None, first_moment: None, played_rows: 0 })
    }

    /// Calls `write` with each run of a round's rows once it is due. `moments` rise.
    pub(super) fn play(&mut self, moments: &[Moment], mut write: impl FnMut(Range<usize>) -> Result<()>) -> Result<()> {
        let (started, nulls) =
            (*self.started.get_or_insert_with(Instant::now), moments.partition_point(|at| at.is_null()));
        self.first_moment = self.first_moment.or(moments.get(nulls).copied());
        let mut next = 0;
        while next < moments.len() {
            cancel::check()?;
            let elapsed = started.elapsed().as_secs_f64();
            let due = (next..moments.len()).take_while(|row| self.due_seconds(moments, nulls, *row) <= elapsed).count();
            if due > 0 {
                write(next..next + due)?;
                next += due;
            }
            if next < moments.len() {
                let wait = self.due_seconds(moments, nulls, next) - started.elapsed().as_secs_f64();
                // Rows are gathered for a moment, since a write of one costs nearly as much as one of many.
                let shortest = if self.mode == Mode::Precise { 0.0 } else { LONGEST_SLEEP_SECONDS / 2.0 };
                std::thread::sleep(Duration::from_secs_f64(wait.max(shortest).min(LONGEST_SLEEP_SECONDS)));
            }
        }
        self.played_rows += moments.len();
        Ok(())
    }

    /// From the start of the replay. The first `nulls` rows have no time, and are due at once.
    fn due_seconds(&self, moments: &[Moment], nulls: usize, row: usize) -> f64 {
        let own = |row: usize| self.first_moment.map_or(0.0, |first| moments[row].seconds_since(first));
        let last = moments.len() - 1;
        let unscaled = match self.mode {
            Mode::FullSpeed => return 0.0,
            Mode::RowsPerSecond => (self.played_rows + row) as f64,
            _ if row < nulls => 0.0,
            Mode::Faster if nulls < last => {
                own(nulls) + (own(last) - own(nulls)) * (row - nulls) as f64 / (last - nulls) as f64
            }
            Mode::Faster | Mode::Precise => own(row),
        };
        unscaled / self.rate
    }
}
