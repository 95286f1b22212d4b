//! The BLOB of one event, as DolphinDB's `EventSender` and `EventClient` have it: its fields in order, without names.
//!
//! ```text
//! scalar of a type            cell. A decimal has no scale: it is that of the field
//! vector of a fixed width     u16 1, u8 bytes in the count, u8 0, the count, cells. If it is empty, u16 0
//! anything else               an object
//! ```

use tickwell_script_value::{Declared, Result, Type, Value, Vector, bail, ensure, memory};

use super::cells;
use super::decode::Decoder;

#[derive(Clone, Copy)]
pub struct Field {
    /// ANY where any value will do.
    pub declared: Declared,
    pub vector: bool,
}

enum Layout {
    Scalar(Type),
    Block(Type),
    Object,
}

impl Field {
    /// For one row of a column.
    pub fn of_column(column: &Vector) -> Self {
        Self { declared: column.ty().into(), vector: column.as_ragged().is_some() }
    }

    fn layout(self) -> Layout {
        match self.declared.ty {
            ty if ty == Type::Any || self.declared.array => Layout::Object,
            ty if !self.vector => Layout::Scalar(if ty == Type::Symbol { Type::String } else { ty }),
            ty if ty.width().is_some() => Layout::Block(ty),
            _ => Layout::Object,
        }
    }
}

/// `values` has one value for each field.
pub fn encode(fields: &[Field], values: &[Value]) -> Result<Vec<u8>> {
    ensure!(fields.len() == values.len(), "the event has {} fields, not {}", fields.len(), values.len());
    let mut blob = Vec::new();
    for (field, value) in fields.iter().zip(values) {
        match field.layout() {
            Layout::Scalar(ty) => {
                ensure!(value.as_scalar().is_some(), "a field of {ty} cannot hold {}", value.type_name());
                write_cells(&value.to_vector()?.conform(ty)?, &mut blob)?;
            }
            Layout::Block(ty) => write_block(&value.to_vector()?.conform(ty)?, &mut blob)?,
            Layout::Object => check_data(value).and_then(|()| super::encode(value, &mut blob))?,
        }
    }
    Ok(blob)
}

fn write_cells(vector: &Vector, blob: &mut Vec<u8>) -> Result<()> {
    cells::measure(vector, 0..vector.len())?;
    cells::write(vector, &mut (0..vector.len()), usize::MAX, blob);
    Ok(())
}

fn write_block(vector: &Vector, blob: &mut Vec<u8>) -> Result<()> {
    let width = match vector.len() {
        0 => {
            blob.extend([0, 0]);
            return Ok(());
        }
        1..=0xff => 1,
        0x100..=0xffff => 2,
        _ => 4,
    };
    blob.extend([1, 0, width as u8, 0]);
    blob.extend(&vector.len().to_le_bytes()[..width]);
    write_cells(vector, blob)
}

/// Refuses what would be read back as something else: a text, or an empty table.
fn check_data(value: &Value) -> Result<()> {
    match value {
        Value::Function(_) | Value::Object(_) => bail!("a serialized event holds only data, not {}", value.type_name()),
        Value::Table(table) if table.source().is_some() => bail!("a serialized event cannot hold a table's handle"),
        Value::Dict(dict) => memory::descend(|| check_data(&dict.values().into())),
        _ => value.as_tuple().unwrap_or_default().iter().try_for_each(|item| memory::descend(|| check_data(item))),
    }
}

/// A value for each field. A field that travels as an object has the type that the writer gave it.
pub fn decode(fields: &[Field], mut blob: &[u8]) -> Result<Vec<Value>> {
    let values = fields.iter().map(|field| read_field(*field, &mut blob)).collect::<Result<_>>()?;
    ensure!(blob.is_empty(), "{} bytes are left after the event's last field", blob.len());
    Ok(values)
}

fn read_field(field: Field, blob: &mut &[u8]) -> Result<Value> {
    if let (Layout::Block(ty), Some(rest)) = (field.layout(), blob.strip_prefix(&[0, 0])) {
        *blob = rest;
        return Ok(Vector::empty(ty).into());
    }
    let mut decoder = Decoder::new(blob);
    let value = match field.layout() {
        Layout::Scalar(ty) => decoder.cell(ty)?,
        Layout::Block(ty) => decoder.array_vector(ty, 1)?.get(0),
        Layout::Object => decoder.objects(1)?.pop().unwrap_or_default(),
    };
    decoder.finish().map(|()| value)
}
