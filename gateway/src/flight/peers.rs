//! Calls from the other nodes of a cluster. The cluster authenticates and answers them; here they are counted and
//! traced, and a drain waits for them but never refuses them.

use std::pin::Pin;
use std::task::{Context, Poll, ready};

use http_body::{Body, Frame};
use hyper::body::Incoming;
use hyper::{HeaderMap, Request, Response};
use tickwell_model::Error;
use tickwell_runtime::cluster::{self, Cluster};

use super::Connection;
use super::reply::ReplyBody;
use super::rope::Rope;
use crate::call::Call;

pub(super) async fn answer(
    connection: &Connection,
    cluster: &Cluster,
    request: Request<Incoming>,
) -> Response<ReplyBody> {
    let path = request.uri().path();
    let departure = cluster.transport().departure_of_caller(request.headers());
    // A stranger's path may be anything, and is no name for a span.
    let method = departure.as_ref().and(path.rsplit('/').next());
    let route = if cluster::method(path).is_none() { "query" } else { "call" };
    let mut call = Call::from_node(&connection.shared, route, method, request.headers());
    let admit = |departure| connection.admit_node(departure);
    // The cluster looks again for a sender that it does not know, which may have joined a moment ago.
    let unproven = departure.map(admit).is_none().then(|| request.headers().clone());
    let answer = call.run(async { Ok(cluster.answer(request.map(tonic::body::Body::new)).await) }).await;
    unproven.and_then(|headers| cluster.transport().departure_of_caller(&headers)).into_iter().for_each(admit);
    let response = answer.unwrap_or_else(|error| cluster::reply(Err(error)));
    if let Some(error) = response.extensions().get::<Error>() {
        call.fail(error);
    }
    response.map(|body| ReplyBody::ToNode(NodeReply { body, call }))
}

pub(crate) struct NodeReply {
    body: tonic::body::Body,
    call: Call,
}

impl NodeReply {
    pub(super) fn poll_frame(&mut self, cx: &mut Context<'_>) -> Poll<Option<Frame<Rope>>> {
        let frame = ready!(self.call.in_span(|| Pin::new(&mut self.body).poll_frame(cx)));
        Poll::Ready(frame.map(|frame| match frame {
            Ok(frame) => frame.map_data(|bytes| Rope::whole(bytes, self.call.token())),
            Err(status) => {
                let mut trailers = HeaderMap::new();
                _ = status.add_header(&mut trailers);
                Frame::trailers(trailers)
            }
        }))
    }

    pub(super) fn has_ended(&self) -> bool {
        self.body.is_end_stream()
    }
}
