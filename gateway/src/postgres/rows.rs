//! A result on its way to the client. The next batch is asked for only when the last has been written.

use arrow::array::RecordBatch;
use arrow::datatypes::{Schema, SchemaRef};
use bytes::{BufMut, BytesMut};
use futures::{StreamExt, TryStreamExt, stream};
use pgwire::messages::data::{FieldDescription, MESSAGE_TYPE_BYTE_DATA_ROW, RowDescription};
use pgwire::messages::extendedquery::PortalSuspended;
use pgwire::messages::response::CommandComplete;
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::{BatchStream, PostgresType};

use super::Connection;
use super::execute::interruptible;
use super::failure::{BAD_VALUE, Failure, Outcome, PROTOCOL_VIOLATION, without_nul};
use super::values::{Column, WireType};

const LOST_NANOSECONDS: &str = "PostgreSQL's times end at the microsecond, so finer ones are rounded down in this \
                                connection's results; cast one to BIGINT or STRING for all its digits";
const HAS_NUL: &str = "text in this connection's results holds a NUL character, at which psql and some drivers cut it \
                       short; cast it to VARBINARY for all its bytes";

pub(super) struct Rows {
    pub schema: SchemaRef,
    pub types: Vec<WireType>,
    pub has_ended: bool,
    batches: BatchStream,
    /// The latest batch, and its rows that are yet to be sent.
    columns: Vec<Column>,
    unsent: std::ops::Range<usize>,
}

impl Rows {
    pub fn new(schema: SchemaRef, batches: BatchStream) -> Self {
        let batches = batches.fuse().boxed();
        Self { types: wire_types(&schema), schema, has_ended: false, batches, columns: Vec::new(), unsent: 0..0 }
    }
}

impl From<RecordBatch> for Rows {
    fn from(batch: RecordBatch) -> Self {
        Self::new(batch.schema(), stream::iter([Ok(batch)]).boxed())
    }
}

pub(super) fn wire_types(schema: &Schema) -> Vec<WireType> {
    schema.fields().iter().map(|field| WireType::of(field)).collect()
}

/// Which values are binary: none, or all alike, or each as it is listed.
#[derive(Default)]
pub(super) struct Formats(pub Vec<i16>);

impl Formats {
    pub fn check(&self, count: usize) -> Outcome {
        match (self.0.len() <= 1 || self.0.len() == count) && self.0.iter().all(|code| matches!(code, 0 | 1)) {
            true => Ok(()),
            false => Err(Failure::new(PROTOCOL_VIOLATION, format!("the format codes do not fit {count} values"))),
        }
    }

    pub fn is_binary(&self, position: usize) -> bool {
        self.0.get(position).or(self.0.first()) == Some(&1)
    }
}

/// Appends the body of a row's message.
pub(super) type WriteRow<'a> = dyn Fn(&[Column], usize, &mut BytesMut) -> Result<()> + Sync + 'a;

/// The number of values, and each after its length.
pub(super) fn write_values(columns: &[Column], row: usize, formats: &Formats, out: &mut BytesMut) -> Result<()> {
    out.put_i16(columns.len() as i16);
    columns.iter().enumerate().try_for_each(|(at, column)| column.write(row, formats.is_binary(at), out))
}

pub(super) fn column_count(count: usize) -> Result<i16> {
    i16::try_from(count)
        .map_err(|_| Error::new(ErrorKind::TooLarge, format!("a result has at most {} columns", i16::MAX)))
}

impl Connection<'_> {
    pub(super) fn send_description(&mut self, schema: &Schema, formats: &Formats) -> Outcome {
        column_count(schema.fields().len())?;
        let fields = schema.fields().iter().enumerate().map(|(at, field)| {
            let (of, modifier) = (PostgresType::of(field), PostgresType::modifier(field.data_type()));
            let format = formats.is_binary(at).into();
            FieldDescription::new(without_nul(field.name()), 0, 0, of.oid(), of.bytes(), modifier as i32, format)
        });
        self.output.send(RowDescription::new(fields.collect()));
        Ok(())
    }

    pub(super) async fn send_data_rows(&mut self, rows: &mut Rows, formats: &Formats, limit: Option<u64>) -> Outcome {
        column_count(rows.types.len())?;
        formats.check(rows.types.len())?;
        let write = |columns: &[Column], row, out: &mut BytesMut| write_values(columns, row, formats, out);
        match self.send_rows(rows, limit, MESSAGE_TYPE_BYTE_DATA_ROW, &write).await? {
            count if Some(count) == limit => self.output.send(PortalSuspended::new()),
            count => self.output.send(CommandComplete::new(format!("SELECT {count}"))),
        }
        Ok(())
    }

    /// Sends each row as a message of that `kind`, and counts them. It is written in place, to spare a copy.
    pub(super) async fn send_rows(
        &mut self,
        rows: &mut Rows,
        limit: Option<u64>,
        kind: u8,
        write: &WriteRow<'_>,
    ) -> Outcome<u64> {
        let mut count = 0;
        while Some(count) != limit {
            let Some(row) = rows.unsent.next() else {
                match self.next_batch(rows).await? {
                    true => continue,
                    false => break,
                }
            };
            let out = &mut self.output.buffer;
            let start = out.len();
            out.put_slice(&[kind, 0, 0, 0, 0]);
            let length = write(&rows.columns, row, out).and_then(|()| {
                let too_long = |_| Error::new(ErrorKind::TooLarge, "a row is longer than 2 GiB");
                i32::try_from(out.len() - start - 1).map_err(too_long)
            });
            let length =
                length.inspect_err(|_| out.truncate(start)).map_err(|error| Failure::coded(BAD_VALUE, error))?;
            out[start + 1..start + 5].copy_from_slice(&length.to_be_bytes());
            count += 1;
            if self.output.is_full() {
                self.output.flush().await?;
            }
        }
        Ok(count)
    }

    async fn next_batch(&mut self, rows: &mut Rows) -> Outcome<bool> {
        rows.columns.clear();
        let Some(batch) = interruptible(rows.batches.try_next(), &self.backend.cancel, self.input).await? else {
            rows.has_ended = true;
            return Ok(false);
        };
        let known = self.losses;
        for (array, of) in batch.columns().iter().zip(&rows.types) {
            rows.columns.push(Column::new(array, *of, &mut self.losses)?);
        }
        rows.unsent = 0..batch.num_rows();
        if self.losses.nanoseconds != known.nanoseconds {
            self.warn(LOST_NANOSECONDS);
        }
        if self.losses.nul != known.nul {
            self.warn(HAS_NUL);
        }
        Ok(true)
    }
}
