//! What a node's metrics show of its streams.

use std::sync::Arc;

use tickwell_script_language::Environment;
use tickwell_stream_core::{Status, Streams};
use tickwell_stream_tables::Hub;

use super::Roll;

pub struct StreamLoad {
    pub engines: usize,
    pub subscriptions: u64,
    pub subscribers: usize,
    pub lag_rows: u64,
    /// Since the node started.
    pub errors: u64,
}

impl StreamLoad {
    pub(crate) fn of(environment: &Arc<Environment>) -> Self {
        let totals = Hub::of(environment).totals();
        Self {
            engines: environment.extension::<Streams>().engines().len(),
            subscriptions: totals.subscriptions,
            subscribers: Roll::of(environment).list().len(),
            lag_rows: totals.lag_rows,
            errors: Status::total(),
        }
    }
}
