//! `COPY ... FROM STDIN`, which is one atomic write, and `COPY ... TO STDOUT`.

mod format;
mod load;

use bytes::{Bytes, BytesMut};
use futures::{StreamExt, stream};
use pgwire::messages::PgWireFrontendMessage as Frontend;
use pgwire::messages::copy::{CopyData, CopyDone, CopyInResponse, CopyOutResponse, MESSAGE_TYPE_BYTE_COPY_DATA};
use tickwell_model::names::quote;
use tickwell_model::{Error, ErrorKind, MemoryUse};
use tickwell_runtime::{IfExists, Ingest, parse_table_name};
use tokio::sync::mpsc;

use self::format::Format;
use self::load::Loader;
use super::Connection;
use super::failure::{BAD_VALUE, Failure, Outcome};
use super::rows::column_count;
use super::values::Column;
use super::wire::{Input, stalled, violation};
use super::words::Words;
use crate::relay::STALL_TIMEOUT;

pub(super) struct CopyStatement {
    direction: Direction,
    format: Format,
}

enum Direction {
    In { table: String, columns: Vec<String> },
    Out { query: String },
}

impl CopyStatement {
    /// Reads what follows `COPY`. `None` for one with a file on the node, which is the engine's.
    pub fn read(words: &mut Words) -> Outcome<Option<Self>> {
        let direction = if words.accept("(") {
            let query = words.span(pass_over_query)?.to_owned();
            words.accept(") TO STDOUT").then_some(Direction::Out { query })
        } else {
            let table = words.span(|words| words.list(".", Words::name).map(drop))?.to_owned();
            let mut columns = Vec::new();
            if words.accept("(") {
                columns = words.list(",", Words::name)?;
                words.expect(&[")"])?;
            }
            let listed = columns.iter().map(|name| quote(name)).reduce(|list, name| format!("{list}, {name}"));
            let query = format!("SELECT {} FROM {table}", listed.as_deref().unwrap_or("*"));
            match words.accept("FROM STDIN") {
                true => Some(Direction::In { table, columns }),
                false => words.accept("TO STDOUT").then_some(Direction::Out { query }),
            }
        };
        direction.map(|direction| Ok(Self { direction, format: Format::read(words)? })).transpose()
    }
}

/// Up to the parenthesis that closes it. Only a query may stand there, or a write would pass for a read.
fn pass_over_query(words: &mut Words) -> Outcome {
    words.clone().expect(&["SELECT", "WITH", "VALUES", "FROM", "("])?;
    let mut depth = 0;
    while let Some(token) = words.peek().filter(|token| depth > 0 || !token.is(")")) {
        depth += i32::from(token.is("(")) - i32::from(token.is(")"));
        words.next();
    }
    Ok(())
}

impl Connection<'_> {
    /// Counts the rows.
    pub(super) async fn copy(&mut self, CopyStatement { direction, format }: &CopyStatement) -> Outcome<u64> {
        match direction {
            Direction::In { table, columns } => self.copy_in(table, columns, format).await,
            Direction::Out { query } => self.copy_out(query, format).await,
        }
    }

    async fn copy_out(&mut self, query: &str, format: &Format) -> Outcome<u64> {
        let mut rows = self.query(query, None).await?;
        let (code, width) = (format.code(), column_count(rows.types.len())?);
        self.output.send(CopyOutResponse::new(code, width, vec![code.into(); rows.types.len()]));
        // PostgreSQL sends the binary header with the first row, and some readers count on that.
        let head = parking_lot::Mutex::new(format.head(&rows.schema));
        if !format.is_binary() && !head.lock().is_empty() {
            self.output.send(CopyData::new(head.lock().split().freeze()));
        }
        let write = |columns: &[Column], row, out: &mut BytesMut| {
            out.extend_from_slice(&head.lock().split());
            format.write_row(columns, row, out)
        };
        let count = self.send_rows(&mut rows, None, MESSAGE_TYPE_BYTE_COPY_DATA, &write).await?;
        if format.is_binary() {
            self.output.send(CopyData::new(Bytes::from([&head.lock()[..], &format::BINARY_END].concat())));
        }
        self.output.send(CopyDone::new());
        Ok(count)
    }

    async fn copy_in(&mut self, table: &str, columns: &[String], format: &Format) -> Outcome<u64> {
        self.check_writable()?;
        let (node, session) = (&self.shared.node, self.cancellable_session());
        node.serving(session.timeout).await?;
        let table = node.table(&parse_table_name(table, &session.database)?)?;
        let loader = Loader::new(&table.schema, columns, format, node.memory().reserve(MemoryUse::Queries))?;
        let (code, width) = (format.code(), loader.width());
        self.output.send(CopyInResponse::new(code, column_count(width)?, vec![code.into(); width]));
        self.output.flush().await?;

        let (sender, mut receiver) = mpsc::channel(1);
        let batches = stream::poll_fn(move |task| receiver.poll_recv(task)).boxed();
        let request = Ingest { table: table.name, if_exists: IfExists::Append, create: None, idempotency_key: None };
        let receiving = async {
            let received = receive(self.input, loader, &sender).await;
            // The stream's mere end would commit the rows so far.
            if let Err(failure) = &received {
                _ = sender.send(Err(failure.error.clone())).await;
            }
            drop(sender);
            received
        };
        let (ingested, received) = tokio::join!(node.ingest(&session, request, batches), receiving);
        received?;
        let ingested = ingested.map_err(|error| self.failed_writes(1, error.into()))?;
        ingested.warnings.iter().for_each(|warning| self.warn(warning));
        self.count_writes(ingested.rows.min(1));
        Ok(ingested.rows)
    }
}

/// Also succeeds when the write has given up, whose error then tells why.
async fn receive(input: &mut Input, mut loader: Loader<'_>, batches: &load::Sender) -> Outcome {
    let unreadable = |error: Error| match error.kind() {
        ErrorKind::Invalid => Failure::coded(BAD_VALUE, error),
        _ => error.into(),
    };
    loop {
        tokio::select! {
            biased;
            () = batches.closed() => return Ok(()),
            arrived = input.wait() => arrived?,
            () = tokio::time::sleep(STALL_TIMEOUT) => return Err(stalled()),
        }
        let (batch, is_last) = match input.next().await?.message? {
            Frontend::CopyData(data) => (loader.push(&data.data).map_err(unreadable)?, false),
            Frontend::CopyDone(_) => (loader.finish().map_err(unreadable)?, true),
            Frontend::CopyFail(failed) => {
                let message = format!("the client gave up the COPY: {}", failed.message);
                return Err(Error::new(ErrorKind::Cancelled, message).into());
            }
            // A driver sends these behind its `Execute`, before it knows that a copy has begun.
            Frontend::Sync(_) | Frontend::Flush(_) => continue,
            _ => return Err(violation("only data may be sent during a COPY")),
        };
        if let Some(batch) = batch {
            _ = batches.send(Ok(batch)).await;
        }
        if is_last {
            return Ok(());
        }
    }
}
