//! The last error of something that runs in the background.

use std::sync::atomic::{AtomicU64, Ordering::Relaxed};

use parking_lot::Mutex;
use tickwell_script_value::{Scalar, Text, report};

use crate::now_ms;

const MAX_MESSAGE_BYTES: usize = 2048;
/// A handler that fails for every row must not fill the log.
const LOG_PERIOD_MS: i64 = 10_000;

static RECORDED: AtomicU64 = AtomicU64::new(0);

#[derive(Default)]
pub struct Status(Mutex<State>);

#[derive(Default)]
struct State {
    message: Text,
    at_ms: Option<i64>,
    logged_ms: Option<i64>,
    count: i64,
}

impl Status {
    /// `subject` names the engine or the subscription in the log.
    pub fn record(&self, subject: &str, error: &dyn std::fmt::Display) {
        RECORDED.fetch_add(1, Relaxed);
        self.note(error);
        let (now, mut state) = (now_ms(), self.0.lock());
        if state.logged_ms.is_none_or(|logged| (now - logged).abs() >= LOG_PERIOD_MS) {
            state.logged_ms = Some(now);
            tracing::warn!(subject, error = &*state.message, errors = state.count, "stream processing failed");
        }
    }

    /// Of what was lost as the subject ended. Only the log will tell, so this is logged however soon it comes.
    pub fn record_last(&self, subject: &str, error: &dyn std::fmt::Display) {
        self.0.lock().logged_ms = None;
        self.record(subject, error);
    }

    /// For a part of something that records the error too, and so logs it.
    pub fn note(&self, error: &dyn std::fmt::Display) {
        let (text, now, mut state) = (error.to_string(), now_ms(), self.0.lock());
        let text = &text[..text.floor_char_boundary(MAX_MESSAGE_BYTES)];
        (state.message, state.at_ms, state.count) = (text.into(), Some(now), state.count + 1);
    }

    /// The errors of all statuses that this process has had.
    pub fn total() -> u64 {
        RECORDED.load(Relaxed)
    }

    /// Empty if there was none.
    pub fn message(&self) -> Scalar {
        self.0.lock().message.clone().into()
    }

    pub fn time(&self) -> Scalar {
        report::time(self.0.lock().at_ms)
    }

    pub fn count(&self) -> i64 {
        self.0.lock().count
    }
}
