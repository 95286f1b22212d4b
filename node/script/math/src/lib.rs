//! Script functions: maths, linear algebra, distributions and models.
//!
//! Inside this crate a null is NaN: `input` turns arguments into plain numbers, and `output` turns NaN back.

mod calculus;
mod distribution;
mod elementwise;
mod finance;
mod forecast;
mod input;
mod interpolation;
mod linalg;
mod minimize;
mod models;
mod numeric;
mod output;
mod program;
mod random;
mod regression;
mod source;
mod statistics;

use tickwell_script_value::cancel::check;
use tickwell_script_value::{
    Call, Dict, Frame, Function, Library, Matrix, NULL_INT, NULL_REAL, Number, Result, Scalar, Text, Type, Value,
    Vector, bail, decimal, ensure, invalid, lanes, memory, shape, temporal,
};

type Body = fn(&mut Call) -> Result<Value>;

pub fn register(library: &mut Library) {
    elementwise::register(library);
    random::register(library);
    linalg::register(library);
    distribution::register(library);
    statistics::register(library);
    regression::register(library);
    models::register(library);
    forecast::register(library);
    interpolation::register(library);
    calculus::register(library);
    minimize::register(library);
    program::register(library);
    finance::register(library);
}

/// Fails unless this many `f64`s may be allocated.
fn admit(len: usize) -> Result<()> {
    memory::admit(len, size_of::<f64>())
}
