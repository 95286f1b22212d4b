//! Columns' `DEFAULT`s, which may read the other columns of their row.

use std::collections::HashSet;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, BooleanArray, RecordBatch, RecordBatchOptions, new_null_array};
use arrow::compute::kernels::zip::zip;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use tickwell_model::{ColumnSpec, Error, Result, TableSchema, coerce, names, types};

use super::Context;
use crate::horaedb::text::with_strings;
use crate::planning::{Planner, Scalar, columns_in, parameter_schema};
use crate::{Dialect, Session};

/// For some of a batch's columns, by name, the rows in which `DEFAULT` was written for a value.
pub(super) type Gaps = Vec<(String, BooleanArray)>;

/// Fills in what the batches of one write leave out.
pub(super) struct Defaults {
    schema: Arc<TableSchema>,
    /// For each column that has a default, its position and the default, once it has been needed.
    columns: Vec<(usize, Option<ColumnDefault>)>,
}

impl Defaults {
    pub fn new(schema: Arc<TableSchema>) -> Result<Self> {
        let columns = in_order(&schema)?.into_iter().map(|position| (position, None)).collect();
        Ok(Self { schema, columns })
    }

    pub fn fill(&mut self, context: &Context, batch: RecordBatch, gaps: &Gaps) -> Result<RecordBatch> {
        if self.columns.is_empty() || batch.num_rows() == 0 {
            return Ok(batch);
        }
        let (given, mut arrays, rows) = batch.into_parts();
        let mut fields = given.fields().to_vec();
        // For each of the table's columns, its place among `arrays`.
        let mut places = vec![None; self.schema.columns().len()];
        for (place, field) in fields.iter().enumerate() {
            places[self.schema.position(field.name())?] = Some(place);
        }
        for (position, default) in &mut self.columns {
            let (column, place) = (&self.schema.columns()[*position], places[*position]);
            let gap = gaps.iter().find(|(name, _)| *name == column.name).map(|(_, rows)| rows);
            if place.is_some() && gap.is_none() {
                continue;
            }
            if default.is_none() {
                *default = ColumnDefault::of(context, column, &self.schema)?;
            }
            let Some(default) = default else { continue };
            let input = |name: &String| Ok(places[self.schema.position(name)?].map(|place| &arrays[place]));
            let inputs = column.default_reads.iter().map(input).collect::<Result<Vec<_>>>()?;
            let values = default.values(&inputs, rows, gap)?;
            if let Some((place, gap)) = place.zip(gap) {
                arrays[place] = zip(gap, &values, &arrays[place])?;
            } else {
                places[*position] = Some(arrays.len());
                arrays.push(values);
                fields.push(Arc::new(Field::new(&column.name, column.data_type.clone(), true)));
            }
        }
        Ok(RecordBatch::try_new(Arc::new(Schema::new(fields)), arrays)?)
    }
}

/// The positions of the columns that have a default, each after those that its default reads.
pub(super) fn in_order(schema: &TableSchema) -> Result<Vec<usize>> {
    let columns = schema.columns();
    let mut waiting: Vec<usize> = (0..columns.len()).filter(|at| columns[*at].default.is_some()).collect();
    let mut unknown: HashSet<&String> = waiting.iter().map(|at| &columns[*at].name).collect();
    let mut ordered = Vec::new();
    while let Some(&first) = waiting.first() {
        let before = ordered.len();
        waiting.retain(|at| {
            let waits = columns[*at].default_reads.iter().any(|name| unknown.contains(name));
            if !waits {
                unknown.remove(&columns[*at].name);
                ordered.push(*at);
            }
            waits
        });
        if ordered.len() == before {
            return Err(in_default(
                Error::invalid("DEFAULTs cannot read each other in a circle"),
                &columns[first].name,
            ));
        }
    }
    Ok(ordered)
}

