//! The tables that hold persisted streams. Only the streams may change them, or an offset could come to mean another row.

use crate::{Error, Result, TableName, TableSchema, names};

/// Users may have tables of their own in it.
pub const DATABASE: &str = "__streams";
/// The table of subscriptions' saved offsets.
pub const SAVED_OFFSETS: &str = "__offsets";
/// The property of a layout that makes its table a stream's.
pub const ID_PROPERTY: &str = "streamId";

/// The id of the stream whose rows a table holds.
pub fn id_of(schema: &TableSchema) -> Option<&str> {
    schema.layout()?.properties.get(ID_PROPERTY).map(String::as_str)
}

/// Fails if a table is the streams'. Its name is spelt as it is stored.
pub fn check_changeable(name: &TableName, schema: &TableSchema) -> Result<()> {
    let is_offsets = name.table == SAVED_OFFSETS && names::same_ignoring_case(&name.database, DATABASE);
    let (holds, instead) = match id_of(schema) {
        Some(_) => ("a persisted stream", "append to the stream, or use clearTablePersistence or dropStreamTable"),
        None if is_offsets && schema.position("stream_id").is_ok() => {
            ("persisted streams' saved offsets", "use removeTopicOffset or dropStreamTable")
        }
        None => return Ok(()),
    };
    Err(Error::invalid(format!("{name} holds {holds}, and can only be read; {instead}")))
}
