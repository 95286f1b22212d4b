//! The engines that aggregate windows and cross-sections.

use tickwell_script_value::Library;

pub fn register(_library: &mut Library) {}
