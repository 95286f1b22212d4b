//! Binary files of rows in which every field has a fixed size.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};

use tickwell_script_value::{Call, Frame, Library, Result, Text, Type, Value, Vector, cancel, ensure, invalid, memory};

use super::Place;
use super::binary::{element_bytes, fixed_width, from_element_bytes, overwrite};
use super::handle::{Handle, chosen_rows};
use crate::apply::{texts, utf8};

const ROWS_PER_WRITE: usize = 16 << 10;

/// A type, and its bytes in a row.
type Field = (Type, usize);

pub fn register(library: &mut Library) {
    library.add("loadRecord(filename, schema, [skipBytes=0], [count])", load);
    library.add("readRecord!(handle, mutable holder, [offset=0], [length])", read);
    library.add("writeRecord(handle, object, [offset=0], [length])", write);
}

fn row_bytes(fields: &[Field]) -> usize {
    fields.iter().map(|(_, width)| width).sum()
}

fn columns_of(bytes: &[u8], fields: &[Field], is_big_endian: bool) -> Result<Vec<Vector>> {
    let (row_bytes, mut end) = (row_bytes(fields), 0);
    ensure!(bytes.len().is_multiple_of(row_bytes), "the file ends inside a record of {row_bytes} bytes");
    let column = |&(ty, width): &Field| {
        cancel::check()?;
        end += width;
        let cells = bytes.chunks(row_bytes).map(|row| &row[end - width..end]);
        if !ty.is_text() {
            return from_element_bytes(ty, cells.flatten().copied().collect(), is_big_endian);
        }
        let texts = cells.map(|cell| utf8(cell.split(|byte| *byte == 0).next().unwrap_or_default()));
        Vector::from_texts(texts.collect::<Result<Vec<_>>>()?).cast(ty)
    };
    fields.iter().map(column).collect()
}

fn named_field(entry: &Value) -> Option<(Text, Field)> {
    let entry = entry.as_vector()?;
    let ty = entry.scalar(1).as_declared().ok().filter(|declared| !declared.array)?.ty;
    let given = || entry.scalar(2).as_int().filter(|width| ty.is_text() && (1..=65_536).contains(width));
    let name = texts(&entry.scalar(0).into()).ok()?.first()?.clone();
    Some((name, (ty, ty.width().or_else(|| Some(given()? as usize))?)))
}

fn load(call: &mut Call) -> Result<Value> {
    let schema: Option<Vec<_>> = call.arg(1).as_tuple().and_then(|entries| entries.iter().map(named_field).collect());
    let schema = schema.filter(|schema| !schema.is_empty());
    let schema = schema.ok_or_else(|| call.wrong(1, "a tuple of (name, type), with a length after a string's type"))?;
    let (names, fields): (Vec<Text>, Vec<Field>) = schema.into_iter().unzip();
    let skipped = crate::apply::bounded(call, 2, 0, 0..=i64::MAX)? as u64;
    let most = call.optional(3, Call::count)?.map_or(usize::MAX, |count| count.saturating_mul(row_bytes(&fields)));
    let mut file = Place::of(call, 0)?.attempt(|path| File::open(path))?;
    let wanted = most.min(file.metadata()?.len().saturating_sub(skipped) as usize);
    memory::admit(wanted / row_bytes(&fields), 2 * row_bytes(&fields))?;
    let mut bytes = Vec::new();
    file.seek(SeekFrom::Start(skipped))?;
    file.take(wanted as u64).read_to_end(&mut bytes)?;
    Ok(Frame::from_parts(names, columns_of(&bytes, &fields, false)?)?.into())
}

/// The columns of the second argument, a table or a tuple of vectors.
fn columns_argument(call: &Call) -> Result<(Vec<Vector>, Vec<Field>)> {
    let columns = match call.arg(1) {
        Value::Table(table) => Some(table.frame()?.columns().to_vec()),
        other => other.as_tuple().and_then(|items| items.iter().map(|item| item.as_vector().cloned()).collect()),
    };
    let columns = columns.filter(|columns| !columns.is_empty() && columns.iter().all(Vector::is_flat));
    let columns = columns.ok_or_else(|| call.wrong(1, "a table or a tuple of vectors"))?;
    columns.iter().try_for_each(|column| column.check_len(columns[0].len()))?;
    let fields = columns.iter().map(|column| Ok((column.ty(), fixed_width(column.ty())?))).collect::<Result<_>>()?;
    Ok((columns, fields))
}

fn read(call: &mut Call) -> Result<Value> {
    let ((mut columns, fields), handle) = (columns_argument(call)?, Handle::of(call)?);
    let (offset, length) = (call.optional(2, Call::count)?.unwrap_or(0), call.optional(3, Call::count)?);
    ensure!(offset <= columns[0].len(), "offset must be at most the holder's size, {}", columns[0].len());
    // A holder that has rows is filled, and an empty one takes all the rest.
    let length = length.or(Some(columns[0].len() - offset).filter(|room| *room > 0)).unwrap_or(memory::MAX_LEN);
    let bytes = handle.read_up_to(length.saturating_mul(row_bytes(&fields)))?;
    let read = columns_of(&bytes, &fields, handle.is_big_endian)?;
    columns.iter_mut().zip(&read).try_for_each(|(column, values)| overwrite(column, offset, values))?;
    match &mut call.args[1] {
        Value::Table(table) => table.change(|frame| frame.with_columns(columns).map(|filled| *frame = filled))?,
        holder => *holder = Value::tuple(columns.into_iter().map(Value::from)),
    }
    Ok(read.first().ok_or_else(|| invalid!("the holder has no column"))?.len().into())
}

fn write(call: &mut Call) -> Result<Value> {
    let ((columns, fields), handle) = (columns_argument(call)?, Handle::of(call)?);
    let rows = chosen_rows(call, 2, columns[0].len())?;
    for start in rows.clone().step_by(ROWS_PER_WRITE) {
        cancel::check()?;
        let chunk = start..rows.end.min(start + ROWS_PER_WRITE);
        let parts =
            columns.iter().map(|column| element_bytes(&column.slice(chunk.clone()))).collect::<Result<Vec<_>>>()?;
        let cells =
            |row: usize| parts.iter().zip(&fields).map(move |(part, (_, width))| &part[row * width..][..*width]);
        handle.write(&(0..chunk.len()).flat_map(cells).collect::<Vec<_>>().concat())?;
    }
    Ok(rows.len().into())
}
