//! JSON objects as rows of a table that exists. Values convert as in an import, but nothing is guessed: no word stands
//! for NULL, and a number in a time column counts in that column's unit.

use std::collections::BTreeMap;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{DataType, Field, Schema};
use hashbrown::HashMap;
use tickwell_model::{Column, Error, ErrorKind, Result, TableSchema, names, types};

use super::build::{Builder, Fault, Reading, Tally};
use super::cells::{BLOCK_BYTES, MAX_RECORD_BYTES, OwnedCells};
use super::json::{Scanner, Value};
use super::markers::Markers;
use super::report::{counted, shown};
use super::rows::before_flags;

/// Gathers rows into batches. A batch leaves out the columns that its rows leave out, so they get their `DEFAULT`.
pub struct JsonRows {
    table: Arc<TableSchema>,
    positions: HashMap<String, usize>,
    /// The positions of the columns that have a `DEFAULT`.
    defaulted: Vec<usize>,
    /// The rows that are in no batch yet: their cells by column, their numbers, and their weight.
    cells: BTreeMap<usize, OwnedCells>,
    numbers: Vec<u64>,
    weight: usize,
    tally: Tally,
    /// Times that were written as numbers, and are probably in a coarser unit than their column's.
    early_times: u64,
}

impl JsonRows {
    pub fn new(table: Arc<TableSchema>) -> Self {
        let columns = table.columns().iter().enumerate();
        Self {
            positions: columns.clone().map(|(position, column)| (column.name.clone(), position)).collect(),
            defaulted: columns.filter(|(_, column)| column.default.is_some()).map(|(position, _)| position).collect(),
            table,
            cells: BTreeMap::new(),
            numbers: Vec::new(),
            weight: 0,
            tally: Tally::default(),
            early_times: 0,
        }
    }

    /// Adds a row, which errors call by `number`. Returns the earlier rows if it cannot join their batch.
    pub fn push(&mut self, number: u64, object: &str) -> Result<Option<RecordBatch>> {
        let in_row = |error: Error| error.context(format_args!("row {number}"));
        let members = self.members(object).map_err(in_row)?;
        let columns = self.table.columns();
        let weight: usize = members.iter().map(|(position, value)| weight(value, &columns[*position].data_type)).sum();
        if weight > MAX_RECORD_BYTES {
            return Err(in_row(Error::new(ErrorKind::TooLarge, "it holds too much for one row")));
        }
        let is_full = self.weight + self.numbers.len() * self.cells.len() >= BLOCK_BYTES;
        let differs = self.defaulted.iter().any(|at| members.contains_key(at) != self.cells.contains_key(at));
        let earlier = if is_full || differs { self.take()? } else { None };
        for (position, value) in members {
            self.early_times += u64::from(is_early_time(&value, &self.table.columns()[position].data_type));
            let cells = self.cells.entry(position).or_default();
            cells.pad(self.numbers.len());
            cells.push(&value.text, value.kind);
        }
        self.numbers.push(number);
        self.weight += weight + 1;
        Ok(earlier)
    }

    /// The rows that have not been returned yet, if there are any.
    pub fn take(&mut self) -> Result<Option<RecordBatch>> {
        if self.numbers.is_empty() {
            return Ok(None);
        }
        let (mut given, numbers) = (std::mem::take(&mut self.cells), std::mem::take(&mut self.numbers));
        self.weight = 0;
        let markers = Markers::new(Some(&[]));
        let reading = Reading { counts_in_own_unit: true, ..Reading::default() };
        let mut builder = Builder::new(reading, &markers, None, &mut self.tally);
        let (mut fields, mut arrays) = (Vec::new(), Vec::new());
        let tsid = self.table.tsid_column().map(|column| column.id);
        for (position, column) in self.table.columns().iter().enumerate() {
            let is_filled_in = column.default.is_some() || Some(column.id) == tsid;
            let is_needed = !column.nullable && !is_filled_in;
            let Some(mut cells) = given.remove(&position).or_else(|| is_needed.then(OwnedCells::default)) else {
                continue;
            };
            cells.pad(numbers.len());
            let array = builder.build(cells.view(), &column.data_type).and_then(|array| check_nulls(array, column));
            arrays.push(array.map_err(|Fault { row, message }| {
                let (number, name) = (numbers[row], shown(&column.name));
                Error::invalid(format!("row {number}: field {name}: {}", before_flags(&message)))
            })?);
            fields.push(Field::new(&column.name, column.data_type.clone(), true));
        }
        let rows = RecordBatchOptions::new().with_row_count(Some(numbers.len()));
        Ok(Some(RecordBatch::try_new_with_options(Arc::new(Schema::new(fields)), arrays, &rows)?))
    }

