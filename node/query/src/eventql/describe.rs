//! EventQL's `DESCRIBE`, which has a row for each leaf.

use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema};
use datafusion::common::ScalarValue;
use tickwell_model::{Column, Duplicates, Result, TableSchema, types};

use super::times::DATETIME;
use crate::nested::item_type;
use crate::system;

const TITLES: [&str; 6] = ["column_name", "type", "nullable", "primary_key", "description", "encoding"];

pub(crate) fn described(schema: &TableSchema) -> Result<RecordBatch> {
    let rows_of = |column: &Column| {
        let is_key = schema.is_key(column) && schema.options().duplicates != Duplicates::All;
        let yes_or_no = |holds: bool| Some(if holds { "YES" } else { "NO" }.to_owned());
        let row = |(name, data_type): (String, &DataType)| {
            let type_name = if *data_type == DATETIME { "DATETIME".to_owned() } else { types::sql_name(data_type) };
            let nullable = yes_or_no(column.nullable || column.data_type.is_nested());
            let cells = [Some(name), Some(type_name), nullable, yes_or_no(is_key), column.comment.clone(), None];
            cells.map(ScalarValue::Utf8).to_vec()
        };
        leaves(column.name.clone(), &column.data_type).into_iter().map(row).collect::<Vec<_>>()
    };
    let fields = TITLES.map(|title| Field::new(title, DataType::Utf8, true)).to_vec();
    system::batch(Arc::new(Schema::new(fields)), &schema.columns().iter().flat_map(rows_of).collect::<Vec<_>>())
}

fn leaves(name: String, data_type: &DataType) -> Vec<(String, &DataType)> {
    match item_type(data_type) {
        DataType::Struct(members) => {
            members.iter().flat_map(|member| leaves(format!("{name}.{}", member.name()), member.data_type())).collect()
        }
        leaf => vec![(name, leaf)],
    }
}
