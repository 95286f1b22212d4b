//! How long to wait for a bucket, and what to send again that `object_store` would not.
//!
//! The library has one timeout for every request, but a heartbeat must be repeated well within its lease, while a large
//! file needs a minute. It also gives up on a create-only put that timed out, or met another in flight. Repeating one is
//! safe here, because whoever is told that the key is taken reads it back.

use std::io;
use std::time::Duration;

use async_trait::async_trait;
use futures::stream;
use http::StatusCode;
use http::header::IF_NONE_MATCH;
use http_body_util::{BodyExt, StreamBody};
use object_store::ClientOptions;
use object_store::client::{
    HttpClient, HttpConnector, HttpError, HttpErrorKind, HttpRequest, HttpResponse, HttpResponseBody, HttpService,
    ReqwestConnector,
};
use tokio::time::{sleep, timeout};

/// For each attempt, the seconds within which a small request's reply must begin.
const WAITS: [f64; 3] = [2.0, 3.0, 5.0];
/// A body of this size doubles the wait. The last attempt thus allows for 1.6 MB/s.
const DOUBLING_BYTES: f64 = (8 << 20) as f64;
/// The longest pause within a reply. The library then asks for the rest, if its own time is not up.
const STALL: Duration = Duration::from_secs(3);
/// After S3's 409 `ConditionalRequestConflict`, the other put needs a moment to succeed or fail.
const CONFLICT_PAUSES_MS: [u64; 5] = [20, 50, 100, 300, 600];

#[derive(Debug)]
pub(super) struct PatientConnector;

impl HttpConnector for PatientConnector {
    fn connect(&self, options: &ClientOptions) -> object_store::Result<HttpClient> {
        let client = ReqwestConnector::default().connect(&options.clone().with_timeout_disabled())?;
        Ok(HttpClient::new(Patient(client)))
    }
}

#[derive(Debug)]
struct Patient(HttpClient);

#[async_trait]
impl HttpService for Patient {
    async fn call(&self, request: HttpRequest) -> Result<HttpResponse, HttpError> {
        let scale = 1.0 + request.body().content_length() as f64 / DOUBLING_BYTES;
        let mut failure = silence();
        for seconds in WAITS {
            failure = match timeout(Duration::from_secs_f64(seconds * scale), self.send(&request)).await {
                Ok(Ok(response)) => return Ok(response.map(watched)),
                Ok(Err(error)) if matches!(error.kind(), HttpErrorKind::Interrupted | HttpErrorKind::Timeout) => error,
                Ok(Err(error)) => return Err(error),
                Err(_) => silence(),
            };
        }
        Err(failure)
    }
}

impl Patient {
    async fn send(&self, request: &HttpRequest) -> Result<HttpResponse, HttpError> {
        let mut pauses = CONFLICT_PAUSES_MS.into_iter().filter(|_| request.headers().contains_key(IF_NONE_MATCH));
        loop {
            let response = self.0.execute(request.clone()).await?;
            match pauses.next() {
                Some(pause) if response.status() == StatusCode::CONFLICT => sleep(Duration::from_millis(pause)).await,
                _ => return Ok(response),
            }
        }
    }
}

/// The same body, which fails if it stalls.
fn watched(body: HttpResponseBody) -> HttpResponseBody {
    HttpResponseBody::new(StreamBody::new(stream::try_unfold(body, |mut body| async move {
        let frame = timeout(STALL, body.frame()).await.map_err(|_| silence())?.transpose()?;
        Ok::<_, HttpError>(frame.map(|frame| (frame, body)))
    })))
}

fn silence() -> HttpError {
    HttpError::new(HttpErrorKind::Timeout, io::Error::new(io::ErrorKind::TimedOut, "the bucket did not answer in time"))
}
