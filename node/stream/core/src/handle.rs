//! An engine as the node lists it.

use std::any::Any;
use std::sync::Arc;

use tickwell_script_value::source::Source;
use tickwell_script_value::{Table, Text};

use crate::Stat;

/// What an engine is listed as.
pub struct Nameplate {
    pub name: Text,
    /// Its table in `getStreamEngineStat`, such as `TimeSeriesEngine`.
    pub kind: &'static str,
    pub user: String,
}

impl Nameplate {
    /// The columns that every engine's status starts with, and then `rest`.
    pub fn stat(&self, status: &str, rest: Stat) -> Stat {
        let first = [("name", self.name.clone().into()), ("user", self.user.clone().into()), ("status", status.into())];
        first.into_iter().chain(rest).collect()
    }
}

/// A named table that takes rows. [`crate::Setup`] makes one of an [`crate::Engine`]; an engine that has threads of its
/// own implements it itself.
pub trait Handle: Source {
    fn plate(&self) -> &Nameplate;

    fn name(&self) -> &str {
        &self.plate().name
    }

    /// Its whole row in `getStreamEngineStat`. This must not wait long for a busy engine.
    fn stat(&self) -> Stat;

    /// For [`crate::Streams::await_rest`], of an engine that may hold rows after their write has returned.
    fn progress(&self) -> Option<u64> {
        Some(0)
    }

    /// Cancels its work, refuses more, and frees its state. It may be called by the engine's own handler.
    fn close(&self);

    /// As the node stops: ends the work in hand, within a few seconds, and closes.
    fn finish(&self) {
        self.close();
    }
}

/// What a table stands for, if that is a `T`.
pub fn handle_of<T: Source>(table: &Table) -> Option<Arc<T>> {
    (Arc::clone(table.source()?) as Arc<dyn Any + Send + Sync>).downcast().ok()
}
