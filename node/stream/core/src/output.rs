//! Where an engine's results go.

use std::time::Duration;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Context, Error, ErrorKind, Frame, Function, Result, Table, Value};

/// Between attempts after a failure that [`is_passing`].
pub const RETRY_PERIOD: Duration = Duration::from_millis(200);

/// Whether the same call may succeed later.
pub fn is_passing(error: &Error) -> bool {
    use ErrorKind::{DiskFull, Io, OutOfMemory, TimedOut, Unavailable};
    matches!(error.kind(), Unavailable | TimedOut | OutOfMemory | DiskFull | Io)
}

/// Rows as a handler takes them: a table, or a tuple of columns.
pub fn message(rows: &Frame, as_table: bool) -> Value {
    if as_table { rows.clone().into() } else { Value::tuple(rows.columns().iter().cloned().map(Value::from)) }
}

pub(crate) struct Output {
    pub table: Table,
    pub layout: Frame,
    /// Takes the rows in the table's stead.
    pub handler: Option<Function>,
    pub as_table: bool,
}

impl Output {
    pub(crate) fn deliver(&self, rows: &Frame, interpreter: &mut Interpreter) -> Result<()> {
        match &self.handler {
            Some(handler) => interpreter.call(handler, &mut [message(rows, self.as_table)]).map(drop),
            None => self.table.append(rows).map(drop),
        }
    }

    /// A handler may have done half of its work, so it never gets the same rows again.
    pub(crate) fn retries_after(&self, error: &Error) -> bool {
        self.handler.is_none() && is_passing(error)
    }
}
