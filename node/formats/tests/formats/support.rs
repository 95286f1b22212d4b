//! Runs imports on bytes, and shows their rows through Arrow's own formatter.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch};
use arrow::compute::concat_batches;
use arrow::util::display::{ArrayFormatter, FormatOptions};
use tickwell_formats::{Exporter, Import, ImportOptions, ImportSource, OutputFormat, Progress};
use tickwell_model::{ColumnSpec, Duplicates, Result, TableOptions, TableSchema, TableSpec, types};

pub struct Job {
    files: Vec<Vec<u8>>,
    options: ImportOptions,
    target: Option<TableSchema>,
    progress: Progress,
}

/// An import of one file, which messages call `f1`.
pub fn file(content: impl AsRef<[u8]>) -> Job {
    Job { files: Vec::new(), options: ImportOptions::default(), target: None, progress: Arc::new(|_, _| Ok(())) }
        .and(content)
}

impl Job {
    pub fn and(mut self, content: impl AsRef<[u8]>) -> Self {
        self.files.push(content.as_ref().to_vec());
        self
    }

    pub fn with(mut self, name: &str, value: &str) -> Self {
        self.options.set(name, value).unwrap();
        self
    }

    pub fn into_table(self, table: &TableSchema) -> Self {
        Self { target: Some(table.clone()), ..self }
    }

    pub fn watched(self, progress: Progress) -> Self {
        Self { progress, ..self }
    }

    pub fn run(self) -> Result<Imported> {
        let folder = tempfile::tempdir()?;
        let source = |(index, content): (usize, &Vec<u8>)| {
            let display_name = format!("f{}", index + 1);
            let path = folder.path().join(&display_name);
            std::fs::write(&path, content).unwrap();
            ImportSource { path, display_name }
        };
        let sources = self.files.iter().enumerate().map(source).collect();
        let mut import = Import::open(sources, &self.options, self.target.as_ref(), folder.path(), self.progress)?;
        let batches = import.by_ref().collect::<Result<Vec<_>>>()?;
        let batch = concat_batches(&import.schema(), &batches)?;
        let (notes, warnings) = (import.notes().join("\n"), import.warnings().join("\n"));
        Ok(Imported { batch, spec: import.table_spec(), notes, warnings })
    }

    #[track_caller]
    pub fn ok(self) -> Imported {
        match self.run() {
            Ok(imported) => imported,
            Err(error) => panic!("the import failed: {error}"),
        }
    }

    #[track_caller]
    pub fn fails_with(self, fragments: &[&str]) {
        match self.run() {
            Ok(imported) => panic!("the import gave {}: {:?}", imported.columns(), imported.rows().first_chunk::<1>()),
            Err(error) => fragments.iter().for_each(|fragment| assert_has(error.message(), fragment)),
        }
    }
}

pub struct Imported {
    pub batch: RecordBatch,
    pub spec: TableSpec,
    pub notes: String,
    pub warnings: String,
}

impl Imported {
    /// Like `a BIGINT, b STRING`.
    pub fn columns(&self) -> String {
        let typed = |column: &ColumnSpec| format!("{} {}", column.name, types::sql_name(&column.data_type));
        self.spec.columns.iter().map(typed).collect::<Vec<_>>().join(", ")
    }

    /// Each row's values between bars, with `∅` for NULL.
    pub fn rows(&self) -> Vec<String> {
        let options = FormatOptions::new().with_null("∅");
        let columns: Vec<_> =
            self.batch.columns().iter().map(|array| ArrayFormatter::try_new(array, &options).unwrap()).collect();
        let row = |row| columns.iter().map(|column| column.value(row).to_string()).collect::<Vec<_>>().join("|");
        (0..self.batch.num_rows()).map(row).collect()
    }

    pub fn tags(&self) -> Vec<&str> {
        self.spec.columns.iter().filter(|column| column.tag).map(|column| column.name.as_str()).collect()
    }

    pub fn time_column(&self) -> Option<&str> {
        self.spec.time_column.as_deref()
    }

    pub fn table(&self) -> TableSchema {
        TableSchema::new(self.spec.clone()).unwrap()
    }
}

#[track_caller]
pub fn assert_has(text: &str, fragment: &str) {
    assert!(text.contains(fragment), "{fragment:?} is not in {text:?}");
}

/// A CSV file with an `id` and a column `name` that has these cells.
pub fn column_of(name: &str, cells: &[&str]) -> Job {
    file(format!("id,{name}\n{}", cells.iter().map(|cell| format!("x,{cell}\n")).collect::<String>()))
}

/// The type and the values of the second column.
pub fn second_column(imported: &Imported) -> (String, Vec<String>) {
    let values = imported.rows().iter().map(|row| row.split('|').nth(1).unwrap().to_owned()).collect();
    (types::sql_name(&imported.spec.columns[1].data_type), values)
}

pub fn table(columns: Vec<ColumnSpec>, time_column: Option<&str>) -> TableSchema {
    let (time_column, options) = (time_column.map(str::to_owned), TableOptions::new(Duplicates::All));
    TableSchema::new(TableSpec { columns, time_column, options }).unwrap()
}

pub fn batch<const N: usize>(columns: [(&str, ArrayRef); N]) -> RecordBatch {
    RecordBatch::try_from_iter_with_nullable(columns.map(|(name, array)| (name, array, true))).unwrap()
}

/// Writes the batch in two pieces, as a query's result arrives.
pub fn export(format: OutputFormat, batch: &RecordBatch) -> Vec<u8> {
    let mut exporter = Exporter::new(format, batch.schema()).unwrap();
    let half = batch.num_rows() / 2;
    let mut bytes = exporter.write(&batch.slice(0, half)).unwrap();
    bytes.extend(exporter.write(&batch.slice(half, batch.num_rows() - half)).unwrap());
    bytes.extend(exporter.finish(&[]).unwrap());
    bytes
}
