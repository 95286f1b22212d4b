//! `DoGet`.

use std::net::SocketAddr;
use std::sync::Arc;

use arrow::array::{ArrayRef, Int64Array, RecordBatch};
use arrow_flight::Ticket;
use arrow_flight::sql::Command;
use tickwell_model::Result;
use tickwell_runtime::Output;

use super::handle::{Order, Statement};
use super::reply::Answer;
use super::{Caller, catalog, encode, follow};

pub(super) async fn do_get(caller: Caller, peer: Option<SocketAddr>, ticket: Ticket) -> Result<Answer> {
    if follow::is_ticket(&ticket.ticket) {
        return Box::pin(follow::follow(caller, peer, &ticket.ticket)).await;
    }
    let statement = match Order::parse(ticket.ticket)? {
        Order::Sql(sql) => Statement::new(&caller, sql),
        Order::FlightSql(command) => match *command {
            Command::TicketStatementQuery(ticket) => Statement::from_handle(ticket.statement_handle)?,
            other => return encode::batch(&caller.shared, catalog::answer(&caller, other, "DoGet")?, Vec::new()).await,
        },
    };
    let reply = statement.execute(&caller).await?;
    match reply.output {
        Output::Rows { schema, batches } => encode::rows(&caller.shared, &schema, batches, reply.warnings).await,
        Output::Affected(rows) => {
            let count: ArrayRef = Arc::new(Int64Array::from(vec![rows as i64]));
            encode::batch(&caller.shared, RecordBatch::try_from_iter([("affected_rows", count)])?, reply.warnings).await
        }
    }
}
