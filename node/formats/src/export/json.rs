//! Rows as JSON objects. Every value is valid JSON: NaN and the infinities are strings, and decimals keep all digits.

use std::ops::Range;

use arrow::array::{Array, ArrayRef, AsArray, RecordBatch};
use arrow::compute::cast;
use arrow::datatypes::{DataType, Schema};
use serde_json::json;
use tickwell_model::{Result, types};

use super::scalar::{Written, decoded, scalar};
use super::{Writer, distinct_names};

/// Appends the value in a row, NULL or not.
pub(super) type Encoder<'a> = Box<dyn Fn(usize, &mut Vec<u8>) -> Result<()> + 'a>;

pub(super) struct Lines {
    names: Vec<String>,
}

impl Lines {
    pub(super) fn new(schema: &Schema) -> Self {
        Self { names: distinct_names(schema) }
    }
}

impl Writer for Lines {
    fn write(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let columns = batch.columns().iter().map(simplified).collect::<Result<Vec<_>>>()?;
        let encode = object(self.names.iter(), &columns)?;
        for row in 0..batch.num_rows() {
            encode(row, out)?;
            out.push(b'\n');
        }
        Ok(())
    }
}

pub(super) struct Document {
    names: Vec<String>,
    has_rows: bool,
}

impl Document {
    pub(super) fn start(schema: &Schema, out: &mut Vec<u8>) -> Self {
        let names = distinct_names(schema);
        let types = schema.fields().iter().map(|field| types::sql_name(field.data_type()));
        let columns: Vec<_> = names.iter().zip(types).map(|(name, kind)| json!({"name": name, "type": kind})).collect();
        out.extend_from_slice(format!("{{\"columns\":{},\"rows\":[", json!(columns)).as_bytes());
        Self { names, has_rows: false }
    }
}

impl Writer for Document {
    fn write(&mut self, batch: &RecordBatch, out: &mut Vec<u8>) -> Result<()> {
        let columns = batch.columns().iter().map(simplified).collect::<Result<Vec<_>>>()?;
        let encode = object(self.names.iter(), &columns)?;
        for row in 0..batch.num_rows() {
            if std::mem::replace(&mut self.has_rows, true) {
                out.push(b',');
            }
            encode(row, out)?;
        }
        Ok(())
    }

    fn finish(self: Box<Self>, warnings: &[String], out: &mut Vec<u8>) -> Result<()> {
        out.push(b']');
        if !warnings.is_empty() {
            out.extend_from_slice(format!(",\"warnings\":{}", json!(warnings)).as_bytes());
        }
        out.extend_from_slice(b"}\n");
        Ok(())
    }
}

/// The array in the layouts that [`encoder`] knows: no dictionaries, and one kind of list, at any depth.
pub(super) fn simplified(array: &ArrayRef) -> Result<ArrayRef> {
    let array = decoded(array)?;
    match simple_type(array.data_type()) {
        simple if simple == *array.data_type() => Ok(array),
        simple => Ok(cast(&array, &simple)?),
    }
}

fn simple_type(data_type: &DataType) -> DataType {
    use DataType as T;
    let field = |field: &arrow::datatypes::FieldRef| {
        std::sync::Arc::new(field.as_ref().clone().with_data_type(simple_type(field.data_type())))
    };
    match data_type {
        T::Dictionary(_, values) => simple_type(values),
        T::RunEndEncoded(_, values) => simple_type(values.data_type()),
        T::List(item) | T::LargeList(item) | T::FixedSizeList(item, _) | T::ListView(item) | T::LargeListView(item) => {
            T::List(field(item))
        }
        T::Struct(members) => T::Struct(members.iter().map(field).collect()),
        T::Map(entries, sorted) => T::Map(field(entries), *sorted),
        other => other.clone(),
    }
}

pub(super) fn encoder(array: &dyn Array) -> Result<Encoder<'_>> {
    let present = match array.data_type() {
        DataType::Struct(members) => object(members.iter().map(|member| member.name()), array.as_struct().columns())?,
        DataType::List(_) => {
            let list = array.as_list::<i32>();
            sequence(*b"[]", list.value_offsets(), encoder(list.values())?)
        }
        DataType::Map(..) => {
            let map = array.as_map();
            sequence(*b"{}", map.value_offsets(), entry(encoder(map.keys())?, encoder(map.values())?))
        }
        _ => {
            let scalar = scalar(array)?;
            Box::new(move |row, out: &mut Vec<u8>| {
                let start = out.len();
                if scalar(row, out)? != Written::Literal {
                    make_string(out, start)?;
                }
                Ok(())
            })
        }
    };
    let Some(nulls) = array.logical_nulls() else { return Ok(present) };
    Ok(Box::new(move |row, out| {
        if nulls.is_valid(row) {
            return present(row, out);
        }
        out.extend_from_slice(b"null");
        Ok(())
    }))
}

fn object<'a, 'n>(names: impl Iterator<Item = &'n String>, columns: &'a [ArrayRef]) -> Result<Encoder<'a>> {
    let member = |(index, (name, column)): (usize, (&String, &'a ArrayRef))| {
        Ok((format!("{}{}:", if index == 0 { "" } else { "," }, json!(name)), encoder(column)?))
    };
    let members = names.zip(columns).enumerate().map(member).collect::<Result<Vec<_>>>()?;
    Ok(Box::new(move |row, out| {
        out.push(b'{');
        for (key, encode) in &members {
            out.extend_from_slice(key.as_bytes());
            encode(row, out)?;
        }
        out.push(b'}');
        Ok(())
    }))
}

fn sequence<'a>([open, close]: [u8; 2], offsets: &'a [i32], item: Encoder<'a>) -> Encoder<'a> {
    Box::new(move |row, out| {
        let items: Range<usize> = offsets[row] as usize..offsets[row + 1] as usize;
        out.push(open);
        for index in items.clone() {
            if index > items.start {
                out.push(b',');
            }
            item(index, out)?;
        }
        out.push(close);
        Ok(())
    })
}

fn entry<'a>(key: Encoder<'a>, value: Encoder<'a>) -> Encoder<'a> {
    Box::new(move |row, out| {
        let start = out.len();
        key(row, out)?;
        if out[start] != b'"' {
            make_string(out, start)?;
        }
        out.push(b':');
        value(row, out)
    })
}

/// Turns the text at `out[start..]` into a JSON string.
fn make_string(out: &mut Vec<u8>, start: usize) -> Result<()> {
    if out[start..].iter().any(|byte| matches!(byte, ..b' ' | b'"' | b'\\')) {
        let text = out.split_off(start);
        serde_json::to_writer(out, &String::from_utf8_lossy(&text)).map_err(std::io::Error::from)?;
    } else {
        out.insert(start, b'"');
        out.push(b'"');
    }
    Ok(())
}
