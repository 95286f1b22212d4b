//! `GET /v1/streams/{table}`: a stream table as server-sent events.
//!
//! Whatever users wrote is inside a JSON string, where no line can end, so it cannot pass for a field or an event.

use std::convert::Infallible;
use std::sync::Arc;

use axum::Extension;
use axum::body::Body;
use axum::extract::rejection::PathRejection;
use axum::extract::{Path, State};
use axum::http::header::CONNECTION;
use axum::http::{HeaderMap, Uri};
use axum::response::{IntoResponse, Response};
use futures::StreamExt;
use serde_json::json;
use tickwell_model::{Error, Result};
use tickwell_script::Origin;
use tickwell_script::outside::{Delivery, Filter, Subscription};

use super::error::{ErrorReply, Failure};
use super::query_string::QueryString;
use super::{PROTOCOL, Peer, User, events};
use crate::headers::{self, shorten};
use crate::{Shared, feed};

/// Follow a stream table
///
/// The event `columns` comes first. Each unnamed event has `offset`, `next_offset` and `rows`. The event `error`, with
/// `code` and `message`, is the last. An event's id is the offset from which to resume after it.
#[utoipa::path(
    get,
    path = "/v1/streams/{table}",
    operation_id = "follow",
    tag = "data",
    params(
        ("table" = String, Path, description = "The name under which the stream table is shared"),
        ("offset" = Option<i64>, Query, description = "The first row to send; by default -1, the next new row"),
        ("filter" = Option<String>, Query, description = "A JSON array of the filter column's values to send"),
        ("Last-Event-ID" = Option<u64>, Header, description = "Takes the place of offset"),
    ),
    responses(
        (status = 200, description = "Server-sent events", body = String, content_type = "text/event-stream"),
        (status = "default", description = "An error", body = ErrorReply),
    ),
)]
pub(super) async fn follow(
    State(shared): State<Arc<Shared>>,
    Extension(User(user)): Extension<User>,
    Extension(peer): Extension<Peer>,
    table: Result<Path<String>, PathRejection>,
    uri: Uri,
    headers: HeaderMap,
) -> Result<Response, Failure> {
    let Path(table) = table.map_err(|_| Error::invalid("the table's name is not UTF-8"))?;
    let url = QueryString::parse(&uri, &["offset", "filter"])?;
    // A browser reconnects to the same URL, with the header.
    let last_id = headers::text(&headers, "last-event-id")?.filter(|id| !id.is_empty());
    let offset = parse_offset("Last-Event-ID", last_id)?.or(parse_offset("offset", url.get("offset"))?);
    let filter = url.get("filter").map(parse_filter).transpose()?;
    let origin = Origin { user: Some(user), protocol: PROTOCOL, peer: peer.address };
    let subscriber = feed::subscribe(&shared, origin, None, Subscription { table, offset, filter }).await?;

    let mut events = Events::default();
    let feed = feed::start(&shared, subscriber, peer.closed, move |delivery| events.of(delivery).map(Some))?;
    let body = Body::from_stream(feed.map(|events| Ok::<_, Infallible>(events.unwrap_or_else(error_event))));
    // The feed closes the connection some time after its end, so no other request may follow on it.
    Ok((events::HEADERS, [(CONNECTION, "close")], body).into_response())
}

fn parse_offset(name: &str, text: Option<&str>) -> Result<Option<i64>> {
    let wrong = |text| Error::invalid(format!("{name} must be a whole number, not '{}'", shorten(text, 100)));
    text.map(|text| text.parse().map_err(|_| wrong(text))).transpose()
}

fn parse_filter(text: &str) -> Result<Filter> {
    serde_json::from_str(text).map_err(|_| Error::invalid(r#"filter must be a JSON array, such as ["north", "east"]"#))
}

#[derive(Default)]
struct Events {
    /// As the client was last told.
    columns: serde_json::Value,
}

impl Events {
    fn of(&mut self, delivery: &Delivery) -> Result<Vec<u8>> {
        let (table, offset, next) = (delivery.to_json()?, delivery.offsets.start, delivery.offsets.end);
        let (mut text, columns) = (Vec::new(), table.columns());
        if columns != self.columns {
            text.extend(format!("event: columns\nid: {offset}\ndata: {}\n\n", json!({ "columns": columns })).bytes());
            self.columns = columns;
        }
        if !delivery.is_empty() {
            text.extend(format!("id: {next}\ndata: {{\"offset\":{offset},\"next_offset\":{next},\"rows\":[").bytes());
            table.into_rows().for_each(|rows| text.extend(rows));
            text.extend(b"]}\n\n");
        } else if text.is_empty() {
            // An id without data raises no event, but moves the client past the rows that its filter left out.
            text.extend(format!(": heartbeat\nid: {next}\n\n").bytes());
        }
        Ok(text)
    }
}

fn error_event(error: Error) -> Vec<u8> {
    format!("event: error\ndata: {}\n\n", json!(Failure::from(error).reply())).into_bytes()
}
