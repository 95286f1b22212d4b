//! How HoraeDB describes a table.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::ScalarValue;
use tickwell_model::names::quote;
use tickwell_model::{Column, ColumnSpec, Result, TableSchema};

use crate::syntax::types::declaration;
use crate::system;

/// HoraeDB's names for types are ours in lower case. A struct's members keep their case.
pub(crate) fn type_name(data_type: &DataType) -> String {
    let declared = declaration(data_type);
    if data_type.is_nested() { declared } else { declared.to_lowercase() }
}

/// The reply to `DESCRIBE`: each column, and whether it is in the primary key.
pub(crate) fn described(columns: impl Iterator<Item = (ColumnSpec, bool)>) -> Result<RecordBatch> {
    let texts = ["name", "type"].map(|name| Field::new(name, DataType::Utf8, true));
    let flags = ["is_primary", "is_nullable", "is_tag", "is_dictionary"];
    let fields = texts.into_iter().chain(flags.map(|name| Field::new(name, DataType::Boolean, true)));
    let row = |(column, is_primary): (ColumnSpec, bool)| {
        let flags = [is_primary, column.nullable, column.is_declared_tag(), column.dictionary];
        let texts = [column.name, type_name(&column.data_type)];
        texts.map(ScalarValue::from).into_iter().chain(flags.map(ScalarValue::from)).collect()
    };
    system::batch(Arc::new(Schema::new(fields.collect::<Vec<_>>())), &columns.map(row).collect::<Vec<_>>())
}

pub(crate) fn is_primary(schema: &TableSchema, column: &Column) -> bool {
    match schema.analytic_key() {
        Some(key) => key.iter().any(|member| member.id == column.id),
        None => schema.is_key(column),
    }
}

/// HoraeDB quotes no name in a key. Here only those are quoted that need it.
pub(crate) fn key_name(name: &str) -> String {
    let is_word = name.starts_with(|first: char| first.is_ascii_alphabetic() || first == '_')
        && name.chars().all(|character| character.is_ascii_alphanumeric() || character == '_');
    if is_word { name.to_owned() } else { quote(name) }
}
