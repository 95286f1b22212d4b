//! Gap filling: a row for every bucket of every series, whether or not it has data.
//!
//! `time_bucket_gapfill`, `locf` and `interpolate` are only marks. Planning replaces them with a plain `time_bucket`
//! aggregate, which the tuned rules still recognise, and a [`GapFill`] node above it.

mod exec;
mod marks;
mod node;
mod rows;
mod rule;

pub(super) use exec::plan;
pub(super) use marks::functions;
pub(super) use node::GapFill;
pub(super) use rule::PlanGapFill;
