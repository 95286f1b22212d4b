//! The time-series, daily and time-bucket engines: windows on a grid, and the timers that close or report them.

mod create;
mod session_ends;
mod track;
mod windows;

use std::time::Instant;

use tickwell_script_value::{Frame, Result, Value, Vector, temporal};
use tickwell_stream_core::{Engine, Metric, Stat, Turn};

pub use self::create::{register, sizes};
use self::session_ends::SessionEnds;
use self::track::Track;
pub use self::windows::{Rules, Windows};

struct Series {
    windows: Windows,
    metrics: Vec<Metric>,
    settings: Stat,
    shows_elapsed: bool,
    /// How far the system time that rows are given lies behind the clock.
    lag_ms: i64,
    purging: Option<Purging>,
    session_ends: Option<SessionEnds>,
}

struct Purging {
    period_ms: i64,
    last_ms: i64,
}

impl Series {
    fn update_wait_ms(&self) -> i64 {
        self.windows.input.update_wait_ms(self.windows.rules.update.unwrap_or(0))
    }

    fn report_due(&mut self, turn: &mut Turn) -> Result<()> {
        let wait_ms = self.update_wait_ms();
        while let Some(key) = self.windows.unreported.due(wait_ms, turn.now_ms) {
            self.windows.report(key, turn.interpreter)?;
        }
        Ok(())
    }

    fn emit(&mut self, started: Instant, turn: &mut Turn) -> Result<()> {
        let results = self.windows.finish(turn.interpreter);
        if !results.rows.is_empty() {
            let mut columns = self.windows.input.leading_columns(&results.rows);
            if self.shows_elapsed {
                columns.push(Vector::filled(&(started.elapsed().as_micros() as i64).into(), results.rows.len())?);
            }
            turn.emit(&[columns, results.columns].concat())?;
        }
        results.fault.map_or(Ok(()), Err)
    }

    fn purge(&mut self, now_ms: i64, began_day: bool) {
        if began_day && self.windows.rules.purges_daily {
            self.windows.purge(Track::has_seen_rows);
        }
        let Some(purging) = self.purging.as_mut().filter(|purging| now_ms - purging.last_ms >= purging.period_ms)
        else {
            return;
        };
        purging.last_ms = now_ms;
        self.windows.purge(|track| !track.panes.is_empty());
    }

    /// When the system time leaves the oldest open window.
    fn window_end_ms(&self) -> Option<i64> {
        let Windows { input, grid, closed, .. } = &self.windows;
        let end = (input.uses_system_time() && !self.windows.is_idle()).then(|| grid.end(*closed))?;
        Some(end + i64::from(grid.locate(end) == *closed) + self.lag_ms)
    }

    fn run_timers(&mut self, turn: &mut Turn) -> Result<()> {
        if self.window_end_ms().is_some() {
            self.windows.advance(turn.now_ms - self.lag_ms, turn.interpreter)?;
        }
        while let Some((due_ms, until)) = self.session_ends.as_ref().and_then(|ends| ends.next(&self.windows))
            && due_ms <= turn.now_ms
        {
            self.windows.close_all(until, turn.interpreter)?;
        }
        self.report_due(turn)
    }
}

impl Engine for Series {
    fn admit(&self, _: usize, rows: &Frame) -> Result<()> {
        self.windows.store.admit(rows)
    }

    fn process(&mut self, _: usize, rows: &Frame, turn: &mut Turn) -> Result<()> {
        let (started, windows) = (Instant::now(), &mut self.windows);
        let mut batch = windows.store.load(&mut windows.input, rows, turn)?;
        match &windows.grid.day {
            _ if self.lag_ms > 0 => batch.times.fill(turn.now_ms - self.lag_ms),
            Some(day) if temporal::is_time_of_day(windows.input.time_type) => {
                batch.times.iter_mut().for_each(|time| *time = day.unwrapped(*time));
            }
            _ => {}
        }
        let (day_before, mut taken) = (windows.today.clone(), 0);
        let fed = windows.feed(&batch, turn.now_ms, &mut |_| taken += 1, turn.interpreter);
        turn.count_dropped(batch.times.len() - taken);
        let began_day = windows.today != day_before;
        self.session_ends.iter_mut().for_each(|ends| ends.note_rows(turn.now_ms, began_day));
        let reported = if self.windows.rules.update == Some(0) { self.report_due(turn) } else { Ok(()) };
        let emitted = self.emit(started, turn);
        self.purge(turn.now_ms, began_day);
        fed.and(reported).and(emitted)
    }

    fn deadline(&self) -> Option<i64> {
        let session_end =
            self.session_ends.as_ref().and_then(|ends| ends.next(&self.windows)).map(|(due_ms, _)| due_ms);
        let update = self.windows.unreported.deadline(self.update_wait_ms());
        [self.window_end_ms(), session_end, update].into_iter().flatten().min()
    }

    fn tick(&mut self, turn: &mut Turn) -> Result<()> {
        let started = Instant::now();
        self.run_timers(turn).and(self.emit(started, turn))
    }

    fn save(&self) -> Result<Value> {
        Ok(self.windows.save())
    }

    fn restore(&mut self, state: &Value) -> Result<()> {
        self.windows.restore(state)
    }

    fn stat(&self) -> Stat {
        let state = vec![
            ("numGroups", self.windows.input.keys.len().into()),
            ("numRows", self.windows.rows.into()),
            ("numMetrics", self.metrics.len().into()),
            ("metrics", Metric::text(&self.metrics).into()),
            ("memoryUsed", (self.windows.bytes() as i64).into()),
            ("numUnfilledWindows", self.windows.unfilled.into()),
        ];
        [self.settings.clone(), state].concat()
    }
}
