//! The tuned path: planner rules that use what storage knows, that rows arrive in runs of one series in time order.
//!
//! ```text
//! LogicalPlan --Source::of--> Source --Operator::bind--> Job holding a Scan --Job::start--> Work --> batches
//!                             (no snapshot)              (one snapshot)                    (tasks on all cores)
//! ```
//!
//! The rules run after DataFusion's logical optimiser, on every execution, so a cached plan holds no snapshot and its
//! parameters are literals by the time the rules see them. Whatever a rule does not match is left to DataFusion.

mod aggregate;
mod batch;
mod cursor;
mod direct;
mod exec;
mod extremes;
mod first_tag;
mod kernels;
mod newest;
mod node;
mod planner;
mod premise;
mod read;
mod row_expr;
mod row_filter;
mod rules;
mod scan;
mod selection;
mod source;
mod subquery;
mod table;
mod time_filter;
mod work;

pub(crate) use batch::{BatchBuilder, batch, copy, repeat, row_bytes};
pub(crate) use cursor::{Chunk, Cursor};
pub(crate) use direct::foot;
pub(crate) use exec::leaf_properties;
pub(crate) use first_tag::allowed_values;
pub(crate) use kernels::narrow_sums;
pub(crate) use node::{Job, Operator, TunedNode};
pub(crate) use planner::{plan, plan_as_given, query_planner};
pub(crate) use premise::Premise;
pub(crate) use row_expr::compile;
pub(crate) use rules::column_index;
pub(crate) use scan::Scan;
pub(crate) use selection::{Groups, Piece, Selection};
pub(crate) use source::{Reads, Source};
pub(crate) use subquery::settle_conditions;
pub(crate) use table::{Snapshots, StoredTable, Tuning};
pub(crate) use work::{Env, Task, Work, task};
