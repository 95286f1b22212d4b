//! Stream tables and subscriptions.

use tickwell_script_value::Library;

pub fn register(_library: &mut Library) {}