/// Notes which of `columns` a declared default reads. To an Analytic table, other text in double quotes is a string.
pub(super) fn resolve(column: &mut ColumnSpec, columns: &[String], is_analytic: bool) -> Result<()> {
    let Some(text) = &mut column.default else { return Ok(()) };
    if is_analytic {
        let is_column = |name: &str| names::find(name, columns.iter().map(String::as_str)).is_some();
        *text = with_strings(text, is_column).into_owned();
    }
    column.default_reads = columns_in(text, columns).map_err(|error| in_default(error, &column.name))?;
    Ok(())
}

impl Context<'_> {
    /// The column's default, and one value of it unless it reads columns. That shows that it can be computed and stored.
    pub(super) fn default_value(
        &self,
        column: &ColumnSpec,
        table: &TableSchema,
    ) -> Result<Option<(ColumnDefault, ArrayRef)>> {
        let Some(default) = ColumnDefault::of(self, column, table)? else { return Ok(None) };
        let inputs = column.default_reads.len();
        let value = default.values(&vec![None; inputs], usize::from(inputs == 0), None)?;
        if value.null_count() > 0 && !column.nullable {
            let name = &column.name;
            return Err(Error::invalid(format!("the column '{name}' is NOT NULL, so its DEFAULT cannot be NULL")));
        }
        Ok(Some((default, value)))
    }
}

pub(super) struct ColumnDefault {
    scalar: Scalar,
    inputs: SchemaRef,
    name: String,
    data_type: DataType,
}

impl ColumnDefault {
    /// It is planned as native SQL, so it has one meaning whoever writes. `table` has the columns that it reads.
    fn of(context: &Context, column: &ColumnSpec, table: &TableSchema) -> Result<Option<Self>> {
        let Some(text) = &column.default else { return Ok(None) };
        let input = |name: &String| match &table.columns()[table.position(name)?] {
            read if table.tsid_column() == Some(read) => Err(Error::invalid("tsid is computed after all DEFAULTs")),
            read => Ok(read.data_type.clone()),
        };
        let native = Session { dialect: Dialect::Native, ..context.session.clone() };
        let planner = Planner { session: &native, ..context.planner(&[]) };
        let compile = || {
            let inputs = parameter_schema(column.default_reads.iter().map(input).collect::<Result<_>>()?);
            Ok((planner.scalar_over(text, &column.default_reads, &inputs)?, inputs))
        };
        let (scalar, inputs) = compile().map_err(|error| in_default(error, &column.name))?;
        Ok(Some(Self { scalar, inputs, name: column.name.clone(), data_type: types::storable(&column.data_type)? }))
    }

    pub fn is_volatile(&self) -> bool {
        self.scalar.volatile
    }

    /// An input that is `None` is NULL. Outside the `wanted` rows nothing is computed, so nothing can fail.
    ///
    /// Converted here, so that `DEFAULT now()` does not warn of its lost nanoseconds at every write.
    fn values(&self, inputs: &[Option<&ArrayRef>], rows: usize, wanted: Option<&BooleanArray>) -> Result<ArrayRef> {
        let compute = || {
            let typed = inputs.iter().zip(self.inputs.fields()).map(|(input, field)| match input {
                Some(array) => Ok(coerce(array, field.data_type())?.array),
                None => Ok(new_null_array(field.data_type(), rows)),
            });
            let (typed, options) =
                (typed.collect::<Result<_>>()?, RecordBatchOptions::new().with_row_count(Some(rows)));
            let inputs = RecordBatch::try_new_with_options(Arc::clone(&self.inputs), typed, &options)?;
            let values = match wanted.filter(|wanted| wanted.true_count() < wanted.len()) {
                Some(wanted) => self.scalar.evaluate_where(&inputs, wanted)?,
                None => self.scalar.evaluate(&inputs)?,
            };
            Ok(coerce(&values, &self.data_type)?.array)
        };
        compute().map_err(|error| in_default(error, &self.name))
    }
}

fn in_default(error: Error, column: &str) -> Error {
    error.context(format_args!("the DEFAULT of column '{column}'"))
}
