//! HoraeDB's gRPC service. A call that fails still has the status OK: clients look for the error in the reply.

mod query;
mod write;

mod wire {
    include!(concat!(env!("OUT_DIR"), "/storage.rs"));
}

use arrow::array::{ArrayRef, RecordBatch, RecordBatchOptions};
use arrow::datatypes::{Field, Schema};
use hyper::StatusCode;
use tickwell_model::{Error, Result};
use tickwell_runtime::{Dialect, Session};

use crate::allowance::Allowance;
use crate::flight::unary::{Method, Request, Response};
use crate::http::coarse_status;
use crate::protobuf::{Kind, Shape, decode, many};
use crate::settings::Settings;

const PROTOCOL: &str = "horaedb";

pub(crate) const ROUTE: Method = Method {
    path: "/storage.StorageService/Route",
    protocol: PROTOCOL,
    route: "Route",
    answer: |request| Box::pin(async move { route(&request).or_else(failed) }),
};
pub(crate) const WRITE: Method = Method {
    path: "/storage.StorageService/Write",
    protocol: PROTOCOL,
    route: "Write",
    answer: |request| Box::pin(async move { write::write(&request).await.or_else(failed) }),
};
pub(crate) const SQL_QUERY: Method = Method {
    path: "/storage.StorageService/SqlQuery",
    protocol: PROTOCOL,
    route: "SqlQuery",
    answer: |request| Box::pin(async move { query::query(&request).await.or_else(failed) }),
};

/// Any node serves any table, so a client is told to stay with the address that it dialled. A node's own address might
/// be out of its reach, as behind a load balancer.
fn route(request: &Request) -> Result<Response> {
    const ROUTE_REQUEST: Shape = Shape::of::<wire::RouteRequest>(&[many(2, "tables", Kind::Text)]);
    let mut allowance = Allowance::new(&request.shared.node, "ask for fewer tables");
    let wire::RouteRequest { tables, .. } = decode(request.message.clone(), &ROUTE_REQUEST, &mut allowance)?;
    let dialled = request.authority.as_ref();
    allowance.take(2 * tables.len() * (size_of::<wire::TableRoute>() + dialled.map_or(0, |at| at.host().len())))?;
    let address =
        dialled.and_then(|at| Some(wire::Address { host: at.host().to_owned(), port: at.port_u16()?.into() }));
    let routes = tables.into_iter().map(|table| wire::TableRoute { table, address: address.clone() }).collect();
    Ok(Response::of(&wire::RouteReply { outcome: success(String::new()), routes }))
}

async fn session(request: &Request, context: Option<&wire::Context>) -> Result<Session> {
    let database = context.map(|context| context.database.as_str()).filter(|name| !name.is_empty());
    let settings = Settings { database, ..Settings::default() };
    let session = settings.session(&request.shared.node, request.user.clone(), PROTOCOL).await?;
    Ok(Session { dialect: Dialect::HoraeDb, ..session })
}

fn success(message: String) -> Option<wire::Outcome> {
    Some(wire::Outcome { code: StatusCode::OK.as_u16().into(), message })
}

/// The outcome is the first field of every reply, so one of them does for all.
fn failed(error: Error) -> Result<Response> {
    let outcome = wire::Outcome { code: coarse_status(&error).as_u16().into(), message: error.message().to_owned() };
    let reply = wire::SqlReply { outcome: Some(outcome), output: None };
    Ok(Response { failure: Some(error), ..Response::of(&reply) })
}

fn saturated(count: u64) -> u32 {
    count.try_into().unwrap_or(u32::MAX)
}

/// The batch with each column converted. Applied to an empty batch, it gives the schema of all the others.
pub(crate) fn map_columns(batch: &RecordBatch, convert: fn(&ArrayRef) -> Result<ArrayRef>) -> Result<RecordBatch> {
    let columns = batch.columns().iter().map(convert).collect::<Result<Vec<_>>>()?;
    let named = batch.schema_ref().fields().iter().zip(&columns);
    let fields: Vec<_> =
        named.map(|(field, array)| Field::new(field.name(), array.data_type().clone(), true)).collect();
    let rows = RecordBatchOptions::new().with_row_count(Some(batch.num_rows()));
    Ok(RecordBatch::try_new_with_options(Schema::new(fields).into(), columns, &rows)?)
}
