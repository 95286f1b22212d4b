//! Bulk loads: a stream of batches, or files. A table that a load creates is seen only once all its rows are in.

use std::collections::HashMap;
use std::sync::Arc;

use futures::{StreamExt, stream};
use tickwell_formats::{Import, ImportOptions, ImportSource};
use tickwell_model::names::quote;
use tickwell_model::{Error, ErrorKind, Result, TableName};
use tickwell_storage::Table;
use tokio::sync::{Mutex, OwnedMutexGuard, mpsc, oneshot};
use tokio_util::sync::CancellationToken;

use super::Context;
use super::define::{already_exists, tolerate};
use super::sink::Sink;
use crate::error::from_panic;
use crate::{BatchStream, IfExists, Imported, Ingest, Ingested, system};

impl Context<'_> {
    pub async fn ingest(&self, request: Ingest, batches: BatchStream) -> Result<Ingested> {
        let creates = request.if_exists == IfExists::Append && request.create.is_some();
        let _turn = if creates { self.turn_to_create(&request.table).await? } else { None };
        self.store(request, batches).await
    }

    /// Loads into a table that is not there yet take turns, so that the first creates it and the others append.
    async fn turn_to_create(&self, name: &TableName) -> Result<Option<OwnedMutexGuard<()>>> {
        if self.table(name).is_ok() {
            return Ok(None);
        }
        let turn = self.running.guard(async { Ok(self.engine.creations.of(name).lock_owned().await) }).await?;
        Ok(self.table(name).is_err().then_some(turn))
    }

    async fn store(&self, request: Ingest, batches: BatchStream) -> Result<Ingested> {
        let Ingest { table: name, if_exists, create, idempotency_key } = request;
        system::check_writable(&name.database)?;
        let existing = tolerate(self.table_to_change(&name), create.is_some(), ErrorKind::NotFound)?;
        let spec = match (existing, if_exists, create) {
            (Some(table), IfExists::Fail, _) => return Err(already_exists(&table)),
            (Some(table), IfExists::Append, _) => return self.load(&table, batches, idempotency_key).await,
            (_, _, Some(spec)) => spec,
            (_, _, None) => {
                return Err(Error::invalid(format!("replacing {} needs the new table's columns", quote(&name.table))));
            }
        };
        let storage = &self.engine.storage;
        let new = storage.prepare_table(name, spec).await?;
        let loaded = self.load(new.table(), batches, idempotency_key).await?;
        storage.publish_table(new, if_exists == IfExists::Replace).await.map_err(|error| match error.kind() {
            // Only loads on one node take turns, and the rows have been read.
            ErrorKind::AlreadyExists if if_exists == IfExists::Append => Error::unavailable(format!(
                "{error}: it was created during this load, which stored nothing; send the load again"
            )),
            _ => error,
        })?;
        self.engine.plans.expire(storage.catalog_version());
        Ok(Ingested { created: true, ..loaded })
    }

    async fn load(
        &self,
        table: &Arc<Table>,
        batches: BatchStream,
        idempotency_key: Option<String>,
    ) -> Result<Ingested> {
        let mut sink = Sink::new(self, table, table.write(), idempotency_key)?;
        sink.write_all(batches).await?;
        let report = sink.commit().await?;
        Ok(Ingested { rows: report.inserted, created: false, warnings: report.warnings })
    }

    pub async fn import(
        &self,
        table: TableName,
        sources: Vec<ImportSource>,
        options: ImportOptions,
        progress: Arc<dyn Fn(u64, u64) + Send + Sync>,
    ) -> Result<Imported> {
        system::check_writable(&table.database)?;
        self.engine.storage.resolve_database(&table.database)?;
        let _turn = self.turn_to_create(&table).await?;
        let target = tolerate(self.table_to_change(&table), true, ErrorKind::NotFound)?.map(|table| table.schema());
        let creates = target.is_none();
        // The reading thread cannot be dropped with this future, so it is told to stop.
        let abandoned = CancellationToken::new();
        let _stop_reading = abandoned.clone().drop_guard();
        let progress = Arc::new(move |done, total| {
            progress(done, total);
            if abandoned.is_cancelled() {
                Err(Error::new(ErrorKind::Cancelled, "the import was cancelled"))
            } else {
                Ok(())
            }
        });
        let temp_dir = self.engine.storage.temp_dir().to_owned();
        let open = blocking(move || Import::open(sources, &options, target.as_deref(), &temp_dir, progress));
        let import = self.running.guard(open).await?;

        let create = creates.then(|| import.table_spec());
        let (batches, finished) = read_ahead(import);
        let request =
            Ingest { table, if_exists: IfExists::Append, create, idempotency_key: self.idempotency_key.clone() };
        let Ingested { rows, created, warnings: stored } = self.store(request, batches).await?;
        let (notes, warnings) = finished.await.unwrap_or_default();
        Ok(Imported { rows, created, notes, warnings: [warnings, stored].concat() })
    }
}

/// A lock for each table that some load is about to create.
#[derive(Default)]
pub(crate) struct Creations(parking_lot::Mutex<HashMap<String, Arc<Mutex<()>>>>);

impl Creations {
    pub(super) fn of(&self, name: &TableName) -> Arc<Mutex<()>> {
        let mut locks = self.0.lock();
        locks.retain(|_, lock| Arc::strong_count(lock) > 1);
        Arc::clone(locks.entry(name.to_string().to_lowercase()).or_default())
    }
}

type Remarks = (Vec<String>, Vec<String>);

/// Parses on another thread while the last batch is being stored. The notes and warnings come after the last batch.
fn read_ahead(mut import: Import) -> (BatchStream, oneshot::Receiver<Remarks>) {
    let (sender, mut receiver) = mpsc::channel(1);
    let (remarks, finished) = oneshot::channel();
    let reading = blocking(move || {
        for batch in import.by_ref() {
            if sender.blocking_send(batch?).is_err() {
                break;
            }
        }
        let _ = remarks.send((import.notes(), import.warnings()));
        Ok(())
    });
    // The channel also closes when the thread fails, so only the thread's outcome tells that the files were read whole.
    let failure = stream::once(reading).filter_map(|outcome| async move { outcome.err().map(Err) });
    (stream::poll_fn(move |task| receiver.poll_recv(task)).map(Ok).chain(failure).boxed(), finished)
}

/// Starts `work` at once on a thread that may block.
pub(super) fn blocking<T: Send + 'static>(
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> impl Future<Output = Result<T>> + Send {
    let handle = tokio::task::spawn_blocking(work);
    async move {
        handle.await.unwrap_or_else(|failure| match failure.try_into_panic() {
            Ok(payload) => Err(from_panic(payload.as_ref())),
            Err(_) => Err(Error::new(ErrorKind::Unavailable, "the node is stopping")),
        })
    }
}
