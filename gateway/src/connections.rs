//! Sockets: accepting them, bounding their number and their silences, and closing them without losing a reply.

mod cork;
mod secure;

use std::convert::Infallible;
use std::io;
use std::net::SocketAddr;
use std::pin::pin;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};
use std::time::Duration;

use axum::Router;
use futures::FutureExt;
use hyper::body::Incoming;
use hyper::server::conn::{http1, http2};
use hyper::service::service_fn;
use hyper::{Request, Version};
use hyper_util::rt::{TokioExecutor, TokioIo, TokioTimer};
use socket2::{SockRef, TcpKeepalive};
use tickwell_model::{Error, Result};
use tickwell_runtime::cluster::MAX_STREAMS;
use tokio::io::{AsyncReadExt, AsyncWriteExt, BufReader};
use tokio::net::{TcpListener, TcpStream};
use tokio::sync::{OwnedSemaphorePermit, Semaphore};
use tokio::time::{sleep, timeout};
use tokio_util::sync::CancellationToken;
use tokio_util::task::TaskTracker;
use tower::ServiceExt;

use crate::relay::STALL_TIMEOUT;
use crate::{Shared, dolphindb, flight, http, postgres};
use cork::Cork;
use secure::Opened;
pub(crate) use secure::{Socket, tls_required};

/// For each port. Further clients wait in the listen queue.
const MAX_CONNECTIONS: usize = 4096;
/// For a request's head, and so for an idle HTTP connection. It outlasts the minute after which load balancers close
/// theirs. A connection of another protocol has as long to make its first authenticated call.
pub(crate) const FIRST_REQUEST_TIMEOUT: Duration = Duration::from_secs(75);
const KEEPALIVE_AFTER: Duration = Duration::from_secs(60);
const LINGER_SILENCE: Duration = Duration::from_secs(2);
const LINGER_TIMEOUT: Duration = Duration::from_secs(30);

/// A few batches, so that a client goes on sending while one is stored.
const STREAM_WINDOW_BYTES: u32 = 16 << 20;
const CONNECTION_WINDOW_BYTES: u32 = 2 * STREAM_WINDOW_BYTES;
const MAX_FRAME_BYTES: u32 = 1 << 20;
const SEND_BUFFER_BYTES: usize = 4 << 20;
/// Go's gRPC sends 16 KiB frames whatever it is offered; this spares a system call for each.
const READ_BUFFER_BYTES: usize = 128 << 10;

pub(crate) async fn listen(address: SocketAddr, protocol: &str, flag: &str) -> Result<TcpListener> {
    TcpListener::bind(address).await.map_err(|error| {
        let remedy = if error.kind() == io::ErrorKind::AddrInUse { "is another node running? Else " } else { "" };
        Error::invalid(format!("cannot listen for {protocol} on {address}: {error}; {remedy}choose another {flag}"))
    })
}

async fn accept(listener: &TcpListener, slots: &Arc<Semaphore>) -> Option<(TcpStream, OwnedSemaphorePermit)> {
    let slot = Arc::clone(slots).acquire_owned().await.ok()?;
    loop {
        match listener.accept().await {
            // Options fail only on a socket that is closed already.
            Ok((socket, _)) if configure(&socket).is_ok() => return Some((socket, slot)),
            Ok(_) => {}
            Err(error) if error.kind() == io::ErrorKind::ConnectionAborted => {}
            Err(error) => {
                // Most likely out of file descriptors, which only time can cure.
                tracing::warn!("cannot accept a connection: {error}");
                sleep(Duration::from_secs(1)).await;
            }
        }
    }
}

fn configure(socket: &TcpStream) -> io::Result<()> {
    socket.set_nodelay(true)?;
    let socket = SockRef::from(socket);
    // Keep-alive finds a peer that vanished in silence; the user timeout, one that leaves sent bytes unread. Some
    // sandboxes offer neither, which is no reason to refuse the client.
    _ = socket.set_tcp_keepalive(&TcpKeepalive::new().with_time(KEEPALIVE_AFTER));
    #[cfg(target_os = "linux")]
    let _ = socket.set_tcp_user_timeout(Some(STALL_TIMEOUT));
    Ok(())
}

