//! `DoPut`: updates, the binding of parameters, and the way to [`ingest`].

use arrow_flight::flight_descriptor::DescriptorType;
use arrow_flight::sql::{Command, DoPutPreparedStatementResult, DoPutUpdateResult};
use arrow_flight::{FlightData, PutResult};
use futures::TryStreamExt;
use prost::Message;
use tickwell_model::units::format_bytes;
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_runtime::Output;

use super::handle::{Order, Statement, refuse_transaction, unsupported};
use super::inbox::{Inbox, MAX_DATA_BYTES};
use super::reply::Answer;
use super::{Caller, decode, ingest};

/// They travel back in a handle and a ticket, which must fit a client's 4 MiB.
const MAX_BOUND_BYTES: usize = 3 << 20;

pub(super) async fn do_put(caller: Caller, mut inbox: Inbox) -> Result<Answer> {
    // ADBC's driver sends the table's name and schema only with its first batch.
    let empty = || Error::invalid("the stream names no table, as it holds no batch; send one, which may have no rows");
    let no_descriptor = || Error::invalid("a DoPut stream must begin with a descriptor");
    let mut first = inbox.next_data().await?.ok_or_else(empty)?;
    let descriptor = first.flight_descriptor.take().ok_or_else(no_descriptor)?;
    if descriptor.r#type() == DescriptorType::Path {
        return ingest::to_path(&caller, &descriptor.path, first, inbox).await;
    }
    let Order::FlightSql(command) = Order::parse(descriptor.cmd)? else {
        return Err(Error::invalid("DoPut takes a Flight SQL command, or a path that names a table"));
    };
    match *command {
        Command::CommandStatementIngest(command) => ingest::by_command(&caller, command, first, inbox).await,
        Command::CommandStatementUpdate(command) => {
            refuse_transaction(command.transaction_id.as_ref())?;
            update(&caller, Statement::new(&caller, command.query), first, inbox).await
        }
        Command::CommandPreparedStatementUpdate(command) => {
            update(&caller, Statement::from_handle(command.prepared_statement_handle)?, first, inbox).await
        }
        Command::CommandPreparedStatementQuery(command) => {
            bind(Statement::from_handle(command.prepared_statement_handle)?, first, inbox).await
        }
        other => Err(unsupported(&other, "DoPut")),
    }
}

async fn update(caller: &Caller, mut statement: Statement, first: FlightData, inbox: Inbox) -> Result<Answer> {
    statement.parameters = receive_parameters(first, inbox, MAX_DATA_BYTES).await?;
    let reply = statement.execute(caller).await?;
    Ok(update_result(finish(reply.output).await?, reply.warnings))
}

/// Answers with a new handle, which holds the parameters.
async fn bind(mut statement: Statement, first: FlightData, inbox: Inbox) -> Result<Answer> {
    statement.parameters = receive_parameters(first, inbox, MAX_BOUND_BYTES).await?;
    if decode::parameters(&statement.parameters)?.is_none() {
        statement.parameters.clear();
    }
    let result = DoPutPreparedStatementResult { prepared_statement_handle: Some(statement.to_handle()) };
    Ok(Answer::of([PutResult { app_metadata: result.encode_to_vec().into() }]))
}

async fn receive_parameters(first: FlightData, mut inbox: Inbox, max_bytes: usize) -> Result<Vec<FlightData>> {
    let (mut messages, mut bytes) = (Vec::new(), 0);
    let mut next = Some(first);
    while let Some(message) = next {
        bytes += message.encoded_len() + size_of::<FlightData>();
        if bytes > max_bytes {
            let limit = format_bytes(max_bytes);
            let message = format!("the parameters take more than {limit}; send many rows by bulk ingest");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        messages.push(FlightData { flight_descriptor: None, ..message });
        next = inbox.next_data().await?;
    }
    Ok(messages)
}

/// The rows affected. A query is run to its end, so that its errors show, and affects none.
pub(super) async fn finish(output: Output) -> Result<u64> {
    match output {
        Output::Affected(rows) => Ok(rows),
        Output::Rows { batches, .. } => batches.try_fold(0, |none, _| async move { Ok(none) }).await,
    }
}

pub(super) fn update_result(rows: u64, warnings: Vec<String>) -> Answer {
    let result = DoPutUpdateResult { record_count: rows as i64 };
    Answer::of([PutResult { app_metadata: result.encode_to_vec().into() }]).with_warnings(warnings)
}
