//! The description of a table that scripts and clients read.

use tickwell_script_value::{Declared, Dict, Frame, Library, NULL_INT, Result, Table, Text, Type, Value, Vector};

use super::type_code;

pub fn register(library: &mut Library) {
    library.add("schema(table)", |call| match call.arg(0) {
        Value::Table(table) => Ok(schema(table)?.into()),
        Value::Object(database) => database.member("schema").ok_or_else(|| call.wrong(0, "a table or a database")),
        _ => Err(call.wrong(0, "a table or a database")),
    });
}

fn schema(table: &Table) -> Result<Dict> {
    let mut entries: Vec<(Text, Value)> = vec![
        ("chunkPath".into(), Value::NULL),
        ("partitionColumnIndex".into(), (-1).into()),
        ("colDefs".into(), column_definitions(table)?.into()),
    ];
    match table.key_names().as_slice() {
        [] => {}
        [key] => entries.push(("keyColumn".into(), key.clone().into())),
        keys => entries.push(("keyColumn".into(), Vector::from_texts(keys.iter().cloned()).into())),
    }
    // Of two entries with one name, the later wins.
    if let Some(source) = table.source() {
        entries.extend(source.schema_entries()?);
    }
    Ok(Dict::record(entries))
}

fn column_definitions(table: &Table) -> Result<Frame> {
    let layout = table.layout()?;
    let types: Vec<Declared> = layout.columns().iter().map(Vector::declared).collect();
    let ints = |of: fn(&Declared) -> i64| Vector::from_ints(Type::Int, types.iter().map(of).collect());
    Frame::new([
        ("name", Vector::from_texts(layout.names().iter().cloned())),
        ("typeString", Vector::from_texts(types.iter().map(Declared::to_string))),
        ("typeInt", ints(|declared| type_code(*declared).into())),
        ("extra", ints(|declared| if declared.ty.is_decimal() { declared.ty.scale().into() } else { NULL_INT })),
        ("comment", Vector::from_texts(layout.names().iter().map(|name| table.comment(name)))),
    ])
}
