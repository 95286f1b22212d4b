//! Changing the frequency of times, and of series that they label.

use tickwell_script_value::{
    Call, Library, Matrix, NO_ROW, Result, Type, Value, Vector, cancel, ensure, invalid, memory, shape,
};

use super::bins::Bins;
use super::days::bounds;

const SIDES: &str = "[closed], [label], [origin='start_day']";

pub fn register(library: &mut Library) {
    library.add(&format!("transFreq(X, rule, {SIDES})"), label_each).sequence();
    library.add(&format!("temporalSeq(start, end, rule, {SIDES})"), sequence);
    library.add(&format!("resample(X, rule, func, {SIDES})"), resample);
    library.add(&format!("asFreq|asfreq(X, rule, {SIDES})"), pick);
}

fn label_each(call: &mut Call) -> Result<Value> {
    shape::map(call.take(0), Type::is_temporal, &|times| {
        let values = times.ints()?;
        Bins::new(call, [1, 2], times.ty(), bounds(&values).unwrap_or_default())?.label_each(&values)
    })
}

fn sequence(call: &mut Call) -> Result<Value> {
    let (start, end) = (call.scalar(0)?, call.scalar(1)?);
    ensure!(start.ty() == end.ty(), "start and end must have the same type, not {} and {}", start.ty(), end.ty());
    let bounds = start.as_int().zip(end.as_int()).filter(|(start, end)| start <= end);
    let bounds = bounds.ok_or_else(|| invalid!("start and end must be dates or times, with end not before start"))?;
    Ok(Bins::new(call, [2, 3], start.ty(), bounds)?.labels_between(bounds)?.into())
}

/// The first argument, and its row labels.
fn series(call: &Call) -> Result<(Matrix, Vector)> {
    let matrix = call.matrix(0)?;
    let times = matrix.row_labels().filter(|labels| labels.ty().is_temporal()).cloned();
    let times = times.ok_or_else(|| invalid!("X must be a matrix or a series whose row labels are dates or times"))?;
    ensure!(!times.has_nulls() && times.ints()?.is_sorted(), "the row labels must rise, and have no nulls");
    Ok((matrix, times))
}

/// `values`, labelled and indexed as `like` is but with other rows.
fn relabelled(like: &Matrix, values: Vector, labels: Vector) -> Result<Value> {
    let matrix = Matrix::new(values, labels.len(), like.columns())?;
    let matrix = matrix.with_labels(Some(labels), like.column_labels().cloned())?;
    Ok(if like.is_indexed() { matrix.indexed(like.is_series()) } else { matrix }.into())
}

/// The values at `rows` of each column of `values`, whose columns are `height` long.
fn gather(values: &Vector, (height, columns): (usize, usize), rows: &[u32]) -> Result<Vector> {
    memory::admit(rows.len().saturating_mul(columns), values.width() + size_of::<u32>())?;
    let cell = |column: usize, row: u32| if row == NO_ROW { row } else { (column * height) as u32 + row };
    Ok(values.take(&(0..columns).flat_map(|column| rows.iter().map(move |row| cell(column, *row))).collect::<Vec<_>>()))
}

fn resample(call: &mut Call) -> Result<Value> {
    let ((matrix, times), function) = (series(call)?, call.function(2)?);
    let values = times.ints()?;
    let span = bounds(&values);
    let bins = Bins::new(call, [1, 3], times.ty(), span.unwrap_or_default())?;
    let Some(span) = span else { return relabelled(&matrix, matrix.values().clone(), Vector::empty(bins.label_type)) };
    let (labels, first_bin) = (bins.labels_between(span)?, bins.of(span.0)?);
    let owners = values.iter().map(|value| Ok((bins.of(*value)? - first_bin) as usize)).collect::<Result<Vec<_>>>()?;
    let runs: Vec<&[usize]> = owners.chunk_by(|a, b| a == b).collect();

    let mut results = Vec::new();
    for column in matrix.column_vectors() {
        let mut start = 0;
        for run in &runs {
            cancel::check()?;
            results.push(call.apply(&function, [column.slice(start..start + run.len()).into()])?);
            start += run.len();
        }
    }
    let results = if results.is_empty() { matrix.values().clone() } else { Vector::from_values(results) };
    ensure!(results.is_flat(), "func must be an aggregate function, with results of one type");
    let mut rows = vec![NO_ROW; labels.len()];
    runs.iter().zip(0..).for_each(|(run, result)| rows[run[0]] = result);
    relabelled(&matrix, gather(&results, (runs.len(), matrix.columns()), &rows)?, labels)
}

/// Each label gets the first row that has it, at the label's precision.
fn pick(call: &mut Call) -> Result<Value> {
    let (matrix, times) = series(call)?;
    let labels = if call.arg(1).ty().is_temporal() { call.vector(1)? } else { labels_by_rule(call, &times)? };
    let times = times.cast(labels.ty())?;
    let times = times.ints()?;
    let find = |label: &i64| {
        let row = times.partition_point(|time| time < label);
        if times.get(row) == Some(label) { row as u32 } else { NO_ROW }
    };
    let rows: Vec<u32> = labels.ints()?.iter().map(find).collect();
    relabelled(&matrix, gather(matrix.values(), (matrix.rows(), matrix.columns()), &rows)?, labels)
}

fn labels_by_rule(call: &Call, times: &Vector) -> Result<Vector> {
    let span = bounds(&times.ints()?);
    let bins = Bins::new(call, [1, 2], times.ty(), span.unwrap_or_default())?;
    let Some(span) = span else { return Ok(Vector::empty(bins.label_type)) };
    let labels = bins.labels_between(span)?;
    if !bins.is_calendar() {
        return Ok(labels);
    }
    // The end of a period that the series does not reach is left out.
    let last_day = tickwell_script_value::temporal::split(times.ty(), span.1).0;
    Ok(labels.slice(0..labels.ints()?.partition_point(|label| *label <= last_day)))
}
