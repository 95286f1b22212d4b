//! Makes one write of the runs of an `INSERT` that a client sends in a row, as `executemany` does.
//!
//! Each would otherwise wait for its own sync of the log. The protocol owes a client no reply before its `Sync` or
//! `Flush`, so the replies are held until the write is durable. If it fails, the first run gets the error and the rest
//! count as skipped. They share its fate, and if that is in doubt the error counts them all.

use std::sync::Arc;

use arrow::array::{Array, ArrayRef, RecordBatch, new_null_array};
use arrow::compute::concat;
use arrow::datatypes::DataType;
use pgwire::messages::PgWireFrontendMessage as Frontend;
use pgwire::messages::extendedquery::TARGET_TYPE_BYTE_PORTAL;
use pgwire::messages::response::CommandComplete;
use tickwell_model::{Reservation, Result};
use tickwell_runtime::split_statements;

use super::Connection;
use super::failure::Outcome;
use super::statement::{NumberCell, Statement};

const MAX_RUNS: usize = 10_000;
const MAX_BYTES: usize = 32 << 20;
/// A batch takes no more of the node's memory than one part in this many.
const MEMORY_SHARE: usize = 16;
const MAX_HELD_BYTES: usize = 1 << 20;

pub(super) struct Batch {
    statement: Arc<Statement>,
    /// Each parameter's type, or `Null` while it has had no value.
    types: Vec<DataType>,
    number_cells: Vec<Option<NumberCell>>,
    runs: Vec<Run>,
    bytes: usize,
    /// The statements that were prepared meanwhile. psycopg has one for each combination of types.
    pub parsed: Vec<String>,
}

struct Run {
    arguments: Vec<ArrayRef>,
    /// Where its `CommandComplete` belongs in the held replies.
    reply_at: usize,
    _memory: Reservation,
}

impl Batch {
    fn fits(&self, row: &[ArrayRef]) -> bool {
        let fits =
            |(known, value): (&DataType, &ArrayRef)| known.is_null() || value.is_null(0) || value.data_type() == known;
        self.types.iter().zip(row).all(fits)
    }

    fn arguments(&self) -> Result<RecordBatch> {
        let column = |(at, known): (usize, &DataType)| {
            let null = new_null_array(if known.is_null() { self.runs[0].arguments[at].data_type() } else { known }, 1);
            let values = self.runs.iter().map(|run| &run.arguments[at]);
            let values: Vec<_> = values.map(|value| if value.is_null(0) { &*null } else { &**value }).collect();
            Ok((format!("${}", at + 1), concat(&values)?))
        };
        Ok(RecordBatch::try_from_iter(self.types.iter().enumerate().map(column).collect::<Result<Vec<_>>>()?)?)
    }
}

impl Connection<'_> {
    /// Whether the message only leads to another run of the batch's statement.
    pub(super) fn may_join_batch(&self, message: &Frontend) -> bool {
        let Some(batch) = self.batch.as_ref().filter(|_| self.output.buffer.len() < MAX_HELD_BYTES) else {
            return false;
        };
        let sql = &batch.statement.sql;
        let is_bound = |name: &Option<String>| {
            name.is_none() && self.portals.get("").is_some_and(|portal| portal.statement.sql == *sql)
        };
        match message {
            Frontend::Parse(parse) => split_statements(&parse.query).is_ok_and(|texts| texts == [sql.as_str()]),
            Frontend::Bind(bind) => {
                let statement = self.statements.get(bind.statement_name.as_deref().unwrap_or_default());
                bind.portal_name.is_none() && statement.is_some_and(|statement| statement.sql == *sql)
            }
            Frontend::Describe(describe) => describe.target_type == TARGET_TYPE_BYTE_PORTAL && is_bound(&describe.name),
            Frontend::Execute(execute) => is_bound(&execute.name),
            _ => false,
        }
    }

    pub(super) async fn add_to_batch(
        &mut self,
        statement: Arc<Statement>,
        row: RecordBatch,
        memory: Reservation,
    ) -> Outcome {
        self.check_writable()?;
        let number_cells = match &self.batch {
            Some(batch) => batch.number_cells.clone(),
            None => self.number_cells(&statement).await,
        };
        let mut row = row.into_parts().1;
        for (value, cell) in row.iter_mut().zip(&number_cells) {
            if let Some(converted) = cell.as_ref().and_then(|cell| cell.converted(value)) {
                *value = converted;
            }
        }
        let most_bytes = MAX_BYTES.min(self.shared.node.memory().limit() / MEMORY_SHARE);
        let is_full = |batch: &Batch| batch.runs.len() == MAX_RUNS || batch.bytes >= most_bytes;
        if self.batch.as_ref().is_some_and(|batch| is_full(batch) || !batch.fits(&row)) {
            self.commit_batch().await?;
            self.output.flush().await?;
        }
        let batch = self.batch.get_or_insert_with(|| {
            let types = vec![DataType::Null; row.len()];
            Batch { statement, types, number_cells, runs: Vec::new(), bytes: 0, parsed: Vec::new() }
        });
        for (known, value) in batch.types.iter_mut().zip(&row).filter(|(_, value)| value.is_valid(0)) {
            known.clone_from(value.data_type());
        }
        batch.bytes += memory.bytes();
        batch.runs.push(Run { arguments: row, reply_at: self.output.buffer.len(), _memory: memory });
        Ok(())
    }

    /// If it fails, the batch stays, to be abandoned.
    pub(super) async fn commit_batch(&mut self) -> Outcome {
        let Some(batch) = &self.batch else { return Ok(()) };
        let (statement, arguments) = (Arc::clone(&batch.statement), batch.arguments()?);
        let count = batch.runs.len() as u64;
        let outcome = self.change(&statement.sql, Some(arguments)).await;
        let rows = outcome.map_err(|failure| self.failed_writes(count, failure))?;
        let runs = self.batch.take().map(|batch| batch.runs).unwrap_or_default();
        self.count_writes(count.min(rows));
        let (held, mut copied) = (self.output.buffer.split(), 0);
        for (position, run) in (0..).zip(runs) {
            self.output.buffer.extend_from_slice(&held[copied..run.reply_at]);
            // Runs differ only if rows were left out, as a warning then says. The counts still add up.
            let share = rows / count + u64::from(position < rows % count);
            self.output.send(CommandComplete::new(format!("INSERT 0 {share}")));
            copied = run.reply_at;
        }
        self.output.buffer.extend_from_slice(&held[copied..]);
        Ok(())
    }

    /// Takes back all that followed the first run.
    pub(super) fn abandon_batch(&mut self) {
        let Some(Batch { runs, parsed, .. }) = self.batch.take() else { return };
        runs.first().inspect(|first| self.output.buffer.truncate(first.reply_at));
        parsed.iter().for_each(|name| drop(self.statements.remove(name)));
    }
}
