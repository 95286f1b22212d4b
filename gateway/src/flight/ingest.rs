//! Bulk ingest. A stream is one write, which commits only when the client has ended it in good order.

use arrow::array::RecordBatch;
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use arrow_flight::sql::{CommandStatementIngest, TableExistsOption, TableNotExistOption};
use arrow_flight::{FlightData, PutResult};
use futures::{StreamExt, TryStreamExt, stream};
use tickwell_model::{ColumnSpec, Duplicates, Error, Result, TableName, TableOptions, TableSpec};
use tickwell_runtime::{BatchStream, IfExists, Ingest, parse_table_name};

use super::Caller;
use super::catalog::CATALOG;
use super::decode::Decoder;
use super::handle::refuse_transaction;
use super::inbox::Inbox;
use super::put::update_result;
use super::reply::Answer;
use crate::headers::shorten;

/// Dictionaries and NULL columns grow when they are stored, so a longer batch goes on in slices.
const SLICE_ROWS: usize = 1 << 17;

/// Flight SQL's ingest, which is ADBC's.
pub(super) async fn by_command(
    caller: &Caller,
    command: CommandStatementIngest,
    first: FlightData,
    inbox: Inbox,
) -> Result<Answer> {
    check(&command)?;
    let modes = command.table_definition_options.unwrap_or_default();
    let if_exists = match modes.if_exists() {
        TableExistsOption::Append => IfExists::Append,
        TableExistsOption::Replace => IfExists::Replace,
        TableExistsOption::Fail | TableExistsOption::Unspecified => IfExists::Fail,
    };
    let database = command.schema.filter(|name| !name.is_empty()).unwrap_or_else(|| caller.session.database.clone());
    let table = TableName::new(database, command.table);
    let may_create = modes.if_not_exist() == TableNotExistOption::Create;
    if !may_create {
        caller.node().table(&table)?;
    }
    let (schema, batches) = receive(first, inbox).await?;
    let create = (may_create || if_exists != IfExists::Append).then(|| table_spec(&schema));
    let request = Ingest { table, if_exists, create, idempotency_key: caller.idempotency_key.clone() };
    let ingested = caller.node().ingest(&caller.session, request, batches).await?;
    Ok(update_result(ingested.rows, ingested.warnings))
}

/// Plain Flight's upload, which appends, and creates the table if it is missing.
pub(super) async fn to_path(caller: &Caller, path: &[String], first: FlightData, inbox: Inbox) -> Result<Answer> {
    let (table, idempotency_key) = (table_at(caller, path)?, caller.idempotency_key.clone());
    let (schema, batches) = receive(first, inbox).await?;
    let request = Ingest { table, if_exists: IfExists::Append, create: Some(table_spec(&schema)), idempotency_key };
    let done = caller.node().ingest(&caller.session, request, batches).await?;
    let report = serde_json::json!({ "affected_rows": done.rows, "created": done.created, "warnings": done.warnings });
    Ok(Answer::of([PutResult { app_metadata: report.to_string().into() }]).with_warnings(done.warnings))
}

pub(super) fn table_at(caller: &Caller, path: &[String]) -> Result<TableName> {
    match path {
        [table] => parse_table_name(table, &caller.session.database),
        [database, table] => Ok(TableName::new(database, table)),
        _ => Err(Error::invalid("a descriptor's path is a table, or a database and a table")),
    }
}

fn check(command: &CommandStatementIngest) -> Result<()> {
    refuse_transaction(command.transaction_id.as_ref())?;
    if command.temporary {
        return Err(Error::unsupported("there are no temporary tables"));
    }
    if let Some(catalog) = command.catalog.as_deref().filter(|name| !["", CATALOG].contains(name)) {
        let catalog = shorten(catalog, 100);
        return Err(Error::not_found(format!(
            "there is no catalog '{catalog}'; a database is a schema of '{CATALOG}'"
        )));
    }
    match command.options.keys().min() {
        Some(name) => Err(Error::invalid(format!("unknown ingest option '{}'; there are none", shorten(name, 100)))),
        None => Ok(()),
    }
}

/// Reads up to the schema, and returns the batches that follow it.
async fn receive(first: FlightData, mut inbox: Inbox) -> Result<(SchemaRef, BatchStream)> {
    let mut decoder = Decoder::default();
    decoder.decode(&first)?;
    let schema = loop {
        match decoder.schema() {
            Some(schema) => break schema.clone(),
            None => {
                decoder.decode(&inbox.next_data().await?.ok_or_else(|| Error::invalid("the stream has no schema"))?)?
            }
        };
    };
    if schema.fields().is_empty() {
        return Err(Error::invalid("the stream has no columns"));
    }
    let batches = stream::try_unfold((inbox, decoder), |(mut inbox, mut decoder)| async move {
        while let Some(data) = inbox.next_data().await? {
            if let Some(batch) = decoder.decode(&data)? {
                return Ok(Some((stream::iter(slices(batch)), (inbox, decoder))));
            }
        }
        Ok::<_, Error>(None)
    });
    Ok((schema, batches.try_flatten().boxed()))
}

fn slices(batch: RecordBatch) -> impl Iterator<Item = Result<RecordBatch>> {
    let rows = batch.num_rows();
    (0..rows).step_by(SLICE_ROWS).map(move |start| Ok(batch.slice(start, SLICE_ROWS.min(rows - start))))
}

/// A table that keeps every row and refuses none. It is chosen before any row is seen, and a time column cannot hold
/// NULL, so only a field that the client declared not nullable can be one. Beside it, categories become tags.
fn table_spec(schema: &Schema) -> TableSpec {
    let is_time =
        |field: &Field| !field.is_nullable() && matches!(field.data_type(), DataType::Timestamp(..) | DataType::Date32);
    let time_column = schema.fields().iter().find(|field| is_time(field)).map(|field| field.name().clone());
    let columns = schema.fields().iter().map(|field| {
        let is_category = matches!(field.data_type(), DataType::Dictionary(_, values) if values.is_string());
        ColumnSpec {
            tag: is_category && time_column.is_some(),
            ..ColumnSpec::new(field.name(), field.data_type().clone())
        }
    });
    TableSpec { columns: columns.collect(), time_column, options: TableOptions::new(Duplicates::All) }
}
