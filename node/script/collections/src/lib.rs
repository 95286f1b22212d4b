//! Script functions that make, inspect, change, search, sort and reshape vectors, matrices, dictionaries and tables.

mod change;
mod chart;
mod construct;
mod convert;
mod forms;
mod inspect;
mod nulls;
mod order;
mod reshape;
mod search;
mod select;

pub use chart::Chart;
use tickwell_script_value::Library;

pub fn register(library: &mut Library) {
    change::register(library);
    chart::register(library);
    construct::register(library);
    convert::register(library);
    inspect::register(library);
    nulls::register(library);
    order::register(library);
    reshape::register(library);
    search::register(library);
    select::register(library);
}
