//! Decides, row by row, which windows of a grid close. No decision looks at the batch, so its cuts change nothing.

mod snapshot;

use std::ops::Range;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{NO_ROW, NULL_INT, Result, cancel};

use super::track::Track;
use crate::grid::Grid;
use crate::input::{Batch, Input, is_usable};
use crate::store::{Due, Results, Store};
use crate::waits::Waits;

/// A longer run of a key's empty windows is not filled: it comes from a wrong time.
const MAX_FILLED: i64 = 1_000_000;
/// As [`MAX_FILLED`], for all keys that one row brings up to date.
const MAX_FILLED_AT_ONCE: i64 = 10_000_000;

/// Lengths of time are in the unit of the times.
#[derive(Default)]
pub struct Rules {
    /// In steps, for each set of metrics.
    pub sizes: Vec<i64>,
    pub labels_start: bool,
    pub fills: bool,
    /// How long a window takes rows after its end. With none, a key's times must not go back.
    pub delay: i64,
    /// How long after its end any key's row closes a window.
    pub force: Option<i64>,
    /// How often an open window is reported.
    pub update: Option<i64>,
    /// A row at the very end of a window closes it.
    pub closes_at_end: bool,
    pub purges_daily: bool,
}

pub struct Windows {
    pub input: Input,
    pub grid: Grid,
    pub rules: Rules,
    pub store: Store,
    /// The keys whose rows have not all been reported, under `updateTime`.
    pub unreported: Waits,
    /// Windows before this one are closed for all keys.
    pub closed: i64,
    /// The steps of the latest day with rows.
    pub today: Option<Range<i64>>,
    pub rows: i64,
    pub unfilled: i64,
    newest: i64,
    longest: i64,
    tracks: Vec<Track>,
    /// The keys that may have results to give, in the order in which they began to.
    active: Vec<u32>,
    /// The row of the batch that is being handled.
    cause: u32,
}

impl Windows {
    pub fn new(input: Input, grid: Grid, rules: Rules, store: Store) -> Self {
        let (unreported, today, rows, unfilled, tracks, active, cause) = Default::default();
        let (closed, newest, longest) = (NULL_INT, NULL_INT, rules.sizes.iter().copied().max().unwrap_or(1));
        Self {
            input,
            grid,
            rules,
            store,
            unreported,
            closed,
            today,
            rows,
            unfilled,
            newest,
            longest,
            tracks,
            active,
            cause,
        }
    }

    pub fn bytes(&self) -> usize {
        self.store.bytes() + self.input.keys.bytes() + self.track_bytes()
    }

    fn track_bytes(&self) -> usize {
        self.tracks.capacity() * size_of::<Track>()
    }

    pub fn is_idle(&self) -> bool {
        self.active.is_empty()
    }

    /// Takes the rows that the store has loaded, and notes in `taken` which have joined a window.
    pub fn feed(
        &mut self,
        Batch { keys, times, .. }: &Batch,
        now_ms: i64,
        taken: &mut dyn FnMut(usize),
        interpreter: &mut Interpreter,
    ) -> Result<()> {
        self.tracks.resize_with(self.input.keys.len(), Track::default);
        self.rows += keys.len() as i64;
        for (row, (key, time)) in keys.iter().zip(times).enumerate() {
            self.cause = row as u32;
            if is_usable(*time) && self.accept(*key, *time, now_ms, interpreter)? {
                taken(row);
            }
        }
        self.cause = NO_ROW;
        Ok(())
    }

    fn accept(&mut self, key: u32, time: i64, now_ms: i64, interpreter: &mut Interpreter) -> Result<bool> {
        let (latest, delay) = (self.tracks[key as usize].latest, self.rules.delay);
        if time < latest && delay == 0 {
            return Ok(false);
        }
        self.grid.anchor(time, self.input.time_type);
        let number = self.grid.locate(time);
        let is_inside = self.grid.holds(number, time);
        if is_inside && self.today.as_ref().is_none_or(|today| number >= today.end) {
            self.begin_day(number, interpreter)?;
        }
        self.advance(time, interpreter)?;
        self.close(key, if delay == 0 { number } else { self.grid.locate_delayed(time, delay) }, 1, interpreter)?;
        if !is_inside || number < self.closed.max(self.tracks[key as usize].closed) {
            return Ok(false);
        }
        if self.unreported.contains(key) && self.is_in_later_update(number, latest, time) {
            self.report(key, interpreter)?;
        }
        let track = &mut self.tracks[key as usize];
        let slot = track.slot(number, &mut self.store)?;
        self.store.add(slot, self.cause as usize);
        track.latest = time.max(track.latest);
        if !std::mem::replace(&mut track.is_listed, true) {
            self.active.push(key);
        }
        if let Some(update) = self.rules.update {
            self.unreported.start(key, now_ms);
            // The window's time is up, so no later interval will come to report it.
            if update > 0 && time == self.grid.end(number) {
                self.report(key, interpreter)?;
            }
        }
        if self.rules.closes_at_end {
            self.close(key, self.grid.first_after(time), 1, interpreter)?;
        }
        Ok(true)
    }

    fn is_in_later_update(&self, number: i64, earlier: i64, later: i64) -> bool {
        let start = self.grid.start(number) + i64::from(self.grid.closed_right);
        let interval = |time: i64, update| time.saturating_sub(start).div_euclid(update);
        self.rules.update.is_some_and(|update| update > 0 && interval(earlier, update) < interval(later, update))
    }

