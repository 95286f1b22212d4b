//! Writes points, and first creates the tables and columns that they need. Each table's rows are one atomic write.

use std::collections::HashSet;
use std::sync::Arc;

use futures::future::BoxFuture;
use futures::{FutureExt, StreamExt, TryStreamExt, stream};
use tickwell_formats::{Points, Rejections, TableRows};
use tickwell_model::units::format_bytes;
use tickwell_model::{
    ColumnSpec, Duplicates, Error, ErrorKind, MemoryUse, Reservation, Result, TableName, TableOptions, TableSchema,
    TableSpec,
};
use tickwell_storage::{Table, Widening};

use super::sink::Sink;
use super::{Context, MAX_WARNINGS};
use crate::running::contain;
use crate::{QueryEngine, Session, system};

/// Writes that wait together share a sync of the log. Large ones go fewer at a time, as each holds a slice of its rows.
const TABLES_AT_ONCE: usize = 256;
/// Those of one catalog entry. They stay if the sender gives up on a request that creates more, so its retry gets on.
const WIDENED_AT_ONCE: usize = 256;
const MAX_NEW_TABLES: usize = 10_000;
/// A round is repeated when another writer has meanwhile given a new column another type.
const WIDENING_ROUNDS: usize = 4;

pub struct WritePoints {
    pub parts: Vec<Points>,
    /// The name of a new table's time column.
    pub time_column: &'static str,
    /// Those of a new table.
    pub options: TableOptions,
    pub idempotency_key: Option<String>,
}

impl WritePoints {
    /// In its new tables each field keeps its last value, and nothing expires.
    pub fn new(time_column: &'static str, parts: Vec<Points>) -> Self {
        Self { parts, time_column, options: TableOptions::new(Duplicates::LastNonNull), idempotency_key: None }
    }
}

#[derive(Debug, Default)]
pub struct PointsWritten {
    pub stored: u64,
    /// Rows that were older than their table's ttl, or outside its partitions. The warnings say which.
    pub expired: u64,
    pub rejected: Rejections,
    pub warnings: Vec<String>,
}

impl PointsWritten {
    pub fn merge(&mut self, other: Self) {
        self.stored += other.stored;
        self.expired += other.expired;
        self.rejected.merge(other.rejected);
        self.warnings.extend(other.warnings);
        self.warnings.truncate(MAX_WARNINGS);
    }
}

/// One table's share of a request.
struct Target {
    name: TableName,
    rows: TableRows,
    table: Option<Arc<Table>>,
    /// The table's schema as it was found, or that of a new table with only its time.
    found: Arc<TableSchema>,
    /// With the columns that the rows bring. Those that only rejected rows have are never added to the table.
    widened: Arc<TableSchema>,
}

impl QueryEngine {
    /// Stores every row that its table can hold, and creates tables and columns as needed.
    pub fn write_points<'a>(
        &'a self,
        session: &'a Session,
        mut request: WritePoints,
    ) -> BoxFuture<'a, Result<PointsWritten>> {
        let write = async move {
            let context = self.context(session, "-- write points", session.timeout, request.idempotency_key.take());
            context.write_points(request).await
        };
        contain(write).boxed()
    }
}

