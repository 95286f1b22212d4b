//! Idempotency keys for the writes of one request: its own key, and the write's number among those to its table.
//!
//! A retry must give each write the same key. Writes to other tables, which it may skip, are therefore not counted.
//! Writes that race on several threads have no fixed order, so they and all later ones get no key.

use std::collections::HashMap;

use parking_lot::Mutex;
use tickwell_model::TableName;

#[derive(Default)]
pub(crate) struct WriteKeys(Mutex<State>);

#[derive(Default)]
struct State {
    counts: HashMap<TableName, usize>,
    helpers: usize,
    is_disordered: bool,
}

impl WriteKeys {
    /// `warn` is called for the first write that gets no key.
    pub(crate) fn next(&self, request_key: &str, table: &TableName, warn: impl FnOnce()) -> Option<String> {
        let mut state = self.0.lock();
        if state.helpers > 0 && !state.is_disordered {
            state.is_disordered = true;
            warn();
        }
        if state.is_disordered {
            return None;
        }
        let count = state.counts.entry(table.clone()).or_default();
        *count += 1;
        Some(format!("{request_key}/{}", *count - 1))
    }

    /// Runs a part of the request that races with the rest.
    pub(crate) fn in_parallel<T>(&self, work: impl FnOnce() -> T) -> T {
        self.0.lock().helpers += 1;
        let result = work();
        self.0.lock().helpers -= 1;
        result
    }
}
