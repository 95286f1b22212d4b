//! A [`Source`] bound to a snapshot, with the expressions that an operator wants of each row.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, UInt64Array};
use arrow::compute::{SortOptions, take};
use datafusion::catalog::Session;
use datafusion::common::{Result, internal_datafusion_err};
use datafusion::logical_expr::Expr;
use tickwell_model::{ColumnId, TimeRange};
use tickwell_storage::{SeriesSet, Snapshot};

use super::first_tag::FirstTag;
use super::row_expr::{Input, RowExpr};
use super::row_filter::RowFilter;
use super::{Cursor, Env, Groups, Piece, Selection, Source};
use crate::error::to_df;

/// A guess at the share of rows that pass a row filter, as one in this many.
pub(super) const FILTER_REDUCTION: usize = 5;

pub(crate) struct Scan {
    snapshot: Snapshot,
    time: TimeRange,
    first_tag: Option<FirstTag>,
    /// All but the one that `first_tag` stands for.
    tag_filters: Vec<RowExpr>,
    keys: Vec<RowExpr>,
    pub(super) filter: Option<RowFilter>,
    pub(super) values: Vec<RowExpr>,
    /// What the reader is asked for. The first `kept` are needed after the filter.
    pub(super) columns: Vec<ColumnId>,
    pub(super) kept: usize,
    /// The place of the time column in `columns`, if chunks have times.
    pub(super) times: Option<usize>,
}

impl Scan {
    /// Both lists are resolved expressions: `keys` of tags alone, for [`Self::groups`]; `values` of anything, for
    /// [`super::Chunk::columns`]. Chunks have times if `times` is set and the table has a time column.
    pub(crate) fn bind(
        source: &Source,
        keys: &[Expr],
        values: &[Expr],
        times: bool,
        session: &dyn Session,
    ) -> Result<Arc<Self>> {
        let time_column = source.table_schema().time_column().filter(|_| times);
        let mut columns: Vec<_> = time_column.iter().map(|column| column.id).collect();
        let (first_tag, searched) = FirstTag::of(source).unzip();
        let others = source.tag_filters.iter().enumerate().filter(|(place, _)| Some(*place) != searched);
        let mut compile = |expr| RowExpr::new(expr, &source.table, &mut columns, session);
        let tag_filters = others.map(|(_, filter)| compile(filter)).collect::<Result<_>>()?;
        let keys = keys.iter().map(&mut compile).collect::<Result<_>>()?;
        let values = values.iter().map(compile).collect::<Result<_>>()?;
        let kept = columns.len();
        let filter = RowFilter::new(source, &mut columns, session)?;
        let (snapshot, times) = (source.table.snapshot(session, &columns)?, time_column.map(|_| 0));
        Ok(Arc::new(Self {
            snapshot,
            time: source.time,
            first_tag,
            tag_filters,
            keys,
            filter,
            values,
            columns,
            kept,
            times,
        }))
    }

    /// The series that pass the tag filters and may have rows in the time range, in storage order. Blocks.
    pub(crate) fn select(self: &Arc<Self>, env: &Env) -> Result<Selection> {
        let set = self.snapshot.series(self.time).map_err(to_df)?;
        let series = match &self.first_tag {
            _ if self.time.is_empty() || set.is_empty() => Vec::new(),
            Some(first_tag) => first_tag.series(&set)?,
            None => (0..set.len()).collect(),
        };
        let mut selection = Selection { set, series, time: self.time };
        for filter in &self.tag_filters {
            let passes = self.on_series(&mut selection, env, |selection| per_series(filter, selection))?;
            let passes = passes.as_boolean_opt().ok_or_else(|| internal_datafusion_err!("a filter is not boolean"))?;
            let passing = passes.values().set_indices().filter(|index| passes.is_valid(*index));
            selection.series = passing.map(|index| selection.series[index]).collect();
        }
        selection.series.retain(|series| selection.set.row_estimate(*series) > 0);
        Ok(selection)
    }

    /// Gathers the selected series by the keys given to [`Self::bind`], and sorts the groups by them: as `order` says,
    /// and ascending with NULLs first where it has run out. Without keys there is one group, if there is any series.
    pub(crate) fn groups(
        self: &Arc<Self>,
        selection: &mut Selection,
        order: &[SortOptions],
        env: &Env,
    ) -> Result<Groups> {
        let evaluate = |selection: &Selection| self.keys.iter().map(|key| per_series(key, selection)).collect();
        let keys: Vec<ArrayRef> = self.on_series(selection, env, evaluate)?;
        Groups::new(selection, keys, order)
    }

    /// One for each thread or task, to be reused across series.
    pub(crate) fn cursor(self: &Arc<Self>, set: &Arc<SeriesSet>, env: &Env) -> Result<Cursor> {
        Cursor::new(self.clone(), set.clone(), env.clone())
    }

    /// How many columns are read of each row, and at least one: rows times this is [`super::Work::values`].
    pub(crate) fn width(&self) -> usize {
        self.columns.len().max(1)
    }

    /// A guess at the rows that pass every filter. Blocks.
    pub(crate) fn estimate_rows(self: &Arc<Self>, env: &Env) -> Result<usize> {
        let rows = self.select(env)?.rows();
        Ok(if self.filter.is_some() { rows.div_ceil(FILTER_REDUCTION) } else { rows })
    }

    /// An expression over tags must not fail for a series that has no row left, as a cast of a deleted series' tag
    /// might. Finding those series means reading them, so it is done only after a failure.
    fn on_series<T>(
        self: &Arc<Self>,
        selection: &mut Selection,
        env: &Env,
        evaluate: impl Fn(&Selection) -> Result<T>,
    ) -> Result<T> {
        if let Ok(values) = evaluate(selection) {
            return Ok(values);
        }
        let (mut cursor, mut present) = (self.cursor(&selection.set, env)?, Vec::new());
        for &series in &selection.series {
            cursor.seek(Piece { series, time: selection.time })?;
            // A series whose rows cannot be filtered stays, and fails later if it is still selected then.
            if cursor.has_row().unwrap_or(true) {
                present.push(series);
            }
        }
        selection.series = present;
        evaluate(selection)
    }
}

/// The value of an expression over tags for each selected series.
fn per_series(expr: &RowExpr, selection: &Selection) -> Result<ArrayRef> {
    let Selection { set, series, .. } = selection;
    let is_whole = series.len() == set.len() && series.is_sorted();
    let indices = (!is_whole).then(|| UInt64Array::from_iter_values(series.iter().map(|series| *series as u64)));
    expr.evaluate(series.len(), &mut |input| match (input, &indices) {
        (Input::Tag(id), None) => Ok(tag(set, id)?.clone()),
        (Input::Tag(id), Some(indices)) => Ok(take(tag(set, id)?, indices, None)?),
        (Input::Column(_), _) => Err(internal_datafusion_err!("an expression over tags reads a field")),
    })
}

pub(super) fn tag(set: &SeriesSet, id: ColumnId) -> Result<&ArrayRef> {
    set.tag(id).ok_or_else(|| internal_datafusion_err!("the series index has no tag {id:?}"))
}
