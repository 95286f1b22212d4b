//! Series are sorted by their first tag, so those with given values of it are found by binary search, however many
//! others there are.

use std::cmp::Ordering;

use arrow::array::{ArrayRef, make_comparator};
use arrow::compute::SortOptions;
use datafusion::common::{Result, ScalarValue};
use datafusion::logical_expr::utils::split_binary;
use datafusion::logical_expr::{BinaryExpr, Expr, Operator};
use tickwell_model::{Column, ColumnId};
use tickwell_storage::SeriesSet;

use super::Source;
use super::scan::tag;
use super::time_filter::constant;

/// The values that a filter allows the first tag.
pub(super) struct FirstTag {
    id: ColumnId,
    values: ArrayRef,
}

impl FirstTag {
    /// Also the place, among the tag filters, of the one that it stands for.
    pub(super) fn of(source: &Source) -> Option<(Self, usize)> {
        // 0.0 equals -0.0, and sorts apart from it.
        let first = source.table_schema().tags().next().filter(|tag| !tag.data_type.is_floating())?;
        let of_filter = |(place, filter)| {
            let values = ScalarValue::iter_to_array(allowed_values(first, filter)?).ok()?;
            (*values.data_type() == first.data_type).then_some((Self { id: first.id, values }, place))
        };
        source.tag_filters.iter().enumerate().find_map(of_filter)
    }

    /// The series that pass, in storage order.
    pub(super) fn series(&self, set: &SeriesSet) -> Result<Vec<usize>> {
        let compare = make_comparator(tag(set, self.id)?, &self.values, SortOptions::default())?;
        let count_while = |value: usize, holds: fn(Ordering) -> bool| {
            let (mut low, mut high) = (0, set.len());
            while low < high {
                let middle = low.midpoint(high);
                (low, high) = if holds(compare(middle, value)) { (middle + 1, high) } else { (low, middle) };
            }
            low
        };
        let present = (0..self.values.len()).filter(|value| self.values.is_valid(*value));
        let mut ranges: Vec<_> =
            present.map(|value| (count_while(value, Ordering::is_lt), count_while(value, Ordering::is_le))).collect();
        ranges.sort_unstable();
        ranges.dedup();
        Ok(ranges.into_iter().flat_map(|(start, end)| start..end).collect())
    }
}

/// The constants in `tag = a`, `tag IN (a, b)`, or any `OR` of those.
pub(crate) fn allowed_values(tag: &Column, filter: &Expr) -> Option<Vec<ScalarValue>> {
    let is_tag = |expr: &Expr| matches!(expr, Expr::Column(column) if column.name == tag.name);
    let mut values = Vec::new();
    for alternative in split_binary(filter, Operator::Or) {
        match alternative {
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) if is_tag(left) => {
                values.push(right.as_ref())
            }
            Expr::BinaryExpr(BinaryExpr { left, op: Operator::Eq, right }) if is_tag(right) => values.push(left),
            Expr::InList(list) if !list.negated && is_tag(&list.expr) => values.extend(&list.list),
            _ => return None,
        }
    }
    values.into_iter().map(constant).collect()
}
