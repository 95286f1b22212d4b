//! A sliding window over any [`Statistic`], in constant amortised time a row.

use super::{Statistic, stored};

/// Rows enter at the back and leave at the front. Remove the rows that have expired before adding the next.
#[derive(Clone)]
pub struct Queue<S: Statistic> {
    statistic: S,
    /// For each of the older rows, the state from it to the last of them. The oldest is on top.
    older: Vec<S::State>,
    newer: Vec<S::Row>,
    newer_state: S::State,
}

stored!([S: Statistic] Queue<S>: older, newer, newer_state);

impl<S: Statistic> Queue<S> {
    pub fn new(statistic: S) -> Self {
        Self { statistic, older: Vec::new(), newer: Vec::new(), newer_state: S::State::default() }
    }

    #[inline]
    pub fn len(&self) -> usize {
        self.older.len() + self.newer.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    #[inline]
    pub fn add(&mut self, row: S::Row) {
        self.newer.push(row);
        self.newer_state = self.statistic.add(self.newer_state, row);
    }

    /// Removes the oldest row, if there is one.
    #[inline]
    pub fn remove(&mut self) {
        if self.older.is_empty() {
            self.turn_over();
        }
        self.older.pop();
    }

    /// Apart, so that what runs for every row is small enough to be inlined.
    #[inline(never)]
    fn turn_over(&mut self) {
        let (statistic, mut state) = (self.statistic, S::State::default());
        self.newer_state = state;
        self.older.extend(self.newer.iter().rev().map(|row| {
            state = statistic.prepend(*row, state);
            state
        }));
        self.newer.clear();
    }

    /// Adds each row to a window that then has at most its `size` rows, at least 1, and puts the result at its place.
    #[inline]
    pub fn slide_all(&mut self, rows: impl Iterator<Item = (usize, S::Row, usize)>, results: &mut [S::Out]) {
        let (statistic, mut state) = (self.statistic, self.newer_state);
        for (place, row, size) in rows {
            while self.len() >= size {
                if self.older.is_empty() {
                    self.turn_over();
                    state = S::State::default();
                }
                self.older.pop();
            }
            self.newer.push(row);
            state = statistic.add(state, row);
            results[place] = statistic.result(statistic.merge(self.older.last().copied().unwrap_or_default(), state));
        }
        self.newer_state = state;
    }

    /// As [`Self::slide_all`] with one `size`, taking the rows between two turnovers in one tight loop.
    pub fn slide_fixed(&mut self, mut rows: &[S::Row], size: usize, mut results: &mut [S::Out]) {
        let statistic = self.statistic;
        while !rows.is_empty() {
            if self.older.is_empty() && self.newer.len() >= size {
                self.turn_over();
            }
            // Up to the row that takes the place of the last older one, or that fills a window without any.
            let is_full = self.len() >= size;
            let count = rows.len().min(if is_full { self.older.len() } else { size - self.len() });
            let (entering, out) = (rows.split_off(..count), results.split_off_mut(..count));
            let (entering, out, mut state) = (entering.unwrap_or_default(), out.unwrap_or_default(), self.newer_state);
            let (leaving, mut older) = (usize::from(is_full), self.older.len());
            for (row, result) in entering.iter().zip(out) {
                (state, older) = (statistic.add(state, *row), older - leaving);
                let before = self.older.get(older.wrapping_sub(1)).copied().unwrap_or_default();
                *result = statistic.result(statistic.merge(before, state));
            }
            self.older.truncate(older);
            self.newer.extend_from_slice(entering);
            self.newer_state = state;
        }
    }

    #[inline]
    pub fn result(&self) -> S::Out {
        let older = self.older.last().copied().unwrap_or_default();
        self.statistic.result(self.statistic.merge(older, self.newer_state))
    }
}
