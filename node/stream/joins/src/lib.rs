//! The engines that join two streams.

use tickwell_script_value::Library;

pub fn register(_library: &mut Library) {}
