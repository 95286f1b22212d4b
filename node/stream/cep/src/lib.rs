//! Complex event processing.
//!
//! ```text
//! appendEvent, rows of BLOBs -> engine -> sub-engine for each key: queue -> listeners -> monitors' handlers
//!                                                                    ^------ routeEvent, sendEvent --'  |
//!                              output table <- serializer <- outbox <------ emitEvent -----------------'
//! ```
//!
//! No lock is held while a script runs. So any thread may add a listener, read a status or drop an engine at any time.

mod engine;
mod listener;
mod monitor;
mod schema;
mod serializer;
mod sub_engine;
mod view;

use tickwell_script_value::Library;

/// After `tickwell_stream_core::register`, whose `getStreamEngine` it extends.
pub fn register(library: &mut Library) {
    engine::register(library);
    listener::register(library);
    monitor::register(library);
    serializer::register(library);
    view::register(library);
}
