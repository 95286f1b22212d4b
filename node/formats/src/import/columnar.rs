//! Reads Parquet and Arrow IPC. Both libraries can panic on a damaged file, so every call into them is guarded.

mod footer;
mod guard;
mod int96;
mod ipc;

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, SchemaRef};
use guard::guarded;
use parquet::arrow::ProjectionMask;
use parquet::arrow::arrow_reader::{ArrowReaderMetadata, ArrowReaderOptions, ParquetRecordBatchReaderBuilder};
use parquet::file::metadata::{FileMetaData, ParquetMetaData, ParquetMetaDataReader};
use tickwell_model::{Error, Result, types};

use super::cells::{Kind, OwnedCells};

use super::source::{Content, Part};

const BATCH_ROWS: usize = 8192;
const BATCH_BYTES: u64 = 8 << 20;

type Batches = Box<dyn Iterator<Item = Result<RecordBatch>> + Send>;

pub(crate) struct ColumnarFile {
    part: Part,
    schema: SchemaRef,
    parquet: Option<ArrowReaderMetadata>,
}

impl ColumnarFile {
    pub(crate) fn open(part: &Part) -> Result<Self> {
        guarded(part.content, || {
            let parquet = (part.content == Content::Parquet).then(|| parquet_metadata(part)).transpose()?;
            let schema = match &parquet {
                Some(metadata) => Arc::clone(metadata.schema()),
                None => ipc::open(part, None)?.0,
            };
            Ok(Self { part: part.clone(), schema, parquet })
        })
    }

    pub(crate) fn schema(&self) -> &SchemaRef {
        &self.schema
    }

    /// The number of rows, where it is known without reading them.
    pub(crate) fn rows(&self) -> Option<u64> {
        Some(self.parquet.as_ref()?.metadata().file_metadata().num_rows() as u64)
    }

    /// `columns` ascend; without them, all are read.
    pub(crate) fn read(self, columns: Option<&[usize]>, progress_from: u64) -> Result<ColumnarReader> {
        let (rows, columns) = (self.rows(), columns.map(<[usize]>::to_vec));
        let batches = guarded(self.part.content, || match self.parquet {
            Some(metadata) => parquet_batches(&self.part, metadata, columns),
            None => {
                let project =
                    move |batch: RecordBatch| columns.as_ref().map_or(Ok(batch.clone()), |kept| batch.project(kept));
                let batches = ipc::open(&self.part, Some(progress_from))?.1;
                Ok(Box::new(batches.map(move |batch| Ok(project(batch?)?))) as Batches)
            }
        })?;
        Ok(ColumnarReader { part: self.part, batches, rest: None, rows, rows_read: 0, progress_from })
    }
}

fn parquet_metadata(part: &Part) -> Result<ArrowReaderMetadata> {
    let file = part.file()?;
    footer::check(&file)?;
    let parsed = ParquetMetaDataReader::new().parse_and_finish(&file).map_err(invalid)?;
    let metadata = ArrowReaderMetadata::try_new(Arc::new(with_true_row_count(parsed)), ArrowReaderOptions::new())
        .map_err(invalid)?;
    int96::with_fitting_unit(metadata, file)
}

/// Some writers leave the file's count of rows at 0, and the library then reads none. The row groups' counts are right.
fn with_true_row_count(parsed: ParquetMetaData) -> ParquetMetaData {
    let (file, groups) = (parsed.file_metadata().clone(), parsed.into_builder().take_row_groups());
    let rows = groups.iter().fold(0, |rows: i64, group| rows.saturating_add(group.num_rows()));
    let (writer, pairs) = (file.created_by().map(str::to_owned), file.key_value_metadata().cloned());
    let orders = file.column_orders().cloned();
    ParquetMetaData::new(
        FileMetaData::new(file.version(), rows, writer, pairs, file.schema_descr_ptr(), orders),
        groups,
    )
}

fn parquet_batches(part: &Part, metadata: ArrowReaderMetadata, columns: Option<Vec<usize>>) -> Result<Batches> {
    let groups = metadata.metadata().row_groups().iter();
    let row_bytes = groups.map(|group| group.total_byte_size() / group.num_rows().max(1)).max().unwrap_or(0).max(1);
    let mask = columns.map_or(ProjectionMask::all(), |kept| ProjectionMask::roots(metadata.parquet_schema(), kept));
    let reader = ParquetRecordBatchReaderBuilder::new_with_metadata(part.file()?, metadata)
        .with_batch_size((BATCH_BYTES / row_bytes as u64).clamp(1, BATCH_ROWS as u64) as usize)
        .with_projection(mask)
        .build();
    Ok(Box::new(reader.map_err(invalid)?.map(|batch| Ok(batch?))))
}

pub(crate) struct ColumnarReader {
    part: Part,
    batches: Batches,
    /// What is left of a batch that was too long.
    rest: Option<RecordBatch>,
    rows: Option<u64>,
    rows_read: u64,
    progress_from: u64,
}

impl ColumnarReader {
    pub(crate) fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        let share = self.rows.map_or(0.0, |rows| (self.rows_read as f64 / rows.max(1) as f64).min(1.0));
        self.part.reach(self.progress_from + (share * self.part.stored_bytes as f64) as u64)?;
        let batch = match self.rest.take() {
            Some(rest) => Some(rest),
            None => guarded(self.part.content, || self.batches.next().transpose())?,
        };
        let Some(batch) = batch else {
            return match self.rows.filter(|rows| *rows != self.rows_read) {
                Some(rows) => {
                    Err(Error::invalid(format!("the file is damaged: it has {} of its {rows} rows", self.rows_read)))
                }
                None => Ok(None),
            };
        };
        let rows = batch.num_rows().min(BATCH_ROWS);
        self.rest = (rows < batch.num_rows()).then(|| batch.slice(rows, batch.num_rows() - rows));
        self.rows_read += rows as u64;
        Ok(Some(batch.slice(0, rows)))
    }
}

/// Strings or numbers as cells, to be read like those of a JSON file.
pub(crate) fn cells(array: &ArrayRef) -> Result<OwnedCells> {
    let kind = if types::storable(array.data_type())? == DataType::Utf8 { Kind::String } else { Kind::Literal };
    let mut cells = OwnedCells::default();
    for text in cast(array, &DataType::Utf8)?.as_string::<i32>() {
        cells.push(text.unwrap_or_default(), if text.is_some() { kind } else { Kind::Absent });
    }
    Ok(cells)
}

fn invalid(error: impl std::fmt::Display) -> Error {
    Error::invalid(error.to_string())
}
