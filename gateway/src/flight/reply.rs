//! A call's answer as a gRPC response: metadata, messages, and trailers with the status and the warnings.

use std::convert::Infallible;
use std::pin::Pin;
use std::task::{Context, Poll, ready};

use bytes::Bytes;
use futures::stream::BoxStream;
use futures::{StreamExt, stream};
use http_body::{Body, Frame};
use hyper::header::{CONTENT_TYPE, HeaderValue};
use hyper::{HeaderMap, Response};
use tickwell_model::{Error, Result};
use tickwell_runtime::cluster::grpc_status;
use tonic::Status;

use super::peers::NodeReply;
use super::rope::Rope;
use crate::call::Call;
use crate::headers;

pub(super) struct Answer {
    pub metadata: HeaderMap,
    /// Each item is one or more whole messages.
    pub messages: BoxStream<'static, Result<Rope>>,
    pub warnings: Vec<String>,
    /// A drain waits for a feed itself, and only briefly, so it must not wait for the call too.
    pub is_feed: bool,
    /// What the call is counted as, if its messages tell of a failure.
    pub failure: Option<Error>,
}

impl Answer {
    pub(super) fn streaming(messages: BoxStream<'static, Result<Rope>>) -> Self {
        Self { metadata: HeaderMap::new(), messages, warnings: Vec::new(), is_feed: false, failure: None }
    }

    /// For small messages, which are copied.
    pub(super) fn of(messages: impl IntoIterator<Item = impl prost::Message>) -> Self {
        let mut rope = Rope::default();
        for message in messages {
            let bytes = message.encode_to_vec();
            rope.begin_message(bytes.len() as u32);
            rope.copy(&bytes);
        }
        Self::streaming(stream::iter([Ok(rope)]).boxed())
    }

    pub(super) fn with_warnings(self, warnings: Vec<String>) -> Self {
        Self { warnings, ..self }
    }
}

/// `{"warnings": [...]}`, or nothing if there are none.
pub(super) fn warnings_as_app_metadata(warnings: &[String]) -> Bytes {
    if warnings.is_empty() { Bytes::new() } else { serde_json::json!({ "warnings": warnings }).to_string().into() }
}

pub(super) fn respond(answer: Result<Answer>, mut call: Call) -> Response<ReplyBody> {
    let (mut metadata, body) = match answer {
        Ok(Answer { metadata, messages, warnings, is_feed, failure }) => {
            if is_feed {
                call.detach();
            }
            (metadata, ReplyBody::ToClient(Open { messages, warnings, failure, call }))
        }
        // gRPC lets the status stand in the headers when there is no message.
        Err(error) => (trailers(&mut call, Some(&error), &[]), ReplyBody::Ended),
    };
    metadata.insert(CONTENT_TYPE, HeaderValue::from_static("application/grpc"));
    let mut response = Response::new(body);
    *response.headers_mut() = metadata;
    response
}

pub(crate) enum ReplyBody {
    ToClient(Open),
    ToNode(NodeReply),
    Ended,
}

pub(crate) struct Open {
    messages: BoxStream<'static, Result<Rope>>,
    warnings: Vec<String>,
    failure: Option<Error>,
    call: Call,
}

impl Body for ReplyBody {
    type Data = Rope;
    type Error = Infallible;

    fn poll_frame(mut self: Pin<&mut Self>, cx: &mut Context<'_>) -> Poll<Option<Result<Frame<Rope>, Infallible>>> {
        let open = match &mut *self {
            Self::ToClient(open) => open,
            Self::ToNode(reply) => return reply.poll_frame(cx).map(|frame| frame.map(Ok)),
            Self::Ended => return Poll::Ready(None),
        };
        let frame = match ready!(open.messages.poll_next_unpin(cx)).transpose() {
            Ok(Some(mut rope)) => {
                rope.awaited = Some(open.call.token());
                Frame::data(rope)
            }
            end => {
                let trailers = trailers(&mut open.call, end.err().as_ref(), &open.warnings);
                if let Some(failure) = &open.failure {
                    open.call.fail(failure);
                }
                *self = Self::Ended;
                Frame::trailers(trailers)
            }
        };
        Poll::Ready(Some(Ok(frame)))
    }

    fn is_end_stream(&self) -> bool {
        match self {
            Self::ToClient(_) => false,
            Self::ToNode(reply) => reply.has_ended(),
            Self::Ended => true,
        }
    }
}

fn trailers(call: &mut Call, error: Option<&Error>, warnings: &[String]) -> HeaderMap {
    let status = match error {
        None => {
            call.succeed();
            Status::ok("")
        }
        Some(error) => {
            call.fail(error);
            grpc_status(error)
        }
    };
    let mut trailers = HeaderMap::new();
    // It fails only for a message that cannot be encoded, and the code is in place by then.
    _ = status.add_header(&mut trailers);
    headers::add_warnings(&mut trailers, warnings);
    trailers
}
