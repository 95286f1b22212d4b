//! Reads files into batches of one schema, in two passes: the first looks at every row, so that the second never meets
//! a value that the inferred types cannot hold.
//!
//! ```text
//! source -> text -> csv | json -> cells --survey, profile--> infer
//!        \> columnar ------------------\--convert, build---> batches
//! ```

mod build;
mod cells;
mod columnar;
mod columns;
mod convert;
mod csv;
mod infer;
mod json;
pub(crate) mod markers;
mod number;
mod objects;
mod options;
mod profile;
mod reader;
mod report;
pub mod rows;
mod source;
mod survey;
mod text;
mod time;

use std::path::{Path, PathBuf};
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{Field, Schema, SchemaRef};
use convert::{Conversion, Output};
use markers::Markers;
pub use objects::JsonRows;
pub use options::ImportOptions;
use reader::Settings;
use report::{Report, counted, shown};
use source::{Meter, Unpacker};
use survey::{File, Survey};
use tickwell_model::{ColumnSpec, Error, Result, TableSchema, TableSpec, types};

const MAX_LISTED_COLUMNS: usize = 60;

/// Called with the work done and the work in all, which is 0 until it is known. An error from it ends the import.
pub type Progress = Arc<dyn Fn(u64, u64) -> Result<()> + Send + Sync>;

#[derive(Clone, Debug)]
pub struct ImportSource {
    pub path: PathBuf,
    /// What messages call the file.
    pub display_name: String,
}

/// The rows of all the files, in order. Iteration ends after the first error.
pub struct Import {
    spec: TableSpec,
    output: Output,
    waiting: std::vec::IntoIter<File>,
    current: Option<Conversion>,
    meter: Arc<Meter>,
    /// The progress at the start of the current file.
    done: u64,
    is_new_table: bool,
    report: Report,
}

impl Import {
    /// Reads the files once, to infer their types or to learn how to parse them towards those of `target`.
    pub fn open(
        sources: Vec<ImportSource>,
        options: &ImportOptions,
        target: Option<&TableSchema>,
        temp_dir: &Path,
        progress: Progress,
    ) -> Result<Import> {
        if sources.is_empty() {
            return Err(Error::invalid("there is no file to import"));
        }
        let (meter, mut report) = (Meter::new(progress), Report::default());
        let mut unpacker = Unpacker { temp_dir, meter: &meter, report: &mut report, parts: Vec::new() };
        sources.into_iter().try_for_each(|source| unpacker.add_source(source))?;
        let parts = unpacker.parts;
        meter.set_total(2 * parts.iter().map(|part| part.stored_bytes).sum::<u64>());

        let settings = Settings {
            options: options.clone(),
            markers: Markers::new(options.null_values.as_deref()),
            table_columns: target.iter().flat_map(|table| table.columns()).map(|column| column.name.clone()).collect(),
        };
        let (mut survey, mut done) = (Survey::new(&settings, target), 0);
        for part in parts {
            let bytes = part.stored_bytes;
            survey.add(part, done, &mut report)?;
            done += bytes;
        }
        let spec = infer::decide(&mut survey, &mut report)?;
        let waiting = survey.files.into_iter();

        let field = |column: &ColumnSpec| Field::new(&column.name, column.data_type.clone(), column.nullable);
        let schema = Arc::new(Schema::new(spec.columns.iter().map(field).collect::<Vec<_>>()));
        let output = Output { settings, schema, tallies: vec![Default::default(); spec.columns.len()] };
        Ok(Self { spec, output, waiting, current: None, meter, done, is_new_table: target.is_none(), report })
    }

    /// The columns that the files have. Those of an existing table have its names and types.
    pub fn schema(&self) -> SchemaRef {
        Arc::clone(&self.output.schema)
    }

    /// The table to create, if there was no target.
    pub fn table_spec(&self) -> TableSpec {
        self.spec.clone()
    }

    /// What was chosen, for people.
    pub fn notes(&self) -> Vec<String> {
        let table = if self.is_new_table { describe(&self.spec) } else { Vec::new() };
        table.into_iter().chain(self.report.notes.to_vec()).collect()
    }

    /// What was left out, changed or guessed. Complete after the last batch.
    pub fn warnings(&self) -> Vec<String> {
        let mut warnings = self.report.warnings.to_vec();
        for (tally, column) in self.output.tallies.iter().zip(&self.spec.columns) {
            let (name, kind) = (shown(&column.name), types::sql_name(&column.data_type));
            if tally.truncated > 0 {
                let count = counted(tally.truncated, "time");
                warnings.push(format!("column {name}: rounded down {count} finer than {kind}"));
            }
            if tally.repeated > 0 {
                let count = counted(tally.repeated, "time");
                warnings.push(format!(
                    "column {name}: {count} fell in the hour that clocks repeat, and got the earlier offset"
                ));
            }
        }
        warnings
    }

    fn next_batch(&mut self) -> Result<Option<RecordBatch>> {
        loop {
            if let Some(conversion) = &mut self.current {
                if let Some(batch) = conversion.next_batch(&mut self.output)? {
                    return Ok(Some(batch));
                }
                self.done += conversion.file.part.stored_bytes;
                self.current = None;
                self.meter.reach(self.done)?;
            }
            let Some(file) = self.waiting.next() else { return Ok(None) };
            self.current = Some(Conversion::start(file, &self.output.settings, self.done)?);
        }
    }
}

impl Iterator for Import {
    type Item = Result<RecordBatch>;

    fn next(&mut self) -> Option<Self::Item> {
        let outcome = self.next_batch();
        if outcome.is_err() {
            (self.current, self.waiting) = (None, Default::default());
        }
        outcome.transpose()
    }
}

fn describe(spec: &TableSpec) -> Vec<String> {
    let typed =
        |column: &ColumnSpec| format!("{} {}", column.name, report::printable(&types::sql_name(&column.data_type)));
    let more = spec.columns.len().saturating_sub(MAX_LISTED_COLUMNS);
    let listed =
        spec.columns.iter().take(MAX_LISTED_COLUMNS).map(typed).chain((more > 0).then(|| format!("{more} more")));
    let tags: Vec<&str> = spec.columns.iter().filter(|column| column.tag).map(|column| column.name.as_str()).collect();
    vec![
        format!("columns: {}", listed.collect::<Vec<_>>().join(", ")),
        format!("time column: {}", spec.time_column.as_deref().unwrap_or("none")),
        format!("tags: {}", if tags.is_empty() { "none".to_owned() } else { tags.join(", ") }),
    ]
}
