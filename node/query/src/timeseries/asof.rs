//! `ASOF JOIN`: each left row with the right row that is nearest in time on one side of it.

mod lookup;
mod merge;
mod node;
mod probe;
mod sort_merge;
mod syntax;

pub(super) use lookup::{BoundLookup, Lookup, Partners};
pub(crate) use node::AsofJoin;
pub(super) use sort_merge::plan;
pub(super) use syntax::AsofPlanner;
pub(crate) use syntax::nest_asof_joins;
