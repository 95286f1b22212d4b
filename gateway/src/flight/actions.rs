//! `DoAction`. Closing a prepared statement or a session does nothing, as the node keeps nothing for either.

use std::collections::BTreeMap;

use arrow::datatypes::Schema;
use arrow_flight::sql::{
    ActionCreatePreparedStatementRequest, ActionCreatePreparedStatementResult, Any, ProstMessageExt,
};
use arrow_flight::{Action, ActionType};
use prost::Message;
use tickwell_model::{Error, ErrorKind, Result};

use super::Caller;
use super::catalog::CATALOG;
use super::encode::schema_bytes;
use super::handle::{Statement, no_transactions, refuse_transaction};
use super::reply::Answer;
use crate::headers::shorten;

const PREPARE: &str = "CreatePreparedStatement";
const CLOSE: &str = "ClosePreparedStatement";
const GET_OPTIONS: &str = "GetSessionOptions";
const CLOSE_SESSION: &str = "CloseSession";

// arrow-flight has no types for the session messages of Flight.proto.

#[derive(Clone, Message)]
struct GetSessionOptionsResult {
    #[prost(btree_map = "string, message", tag = "1")]
    session_options: BTreeMap<String, SessionOptionValue>,
}

#[derive(Clone, PartialEq, Message)]
struct SessionOptionValue {
    #[prost(string, tag = "1")]
    string_value: String,
}

#[derive(Clone, Message)]
struct CloseSessionResult {
    #[prost(int32, tag = "1")]
    status: i32,
}

const SESSION_CLOSED: i32 = 1;

pub(super) fn list() -> Answer {
    let actions = [
        (PREPARE, "Checks a statement and returns its handle"),
        (CLOSE, "Ends the use of a handle"),
        (GET_OPTIONS, "Returns the current catalog and schema"),
        (CLOSE_SESSION, "Ends the use of a connection"),
    ];
    Answer::of(actions.map(|(name, description)| ActionType { r#type: name.into(), description: description.into() }))
}

pub(super) async fn do_action(caller: Caller, action: Action) -> Result<Answer> {
    match action.r#type.as_str() {
        PREPARE => {
            let request = Any::decode(action.body).ok().and_then(|any| any.unpack().ok().flatten());
            let request = request.ok_or_else(|| Error::invalid(format!("the body of {PREPARE} is not its request")))?;
            Ok(result(prepare(&caller, request).await?.as_any()))
        }
        GET_OPTIONS => {
            let options = [("catalog", CATALOG.to_owned()), ("schema", caller.session.database)];
            let options = options.map(|(name, string_value)| (name.to_owned(), SessionOptionValue { string_value }));
            Ok(result(GetSessionOptionsResult { session_options: options.into() }))
        }
        CLOSE_SESSION => Ok(result(CloseSessionResult { status: SESSION_CLOSED })),
        CLOSE => Ok(Answer::of(None::<arrow_flight::Result>)),
        "BeginTransaction" | "EndTransaction" | "BeginSavepoint" | "EndSavepoint" => Err(no_transactions()),
        "SetSessionOptions" => {
            Err(Error::unsupported("there are no sessions; send a 'database' header with each call"))
        }
        other => Err(Error::unsupported(format!("there is no action '{}'", shorten(other, 100)))),
    }
}

fn result(body: impl Message) -> Answer {
    Answer::of([arrow_flight::Result::new(body.encode_to_vec())])
}

async fn prepare(
    caller: &Caller,
    request: ActionCreatePreparedStatementRequest,
) -> Result<ActionCreatePreparedStatementResult> {
    refuse_transaction(request.transaction_id.as_ref())?;
    let mut statement = Statement::new(caller, request.query);
    let mut prepared = ActionCreatePreparedStatementResult::default();
    // In a script, a later statement may use a table that an earlier one creates, so none can be described yet.
    if statement.as_script()?.is_none() {
        let description = statement.describe(caller).await.map_err(|error| match error.kind() {
            // A driver would take this to mean that nothing can be prepared, and hide the message.
            ErrorKind::Unsupported => Error::invalid(error.message()),
            _ => error,
        })?;
        statement.returns_rows = Some(description.result.is_some());
        prepared.dataset_schema = schema_bytes(&description.result.unwrap_or(Schema::empty().into()))?;
        prepared.parameter_schema = schema_bytes(&description.parameters)?;
    }
    prepared.prepared_statement_handle = statement.to_handle();
    Ok(prepared)
}
