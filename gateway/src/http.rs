//! The HTTP routes. One middleware admits, counts and traces every request, whether or not a route matches it.

mod access;
mod body;
mod error;
mod eventql;
mod events;
mod export;
mod horaedb;
mod import;
mod influx;
mod mapreduce;
mod openapi;
mod opentsdb;
mod otlp;
pub(crate) mod points;
mod prometheus;
mod query_string;
mod script;
mod sql;
mod sql_parameters;
mod status;
mod stream;
mod upload;

use std::net::SocketAddr;
use std::sync::Arc;

use axum::Router;
use axum::body::{Body, HttpBody};
use axum::extract::{MatchedPath, Request, State};
use axum::http::header::{CACHE_CONTROL, CONNECTION, X_CONTENT_TYPE_OPTIONS};
use axum::http::{HeaderValue, Method, StatusCode, Uri};
use axum::middleware::{self, Next};
use axum::response::{IntoResponse, Response};
use axum::routing::{MethodRouter, get, post};
use futures::StreamExt;
use tickwell_model::{Error, Result};
use tokio_util::sync::CancellationToken;

pub(crate) use self::body::gunzip;
pub(crate) use self::error::coarse_status;
pub use self::export::ARROW_FAILURE_MARK;
use crate::Shared;
use crate::call::{Call, refuse_while_draining};
use crate::connections::tls_required;
use crate::headers::{self, shorten};
use error::Failure;

const PROTOCOL: &str = "http";
/// Probes carry no credentials, and must be answered during a drain.
const PROBES: [&str; 3] = ["/health", "/ready", influx::PING];

/// The authenticated caller, as a request extension.
#[derive(Clone)]
struct User(String);

/// The client's connection, as a request extension.
#[derive(Clone)]
pub(crate) struct Peer {
    pub address: Option<SocketAddr>,
    /// Cancelled when the connection ends. To cancel it ends the connection.
    pub closed: CancellationToken,
}

/// Paths, and what serves each.
type Routes = Vec<(&'static str, MethodRouter<Arc<Shared>>)>;

fn routes() -> Routes {
    let own = vec![
        ("/v1/sql", post(sql::run)),
        ("/v1/script", post(script::run)),
        ("/v1/import/{table}", post(import::run)),
        ("/v1/streams/{table}", get(stream::follow)),
        ("/health", get(status::health)),
        ("/ready", get(status::ready)),
        ("/metrics", get(status::metrics)),
        ("/openapi.json", get(openapi::document)),
        ("/", get(status::page)),
    ];
    [
        own,
        horaedb::routes(),
        eventql::routes(),
        mapreduce::routes(),
        influx::routes(),
        opentsdb::routes(),
        prometheus::routes(),
        otlp::routes(),
    ]
    .concat()
}

pub(crate) fn router(shared: Arc<Shared>) -> Router {
    let routes = routes();
    let paths: Arc<[_]> = routes.iter().map(|(path, _)| *path).collect();
    let router = routes.into_iter().fold(Router::new(), |router, (path, methods)| router.route(path, methods));
    router
        .fallback(no_route)
        .method_not_allowed_fallback(wrong_method)
        .layer(middleware::from_fn_with_state((Arc::clone(&shared), paths), oversee))
        .with_state(shared)
}

/// For clients that speak plain text to a TLS port.
pub(crate) fn router_without_tls() -> Router {
    Router::new().fallback(async || Failure::from(tls_required("https")))
}

async fn no_route(uri: Uri) -> Failure {
    Error::not_found(format!("there is no route {}; /openapi.json lists them", shorten(uri.path(), 200))).into()
}

async fn wrong_method(method: Method, uri: Uri) -> Failure {
    let is_posted = uri.path().starts_with("/v1/") && !uri.path().starts_with("/v1/streams/");
    let allowed = if is_posted || method == Method::GET { "POST" } else { "GET" };
    let error = Error::invalid(format!("{} takes {allowed}, not {method}", shorten(uri.path(), 200)));
    Failure::with_status(StatusCode::METHOD_NOT_ALLOWED, error)
}

/// `paths` are the only values that the metrics' `route` label takes, beside "other".
async fn oversee(
    State((shared, paths)): State<(Arc<Shared>, Arc<[&'static str]>)>,
    mut request: Request,
    next: Next,
) -> Response {
    let matched = request.extensions().get::<MatchedPath>().map(MatchedPath::as_str);
    let route = paths.iter().copied().find(|route| Some(*route) == matched).unwrap_or("other");
    let mut call = Call::start(&shared, PROTOCOL, route, request.headers());
    let otlp = (route == otlp::PATH).then(|| otlp::encoding(request.headers()));
    let handled = call.run(async {
        admit(&shared, route, &mut request)?;
        Ok(next.run(request).await)
    });
    let mut response = handled.await.unwrap_or_else(|error| Failure::from(error).into_response());
    eventql::reshape_error(route, &mut response);
    if let Some(encoding) = otlp {
        otlp::reshape_error(encoding, &mut response);
    }
    points::reshape_error(route, &mut response);
    response.headers_mut().insert(X_CONTENT_TYPE_OPTIONS, HeaderValue::from_static("nosniff"));
    response.headers_mut().insert(CACHE_CONTROL, HeaderValue::from_static("no-store"));
    if shared.stopping.is_cancelled() {
        // A connection that was kept would be closed at the drain, perhaps across the client's next request.
        response.headers_mut().insert(CONNECTION, HeaderValue::from_static("close"));
    }
    match response.extensions().get::<Error>() {
        Some(error) => call.fail(error),
        None if response.body().size_hint().exact().is_some() => call.succeed(),
        None => return response.map(|body| settle_at_end(body, call)),
    }
    response
}

fn admit(shared: &Shared, route: &str, request: &mut Request) -> Result<()> {
    let authenticator = shared.node.authenticator();
    access::check_host_and_origin(request, authenticator.requires_credentials())?;
    if !PROBES.contains(&route) {
        let of_route = influx::credentials(route, request, authenticator.requires_credentials());
        let user =
            authenticator.authenticate(&of_route.map_or_else(|| headers::credentials(request.headers()), Ok)?)?;
        request.extensions_mut().insert(User(user));
        if route != "/metrics" {
            refuse_while_draining(shared)?;
        }
    }
    Ok(())
}

/// A streamed reply has its outcome only when its body ends.
fn settle_at_end(body: Body, mut call: Call) -> Body {
    let mut chunks = body.into_data_stream();
    Body::from_stream(futures::stream::poll_fn(move |cx| {
        let next = std::task::ready!(chunks.poll_next_unpin(cx)).map(|chunk| chunk.map_err(error::from_body));
        match &next {
            None => call.succeed(),
            Some(Err(error)) => {
                // The client sees only a broken body, so this is the one place where the cause is told.
                tracing::warn!(error = error.message(), "a reply was cut off");
                call.fail(error);
            }
            Some(Ok(_)) => {}
        }
        next.into()
    }))
}
