//! The script language's statistics of series: aggregates, windows of every kind, and technical analysis.
//!
//! [`kernel`] holds the incremental statistics, `drive` runs one over vectors, `stat` chooses it for a type of data,
//! `forms` extends that to matrices and tables, and `families` generates the functions. [`live`] runs them on streams.

mod aggregates;
mod drive;
mod ewm;
mod families;
mod forms;
mod input;
pub mod kernel;
pub mod live;
mod over;
mod rows;
mod sequences;
mod stat;
mod technical;
mod weighted;
mod window;

use tickwell_script_value::Library;

use live::Catalog;

pub fn register(library: &mut Library) {
    catalog(library);
}

fn catalog(library: &mut Library) -> Catalog<'_> {
    aggregates::register(library);
    rows::register(library);
    let mut catalog = Catalog::new(library);
    ewm::register(&mut catalog);
    families::register(&mut catalog);
    live::register(&mut catalog);
    sequences::register(&mut catalog);
    technical::register(&mut catalog);
    weighted::register(&mut catalog);
    catalog
}
