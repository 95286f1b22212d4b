//! What tickets, commands and handles hold.
//!
//! A handle is not signed, and needs no signature: it runs with the rights of whoever presents it, who could as well
//! have sent its SQL.

use arrow::array::RecordBatch;
use arrow_flight::sql::{Any, Command, ProstMessageExt, TicketStatementQuery};
use arrow_flight::{FlightData, Ticket};
use bytes::Bytes;
use prost::Message;
use tickwell_model::{Error, Result};
use tickwell_runtime::{Description, Reply, Session};

use super::{Caller, decode};
use crate::headers::shorten;
use crate::settings::execute_once;

/// A prepared statement's handle, and the content of a query's ticket.
#[derive(Clone, Message)]
pub(super) struct Statement {
    #[prost(string, tag = "1")]
    pub sql: String,
    #[prost(string, tag = "2")]
    pub database: String,
    /// The Arrow stream of bound parameters, as it was received.
    #[prost(message, repeated, tag = "3")]
    pub parameters: Vec<FlightData>,
    /// Known for a single statement that was prepared, which spares planning it again.
    #[prost(bool, optional, tag = "4")]
    pub returns_rows: Option<bool>,
}

impl Statement {
    pub(super) fn new(caller: &Caller, sql: String) -> Self {
        Self { sql, database: caller.session.database.clone(), parameters: Vec::new(), returns_rows: None }
    }

    pub(super) fn from_handle(handle: Bytes) -> Result<Self> {
        let statement = Self::decode(handle).ok().filter(|statement| !statement.database.is_empty());
        statement.ok_or_else(|| Error::invalid("the ticket or prepared statement was not issued by Tickwell"))
    }

    pub(super) fn to_handle(&self) -> Bytes {
        self.encode_to_vec().into()
    }

    pub(super) fn to_ticket(&self) -> Ticket {
        Ticket::new(TicketStatementQuery { statement_handle: self.to_handle() }.as_any().encode_to_vec())
    }

    pub(super) fn session(&self, caller: &Caller) -> Session {
        Session { database: self.database.clone(), ..caller.session.clone() }
    }

    pub(super) async fn describe(&self, caller: &Caller) -> Result<Description> {
        caller.node().describe(&self.session(caller), &self.sql).await
    }

    pub(super) async fn execute(self, caller: &Caller) -> Result<Reply> {
        let session = self.session(caller);
        let Self { sql, parameters: messages, .. } = self;
        let parameters: Option<RecordBatch> = decode::parameters(&messages)?;
        drop(messages);
        execute_once(caller.node(), session, &sql, parameters, caller.idempotency_key.clone()).await
    }

    /// The statements, if there is more than one.
    pub(super) fn as_script(&self) -> Result<Option<Vec<String>>> {
        if self.returns_rows.is_some() || !self.sql.contains(';') {
            return Ok(None);
        }
        Ok(Some(tickwell_runtime::split_statements(&self.sql)?).filter(|statements| statements.len() > 1))
    }
}

/// The bytes of a ticket or of a descriptor's command.
pub(super) enum Order {
    FlightSql(Box<Command>),
    Sql(String),
}

impl Order {
    pub(super) fn parse(bytes: Bytes) -> Result<Self> {
        // A packed command begins with a tag, a length and the URL of its type, as no SQL does.
        if bytes.get(2..).is_some_and(|rest| rest.starts_with(b"type.googleapis.com/")) {
            let any =
                Any::decode(bytes).map_err(|error| Error::invalid(format!("the command is malformed: {error}")))?;
            return Ok(Self::FlightSql(Box::new(any.try_into()?)));
        }
        let sql = String::from_utf8(bytes.into());
        sql.map(Self::Sql).map_err(|_| Error::invalid("a ticket or command must be Flight SQL's, or SQL in UTF-8"))
    }
}

pub(super) fn unsupported(command: &Command, method: &str) -> Error {
    let name = command.type_url().rsplit('.').next().unwrap_or_default();
    Error::unsupported(format!("{method} does not take the command {}", shorten(name, 100)))
}

pub(super) fn refuse_transaction(id: Option<&Bytes>) -> Result<()> {
    match id {
        Some(id) if !id.is_empty() => Err(no_transactions()),
        _ => Ok(()),
    }
}

pub(super) fn no_transactions() -> Error {
    Error::unsupported("there are no transactions: each statement commits by itself, so connect with autocommit")
}
