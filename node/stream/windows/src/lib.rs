//! The engines that aggregate windows and cross-sections.
//!
//! The window engines walk a batch row by row to decide which windows close. `store` holds what those contain, and
//! evaluates them together. `grid` cuts time into steps for `series` and `anomaly`.

mod align;
mod anomaly;
mod grid;
mod input;
mod section;
mod series;
mod session;
mod store;
mod waits;

use tickwell_script_value::Library;

/// Of every record in these engines' snapshots.
const STATE_VERSION: i64 = 1;

pub fn register(library: &mut Library) {
    section::register(library);
    anomaly::register(library);
    series::register(library);
    session::register(library);
}
