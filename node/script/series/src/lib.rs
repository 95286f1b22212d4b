//! The script language's statistics of series: aggregates, windows of every kind, and technical analysis.
//!
//! [`kernel`] holds the incremental statistics, `drive` runs one over vectors, `stat` chooses it for a type of data,
//! `forms` extends that to matrices and tables, and `families` generates the functions.

mod aggregates;
mod drive;
mod ewm;
mod families;
mod forms;
mod input;
pub mod kernel;
mod over;
mod rows;
mod sequences;
mod stat;
mod technical;
mod weighted;
mod window;

use tickwell_script_value::Library;

pub fn register(library: &mut Library) {
    aggregates::register(library);
    ewm::register(library);
    families::register(library);
    rows::register(library);
    sequences::register(library);
    technical::register(library);
    weighted::register(library);
}