pub(crate) async fn accept_http(listener: TcpListener, shared: Arc<Shared>) {
    let router = http::router(Arc::clone(&shared));
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Some(Some((socket, slot))) = shared.closing.run_until_cancelled(accept(&listener, &slots)).await {
        let (router, shared) = (router.clone(), Arc::clone(&shared));
        tokio::spawn(async move {
            shared.closing.run_until_cancelled(open_http(socket, router, &shared)).await;
            drop(slot);
        });
    }
}

async fn open_http(socket: TcpStream, router: Router, shared: &Shared) {
    let acceptor = shared.node.tls().map(|tls| tls.http_acceptor());
    let Some(Opened { socket, lacks_tls }) = secure::open(socket, acceptor, None).await else { return };
    // One that arrives during a drain gets a probe's answer or a refusal, and must not prolong the drain.
    let awaited = (!shared.draining.is_cancelled()).then(|| shared.work.token());
    let router = if lacks_tls { http::router_without_tls() } else { router };
    serve_http(socket, router, shared, awaited.is_none()).await;
}

async fn serve_http(mut socket: Box<dyn Socket>, router: Router, shared: &Shared, is_late: bool) {
    let is_http_10 = AtomicBool::new(false);
    let peer = http::Peer { address: socket.tcp().peer_addr().ok(), closed: CancellationToken::new() };
    let _closed_on_return = peer.closed.drop_guard_ref();
    let service = service_fn(|mut request: Request<Incoming>| {
        request.extensions_mut().insert(peer.clone());
        is_http_10.store(request.version() == Version::HTTP_10, Relaxed);
        router.clone().oneshot(request)
    });
    let outcome = {
        let mut builder = http1::Builder::new();
        builder.timer(TokioTimer::new()).header_read_timeout(FIRST_REQUEST_TIMEOUT).keep_alive(!is_late);
        let mut connection = pin!(builder.serve_connection(TokioIo::new(&mut socket), service));
        let serving = async {
            tokio::select! {
                biased;
                outcome = connection.as_mut() => outcome,
                () = shared.draining.cancelled(), if !is_late => {
                    connection.as_mut().graceful_shutdown();
                    connection.await
                }
            }
        };
        peer.closed.run_until_cancelled(serving).await
    };
    match outcome {
        Some(Ok(())) => linger(socket, shared).await,
        // An HTTP/1.0 body ends where the connection does, so only a reset shows that it was cut short.
        _ if is_http_10.load(Relaxed) => _ = SockRef::from(socket.tcp()).set_linger(Some(Duration::ZERO)),
        _ => {}
    }
}

/// Reads on for a while. Closing with a refused body unread would reset the connection, and a client that sends all
/// before it reads would never see why it was refused.
pub(crate) async fn linger(mut socket: Box<dyn Socket>, shared: &Shared) {
    let discard = async {
        _ = socket.shutdown().await;
        let mut discarded = Vec::with_capacity(64 << 10);
        while let Ok(Ok(1..)) = timeout(LINGER_SILENCE, socket.read_buf(&mut discarded)).await {
            discarded.clear();
        }
    };
    shared.draining.run_until_cancelled(timeout(LINGER_TIMEOUT, discard)).await;
}

/// For a protocol whose connections are sessions. Its port closes when the drain begins.
pub(crate) async fn accept_sessions<F>(
    listener: TcpListener,
    shared: Arc<Shared>,
    open: fn(TcpStream, Arc<Shared>) -> F,
) where
    F: Future<Output = ()> + Send + 'static,
{
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Some(Some((socket, slot))) = shared.draining.run_until_cancelled(accept(&listener, &slots)).await {
        let shared = Arc::clone(&shared);
        tokio::spawn(async move {
            shared.closing.run_until_cancelled(open(socket, Arc::clone(&shared))).await;
            drop(slot);
        });
    }
}

