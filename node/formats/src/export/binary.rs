//! Arrow IPC and Parquet. Both libraries write to a `Vec`, which is emptied after each batch.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::{CastOptions, cast_with_options};
use arrow::datatypes::{DataType, FieldRef, IntervalUnit, Schema, SchemaRef, TimeUnit};
use arrow::ipc::writer::StreamWriter;
use parquet::arrow::ArrowWriter;
use parquet::basic::{Compression, ZstdLevel};
use parquet::errors::ParquetError;
use parquet::file::properties::WriterProperties;
use tickwell_model::{Error, Result};

use super::{Writer, distinct_names};

/// A row group is held in memory until it ends.
const ROW_GROUP_BYTES: usize = 32 << 20;

pub(super) struct Ipc(StreamWriter<Vec<u8>>);

impl Ipc {
    pub(super) fn new(schema: &Schema) -> Result<Self> {
        Ok(Self(StreamWriter::try_new(Vec::new(), schema)?))
    }
}

impl Writer for Ipc {
    fn write(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        self.0.write(batch)?;
        *out = std::mem::take(self.0.get_mut());
        Ok(())
    }

    fn finish(self: Box<Self>, _warnings: &[String], out: &mut Vec<u8>) -> Result<()> {
        *out = self.0.into_inner()?;
        Ok(())
    }
}

pub(super) struct Parquet {
    writer: ArrowWriter<Vec<u8>>,
    schema: SchemaRef,
}

impl Parquet {
    pub(super) fn new(schema: &Schema) -> Result<Self> {
        if schema.fields().is_empty() {
            return Err(Error::unsupported("Parquet cannot hold a result without columns"));
        }
        let field = |(field, name): (&FieldRef, String)| {
            Ok(writable(field)?.as_ref().clone().with_name(name).with_nullable(true))
        };
        let fields = schema.fields().iter().zip(distinct_names(schema)).map(field).collect::<Result<Vec<_>>>()?;
        let schema = Arc::new(Schema::new(fields));
        let properties = WriterProperties::builder().set_compression(Compression::ZSTD(ZstdLevel::default())).build();
        let writer = ArrowWriter::try_new(Vec::new(), Arc::clone(&schema), Some(properties)).map_err(failed)?;
        Ok(Self { writer, schema })
    }
}

impl Writer for Parquet {
    fn write(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let strict = CastOptions { safe: false, ..CastOptions::default() };
        let convert = |(array, field): (&ArrayRef, &FieldRef)| cast_with_options(array, field.data_type(), &strict);
        let columns = batch.columns().iter().zip(self.schema.fields()).map(convert).collect::<Result<_, _>>()?;
        self.writer.write(&RecordBatch::try_new(Arc::clone(&self.schema), columns)?).map_err(failed)?;
        if self.writer.memory_size() >= ROW_GROUP_BYTES {
            self.writer.flush().map_err(failed)?;
        }
        *out = std::mem::take(self.writer.inner_mut());
        Ok(())
    }

    fn finish(self: Box<Self>, _warnings: &[String], out: &mut Vec<u8>) -> Result<()> {
        *out = self.writer.into_inner().map_err(failed)?;
        Ok(())
    }
}

/// The field in a type that Parquet has a name for. Other readers would see seconds, for one, as bare integers.
fn writable(field: &FieldRef) -> Result<FieldRef> {
    use DataType as T;
    let data_type = match field.data_type() {
        T::Timestamp(TimeUnit::Second, zone) => T::Timestamp(TimeUnit::Millisecond, zone.clone()),
        T::Time32(TimeUnit::Second) => T::Time32(TimeUnit::Millisecond),
        T::Date64 => T::Date32,
        T::Interval(IntervalUnit::MonthDayNano) => T::Utf8,
        T::Dictionary(_, values) => return writable(&Arc::new(field.as_ref().clone().with_data_type(*values.clone()))),
        T::RunEndEncoded(_, values) => writable(values)?.data_type().clone(),
        T::List(item) | T::ListView(item) | T::LargeListView(item) => T::List(writable(item)?),
        T::LargeList(item) => T::LargeList(writable(item)?),
        T::FixedSizeList(item, size) => T::FixedSizeList(writable(item)?, *size),
        T::Struct(members) => T::Struct(members.iter().map(writable).collect::<Result<_>>()?),
        T::Map(entries, sorted) => T::Map(writable(entries)?, *sorted),
        T::Union(..) => return Err(Error::unsupported(format!("Parquet cannot hold the union '{}'", field.name()))),
        other => other.clone(),
    };
    Ok(Arc::new(field.as_ref().clone().with_data_type(data_type)))
}

fn failed(error: ParquetError) -> Error {
    Error::unsupported(format!("the result cannot be written as Parquet: {error}"))
}
