//! Queries over repeated fields: dotted names that flatten, and `WITHIN RECORD`.
//!
//! Both rest on [`rows`], a function that gives for each row the list of its flat rows. Resolving names writes the calls:
//!
//! ```text
//! lines.sku, lines.qty               the table, with a row for each item of rows(lines, ["sku"], lines, ["qty"])
//! sum(lines.qty * 2) WITHIN RECORD   within(array_transform(rows(lines, ["qty"]), row -> row[0] * 2))
//! ```

mod flatten;
mod rows;
mod within;

use std::sync::Arc;

use datafusion::execution::FunctionRegistry;
use datafusion::logical_expr::ScalarUDF;

pub(crate) use flatten::{FlattenPlanner, flatten, flattening, is_flattening};
pub(crate) use rows::{Path, item_type};
pub(crate) use within::aggregate_within;

/// The functions that such queries are planned with.
pub(crate) fn function_named(name: &str, aggregates: &dyn FunctionRegistry) -> Option<Arc<ScalarUDF>> {
    rows::function_named(name).or_else(|| within::function_named(name, aggregates)).map(Arc::new)
}
