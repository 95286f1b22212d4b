//! The reactive state engine: a result for each row, from a state for each key.
//!
//! `compile` turns expressions and the functions that they call into a `graph` of operations on whole columns,
//! [`Factors`] runs that graph on batches, and `engine` gives it keys and an output.

mod compile;
mod engine;
mod factors;
mod graph;
mod operation;
mod pipeline;
mod purge;
mod shape;
mod step;

use tickwell_script_value::Library;

pub use factors::Factors;

pub fn register(library: &mut Library) {
    engine::register(library);
    pipeline::register(library);
}