pub(crate) async fn open_dolphindb(socket: TcpStream, shared: Arc<Shared>) {
    // Its clients name no application protocol, so the HTTP port's settings suit them.
    let acceptor = shared.node.tls().map(|tls| tls.http_acceptor());
    let Some(Opened { socket, lacks_tls }) = secure::open(socket, acceptor, None).await else { return };
    let _awaited = shared.work.token();
    dolphindb::serve(socket, lacks_tls, &shared).await;
}

pub(crate) async fn open_postgres(mut socket: TcpStream, shared: Arc<Shared>) {
    let acceptor = postgres::acceptor(&shared.node);
    let Ok(Ok(())) = timeout(FIRST_REQUEST_TIMEOUT, postgres::negotiate(&mut socket, acceptor.is_some())).await else {
        return;
    };
    let Some(Opened { socket, lacks_tls }) = secure::open(socket, acceptor, None).await else { return };
    let _awaited = shared.work.token();
    postgres::serve(socket, lacks_tls, &shared).await;
}

pub(crate) async fn accept_flight(listener: TcpListener, shared: Arc<Shared>, connections: TaskTracker) {
    let slots = Arc::new(Semaphore::new(MAX_CONNECTIONS));
    while let Some(Some((socket, slot))) =
        shared.flight_port_closing().run_until_cancelled(accept(&listener, &slots)).await
    {
        let shared = Arc::clone(&shared);
        connections.spawn(async move {
            shared.closing.run_until_cancelled(serve_flight(socket, &shared)).await;
            drop(slot);
        });
    }
}

async fn serve_flight(socket: TcpStream, shared: &Arc<Shared>) {
    let acceptor = shared.node.tls().map(|tls| tls.flight_acceptor());
    let for_nodes = shared.node.cluster().map(|cluster| cluster.transport().node_tls());
    let Some(Opened { socket, lacks_tls }) = secure::open(socket, acceptor, for_nodes).await else { return };
    let peer = Arc::new(flight::Connection::new(Arc::clone(shared), socket.tcp().peer_addr().ok(), lacks_tls));
    let service = service_fn(|request| flight::answer(Arc::clone(&peer), request).map(Ok::<_, Infallible>));
    let cork = Cork::new(socket);
    let socket = BufReader::with_capacity(READ_BUFFER_BYTES, cork.clone());
    let connection = http2::Builder::new(TokioExecutor::new())
        .initial_stream_window_size(STREAM_WINDOW_BYTES)
        .initial_connection_window_size(CONNECTION_WINDOW_BYTES)
        .max_frame_size(MAX_FRAME_BYTES)
        .max_send_buf_size(SEND_BUFFER_BYTES)
        .max_concurrent_streams(MAX_STREAMS)
        // A peer that cancels a query resets all of its streams at once, some before this task has had a turn.
        .max_pending_accept_reset_streams(MAX_STREAMS as usize)
        .auto_date_header(false)
        .serve_connection(TokioIo::new(socket), service);
    let mut connection = pin!(connection);
    let stays_unknown = async {
        sleep(FIRST_REQUEST_TIMEOUT).await;
        if peer.is_authenticated() {
            std::future::pending::<()>().await;
        }
    };
    let is_dismissed = async {
        shared.draining.cancelled().await;
        // A client that comes during the drain is sent on too, so that its retry can reach another node.
        shared.flight_port_closing().run_until_cancelled(peer.shown_to_be_client()).await;
    };
    tokio::select! {
        biased;
        () = cork.drive(connection.as_mut()) => {}
        () = peer.abandoned() => {}
        () = stays_unknown => {
            connection.as_mut().graceful_shutdown();
            // A call that crossed the notice is served to its end.
            let is_open = timeout(LINGER_SILENCE, cork.drive(connection.as_mut())).await.is_err();
            if is_open && peer.is_authenticated() {
                cork.drive(connection).await;
            }
        }
        () = is_dismissed => {
            connection.as_mut().graceful_shutdown();
            cork.drive(connection).await;
        }
    }
}
