//! A scan's text tags travel run-end encoded. They are the same all through a series, and often half of its bytes.

use std::ops::Range;
use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, Int32Array, RecordBatch, RunArray, StringArray};
use arrow::datatypes::{DataType, Field, FieldRef, Int32Type, Schema, SchemaRef};
use datafusion::common::Result;
use datafusion::logical_expr::{Expr, LogicalPlan};

use crate::error::to_df;
use crate::statements;
use crate::tuned::{self, Reads, Source};

/// The schema in which to send the rows of `fragment`.
pub(super) fn schema(fragment: &LogicalPlan) -> SchemaRef {
    let own = fragment.schema().inner();
    let Some(source) = Source::of(fragment) else { return own.clone() };
    let field = |(field, value): (&FieldRef, &Expr)| {
        if *field.data_type() != DataType::Utf8 || source.reads(value) == Reads::Rows {
            return field.clone();
        }
        let (ends, values) =
            (Field::new("run_ends", DataType::Int32, false), Field::new("values", DataType::Utf8, true));
        Arc::new(Field::new(field.name(), DataType::RunEndEncoded(ends.into(), values.into()), true))
    };
    Arc::new(Schema::new(own.fields().iter().zip(&source.outputs).map(field).collect::<Vec<_>>()))
}

/// The batch's first columns, under `schema`. A cast alone would do, row by row.
pub(super) fn conform(batch: RecordBatch, schema: &SchemaRef) -> Result<RecordBatch> {
    let convert = |(column, field): (&ArrayRef, &FieldRef)| match (column.data_type(), field.data_type()) {
        (DataType::Utf8, DataType::RunEndEncoded(..)) if column.null_count() == 0 => pack(column.as_string()),
        (DataType::RunEndEncoded(ends, _), DataType::Utf8) if *ends.data_type() == DataType::Int32 => {
            unpack(column.as_run())
        }
        _ => Ok(column.clone()),
    };
    let columns = batch.columns().iter().zip(schema.fields()).map(convert).collect::<Result<_>>()?;
    statements::conform_columns(columns, batch.num_rows(), schema).map_err(to_df)
}

/// Finds each run's end in steps that double while they stay within it.
fn pack(strings: &StringArray) -> Result<ArrayRef> {
    let (offsets, bytes) = (strings.value_offsets(), strings.value_data());
    let are_equal = |rows: Range<usize>| {
        let (offsets, width) = (&offsets[rows.start..=rows.end], strings.value_length(rows.start));
        let bytes = &bytes[offsets[0] as usize..offsets[rows.len()] as usize];
        offsets.windows(2).fold(true, |all, pair| all & (pair[1] - pair[0] == width))
            && bytes[width as usize..] == bytes[..bytes.len() - width as usize]
    };
    let (mut ends, mut values, mut end) = (Vec::new(), Vec::new(), 0);
    while end < strings.len() {
        values.push(strings.value(end));
        end += 1;
        let mut step = 1;
        while step > 0 {
            match end + step <= strings.len() && are_equal(end - 1..end + step) {
                true => (end, step) = (end + step, step * 2),
                false => step /= 2,
            }
        }
        ends.push(end as i32);
    }
    Ok(Arc::new(RunArray::try_new(&Int32Array::from(ends), &StringArray::from(values))?))
}

fn unpack(runs: &RunArray<Int32Type>) -> Result<ArrayRef> {
    let (mut stretches, mut start) = (Vec::new(), 0);
    for (run, end) in (runs.get_start_physical_index()..).zip(runs.run_ends().sliced_values()) {
        stretches.push((run, (end - start) as usize));
        start = end;
    }
    tuned::repeat(runs.values(), &stretches)
}
