//! Fits points to a table's columns. A row that the table cannot hold unchanged is rejected alone.

use std::collections::BTreeMap;
use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, BooleanArray, RecordBatch, new_null_array};
use arrow::buffer::BooleanBuffer;
use arrow::compute::kernels::cmp::distinct;
use arrow::compute::kernels::zip::zip;
use arrow::compute::{can_cast_types, cast, filter_record_batch, nullif};
use arrow::datatypes::{DataType, Float64Type};
use arrow::util::display::array_value_to_string;
use hashbrown::HashMap;
use tickwell_model::types::{sql_name, tick_ns};
use tickwell_model::{Alteration, Column, ColumnSpec, Duplicates, Error, Result, TableSchema};

use super::Rejections;
use crate::lines::excerpt;

pub struct Fitted {
    /// None has a column that is NULL throughout, and where a column has a `DEFAULT`, none has a NULL in it.
    pub batches: Vec<RecordBatch>,
    pub rejected: Rejections,
}

pub(super) struct Given<'a> {
    pub name: &'a str,
    pub is_tag: bool,
    pub values: ArrayRef,
}

/// The rows that are still to be stored.
struct Screen<'a> {
    kept: BooleanBuffer,
    origins: &'a [u64],
    rejected: Rejections,
}

pub(super) fn fit(schema: &TableSchema, times: ArrayRef, given: Vec<Given>, origins: &[u64]) -> Result<Fitted> {
    let mut screen = Screen { kept: BooleanBuffer::new_set(origins.len()), origins, rejected: Rejections::default() };
    let time_column = schema.time_column().filter(|column| tick_ns(&column.data_type).is_some());
    let time_column = time_column.ok_or_else(|| Error::invalid("it has no time column; declare a TIMESTAMP KEY"))?;
    let mut columns = BTreeMap::from([(time_column.name.as_str(), screen.times(times, time_column)?)]);
    let by_name: HashMap<&str, &Column> = schema.columns().iter().map(|column| (&*column.name, column)).collect();
    for given in given.iter().filter(|given| given.values.null_count() < origins.len()) {
        let column = by_name.get(given.name).copied();
        let Some(column) = column.filter(|column| misuse(schema, column, given).is_none()) else {
            let why =
                |_| column.and_then(|column| misuse(schema, column, given)).unwrap_or_else(|| unfit(schema, given));
            screen.reject(&present(&given.values), why);
            continue;
        };
        let mut values = screen.values(given, column)?;
        if let Some(earlier) = columns.get(given.name) {
            let is_new = present(&values);
            screen.reject(&(&is_new & &present(earlier)), |_| format!("'{}' is given twice", given.name));
            values = zip(&is_new.into(), &values, earlier)?;
        }
        columns.insert(given.name, values);
    }
    let is_required = |column: &&Column| !column.nullable && column.default.is_none() && !is_computed(schema, column);
    for column in schema.columns().iter().filter(is_required) {
        let absent = columns.get(column.name.as_str()).map_or_else(|| screen.kept.clone(), |values| !&present(values));
        screen.reject(&absent, |_| format!("column '{}' is NOT NULL, and no value is given for it", column.name));
    }
    let mut batch = RecordBatch::try_from_iter(columns)?;
    if screen.rejected.count() > 0 {
        batch = filter_record_batch(&batch, &screen.kept.into())?;
    }
    let batches = runs(schema, &batch).map(|rows| without_absent(batch.slice(rows.start, rows.len())));
    Ok(Fitted { batches: batches.collect::<Result<_>>()?, rejected: screen.rejected })
}

impl Screen<'_> {
    fn reject(&mut self, rows: &BooleanBuffer, why: impl Fn(usize) -> String) {
        (rows & &self.kept).set_indices().for_each(|row| self.rejected.add(self.origins[row], || why(row)));
        self.kept = &self.kept & &!rows;
    }

    /// Times that are finer than the column stay so: storage rounds them down, and counts them.
    fn times(&mut self, times: ArrayRef, column: &Column) -> Result<ArrayRef> {
        if tick_ns(&column.data_type) >= tick_ns(times.data_type()) {
            return Ok(times);
        }
        let finer = cast(&times, &column.data_type)?;
        self.reject(&!&present(&finer), |_| format!("the time is beyond the range of {}", sql_name(&column.data_type)));
        Ok(finer)
    }

    fn values(&mut self, given: &Given, column: &Column) -> Result<ArrayRef> {
        if *given.values.data_type() == column.data_type {
            return Ok(Arc::clone(&given.values));
        }
        let converted = convert(given, &column.data_type)?;
        self.reject(&(&present(&given.values) & &!&present(&converted)), |row| {
            let value = excerpt(&array_value_to_string(&given.values, row).unwrap_or_default());
            let (role, name, to) = (given.role(), given.name, sql_name(&column.data_type));
            let from = sql_name(given.values.data_type());
            format!("{role} type conflict: column '{name}' is {to}, which cannot hold the {from} {value}")
        });
        Ok(converted)
    }
}

