//! What stream tables, streaming engines and CEP share: work in the background, and the frame around an engine.
//!
//! An engine is a state machine that implements [`Engine`]. [`Setup`] reads the parameters that all engines have, and
//! turns it into a table that takes rows. That table runs the engine on the writer's thread, one batch at a time.

mod alarms;
mod buckets;
pub mod columns;
mod engine;
mod functions;
mod gate;
mod handle;
mod host;
mod hosted;
mod keys;
mod metrics;
mod output;
mod registry;
pub mod saved;
mod setup;
mod snapshot;
mod status;
mod streams;
mod waits;
mod worker;

pub use alarms::{Alarm, now_ms};
pub use buckets::Buckets;
pub use engine::{Engine, Stat, Turn};
pub use functions::{append_message, engine_argument, register};
pub use gate::Gate;
pub use handle::{Handle, Nameplate, handle_of};
pub use host::{Host, Identity};
pub use keys::KeyIndex;
pub use metrics::Metric;
pub use output::{RETRY_PERIOD, is_passing, message};
pub use registry::Registry;
pub use setup::{Setup, checked_name};
pub use status::Status;
pub use streams::{Stage, Streams};
pub use waits::{Party, Waiting};
pub use worker::{Stop, Worker};
