//! The metrics of one size of window, evaluated as the items of `select ... group by` are.

use std::ops::Range;

use tickwell_script_language::Interpreter;
use tickwell_script_sql::Aggregation;
use tickwell_script_value::{Declared, Error, ErrorKind, Frame, Groups, NO_ROW, Result, Type, Value, Vector, ensure};
use tickwell_stream_core::{KeyIndex, Metric};

use super::held::Held;
use super::partial::{self, Partial};
use super::{Fill, Slot};
use crate::input::Input;

pub struct MetricSet {
    aggregation: Aggregation,
    metrics: Vec<Metric>,
    /// How many columns each metric gives.
    widths: Vec<usize>,
    /// One for each column of results.
    types: Vec<Declared>,
    pub fills: Vec<Fill>,
    /// One for each measure: `None` if it is computed from the window's rows.
    pub(super) partials: Vec<Option<Box<dyn Partial>>>,
    needs_rows: bool,
    reading: Reading,
}

/// The windows that have been read and not yet evaluated.
#[derive(Default)]
struct Reading {
    has_rows: Vec<bool>,
    /// The rows of those that have some, and where each window starts among them.
    rows: Vec<u32>,
    starts: Vec<usize>,
}

/// Computes the columns for a range of the windows.
type Compute<'a> = &'a mut dyn FnMut(Range<usize>) -> Result<Vec<Vector>>;

/// Computes all windows at once. If that fails, each by itself, so that only those which fail give nulls.
fn salvage(count: usize, types: &[Declared], fault: &mut Option<Error>, compute: Compute) -> Result<Vec<Vector>> {
    let mut attempt = |windows: Range<usize>| match compute(windows) {
        Err(error) if matches!(error.kind(), ErrorKind::Cancelled | ErrorKind::Internal) => Err(error),
        outcome => Ok(outcome),
    };
    let first = attempt(0..count)?;
    if first.is_ok() {
        return first;
    }
    let mut columns = vec![Vec::with_capacity(count); types.len()];
    for window in 0..count {
        let outcome = if count == 1 { first.clone() } else { attempt(window..window + 1)? };
        let values = outcome.unwrap_or_else(|error| {
            fault.get_or_insert(error);
            types.iter().map(|ty| Vector::empty(*ty).take(&[NO_ROW])).collect()
        });
        columns.iter_mut().zip(values).for_each(|(column, value)| column.push(value));
    }
    columns.iter().map(|parts| Vector::concat(parts)).collect()
}

fn one_group() -> Groups {
    Groups { ids: vec![0], firsts: vec![0] }
}

/// Shares out the output's `columns` among the metrics, with the items of [`Fill::read`].
pub fn fit_output(sets: &mut [MetricSet], columns: &[Vector], fills: &[Value]) -> Result<()> {
    let given: usize = sets.iter().flat_map(|set| &set.widths).sum();
    let mismatch = format!("the metrics give {given} columns, but outputTable has {} for them", columns.len());
    ensure!(given <= columns.len(), "{mismatch}");
    if given < columns.len() {
        // The columns that are left over are the further results of a function, if only one can have them.
        let mut open = Vec::new();
        for MetricSet { aggregation, metrics, widths, .. } in sets.iter_mut() {
            let is_open = |(at, _): &(usize, _)| metrics[*at].names.is_empty() && aggregation.is_scripted(*at);
            open.extend(widths.iter_mut().enumerate().filter(is_open).map(|(_, width)| width));
        }
        ensure!(open.len() == 1, "{mismatch}; name the results of a function that has several, as in f(x) as `a`b");
        *open[0] += columns.len() - given;
    }
    let widths: Vec<usize> = sets.iter().flat_map(|set| set.widths.clone()).collect();
    let fills: Vec<Value> = match fills.len() {
        0 | 1 => vec![fills.first().cloned().unwrap_or(Value::NULL); columns.len()],
        count if count == columns.len() => fills.to_vec(),
        count => {
            ensure!(count == widths.len(), "fill has {count} items for {} metrics", widths.len());
            fills.iter().zip(widths).flat_map(|(fill, width)| vec![fill.clone(); width]).collect()
        }
    };
    let mut outputs = columns.iter().map(Vector::declared).zip(&fills);
    for set in sets {
        for (ty, fill) in outputs.by_ref().take(set.widths.iter().sum()) {
            set.give(ty, Fill::new(fill, ty)?);
        }
    }
    Ok(())
}

