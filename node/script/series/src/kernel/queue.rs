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

    #[inline]
    pub fn result(&self) -> S::Out {
        let older = self.older.last().copied().unwrap_or_default();
        self.statistic.result(self.statistic.merge(older, self.newer_state))
    }
}
