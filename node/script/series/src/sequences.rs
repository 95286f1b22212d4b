//! Functions that compare each row with its neighbours, or that carry a state from row to row.

mod contents;
mod recursive;
mod shifts;
mod turns;

use tickwell_script_value::Library;

pub(crate) fn register(library: &mut Library) {
    contents::register(library);
    recursive::register(library);
    shifts::register(library);
    turns::register(library);
}
