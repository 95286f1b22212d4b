//! A table as JSON, with its values spelled as SQL's replies spell them.

use std::io::Write;

use serde_json::json;
use tickwell_script_value::{Category, Frame, Result, Scalar, Text, Type, Value, Vector, display, temporal};

use crate::wire::visible_rows;

const CHUNK_BYTES: usize = 128 << 10;

pub struct JsonTable {
    /// Each column as the key that introduces it, and its values.
    columns: Vec<(String, Vector)>,
    frame: Frame,
}

impl JsonTable {
    /// `None` for any other value. A stored table has no rows here.
    pub fn of(value: &Value) -> Result<Option<Self>> {
        let Value::Table(table) = value else { return Ok(None) };
        Self::of_frame(visible_rows(table)?).map(Some)
    }

    pub(crate) fn of_frame(frame: Frame) -> Result<Self> {
        let column = |(name, column): (&Text, &Vector)| {
            let cells = column.as_tuple().map(|cells| cells.iter().map(flatten).collect::<Result<_>>()).transpose()?;
            Ok((format!("{}:", json!(name.as_str())), cells.map_or_else(|| column.clone(), Vector::tuple)))
        };
        Ok(Self { columns: frame.iter().map(column).collect::<Result<_>>()?, frame })
    }

    pub fn columns(&self) -> serde_json::Value {
        self.frame
            .iter()
            .map(|(name, cells)| json!({"name": name.as_str(), "type": cells.declared().to_string()}))
            .collect()
    }

    /// The rows' objects with commas between them, in pieces.
    pub fn into_rows(self) -> impl Iterator<Item = Vec<u8>> + Send {
        let mut rows = 0..self.frame.rows();
        std::iter::from_fn(move || {
            let mut out = Vec::new();
            while out.len() < CHUNK_BYTES
                && let Some(row) = rows.next()
            {
                out.extend_from_slice(if row == 0 { b"{" } else { b",{" });
                separated(&self.columns, &mut out, |(key, column), out| {
                    out.extend_from_slice(key.as_bytes());
                    write_cell(&column.get(row), out);
                });
                out.push(b'}');
            }
            (!out.is_empty()).then_some(out)
        })
    }
}

/// A cell that is more than a scalar or a plain vector becomes its text.
fn flatten(cell: &Value) -> Result<Value> {
    match cell {
        Value::Nothing | Value::Scalar(_) => Ok(cell.clone()),
        Value::Vector(vector) if vector.is_flat() => Ok(cell.clone()),
        other => display::whole(other).map(Value::from),
    }
}

fn separated<T>(items: impl IntoIterator<Item = T>, out: &mut Vec<u8>, write: impl Fn(T, &mut Vec<u8>)) {
    for (position, item) in items.into_iter().enumerate() {
        out.extend((position > 0).then_some(b','));
        write(item, out);
    }
}

fn write_cell(cell: &Value, out: &mut Vec<u8>) {
    match cell {
        Value::Vector(vector) => {
            out.push(b'[');
            separated(vector.scalars(), out, |scalar, out| write_scalar(&scalar, out));
            out.push(b']');
        }
        other => write_scalar(other.as_scalar().unwrap_or(&Scalar::Void), out),
    }
}

fn write_scalar(scalar: &Scalar, out: &mut Vec<u8>) {
    // Writing to memory cannot fail.
    _ = match scalar {
        _ if scalar.is_null() => write!(out, "null"),
        Scalar::Int(Type::Bool, value) => write!(out, "{}", *value != 0),
        Scalar::Int(ty, value) if ty.category() == Category::Integral => write!(out, "{value}"),
        Scalar::Int(ty, value) if ty.is_temporal() => write!(out, "\"{}\"", time(*ty, *value)),
        Scalar::Real(_, value) if value.is_infinite() => {
            write!(out, "\"{}Infinity\"", if *value < 0.0 { "-" } else { "" })
        }
        Scalar::Real(Type::Float, value) => serde_json::to_writer(out, &(*value as f32)).map_err(Into::into),
        Scalar::Real(_, value) => serde_json::to_writer(out, value).map_err(Into::into),
        Scalar::Decimal(..) => write!(out, "{}", display::plain(scalar)),
        Scalar::Blob(bytes) => {
            write!(out, "\"\\\\x{}\"", bytes.iter().map(|byte| format!("{byte:02x}")).collect::<String>())
        }
        _ => serde_json::to_writer(out, &display::plain(scalar)).map_err(Into::into),
    };
}

/// RFC 3339, with as many thousands in the fraction as it needs.
fn time(ty: Type, value: i64) -> String {
    let (days, nanoseconds) = temporal::split(ty, value);
    let (year, month, day) = temporal::civil_from_days(days);
    let (seconds, fraction) = (nanoseconds / 1_000_000_000, format!(".{:09}", nanoseconds % 1_000_000_000));
    let fraction = fraction.trim_end_matches("000").trim_end_matches('.');
    let clock = format!("{:02}:{:02}:{:02}{fraction}", seconds / 3600, seconds / 60 % 60, seconds % 60);
    match ty {
        Type::Date | Type::Month => format!("{year:04}-{month:02}-{day:02}"),
        _ if temporal::is_time_of_day(ty) => clock,
        _ => format!("{year:04}-{month:02}-{day:02}T{clock}Z"),
    }
}
