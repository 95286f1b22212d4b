//! The span and the row count of one call to a node. A query's span lasts until its stream of rows is dropped.

use futures::{StreamExt, stream};
use prometheus_client::metrics::counter::Counter;
use tickwell_model::{Result, TableName};
use tickwell_query::{BatchStream, Session};
use tracing::Span;

use crate::telemetry;

const MAX_SUMMARY_CHARS: usize = 256;

pub(crate) struct Operation {
    span: Span,
    rows: u64,
}

impl Operation {
    pub(crate) fn on_sql(name: &'static str, session: &Session, sql: &str) -> Self {
        Self::start(name, Some(session), |span| _ = span.record("db.query.summary", summary(sql)))
    }

    pub(crate) fn on_script(text: &str) -> Self {
        Self::start("script", None, |span| _ = span.record("db.query.summary", summary(text)))
    }

    pub(crate) fn on_table(name: &'static str, session: &Session, table: &TableName) -> Self {
        Self::start(name, Some(session), |span| _ = span.record("db.collection.name", table.to_string()))
    }

    pub(crate) fn on_database(name: &'static str, session: &Session) -> Self {
        Self::start(name, Some(session), |_| ())
    }

    fn start(name: &'static str, session: Option<&Session>, describe: impl FnOnce(&Span)) -> Self {
        if !telemetry::is_exporting() {
            return Self { span: Span::none(), rows: 0 };
        }
        let span = tracing::info_span!(
            target: telemetry::SPAN_TARGET,
            "operation",
            otel.name = name,
            db.system.name = "tickwell",
            db.namespace = session.map(|session| session.database.as_str()),
            db.query.summary = tracing::field::Empty,
            db.collection.name = tracing::field::Empty,
            tickwell.rows = tracing::field::Empty,
        );
        describe(&span);
        Self { span, rows: 0 }
    }

    /// Runs `work` inside the span, and marks the span if it fails.
    pub(crate) async fn run<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let outcome = tracing::Instrument::instrument(work, self.span.clone()).await;
        outcome.inspect_err(|error| telemetry::mark_failed(&self.span, error.kind()))
    }

    pub(crate) fn count(&mut self, rows: u64, counter: &Counter) {
        self.rows += rows;
        counter.inc_by(rows);
    }

    /// Hands the span to the stream, and counts the rows that pass.
    pub(crate) fn follow(mut self, mut batches: BatchStream, counter: Counter) -> BatchStream {
        let counted = stream::poll_fn(move |cx| {
            let next = std::task::ready!(self.span.in_scope(|| batches.poll_next_unpin(cx)));
            match &next {
                Some(Ok(batch)) => self.count(batch.num_rows() as u64, &counter),
                Some(Err(error)) => telemetry::mark_failed(&self.span, error.kind()),
                None => {}
            }
            next.into()
        });
        counted.boxed()
    }
}

impl Drop for Operation {
    fn drop(&mut self) {
        self.span.record("tickwell.rows", self.rows as i64);
    }
}

/// The statement up to where its first literal, quoted name or comment could begin. Any of them may hold a secret, and
/// stopping is safe in every dialect, which skipping is not.
fn summary(sql: &str) -> String {
    let mut kept = String::new();
    let mut in_word = false;
    for c in sql.trim().chars().take(MAX_SUMMARY_CHARS) {
        if "'\"`$-/#".contains(c) || (c.is_ascii_digit() && !in_word) {
            kept.push_str("...");
            break;
        }
        in_word = c.is_alphanumeric() || c == '_';
        kept.push(if c.is_whitespace() { ' ' } else { c });
    }
    kept
}
