//! Stream tables and subscriptions.
//!
//! ```text
//! writers ──▶ Stream ──▶ Journal, if it is persisted
//!               │
//!              Feed (here, or on another node) ──▶ Subscription ──▶ handler
//!                                              └─▶ Follower ──▶ a client
//! ```
//!
//! No queue holds rows for a reader: each pulls them by offset.

mod dispatch;
mod feed;
mod filter;
mod follower;
mod functions;
mod hub;
mod journal;
mod replay;
mod routes;
mod stream;
mod subscription;

use std::time::{Duration, Instant};

use tickwell_script_value::{Library, Result, cancel};

pub use self::feed::{Feed, Outline, moved};
pub use self::filter::Batch;
pub use self::follower::{Follow, Follower};
pub use self::hub::{Directory, Hub, Totals};
pub use self::journal::{Appended, Journal};
pub use self::stream::{Age, Cache, Stream, WeakStream};

/// How long such failures are ridden out while someone waits, which is enough for a failover.
const PATIENCE: Duration = Duration::from_secs(60);

pub fn register(library: &mut Library) {
    dispatch::register(library);
    functions::register(library);
    replay::register(library);
    routes::register(library);
}

/// Of the node's local time, as the script's `now(true)`.
fn now_ns() -> i64 {
    chrono::Local::now().naive_local().and_utc().timestamp_nanos_opt().unwrap_or(i64::MAX)
}

fn pause(length: Duration) -> Result<()> {
    let started = Instant::now();
    while let Some(left) = length.checked_sub(started.elapsed()) {
        cancel::check()?;
        std::thread::sleep(left.min(cancel::CHECK_PERIOD));
    }
    Ok(())
}
