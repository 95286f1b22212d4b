//! Turns the bytes of a `COPY ... FROM STDIN`, which may be cut anywhere, into batches.

use std::borrow::Cow;

use arrow::array::{RecordBatch, StringBuilder};
use arrow::datatypes::Field;
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Reservation, Result, TableSchema};

use super::format::{BINARY_HEAD, Format, Record};
use crate::MAX_STATEMENT_BYTES;
use crate::postgres::values::{self, WireType};

const BATCH_BYTES: usize = 256 << 10;
/// Bytes are held once as they came, then as text, then as values.
const COPIES: usize = 3;

pub(super) type Sender = tokio::sync::mpsc::Sender<Result<RecordBatch>>;

pub(super) struct Loader<'a> {
    format: &'a Format,
    columns: Vec<(Field, WireType)>,
    unread: Vec<u8>,
    /// How much must be there before it is read. It doubles over a long row, which is so scanned only a few times.
    enough: usize,
    awaits_header: bool,
    has_ended: bool,
    rows: u64,
    memory: Reservation,
}

impl<'a> Loader<'a> {
    /// No `names` stand for all columns.
    pub fn new(schema: &TableSchema, names: &[String], format: &'a Format, memory: Reservation) -> Result<Self> {
        let positions = match names {
            [] => (0..schema.columns().len()).collect(),
            _ => names.iter().map(|name| schema.position(name)).collect::<Result<Vec<_>>>()?,
        };
        let fields = positions.into_iter().map(|at| schema.columns()[at].field());
        let columns = fields.map(|field| (field.clone(), WireType::of(&field))).collect();
        let awaits_header = format.has_header || format.is_binary();
        Ok(Self {
            format,
            columns,
            unread: Vec::new(),
            enough: BATCH_BYTES,
            awaits_header,
            has_ended: false,
            rows: 0,
            memory,
        })
    }

    pub fn width(&self) -> usize {
        self.columns.len()
    }

    pub fn push(&mut self, bytes: &[u8]) -> Result<Option<RecordBatch>> {
        self.memory.try_grow(COPIES * bytes.len())?;
        self.unread.extend_from_slice(bytes);
        if self.unread.len() < self.enough {
            return Ok(None);
        }
        let batch = self.read()?;
        if self.unread.len() > MAX_STATEMENT_BYTES {
            let most = format_bytes(MAX_STATEMENT_BYTES);
            return Err(Error::new(ErrorKind::TooLarge, format!("row {} is longer than {most}", self.rows + 1)));
        }
        self.enough = BATCH_BYTES.max(2 * self.unread.len());
        self.memory.resize(COPIES * self.unread.len());
        Ok(batch)
    }

    pub fn finish(&mut self) -> Result<Option<RecordBatch>> {
        if !self.format.is_binary() && self.unread.last().is_some_and(|last| *last != b'\n') {
            self.unread.push(b'\n');
        }
        let batch = self.read()?;
        match self.unread.is_empty() {
            true => Ok(batch),
            false => Err(Error::invalid(format!("the data ends in the middle of row {}", self.rows + 1))),
        }
    }

    /// All rows that are complete.
    fn read(&mut self) -> Result<Option<RecordBatch>> {
        let (mut rest, first_row) = (&self.unread[..], self.rows + 1);
        if self.format.is_binary() && std::mem::take(&mut self.awaits_header) {
            rest = rest
                .strip_prefix(BINARY_HEAD)
                .ok_or_else(|| Error::invalid("the data is not in COPY's binary format"))?;
        }
        let mut texts: Vec<_> = self.columns.iter().map(|_| StringBuilder::with_capacity(0, 0)).collect();
        while !self.has_ended
            && let Some(record) = self.format.take_record(&mut rest)
        {
            match record {
                Record::EndOfData => self.has_ended = true,
                Record::Values(_) if std::mem::take(&mut self.awaits_header) => {}
                Record::Values(values) => {
                    self.rows += 1;
                    self.append(&values, &mut texts)
                        .map_err(|error| error.context(format_args!("row {}", self.rows)))?;
                }
            }
        }
        if self.has_ended && !rest.is_empty() {
            return Err(Error::invalid(format!(
                "there is more after the mark that ends the data, at row {}",
                self.rows + 1
            )));
        }
        self.unread = rest.to_vec();
        let column = |((field, of), mut texts): (&(Field, WireType), StringBuilder)| {
            let texts = texts.finish();
            let read = |texts: &_| values::to_array(texts, *of, field.data_type());
            read(&texts).map(|array| (field.name().clone(), array)).map_err(|error| {
                let mut rows = (first_row..=self.rows).enumerate();
                let found = rows.find_map(|(at, row)| Some((row, read(&texts.slice(at, 1)).err()?)));
                let (row, error) = found.unwrap_or((first_row, error));
                error.context(format_args!("row {row}, column '{}'", field.name()))
            })
        };
        let columns = self.columns.iter().zip(texts).map(column).collect::<Result<Vec<_>>>()?;
        Ok((self.rows >= first_row).then(|| RecordBatch::try_from_iter(columns)).transpose()?)
    }

    fn append(&self, row: &[Option<Cow<[u8]>>], texts: &mut [StringBuilder]) -> Result<()> {
        if row.len() != self.width() {
            return Err(Error::invalid(format!("it has {} values for {} columns", row.len(), self.width())));
        }
        for ((value, (field, of)), texts) in row.iter().zip(&self.columns).zip(texts) {
            let text = value.as_deref().map(|bytes| values::to_text(bytes, *of, self.format.is_binary())).transpose();
            texts.append_option(text.map_err(|error| error.context(format_args!("column '{}'", field.name())))?);
        }
        Ok(())
    }
}