impl Context<'_> {
    async fn write_points(&self, mut request: WritePoints) -> Result<PointsWritten> {
        system::check_writable(&self.session.database)?;
        let database = self.engine.storage.resolve_database(&self.session.database)?;
        let _memory = self.reserve_for_points(request.parts.iter().map(Points::bytes).sum())?;
        let (tables, rejected) = Points::by_table(std::mem::take(&mut request.parts))?;
        let largest = tables.iter().map(TableRows::slice_bytes).fold(1, usize::max);
        let at_once = (self.engine.storage.memory().limit() / 16 / largest).clamp(1, TABLES_AT_ONCE);
        let write = async {
            let targets = self.widened_targets(&database, tables, &request).await?;
            let writes = stream::iter(targets).map(|target| self.write_target(target).boxed());
            let mut writes = writes.buffer_unordered(at_once).boxed();
            let mut written = PointsWritten { rejected, ..PointsWritten::default() };
            while let Some(of_table) = writes.try_next().await? {
                written.merge(of_table);
            }
            written.rejected.settle();
            Ok(written)
        };
        // Senders throw away what gets a 4xx. The node is stopping, or a table was dropped, and a retry will do.
        write.await.map_err(|error: Error| match error.kind() {
            ErrorKind::Cancelled | ErrorKind::NotFound => Error::unavailable(format!("{error}; send the write again")),
            _ => error,
        })
    }

    fn reserve_for_points(&self, bytes: usize) -> Result<Reservation> {
        let memory = self.engine.storage.memory();
        if bytes > memory.ceiling(MemoryUse::Writes) / 2 {
            let message =
                format!("the rows take {}; send fewer at a time, or raise --memory-limit", format_bytes(bytes));
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        let mut reservation = memory.reserve(MemoryUse::Writes);
        reservation.try_grow(bytes).map(|()| reservation)
    }

    /// Returns once every table has the columns that its rows need.
    async fn widened_targets(
        &self,
        database: &str,
        mut tables: Vec<TableRows>,
        request: &WritePoints,
    ) -> Result<Vec<Target>> {
        let mut turn = None;
        for _ in 0..=WIDENING_ROUNDS {
            let targets = tables.into_iter().map(|rows| self.find_target(database, rows, request));
            let targets = targets.collect::<Result<Vec<_>>>()?;
            let wanted: Vec<_> = targets.iter().filter_map(|target| self.widening(target)).collect();
            if wanted.is_empty() {
                return Ok(targets);
            }
            tables = targets.into_iter().map(|target| target.rows).collect();
            if turn.is_some() {
                self.widen(wanted).await?;
            } else {
                // Senders bring the same new tables at the same time. All but the first find them made.
                let lock = self.engine.creations.of(&TableName::new(database, ""));
                turn = Some(self.running.guard(lock.lock_owned().map(Ok)).await?);
            }
        }
        Err(Error::unavailable("others keep changing the tables; send the write again"))
    }

    fn find_target(&self, database: &str, rows: TableRows, request: &WritePoints) -> Result<Target> {
        let name = TableName::new(database, &rows.name);
        let table = self.engine.storage.table_spelt(&name);
        let found = match &table {
            Some(table) => table.schema(),
            None => Arc::new(TableSchema::new(TableSpec {
                columns: vec![ColumnSpec::new(request.time_column, rows.time_type())],
                time_column: Some(request.time_column.to_owned()),
                options: request.options.clone(),
            })?),
        };
        let new = rows.columns_beyond(&found);
        let widened = if new.is_empty() { Arc::clone(&found) } else { Arc::new(found.widened(new)) };
        Ok(Target { name, rows, table, found, widened })
    }

    /// What must be made for the rows that will be stored. If they cannot be, [`Self::write_target`] says why.
    fn widening(&self, Target { name, rows, table, found, widened }: &Target) -> Option<Widening> {
        let new = &widened.columns()[found.columns().len()..];
        if table.is_some() && (new.is_empty() || self.table_to_change(name).is_err()) {
            return None;
        }
        let (mut unused, mut has_rows): (HashSet<_>, _) = (new.iter().map(|column| &column.name).collect(), false);
        for batch in rows.fitted(widened).map_while(Result::ok).flat_map(|fitted| fitted.batches) {
            has_rows = true;
            batch.schema_ref().fields().iter().for_each(|field| _ = unused.remove(field.name()));
            if unused.is_empty() {
                break;
            }
        }
        let used = new.iter().filter(|column| !unused.contains(&column.name));
        let columns: Vec<_> = used.map(|column| column.spec.clone()).collect();
        let create = (table.is_none() && has_rows).then(|| TableSpec {
            columns: found.columns().iter().map(|column| column.spec.clone()).chain(columns.clone()).collect(),
            time_column: found.time_column().map(|column| column.name.clone()),
            options: found.options().clone(),
        });
        (create.is_some() || !columns.is_empty()).then(|| Widening { table: name.clone(), columns, create })
    }

    async fn widen(&self, mut wanted: Vec<Widening>) -> Result<()> {
        if wanted.iter().filter(|widening| widening.create.is_some()).count() > MAX_NEW_TABLES {
            return Err(Error::new(ErrorKind::TooLarge, format!("a write creates at most {MAX_NEW_TABLES} tables")));
        }
        while !wanted.is_empty() {
            self.running.check()?;
            let some = wanted.drain(..wanted.len().min(WIDENED_AT_ONCE)).collect();
            self.engine.storage.widen_tables(some).boxed().await?;
            self.engine.plans.expire(self.engine.storage.catalog_version());
        }
        Ok(())
    }

    /// A table that refuses the write has its rows rejected, and does not hold up the others.
    async fn write_target(&self, target: Target) -> Result<PointsWritten> {
        let is_changed = || target.table.as_ref().is_some_and(|table| table.schema() != target.found);
        match self.write_rows(&target).await {
            Err(error) if matches!(error.kind(), ErrorKind::Invalid | ErrorKind::Unsupported | ErrorKind::TooLarge) => {
                let why = error.context(format_args!("table '{}'", target.name.table));
                match is_changed() {
                    true => {
                        Err(Error::unavailable(format!("{why}; it was altered meanwhile, so send the write again")))
                    }
                    false => {
                        Ok(PointsWritten { rejected: target.rows.reject_all(why.message()), ..Default::default() })
                    }
                }
            }
            outcome => outcome,
        }
    }

    async fn write_rows(&self, target: &Target) -> Result<PointsWritten> {
        let mut sink = None;
        if let Some(table) = &target.table {
            self.table_to_change(&target.name)?;
            sink = Some(Sink::new(self, table, table.write(), self.idempotency_key.clone())?);
        }
        let (mut written, mut given) = (PointsWritten::default(), 0);
        for fitted in target.rows.fitted(&target.widened) {
            let fitted = fitted?;
            written.rejected.merge(fitted.rejected);
            for batch in fitted.batches {
                given += batch.num_rows() as u64;
                sink.as_mut().ok_or_else(|| Error::internal("a table for points was not made"))?.insert(batch).await?;
                tokio::task::coop::consume_budget().await;
            }
        }
        written.rejected.name_table(&target.name.table);
        let Some(sink) = sink else { return Ok(written) };
        let report = sink.commit().await?;
        let warnings = report.warnings.iter().map(|warning| format!("table '{}': {warning}", target.name.table));
        let expired = if report.is_repeat { 0 } else { given - report.inserted };
        Ok(PointsWritten { stored: report.inserted, expired, warnings: warnings.collect(), ..written })
    }
}
