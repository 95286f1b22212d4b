//! Other services on the Flight port. Each of their methods takes one message and gives one.

use std::sync::Arc;

use bytes::Bytes;
use futures::future::BoxFuture;
use futures::{StreamExt, stream};
use hyper::HeaderMap;
use hyper::body::Incoming;
use hyper::header::HeaderValue;
use hyper::http::uri::Authority;
use tickwell_model::{Error, Result};

use super::Connection;
use super::inbox::Inbox;
use super::reply::{self, Answer, ReplyBody};
use super::rope::Rope;
use crate::call::Call;
use crate::{Shared, headers, horaedb};

const METHODS: &[Method] = &[horaedb::ROUTE, horaedb::WRITE, horaedb::SQL_QUERY, crate::otlp::EXPORT];

pub(crate) struct Method {
    /// `/package.Service/Method`.
    pub path: &'static str,
    /// With `route`, the labels of the call's metrics.
    pub protocol: &'static str,
    pub route: &'static str,
    pub answer: fn(Request) -> BoxFuture<'static, Result<Response>>,
}

/// A call that has been authenticated.
pub(crate) struct Request {
    pub shared: Arc<Shared>,
    pub user: String,
    pub metadata: HeaderMap,
    /// The host and port that the client dialled.
    pub authority: Option<Authority>,
    /// Unpacked, if it was sent with gzip.
    pub message: Bytes,
}

pub(crate) struct Response {
    pub message: Bytes,
    /// They go into the trailers.
    pub warnings: Vec<String>,
    /// A failure that the message itself tells of. The call is counted as failed, but its status is OK.
    pub failure: Option<Error>,
}

impl Response {
    pub(crate) fn of(message: &impl prost::Message) -> Self {
        Self { message: message.encode_to_vec().into(), warnings: Vec::new(), failure: None }
    }
}

pub(super) fn find(path: &str) -> Option<&'static Method> {
    METHODS.iter().find(|method| method.path == path)
}

pub(super) async fn answer(
    connection: &Connection,
    method: &Method,
    request: hyper::Request<Incoming>,
) -> hyper::Response<ReplyBody> {
    let call = Call::start(&connection.shared, method.protocol, method.route, request.headers());
    let answer = call.run(dispatch(connection, method, request)).await;
    let mut response = reply::respond(answer, call);
    response.headers_mut().insert("grpc-accept-encoding", HeaderValue::from_static("identity,gzip"));
    response
}

async fn dispatch(connection: &Connection, method: &Method, request: hyper::Request<Incoming>) -> Result<Answer> {
    let (head, body) = request.into_parts();
    let (_, user) = connection.admit_client(&head.headers)?;
    let shared = Arc::clone(&connection.shared);
    let encoding = headers::text(&head.headers, "grpc-encoding")?;
    let message = Inbox::new(body, Arc::clone(&shared)).only_unpacked(encoding).await?;
    let request = Request { shared, user, metadata: head.headers, authority: head.uri.authority().cloned(), message };
    let Response { message, warnings, failure } = (method.answer)(request).await?;
    let answer = Answer::streaming(stream::iter([Ok(Rope::message(message))]).boxed());
    Ok(Answer { warnings, failure, ..answer })
}
