//! When each row of a replay is due.

use std::ops::Range;
use std::time::{Duration, Instant};

use tickwell_script_value::{Call, Result, cancel, ensure};

use super::input::Moment;
use crate::pause;

/// Rows that are due within this time are written together. The clock has no say in that, because a request that is
/// sent again must make the same writes.
const STEP_SECONDS: f64 = 0.05;
const PRECISE_STEP_SECONDS: f64 = 0.001;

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
        let due = |row: usize| self.due_seconds(moments, nulls, row);
        let step = if self.mode == Mode::Precise { PRECISE_STEP_SECONDS } else { STEP_SECONDS };
        let mut next = 0;
        while next < moments.len() {
            cancel::check()?;
            let until = due(next) + step;
            let end = (next + 1..moments.len()).find(|row| due(*row) >= until).unwrap_or(moments.len());
            let wait = (due(end - 1) - started.elapsed().as_secs_f64()).max(0.0);
            pause(Duration::try_from_secs_f64(wait).unwrap_or(Duration::MAX))?;
            write(next..end)?;
            next = end;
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
