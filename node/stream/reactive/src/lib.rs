//! The reactive state engine.

use tickwell_script_value::Library;

pub fn register(_library: &mut Library) {}
