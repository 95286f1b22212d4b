//! PostgreSQL's protocol. pgwire reads and writes the messages; the loop here orders them, within the node's bounds.
//!
//! A request is a simple query, or the extended messages up to a `Sync` or a `Flush`. It is the unit that is counted,
//! cancelled, and awaited by a drain.

mod batch;
mod cancel;
mod command;
mod copy;
mod execute;
mod extended;
mod failure;
mod rows;
mod settings;
mod startup;
mod statement;
mod transaction;
mod values;
mod wire;
mod words;

use std::collections::HashMap;
use std::sync::Arc;

use hyper::HeaderMap;
use pgwire::messages::PgWireFrontendMessage as Frontend;
use pgwire::messages::response::ReadyForQuery;
use pgwire::messages::startup::{BackendKeyData, SecretKey};
use tickwell_model::MemoryUse;
use tickwell_runtime::Session;
use tokio::time::{sleep, timeout};

use self::batch::Batch;
use self::cancel::Backend;
pub(crate) use self::cancel::Backends;
use self::extended::Portal;
use self::failure::{Failure, Outcome, SHUTDOWN};
use self::settings::{Settings, Values};
use self::startup::Login;
pub(crate) use self::startup::{acceptor, negotiate};
use self::statement::Statement;
use self::transaction::{Transaction, Writes};
use self::values::Losses;
use self::wire::{Frame, Input, Output, stalled, violation};
use crate::Shared;
use crate::call::{Call, gone, shutting_down};
use crate::connections::{FIRST_REQUEST_TIMEOUT, Socket, linger};
use crate::relay::STALL_TIMEOUT;

const PROTOCOL: &str = "postgres";

// The letters of the messages that order a conversation.
const QUERY: u8 = b'Q';
const SYNC: u8 = b'S';
const FLUSH: u8 = b'H';
const TERMINATE: u8 = b'X';
/// What a client goes on sending after its `COPY` has failed.
const COPYING: [u8; 3] = [b'd', b'c', b'f'];

struct Connection<'a> {
    shared: &'a Shared,
    input: &'a mut Input,
    output: &'a mut Output,
    backend: Backend<'a>,
    session: Session,
    settings: Settings,
    /// The settings as the client knows them.
    reported: Values,
    transaction: Transaction,
    statements: HashMap<String, Arc<Statement>>,
    portals: HashMap<String, Portal>,
    batch: Option<Batch>,
    /// After an error in an extended request, messages are passed over up to its `Sync`.
    is_skipping: bool,
    /// What the client has been warned of.
    losses: Losses,
}

pub(crate) async fn serve(socket: Box<dyn Socket>, lacks_tls: bool, shared: &Shared) {
    let (mut input, mut output) = wire::split(socket, shared.node.memory().reserve(MemoryUse::Queries));
    if let Err(failure) = converse(&mut input, &mut output, lacks_tls, shared).await {
        output.send(failure.fatal().response());
    }
    // libpq takes a cancel request to have failed unless TLS ends in order.
    if let Ok(Ok(())) = timeout(FIRST_REQUEST_TIMEOUT, output.flush()).await {
        linger(wire::join(input, output), shared).await;
    }
}

async fn converse(input: &mut Input, output: &mut Output, lacks_tls: bool, shared: &Shared) -> Outcome {
    let mut call = Call::start(shared, PROTOCOL, "connect", &HeaderMap::new());
    let login = tokio::select! {
        login = startup::sign_in(input, output, lacks_tls, shared) => login,
        () = sleep(FIRST_REQUEST_TIMEOUT) => Err(violation("the client did not sign in in time")),
        () = shared.draining.cancelled() => Err(shutting_down().into()),
    };
    let opened = login.and_then(|login| login.map(|login| Connection::open(input, output, shared, login)).transpose());
    match &opened {
        Ok(_) => call.succeed(),
        Err(failure) => call.fail(&failure.error),
    }
    drop(call);
    let Some(mut connection) = opened? else { return Ok(()) };
    let outcome = connection.serve().await;
    connection.abandon_batch();
    if connection.transaction.is_in_block() && connection.transaction.writes.any() {
        let Writes { stored: writes, in_doubt } = connection.transaction.writes;
        tracing::warn!(writes, in_doubt, "a PostgreSQL connection ended inside a transaction; its writes stay stored");
    }
    outcome.map_err(|failure| failure.with_detail(connection.transaction.fail()))
}