impl MetricSet {
    /// It has no columns of results until [`Self::give`] or [`fit_output`] adds them.
    pub fn new(metrics: Vec<Metric>, input: &Input, interpreter: &mut Interpreter) -> Result<Self> {
        let items: Vec<_> = metrics.iter().map(|metric| metric.expression.clone()).collect();
        let aggregation = Aggregation::bind(&items, &input.layout, input.keys.positions(), interpreter)?;
        // A row of nulls shows the types of an aggregate's arguments and of its result.
        let sample = input.layout.take(&[NO_ROW]);
        let mut partials = Vec::new();
        for measure in 0..aggregation.measures() {
            let plain = aggregation.plain_aggregate(measure).and_then(|name| {
                let arguments = aggregation.arguments(measure, &sample, interpreter).ok()?;
                let result = aggregation.measure(measure, sample.columns(), one_group(), interpreter).ok()?;
                partial::of(name, &arguments, result.ty())
            });
            partials.push(plain);
        }
        let widths = metrics.iter().map(|metric| metric.names.len().max(1)).collect();
        let (types, fills, reading) = Default::default();
        let mut set = Self { aggregation, metrics, widths, types, fills, partials, needs_rows: false, reading };
        set.needs_rows = set.columns_needed().count() > 0;
        Ok(set)
    }

    /// Adds the next column of results.
    pub fn give(&mut self, ty: Declared, fill: Fill) {
        self.types.push(ty);
        self.fills.push(fill);
    }

    /// The type that a metric gives for a row of nulls, if that tells.
    pub fn sample_type(&self, metric: usize, input: &Input, interpreter: &mut Interpreter) -> Option<Declared> {
        let sample = input.layout.take(&[NO_ROW]);
        let mut groups = input.keys.take(&[NO_ROW]);
        for measure in 0..self.partials.len() {
            let value = self.aggregation.measure(measure, sample.columns(), one_group(), interpreter);
            groups.push(value.unwrap_or_else(|_| Vector::empty(Type::Void).take(&[NO_ROW])));
        }
        let column = self.aggregation.item((metric, 1), groups, 1, interpreter).ok()?.pop()?;
        // Script code may return a plain 0 for nulls, and fractions otherwise.
        let may_widen = self.aggregation.is_scripted(metric) && column.is_flat() && column.ty().is_integral();
        Some(if may_widen { Type::Double.into() } else { column.declared() })
            .filter(|declared| declared.ty != Type::Void)
    }

    /// The columns of each measure that needs the rows of its window.
    pub(super) fn columns_needed(&self) -> impl Iterator<Item = Vec<usize>> {
        (0..self.partials.len()).filter(|at| self.partials[*at].is_none()).filter_map(|at| self.aggregation.columns(at))
    }

    pub fn has_states(&self) -> bool {
        self.partials.iter().any(Option::is_some)
    }

    pub(super) fn load(&mut self, rows: &Frame, interpreter: &mut Interpreter) -> Result<()> {
        for (measure, partial) in self.partials.iter_mut().enumerate() {
            let Some(partial) = partial else { continue };
            partial.load(&self.aggregation.arguments(measure, rows, interpreter)?)?;
        }
        Ok(())
    }

    /// Puts the states of two slots' rows into a third, which may be one of them. It lists no rows.
    pub fn merge(&mut self, [earlier, later]: [Slot; 2], into: Slot) {
        self.partials.iter_mut().flatten().for_each(|partial| partial.merge([earlier, later], into));
    }