    fn begin_day(&mut self, number: i64, interpreter: &mut Interpreter) -> Result<()> {
        let Some(steps) = self.grid.day.as_ref().map(|day| day.steps(number)) else { return Ok(()) };
        if let Some(before) = self.today.clone().filter(|_| self.rules.purges_daily) {
            self.close_all(before.end, interpreter)?;
            self.closed = self.closed.max(steps.start);
            self.tracks.fill_with(Track::default);
            self.active.clear();
        }
        self.today = Some(steps);
        Ok(())
    }

    /// Lets time pass for all keys, if it closes their windows.
    pub fn advance(&mut self, time: i64, interpreter: &mut Interpreter) -> Result<()> {
        let Some(force) = self.rules.force.filter(|_| time > self.newest) else { return Ok(()) };
        self.close_all(self.grid.locate_delayed(time, force), interpreter)?;
        self.newest = time;
        Ok(())
    }

    /// Closes the windows before `until`, for all keys.
    pub fn close_all(&mut self, until: i64, interpreter: &mut Interpreter) -> Result<()> {
        if until <= self.closed {
            return Ok(());
        }
        for at in 0..self.active.len() {
            self.close(self.active[at], until, self.active.len(), interpreter)?;
        }
        self.active.retain(|key| {
            let track = &mut self.tracks[*key as usize];
            track.is_listed = self.rules.fills || !track.panes.is_empty();
            track.is_listed
        });
        self.closed = until;
        Ok(())
    }

    /// Closes a key's windows before `until`. It is one of `peers` that do so at once.
    #[inline]
    fn close(&mut self, key: u32, until: i64, peers: usize, interpreter: &mut Interpreter) -> Result<()> {
        while self.tracks[key as usize].closed < until {
            let number = self.next_result(key, until, peers);
            if number < until {
                cancel::check()?;
                let is_reported = self.rules.update.is_some() && self.tracks[key as usize].has_pane(number);
                if self.unreported.stop(key) || !is_reported {
                    self.emit(key, number, interpreter)?;
                }
            }
            let track = &mut self.tracks[key as usize];
            track.closed = until.min(number + 1);
            track.expire(self.grid.reach(track.closed, self.longest), &mut self.store);
        }
        Ok(())
    }

    /// The first open window of a key that gives a result, or else `until`.
    fn next_result(&mut self, key: u32, until: i64, peers: usize) -> i64 {
        let track = &self.tracks[key as usize];
        let from = track.closed.max(track.first).min(until);
        let with_rows = track.panes.front().map_or(until, |pane| pane.number.clamp(from, until));
        if !self.rules.fills {
            return with_rows;
        }
        // Days that passed without a row are not filled.
        let from = match &self.grid.day {
            Some(day) if day.steps(from).start == from => day.steps(with_rows).start,
            _ => from,
        };
        let gap = with_rows.saturating_sub(from);
        if gap <= MAX_FILLED.min(MAX_FILLED_AT_ONCE / peers as i64) {
            return from;
        }
        self.unfilled = self.unfilled.saturating_add(gap);
        with_rows
    }

    /// Gives the result so far of a key's open window.
    pub fn report(&mut self, key: u32, interpreter: &mut Interpreter) -> Result<()> {
        self.unreported.stop(key);
        let newest = self.tracks[key as usize].panes.back().map(|pane| pane.number);
        newest.map_or(Ok(()), |number| self.emit(key, number, interpreter))
    }

    fn emit(&mut self, key: u32, number: i64, interpreter: &mut Interpreter) -> Result<()> {
        let Self { grid, rules, store, tracks, .. } = self;
        let (track, steps) = (&mut tracks[key as usize], |size: &i64| [grid.reach(number, *size), number]);
        // Merging can fail, so all sets do it before any is read.
        for (set, size) in rules.sizes.iter().enumerate().filter(|(_, size)| **size > 1) {
            track.merged(set, *size, steps(size), store)?;
        }
        for (set, size) in rules.sizes.iter().enumerate() {
            let merged = track.merged(set, *size, steps(size), store)?;
            store.read(set, merged, track.slots(steps(size)));
        }
        let time = if rules.labels_start { grid.start(grid.reach(number, self.longest)) } else { grid.label(number) };
        store.push(Due { key, cause: self.cause, time }, &self.input.keys, interpreter)
    }

    pub fn finish(&mut self, interpreter: &mut Interpreter) -> Results {
        self.store.finish(&self.input.keys, self.track_bytes(), interpreter)
    }

    /// Forgets the keys that are not to be `kept`, which must have no rows. No result may be waiting.
    pub fn purge(&mut self, kept: fn(&Track) -> bool) {
        let ids: Vec<u32> = self.tracks.iter().zip(0..).filter(|(track, _)| kept(track)).map(|(_, id)| id).collect();
        if ids.len() == self.tracks.len() {
            return;
        }
        self.input.keys.retain(&ids);
        self.store.retain_keys(&ids);
        self.tracks.retain(kept);
        self.active = self.active.iter().filter_map(|key| Some(ids.binary_search(key).ok()? as u32)).collect();
        self.unreported.renumber(|key| ids.partition_point(|id| *id < key) as u32);
    }
}
