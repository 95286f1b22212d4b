//! What a map stage reads, as SQL: only its columns and its range, in the table's own order.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::buffer::ScalarBuffer;
use arrow::compute::cast;
use arrow::datatypes::{DataType, Field, Int64Type, Schema, SchemaRef};
use arrow::row::{RowConverter, SortField};
use futures::TryStreamExt;
use tickwell_model::names::quote;
use tickwell_model::{Column, Error, Result, TableSchema, types};

use crate::TableState;
use crate::job::Job;
use crate::stage::{Bound, BoundOption, Input};

pub(super) struct Scan {
    /// What the function is given.
    pub schema: SchemaRef,
    /// For those columns.
    pub converter: RowConverter,
    /// Quoted. It is read after the other columns, whether or not it is among them.
    time: Option<String>,
    /// The table and the conditions.
    from: String,
    order: Vec<String>,
}

/// How many rows a scan has, and the distance from its first time to its last.
pub(super) struct Extent {
    pub rows: u64,
    pub span: u64,
}

impl Scan {
    pub fn new(table: &TableState, input: &Input) -> Result<Self> {
        let schema = &table.schema;
        let mut places = input.columns.iter().map(|name| position(schema, name)).collect::<Result<Vec<_>>>()?;
        if places.is_empty() {
            places.extend(0..schema.columns().len());
        }
        places.sort_unstable();
        places.dedup();
        let field =
            |place: usize| Field::new(&schema.columns()[place].name, schema.columns()[place].data_type.clone(), true);
        let fields: Vec<Field> = places.into_iter().map(field).collect();
        let converter =
            RowConverter::new(fields.iter().map(|field| SortField::new(field.data_type().clone())).collect())?;
        let mut from = format!("{}.{}", quote(&table.name.database), quote(&table.name.table));
        for (place, bound) in input.bounds.iter().enumerate() {
            from += &format!(" {} {}", if place == 0 { "WHERE" } else { "AND" }, condition(schema, bound)?);
        }
        let time = schema.time_column().map(|column| quote(&column.name));
        let order = schema.tags().map(|column| quote(&column.name)).chain(time.clone()).collect();
        Ok(Self { schema: Arc::new(Schema::new(fields)), converter, time, from, order })
    }

    /// The names and types of the columns.
    pub fn shape(&self) -> Vec<u8> {
        let column = |field: &Arc<Field>| format!("{} {},", quote(field.name()), types::sql_name(field.data_type()));
        self.schema.fields().iter().map(column).collect::<String>().into_bytes()
    }

    pub fn sql(&self) -> String {
        let columns: Vec<_> = self.schema.fields().iter().map(|field| quote(field.name())).collect();
        let time = self.time.iter().filter(|time| !columns.contains(time));
        let columns: Vec<&str> = columns.iter().chain(time).map(String::as_str).collect();
        let order = self.order.iter().map(|column| format!("{column} NULLS FIRST")).collect::<Vec<_>>().join(", ");
        format!(
            "SELECT {} FROM {}{}{order}",
            columns.join(", "),
            self.from,
            if order.is_empty() { "" } else { " ORDER BY " }
        )
    }

    /// The time of each row of one of the query's batches, if the table has a time column.
    pub fn times(&self, batch: &RecordBatch) -> Result<Option<ScalarBuffer<i64>>> {
        let fields = batch.schema_ref().fields();
        let place = fields.iter().position(|field| Some(quote(field.name())) == self.time);
        place.map(|place| integers(batch.column(place))).transpose()
    }

    pub fn extent(&self, job: &Job) -> Result<Extent> {
        let times = self.time.as_ref().map(|time| format!(", min({time}), max({time})")).unwrap_or_default();
        let sql = format!("SELECT count(*){times} FROM {}", self.from);
        let batches: Vec<_> = job.stop.wait(async { job.host.query(&sql).await?.try_collect().await })?;
        let columns = batches.iter().flat_map(RecordBatch::columns).filter(|column| column.len() > column.null_count());
        let figures = columns.map(|column| Ok(integers(column)?[0])).collect::<Result<Vec<_>>>()?;
        let span = if let [_, first, last] = figures[..] { last.abs_diff(first) } else { 0 };
        Ok(Extent { rows: figures.first().map_or(0, |rows| rows.unsigned_abs()), span })
    }
}

fn integers(column: &ArrayRef) -> Result<ScalarBuffer<i64>> {
    Ok(cast(column, &DataType::Int64)?.as_primitive::<Int64Type>().values().clone())
}

/// A dotted name stands for its whole column.
fn position(schema: &TableSchema, name: &str) -> Result<usize> {
    let is_nested = |place: &usize| schema.columns()[*place].data_type.is_nested();
    let outer = || name.match_indices('.').find_map(|(dot, _)| schema.position(&name[..dot]).ok().filter(is_nested));
    schema.position(name).or_else(|error| outer().ok_or_else(|| error.context("required_columns")))
}

/// In the table's order. A range of series ids would mean nothing.
fn key_columns(schema: &TableSchema) -> impl Iterator<Item = &Column> {
    let tsid = schema.tsid_column().map(|column| column.id);
    schema.columns().iter().filter(move |column| schema.is_key(column) && Some(column.id) != tsid)
}

/// Names the column that `begin` and `end` bound, if another may have been meant: only a table of `ENGINE=Analytic`
/// keeps the order of its `PRIMARY KEY`.
pub(super) fn key_note(schema: &TableSchema, input: &Input) -> Option<String> {
    let is_by_key =
        |bound: &Bound| schema.time_column().is_none() || matches!(bound.option, BoundOption::Begin | BoundOption::End);
    let mut keys = key_columns(schema);
    let (first, _) = keys.next().zip(keys.next())?;
    (schema.analytic_key().is_none() && input.bounds.iter().any(is_by_key))
        .then(|| format!("note: the range is of '{}', the first key column in the table's order", first.name))
}

fn condition(schema: &TableSchema, Bound { option, value }: &Bound) -> Result<String> {
    let first_key = key_columns(schema).next();
    let column = match option {
        BoundOption::From | BoundOption::Until => schema.time_column().or(first_key),
        BoundOption::Begin | BoundOption::End => first_key,
    };
    let no_key = || Error::invalid("from, until, begin and end need a table with a time column or a PRIMARY KEY");
    let column = column.ok_or_else(no_key)?;
    let operator = if matches!(option, BoundOption::From | BoundOption::Begin) { ">=" } else { "<" };
    Ok(format!("{} {operator} {}", quote(&column.name), literal(column, value)))
}

fn literal(column: &Column, value: &str) -> String {
    match value.parse::<f64>() {
        // Times are whole, so rounding up changes neither `>=` nor `<`.
        Ok(number) if number.is_finite() && column.data_type.is_temporal() => {
            value.parse().unwrap_or(number.ceil() as i64).to_string()
        }
        Ok(number) if number.is_finite() && column.data_type != DataType::Utf8 => value.to_owned(),
        _ => format!("'{}'", value.replace('\'', "''")),
    }
}
