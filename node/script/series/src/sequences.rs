//! Functions that compare each row with its neighbours, or that carry a state from row to row.

mod contents;
mod recursive;
mod shifts;
mod turns;

use crate::live::Catalog;

pub(crate) fn register(catalog: &mut Catalog) {
    contents::register(catalog);
    recursive::register(catalog);
    shifts::register(catalog);
    turns::register(catalog);
}