impl Given<'_> {
    fn role(&self) -> &'static str {
        if self.is_tag { "tag" } else { "field" }
    }
}

/// The values as `to`, with NULL for each that would change.
fn convert(given: &Given, to: &DataType) -> Result<ArrayRef> {
    use DataType::{Binary, Float32, Float64, Timestamp, Utf8};
    let (values, from) = (&given.values, given.values.data_type());
    let is_alike = match (from, to) {
        (Utf8, Binary) | (Binary, Utf8) | (Timestamp(..), Timestamp(..)) => true,
        // Most protocols can send a tag only as text.
        (Utf8, other) | (other, Utf8) => !other.is_nested() && (given.is_tag || other.is_temporal()),
        (_, Timestamp(..)) => from.is_integer(),
        _ => from.is_numeric() && to.is_numeric(),
    };
    if !is_alike || !can_cast_types(from, to) || !can_cast_types(to, from) {
        return Ok(new_null_array(to, values.len()));
    }
    let converted = cast(values, to)?;
    let changed = match (from, to) {
        // Few decimal fractions are exact in either, so a FLOAT takes the nearest, as it does from INSERT.
        (Float64, Float32) => BooleanArray::from_unary(values.as_primitive::<Float64Type>(), |wide| {
            wide.is_finite() && (wide as f32).is_infinite()
        }),
        _ => distinct(values, &cast(&converted, from)?)?,
    };
    Ok(nullif(&converted, &changed)?)
}

/// Why the column of a tag's or a field's name cannot take it.
fn misuse(schema: &TableSchema, column: &Column, given: &Given) -> Option<String> {
    // Where rows replace each other, a tag that is stored as a field would merge series.
    let has_role = if given.is_tag { column.tag || column.is_declared_tag() } else { !column.is_declared_tag() };
    let found = if schema.time_column().is_some_and(|time| time.id == column.id) {
        "the time column"
    } else if is_computed(schema, column) {
        "computed from the tags"
    } else if has_role || schema.options().duplicates == Duplicates::All {
        return None;
    } else if given.is_tag {
        "a field"
    } else {
        "a tag"
    };
    Some(format!("'{}' cannot be a {}: in this table it is {found}", given.name, given.role()))
}

/// Why the table has not been given a column.
fn unfit(schema: &TableSchema, given: &Given) -> String {
    let column = ColumnSpec { tag: given.is_tag, ..ColumnSpec::new(given.name, given.values.data_type().clone()) };
    let why = schema.altered(vec![Alteration::AddColumn(column)]).err().map(|error| format!(": {error}"));
    format!("the {} '{}' cannot be added{}", given.role(), given.name, why.unwrap_or_default())
}

fn is_computed(schema: &TableSchema, column: &Column) -> bool {
    schema.tsid_column().is_some_and(|tsid| tsid.id == column.id)
}

fn present(values: &ArrayRef) -> BooleanBuffer {
    values.nulls().map_or_else(|| BooleanBuffer::new_set(values.len()), |nulls| nulls.inner().clone())
}

/// Stretches of rows that agree in which of the columns with a `DEFAULT` they leave out.
fn runs(schema: &TableSchema, batch: &RecordBatch) -> impl Iterator<Item = Range<usize>> + use<> {
    let with_default = schema.columns().iter().filter(|column| column.default.is_some());
    let nulls = with_default.filter_map(|column| batch.column_by_name(&column.name)?.nulls());
    let edges = nulls.flat_map(|nulls| nulls.valid_slices()).flat_map(<[usize; 2]>::from);
    let mut edges: Vec<usize> = edges.chain([0, batch.num_rows()]).collect();
    edges.sort_unstable();
    edges.dedup();
    (1..edges.len()).map(move |end| edges[end - 1]..edges[end])
}

fn without_absent(batch: RecordBatch) -> Result<RecordBatch> {
    let used = (0..batch.num_columns()).filter(|place| batch.column(*place).null_count() < batch.num_rows());
    Ok(batch.project(&used.collect::<Vec<_>>())?)
}