impl<'a> Connection<'a> {
    fn open(input: &'a mut Input, output: &'a mut Output, shared: &'a Shared, login: Login) -> Outcome<Self> {
        let backend = shared.postgres.register();
        let (process_id, secret) = backend.key;
        let mut connection = Self {
            shared,
            input,
            output,
            backend,
            session: login.session.clone(),
            settings: Settings::new(&login.session, process_id),
            reported: Values::default(),
            transaction: Transaction::default(),
            statements: HashMap::new(),
            portals: HashMap::new(),
            batch: None,
            is_skipping: false,
            losses: Losses::default(),
        };
        connection.configure(login)?;
        connection.output.send(BackendKeyData::new(process_id, SecretKey::I32(secret)));
        Ok(connection)
    }

    /// Succeeds when the client takes its leave.
    async fn serve(&mut self) -> Outcome {
        self.ready().await?;
        loop {
            tokio::select! {
                biased;
                () = self.shared.draining.cancelled() => return Err(Failure::coded(SHUTDOWN, shutting_down())),
                arrived = self.input.wait() => arrived?,
                // A portal may hold a query, with its memory and its snapshot.
                () = sleep(STALL_TIMEOUT), if self.portals.values().any(Portal::is_open) => return Err(stalled()),
            }
            self.backend.renew();
            match self.input.next().await? {
                Frame { kind: TERMINATE, .. } => return Ok(()),
                Frame { kind, .. } if COPYING.contains(&kind) => {}
                frame => self.request(frame).await?,
            }
        }
    }

    async fn request(&mut self, mut frame: Frame) -> Outcome {
        let route = if frame.kind == QUERY { "simple" } else { "extended" };
        let mut call = Call::start(self.shared, PROTOCOL, route, &HeaderMap::new());
        let mut has_failed = false;
        loop {
            let kind = frame.kind;
            let is_last = kind == SYNC || (kind == QUERY && !self.is_skipping);
            if kind == TERMINATE {
                return Err(gone().into());
            }
            if !self.is_skipping && !COPYING.contains(&kind) {
                let outcome = call.run(async { Ok(self.answer(frame).await) }).await;
                if let Err(failure) = outcome.unwrap_or_else(|panicked| Err(Failure::from(panicked).fatal())) {
                    has_failed = true;
                    call.fail(&failure.error);
                    self.report(failure).await?;
                }
            }
            if is_last {
                self.ready().await?;
            } else if kind == FLUSH || (self.output.is_full() && self.batch.is_none()) {
                self.output.flush().await?;
            }
            if is_last || kind == FLUSH {
                if !has_failed {
                    call.succeed();
                }
                return Ok(());
            }
            frame = self.input.next().await?;
        }
    }

    async fn answer(&mut self, frame: Frame) -> Outcome {
        let message = frame.message?;
        if !self.may_join_batch(&message) {
            self.commit_batch().await?;
        }
        match message {
            Frontend::Query(query) => self.simple_query(&query.query).await,
            Frontend::Parse(parse) => self.parse(parse).await,
            Frontend::Bind(bind) => self.bind(bind),
            Frontend::Describe(describe) => self.describe(describe).await,
            Frontend::Execute(execute) => self.execute(execute).await,
            Frontend::Close(close) => self.close(close),
            Frontend::Sync(_) | Frontend::Flush(_) => Ok(()),
            _ => Err(violation(format!("the message '{}' is out of place", char::from(frame.kind)))),
        }
    }

    async fn report(&mut self, failure: Failure) -> Outcome {
        if failure.is_fatal {
            return Err(failure);
        }
        self.abandon_batch();
        self.is_skipping = true;
        self.output.send(failure.with_detail(self.transaction.fail()).response());
        self.output.flush().await
    }

    async fn ready(&mut self) -> Outcome {
        self.is_skipping = false;
        if !self.transaction.is_in_block() {
            self.end_transaction(true, false)?;
        }
        self.settings.news(&mut self.reported).into_iter().for_each(|status| self.output.send(status));
        self.output.send(ReadyForQuery::new(self.transaction.status()));
        self.output.flush().await
    }

    fn warn(&mut self, message: &str) {
        if self.settings.wants_warnings() {
            self.output.send(failure::warning(message));
        }
    }
}