    pub(super) fn read<'a>(&mut self, merged: Option<[Slot; 3]>, rows: impl Iterator<Item = &'a [u32]>) {
        self.reading.has_rows.push(merged.is_some());
        let Some(merged) = merged else { return };
        self.partials.iter_mut().flatten().for_each(|partial| partial.read(merged));
        self.reading.starts.push(self.reading.rows.len());
        if self.needs_rows {
            rows.for_each(|rows| self.reading.rows.extend_from_slice(rows));
        } else {
            self.reading.rows.push(NO_ROW);
        }
    }

    pub(super) fn no_results(&self) -> Vec<Vector> {
        self.types.iter().map(|ty| Vector::empty(*ty)).collect()
    }

    pub(super) fn gathered(&self) -> usize {
        self.reading.rows.len()
    }

    /// The columns of results for the windows that have been read, which are those of the keys `ids`.
    pub(super) fn evaluate(
        &mut self,
        ids: &[u32],
        keys: &KeyIndex,
        held: &Held,
        fault: &mut Option<Error>,
        interpreter: &mut Interpreter,
    ) -> Result<Vec<Vector>> {
        let reading = std::mem::take(&mut self.reading);
        let from_states: Vec<_> = self.partials.iter_mut().map(|partial| Some(partial.as_mut()?.results())).collect();
        let with_rows: Vec<u32> =
            ids.iter().zip(&reading.has_rows).filter_map(|(id, has)| has.then_some(*id)).collect();
        let (mut groups, count) = (keys.take(&with_rows), with_rows.len());
        let mut columns = self.no_results();
        if count > 0 {
            for (measure, values) in from_states.into_iter().enumerate() {
                let mut compute = |windows| match self.partials[measure].as_ref().zip(values.as_ref()) {
                    Some((partial, values)) => Ok(vec![partial.finished(&values.slice(windows))?]),
                    None => Ok(vec![self.measure(measure, &reading, windows, held, interpreter)?]),
                };
                groups.extend(salvage(count, &[Type::Void.into()], fault, &mut compute)?);
            }
            columns = self.items(&groups, count, fault, interpreter)?;
        }
        columns
            .into_iter()
            .zip(&mut self.fills)
            .map(|(column, fill)| fill.apply(column, ids, &reading.has_rows))
            .collect()
    }

    fn measure(
        &self,
        measure: usize,
        reading: &Reading,
        windows: Range<usize>,
        held: &Held,
        interpreter: &mut Interpreter,
    ) -> Result<Vector> {
        let start = |window: usize| reading.starts.get(window).copied().unwrap_or(reading.rows.len());
        let rows = &reading.rows[start(windows.start)..start(windows.end)];
        let columns = held.gather(&self.aggregation.columns(measure).unwrap_or_default(), rows)?;
        let mut groups = Groups { ids: Vec::with_capacity(rows.len()), firsts: Vec::with_capacity(windows.len()) };
        for (window, id) in windows.zip(0..) {
            groups.firsts.push(groups.ids.len() as u32);
            groups.ids.extend(std::iter::repeat_n(id, start(window + 1) - start(window)));
        }
        self.aggregation.measure(measure, &columns, groups, interpreter)
    }

    fn items(
        &self,
        groups: &[Vector],
        count: usize,
        fault: &mut Option<Error>,
        interpreter: &mut Interpreter,
    ) -> Result<Vec<Vector>> {
        let mut columns = Vec::new();
        for (item, (metric, width)) in self.metrics.iter().zip(&self.widths).enumerate() {
            let types = &self.types[columns.len()..columns.len() + width];
            let mut compute = |windows: Range<usize>| {
                let groups = groups.iter().map(|column| column.slice(windows.clone())).collect();
                let parts = self.aggregation.item((item, *width), groups, windows.len(), interpreter);
                let parts =
                    parts.and_then(|parts| parts.iter().zip(types).map(|(part, ty)| part.conform(*ty)).collect());
                parts.map_err(|error| error.context(format_args!("the metric {}", metric.expression)))
            };
            columns.extend(salvage(count, types, fault, &mut compute)?);
        }
        Ok(columns)
    }
}