    /// What was changed, or may not be what was meant, in the batches so far.
    pub fn warnings(&self) -> Vec<String> {
        let counts = [
            (self.tally.truncated, "rounded down, being finer than the column"),
            (self.early_times, "stored in the year 1970: a number counts in its column's unit, not in seconds"),
        ];
        let occurred = counts.into_iter().filter(|(count, _)| *count > 0);
        occurred.map(|(count, what)| format!("{} {what}", counted(count, "time"))).collect()
    }

    /// The object's values, by their column's position.
    fn members<'a>(&self, object: &'a str) -> Result<BTreeMap<usize, Value<'a>>> {
        let (mut scanner, mut members, mut outcome) = (Scanner::new(object, 0), BTreeMap::new(), Ok(()));
        let scanned = scanner.object(|key, value| {
            if outcome.is_ok() {
                outcome = self.position(&key).and_then(|position| match members.insert(position, value) {
                    Some(_) => Err(Error::invalid(format!("the field {} is given twice", shown(&key)))),
                    None => Ok(()),
                });
            }
        });
        let ended = scanned.and_then(|()| scanner.peek().map_or(Ok(()), |_| Err(scanner.unexpected("no more text"))));
        ended.map_err(|stop| Error::invalid(stop.into_message()))?;
        outcome.map(|()| members)
    }

    fn position(&self, key: &str) -> Result<usize> {
        let all = self.table.columns().iter().map(|column| column.name.as_str());
        self.positions.get(key).copied().or_else(|| names::find(key, all.clone())).ok_or_else(|| {
            Error::invalid(format!("the table has no field {}{}", shown(key), names::suggestion(key, all)))
        })
    }
}

fn check_nulls(array: ArrayRef, column: &Column) -> Result<ArrayRef, Fault> {
    match array.nulls().filter(|_| !column.nullable).and_then(|nulls| nulls.iter().position(|valid| !valid)) {
        Some(row) => Err(Fault { row, message: "it is missing, and is not optional".to_owned() }),
        None => Ok(array),
    }
}

/// A value's bytes and cells together. Each of its records has a cell for every member, however few it names.
fn weight(value: &Value, data_type: &DataType) -> usize {
    fn width(data_type: &DataType) -> usize {
        match data_type {
            DataType::Struct(members) => members.iter().map(|member| width(member.data_type())).sum(),
            DataType::List(inner) | DataType::Map(inner, _) => width(inner.data_type()),
            _ => 1,
        }
    }
    let records = |text: &str| text.matches('{').count() + text.matches("null").count();
    value.text.len() + if data_type.is_nested() { records(&value.text) * width(data_type) } else { 0 }
}

/// Whether it is a number that would be recent as seconds or milliseconds, but in its column's unit lies in 1970.
fn is_early_time(value: &Value, data_type: &DataType) -> bool {
    const YEAR_NS: i64 = 365 * 86_400 * 1_000_000_000;
    const SECONDS_TO_2001: i64 = 1_000_000_000;
    let whole = value.text.split_once('.').map_or(&*value.text, |(whole, _)| whole);
    let is_early = |tick_ns| whole.parse().is_ok_and(|count| (SECONDS_TO_2001..YEAR_NS / tick_ns).contains(&count));
    types::tick_ns(data_type).is_some_and(is_early)
}
