//! An engine as the node lists it.

use std::any::Any;
use std::sync::Arc;

use tickwell_script_value::Table;
use tickwell_script_value::source::Source;

use crate::Stat;

/// A named table that takes rows. [`crate::Setup`] makes one of an [`crate::Engine`]; an engine that has threads of its
/// own implements it itself.
pub trait Handle: Source {
    fn name(&self) -> &str;

    /// Its table in `getStreamEngineStat`, such as `TimeSeriesEngine`.
    fn kind(&self) -> &'static str;

    fn user(&self) -> String;

    /// Its whole row there. This must not wait long for a busy engine.
    fn stat(&self) -> Stat;

    /// How many errors it has recorded.
    fn errors(&self) -> i64;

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
