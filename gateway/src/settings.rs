//! A request's session. Nothing is kept between requests, so each may reach another node.

use std::time::Duration;

use arrow::array::RecordBatch;
use tickwell_model::units::parse_duration;
use tickwell_model::{Error, Result};
use tickwell_runtime::{Node, Output, Reply, Session, split_statements};

/// A statement's text, with its parameters where they travel beside it.
pub const MAX_STATEMENT_BYTES: usize = 32 << 20;

/// What a caller may choose, as it wrote it: URL parameters in HTTP, metadata in Flight.
#[derive(Default)]
pub(crate) struct Settings<'a> {
    pub database: Option<&'a str>,
    pub timeout: Option<&'a str>,
    pub tuned: Option<&'a str>,
}

impl Settings<'_> {
    /// It waits until the node can serve, so whatever the request then reads of the catalog is current.
    pub(crate) async fn session(&self, node: &Node, user: String, protocol: &'static str) -> Result<Session> {
        let mut session = Session { user, protocol, ..Session::default() };
        session.timeout = parse_timeout(self.timeout)?;
        session.tuned = parse_switch("tuned", self.tuned)?;
        node.serving(session.timeout).await?;
        if let Some(database) = self.database {
            session.database = node.resolve_database(database)?;
        }
        Ok(session)
    }
}

/// Zero means no limit, as none does.
pub(crate) fn parse_timeout(value: Option<&str>) -> Result<Option<Duration>> {
    let timeout = value.map(parse_duration).transpose().map_err(|error| error.context("timeout"))?;
    Ok(timeout.filter(|timeout| !timeout.is_zero()))
}

/// A setting that is on unless it is given as false.
pub(crate) fn parse_switch(name: &str, value: Option<&str>) -> Result<bool> {
    match value.map(str::to_ascii_lowercase).as_deref() {
        None | Some("true" | "1") => Ok(true),
        Some("false" | "0") => Ok(false),
        Some(other) => Err(Error::invalid(format!("{name} is true or false, not '{other}'"))),
    }
}

/// Runs `sql` in a session that ends with the request, and says so if a lone `USE` therefore came to nothing.
pub(crate) async fn execute_once(
    node: &Node,
    mut session: Session,
    sql: &str,
    parameters: Option<RecordBatch>,
    idempotency_key: Option<String>,
) -> Result<Reply> {
    let database = session.database.clone();
    let mut reply = node.execute(&mut session, sql, parameters, idempotency_key).await?;
    if session.database != database
        && matches!(reply.output, Output::Affected(_))
        && split_statements(sql).is_ok_and(|statements| statements.len() == 1)
    {
        let lasting = "the db URL parameter, or Flight's database header, chooses the database of a request";
        reply.warnings.push(format!("USE lasts only to the end of its request; {lasting}"));
    }
    Ok(reply)
}
