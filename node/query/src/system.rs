//! `information_schema` and `system`: tables about the node and its cluster, filled in anew for each query.

mod catalog;
mod cluster;
mod node;
mod provider;

use std::sync::Arc;

use arrow::array::{RecordBatch, new_empty_array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef, TimeUnit};
use chrono::{DateTime, Utc};
use datafusion::catalog::TableProvider;
use datafusion::common::{Result as DfResult, ScalarValue};
use datafusion::datasource::MemTable;
use tickwell_model::{Error, Result, TableName, names};

use crate::QueryEngine;
use crate::error::from_df;
pub(crate) use catalog::{Signature, functions};
pub(crate) use cluster::prompt_stats;
use provider::{Gather, Gathered};

/// The one catalog, for clients that name tables in three parts.
pub(crate) const CATALOG: &str = "tickwell";
pub const DATABASES: [&str; 2] = ["information_schema", "system"];

const MICROSECONDS: DataType = DataType::Timestamp(TimeUnit::Microsecond, None);

type Row = Vec<ScalarValue>;

pub(crate) struct View {
    database: &'static str,
    name: &'static str,
    columns: &'static [(&'static str, DataType)],
    rows: Source,
}

enum Source {
    /// This node knows the rows, and gives them while the query is planned.
    Node(fn(&QueryEngine) -> Vec<Row>),
    Cluster(Gather),
}

pub(crate) fn views() -> impl Iterator<Item = &'static View> + Clone {
    catalog::VIEWS.iter().chain(&cluster::VIEWS).chain(&node::VIEWS)
}

pub(crate) fn database(name: &str) -> Option<&'static str> {
    DATABASES.into_iter().find(|database| database.eq_ignore_ascii_case(name))
}

/// `None` if the name is not in one of the node's own databases.
pub(crate) fn find(name: &TableName) -> Result<Option<&'static View>> {
    let Some(database) = database(&name.database) else { return Ok(None) };
    let candidates = views().filter(|view| view.database == database);
    let found = candidates.clone().find(|view| view.name.eq_ignore_ascii_case(&name.table));
    found.map(Some).ok_or_else(|| {
        let known: Vec<_> = candidates.map(|view| view.name).collect();
        let hint = names::suggestion(&name.table, known.iter().copied());
        Error::not_found(format!("there is no table '{name}' ({database} has {}){hint}", known.join(", ")))
    })
}

/// Refuses to change anything in the node's own databases.
pub(crate) fn check_writable(database_name: &str) -> Result<()> {
    match database(database_name) {
        Some(name) => Err(Error::invalid(format!("the database {name} is the node's own, and can only be read"))),
        None => Ok(()),
    }
}

impl View {
    pub fn name(&self) -> TableName {
        TableName::new(self.database, self.name)
    }

    pub fn schema(&self) -> SchemaRef {
        let field = |(name, data_type): &(&str, DataType)| Field::new(*name, data_type.clone(), true);
        Arc::new(Schema::new(self.columns.iter().map(field).collect::<Vec<_>>()))
    }

    pub fn read(&self, engine: &QueryEngine) -> Result<Arc<dyn TableProvider>> {
        let schema = self.schema();
        Ok(match self.rows {
            Source::Node(rows) => {
                let batch = batch(schema, &rows(engine))?;
                Arc::new(MemTable::try_new(batch.schema(), vec![vec![batch]]).map_err(from_df)?)
            }
            Source::Cluster(gather) => {
                let (storage, topology) = (Arc::clone(&engine.storage), engine.topology.clone());
                Arc::new(Gathered { schema, gather, storage, topology })
            }
        })
    }
}

pub(crate) fn batch(schema: SchemaRef, rows: &[Row]) -> Result<RecordBatch> {
    let column = |(position, field): (usize, &Arc<Field>)| match rows {
        [] => Ok(new_empty_array(field.data_type())),
        _ => ScalarValue::iter_to_array(rows.iter().map(|row| row[position].clone())),
    };
    let columns = schema.fields().iter().enumerate().map(column).collect::<DfResult<_>>().map_err(from_df)?;
    Ok(RecordBatch::try_new(schema, columns)?)
}

fn text(value: impl Into<String>) -> ScalarValue {
    ScalarValue::Utf8(Some(value.into()))
}

fn time(value: DateTime<Utc>) -> ScalarValue {
    ScalarValue::TimestampMicrosecond(Some(value.timestamp_micros()), None)
}

/// Counts are signed, so that their differences can be negative.
fn count(value: impl TryInto<i64>) -> ScalarValue {
    ScalarValue::Int64(value.try_into().ok())
}
