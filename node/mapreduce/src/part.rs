//! One task's pairs, in a temporary file: an Arrow stream of keys, each with one or more of its values.

use std::fs::File;
use std::io::{BufReader, BufWriter, Write};
use std::path::{Path, PathBuf};
use std::sync::{Arc, LazyLock};

use arrow::array::{AsArray, RecordBatch, StringArray};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow::ipc::reader::StreamReader;
use arrow::ipc::writer::StreamWriter;
use tempfile::{NamedTempFile, TempPath};
use tickwell_model::Result;

/// Between the values of one row, which are JSON texts and so have none of their own.
pub(crate) const SEPARATOR: char = '\n';

static SCHEMA: LazyLock<SchemaRef> = LazyLock::new(|| {
    Arc::new(Schema::new(["key", "values"].map(|name| Field::new(name, DataType::Utf8, false)).to_vec()))
});

/// A key, and a value as JSON.
pub(crate) type Pair = (Arc<str>, String);

pub(crate) struct Part {
    /// `None` if there are no pairs.
    path: Option<TempPath>,
    pub bytes: u64,
    pub rows: u64,
    /// The bytes of its longest row.
    pub widest: usize,
}

impl Part {
    pub fn path(&self) -> Option<&Path> {
        self.path.as_deref()
    }

    /// The file is opened for the first batch, and lasts as long as the iterator.
    pub fn batches(self: Arc<Self>) -> impl Iterator<Item = Result<RecordBatch>> + Send {
        let open = |path: &Path| Ok(StreamReader::try_new(BufReader::new(File::open(path)?), None)?);
        let mut reader: Option<StreamReader<_>> = None;
        std::iter::from_fn(move || {
            let reader = match reader.take().map_or_else(|| self.path().map(open), |opened| Some(Ok(opened)))? {
                Ok(opened) => reader.insert(opened),
                Err(error) => return Some(Err(error)),
            };
            Some(reader.next()?.map_err(Into::into))
        })
    }

    pub fn pairs(self: Arc<Self>) -> impl Iterator<Item = Result<Pair>> + Send {
        self.batches().flat_map(|batch| {
            let batch = match batch {
                Ok(batch) => batch,
                Err(error) => return Box::new(std::iter::once(Err(error))) as Box<dyn Iterator<Item = _> + Send>,
            };
            Box::new((0..batch.num_rows()).flat_map(move |row| {
                let [key, values] = [0, 1].map(|column| batch.column(column).as_string::<i32>().value(row));
                let key = Arc::<str>::from(key);
                values.split(SEPARATOR).map(|value| Ok((Arc::clone(&key), value.to_owned()))).collect::<Vec<_>>()
            }))
        })
    }
}

pub(crate) struct PartWriter {
    folder: PathBuf,
    file: Option<StreamWriter<BufWriter<NamedTempFile>>>,
    rows: u64,
    widest: usize,
}

impl PartWriter {
    pub fn new(folder: &Path) -> Self {
        Self { folder: folder.to_owned(), file: None, rows: 0, widest: 0 }
    }

    pub fn write(&mut self, keys: StringArray, values: StringArray) -> Result<()> {
        let widths = keys.offsets().lengths().zip(values.offsets().lengths()).map(|(key, values)| key + values);
        let Some(widest) = widths.max() else { return Ok(()) };
        let batch = RecordBatch::try_new(Arc::clone(&SCHEMA), vec![Arc::new(keys), Arc::new(values)])?;
        (self.rows, self.widest) = (self.rows + batch.num_rows() as u64, self.widest.max(widest));
        let file = match self.file.take() {
            Some(file) => file,
            None => StreamWriter::try_new_buffered(NamedTempFile::with_prefix_in("pairs-", &self.folder)?, &SCHEMA)?,
        };
        Ok(self.file.insert(file).write(&batch)?)
    }

    /// Takes on the bytes of another node's part.
    pub fn write_encoded(&mut self, stream: &[u8]) -> Result<()> {
        if stream.is_empty() {
            return Ok(());
        }
        StreamReader::try_new(stream, None)?.try_for_each(|batch| {
            let batch = batch?.with_schema(Arc::clone(&SCHEMA))?;
            self.write(batch.column(0).as_string().clone(), batch.column(1).as_string().clone())
        })
    }

    /// The writer can then be used for another part.
    pub fn finish(&mut self) -> Result<Arc<Part>> {
        let (rows, widest) = (std::mem::take(&mut self.rows), std::mem::take(&mut self.widest));
        let mut part = Part { path: None, bytes: 0, rows, widest };
        if let Some(file) = self.file.take() {
            let mut buffered = file.into_inner()?;
            buffered.flush()?;
            let (file, path) = buffered.into_parts().0.into_parts();
            (part.path, part.bytes) = (Some(path), file.metadata()?.len());
        }
        Ok(Arc::new(part))
    }
}
