//! The shards that can hold rows which pass a filter.

use std::collections::BTreeSet;

use arrow::array::UInt64Array;
use arrow::compute::take;
use datafusion::common::ScalarValue;
use datafusion::logical_expr::Filter;
use tickwell_model::Column;

use crate::tuned::{Source, allowed_values};

/// More keys than this leave few shards out.
const MAX_KEYS: usize = 1 << 16;

/// `None` unless the filter is on a stored table, and lists the values of each of its partition columns.
pub(super) fn shards(filter: &Filter) -> Option<BTreeSet<u32>> {
    let mut source = Source::of(&filter.input)?;
    source.filter(&filter.predicate);
    let schema = source.table_schema();
    let mut lists = Vec::new();
    for column in schema.partition_columns() {
        let conditions = source.tag_filters.iter().chain(&source.row_filters);
        let listed = conditions.filter_map(|condition| allowed_values(column, condition));
        let values = listed.chain(only_time(&source, column).map(|time| vec![time])).min_by_key(Vec::len)?;
        lists.push(ScalarValue::iter_to_array(values).ok().filter(|values| *values.data_type() == column.data_type)?);
    }
    let keys = lists.iter().try_fold(1, |keys: usize, list| keys.checked_mul(list.len()))?;
    if lists.is_empty() || keys > MAX_KEYS {
        return None;
    }
    // Every combination of the lists' values.
    let mut stride = 1;
    for list in &mut lists {
        let rows = UInt64Array::from_iter_values((0..keys).map(|key| (key / stride % list.len()) as u64));
        stride *= list.len();
        *list = take(list, &rows, None).ok()?;
    }
    Some(schema.shards_of(&lists).ok()?.into_iter().collect())
}

/// `=` on the time column is no longer among the conditions: it has become a range.
fn only_time(source: &Source, column: &Column) -> Option<ScalarValue> {
    let is_time = source.table_schema().time_column()?.id == column.id;
    let ticks = (is_time && source.time.min == source.time.max).then_some(source.time.min)?;
    ScalarValue::from(ticks).cast_to(&column.data_type).ok()
}
