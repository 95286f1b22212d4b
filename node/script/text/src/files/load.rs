//! `loadText` and its kin.
//!
//! Types are guessed from the first rows, and the file is read in one pass for as long as every cell is spelled in the
//! plainest way and fits. The first cell that does not starts a survey of the whole file, and then a second pass.

mod cells;
mod chunks;
mod infer;
mod plan;
mod reader;

pub use plan::{ColumnPlan, read_schema};
use reader::{Request, TextFile};
use tickwell_formats::rows::RowOptions;
use tickwell_script_value::{Call, ErrorKind, Frame, Library, Result, Value, Vector, cancel, ensure, memory};

use super::Place;
use crate::apply::{bounded, byte_strings};

const ARRAYS: &str = "[arrayDelimiter], [containHeader], [arrayMarker]";
/// How much of a file `loadTextEx` stores in one write.
const STORED_CHUNK_BYTES: usize = 64 << 20;

/// Where a function has `filename`, `delimiter` (which `schema` and `skipRows` follow) and [`ARRAYS`].
type Positions = [usize; 3];

pub fn register(library: &mut Library) {
    let layout = "[delimiter], [schema], [skipRows=0]";
    library.add(&format!("loadText|ploadText(filename, {layout}, {ARRAYS})"), load);
    library.add("extractTextSchema(filename, [delimiter], [skipRows=0])", extract_schema);
    library.add(&format!("textChunkDS(filename, chunkSize, {layout}, {ARRAYS})"), chunks::data_sources);
    let storing = "[transform], [sortColumns], [atomic=false]";
    let signature =
        format!("loadTextEx(dbHandle, tableName, partitionColumns, filename, {layout}, {storing}, {ARRAYS})");
    library.add(&signature, load_into_database);
}

fn row_options(call: &Call, delimiter_at: usize, skip_at: usize) -> Result<RowOptions> {
    let delimiter = call.optional(delimiter_at, Call::text)?.filter(|text| !text.is_empty()).map(String::from);
    if delimiter.as_ref().is_some_and(|text| text.contains(['"', '\n', '\r'])) {
        return Err(call.wrong(delimiter_at, "free of quotes and line ends"));
    }
    let skip_rows = Some(bounded(call, skip_at, 0, 0..=i32::MAX.into())? as u64).filter(|rows| *rows > 0);
    Ok(RowOptions { delimiter, skip_rows, ..RowOptions::default() })
}

fn request(call: &mut Call, [name_at, delimiter_at, arrays_at]: Positions) -> Result<Request> {
    let (place, mut options) = (Place::of(call, name_at)?, row_options(call, delimiter_at, delimiter_at + 2)?);
    options.header = call.optional(arrays_at + 1, |call, at| call.flag(at, true))?;
    if let Some(marks) = call.optional(arrays_at + 2, Call::vector)? {
        let is_free = |mark: u8| {
            let starts_delimiter = options.delimiter.as_deref().unwrap_or(",").as_bytes()[0] == mark;
            mark.is_ascii_punctuation() && mark != b'"' && !starts_delimiter
        };
        options.brackets = match byte_strings(&marks)?.concat()[..] {
            [b'"', b'"'] => None,
            [open, close] if is_free(open) && is_free(close) => Some((open, close)),
            _ => return Err(call.wrong(arrays_at + 2, "two marks such as '[]', other than the delimiter")),
        };
    }
    let separator = call.optional(arrays_at, Call::text)?.filter(|text| !text.is_empty()).unwrap_or_else(|| ",".into());
    let mut schema = call.optional(delimiter_at + 1, |call, at| read_schema(&call.frame(at)?, &separator))?;
    schema.iter_mut().flatten().for_each(|column| column.brackets = options.brackets);
    if schema.as_ref().is_some_and(|schema| matches!(&schema[..], [only] if only.position.is_none())) {
        // There is no delimiter to detect.
        options.delimiter.get_or_insert_with(|| ",".to_owned());
    }
    Ok(Request { place, options, schema })
}

fn warn(call: &mut Call, warnings: &[String]) -> Result<()> {
    warnings.iter().try_for_each(|warning| call.context.print(&format!("warning: {warning}")))
}

/// Adds `rows` to `all`, which is empty at first.
fn gather(all: &mut Option<Frame>, rows: Frame) -> Result<()> {
    memory::admit(rows.columns().iter().map(Vector::bytes).sum(), 2)?;
    match all {
        Some(all) => all.append(&rows),
        None => {
            *all = Some(rows);
            Ok(())
        }
    }
}

fn load(call: &mut Call) -> Result<Value> {
    let (file, all) = TextFile::settle(request(call, [0, 1, 4])?, &mut gather)?;
    warn(call, &file.warnings)?;
    Ok(all.map_or_else(|| file.layout(), Ok)?.into())
}

fn extract_schema(call: &mut Call) -> Result<Value> {
    let request = Request { place: Place::of(call, 0)?, options: row_options(call, 1, 2)?, schema: None };
    let plans = TextFile::columns(request)?;
    let names = Vector::from_texts(plans.iter().map(|plan| plan.name.clone()));
    let types = Vector::from_texts(plans.iter().map(|plan| plan.declared.to_string()));
    Ok(Frame::new([("name", names), ("type", types)])?.into())
}

/// The whole file is checked first, so that a bad cell stores nothing.
fn load_into_database(call: &mut Call) -> Result<Value> {
    let (file, _) = TextFile::settle(request(call, [3, 4, 10])?, &mut |_, _| Ok(()))?;
    warn(call, &file.warnings)?;
    let (transform, is_atomic) = (call.optional(7, Call::function)?, call.flag(9, false)?);
    let (mut pass, mut table, mut stored) = (file.start()?, None, 0);
    loop {
        cancel::check()?;
        let chunk = pass.next_chunk(&file, if is_atomic { usize::MAX } else { STORED_CHUNK_BYTES })?;
        if let (None, Some(table)) = (&chunk, &table) {
            return Ok(Value::clone(table));
        }
        let mut rows = Value::from(chunk.map_or_else(|| file.layout(), Ok)?);
        if let Some(transform) = &transform {
            rows = call.apply(transform, [rows])?;
            ensure!(matches!(rows, Value::Table(_)), "transform must return a table, not {}", rows.type_name());
        }
        let target = table.take().map_or_else(|| open_or_create(call, &rows), Ok)?;
        let count = rows.size()?;
        call.invoke("tableInsert", [target.clone(), rows]).map_err(|error| match stored {
            0 => error,
            _ => error.context(format_args!("after storing {stored} rows")),
        })?;
        (table, stored) = (Some(target), stored + count);
    }
}

fn open_or_create(call: &mut Call, rows: &Value) -> Result<Value> {
    let [database, name, partition_columns, sort_columns] = [0, 1, 2, 8].map(|at| call.arg(at).clone());
    if !name.is_null() {
        match call.invoke("loadTable", [database.clone(), name.clone()]) {
            Err(error) if error.kind() == ErrorKind::NotFound => {}
            found => return found,
        }
    }
    let layout = if let Value::Table(table) = rows { table.layout()?.into() } else { Value::Nothing };
    call.invoke("createPartitionedTable", [database, layout, name, partition_columns, Value::Nothing, sort_columns])
}
