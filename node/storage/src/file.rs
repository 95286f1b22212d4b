//! Data files: plain Parquet, sorted by series, time and version, in the columnar or the [`hybrid`] layout.
//!
//! ```text
//! PAR1 | row groups ("blocks") | series index | Parquet footer
//!                              '--------- tail ---------------'
//! ```
//!
//! Other readers pass over the index. The manifest holds a checksum of the tail, and the index holds one of every column
//! of every block, so no byte is used unchecked.

mod codec;
mod encoding;
mod hybrid;
mod index;
mod numbers;
mod pages;
mod reader;
mod repeats;
mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use parking_lot::Mutex;
use tickwell_model::{Compression, Error, FileOptions, StorageFormat, TableSchema, types};

pub(crate) use self::reader::{Caching, Footer};
pub(crate) use self::writer::{Origin, RunWriter};
use crate::context::{Context, next_uid};
use crate::manifest::{FileMeta, ShardId};

/// A file of a table. Once obsolete, it is deleted when its last reader lets go.
pub(crate) struct DataFile {
    pub uid: u64,
    pub meta: FileMeta,
    pub key: String,
    context: Arc<Context>,
    obsolete: AtomicBool,
    /// Whether it is deleted once obsolete.
    private: AtomicBool,
    run: Mutex<Option<Arc<OpenRun>>>,
}

/// Tells a cluster's sweeps that the files of a run are not garbage, though nothing may name them.
pub(crate) struct OpenRun {
    context: Arc<Context>,
    name: String,
}

impl OpenRun {
    fn begin(context: &Arc<Context>) -> Arc<Self> {
        let name = format!("{:016x}", uuid::Uuid::new_v4().as_u64_pair().0 ^ uuid::Uuid::new_v4().as_u64_pair().1);
        context.open_runs.lock().insert(name.clone());
        Arc::new(Self { context: Arc::clone(context), name })
    }
}

impl Drop for OpenRun {
    fn drop(&mut self) {
        self.context.open_runs.lock().remove(&self.name);
    }
}

impl DataFile {
    /// A file that the manifest or the log names.
    pub fn new(context: &Arc<Context>, shard: ShardId, meta: FileMeta) -> Arc<Self> {
        Self::of_run(context, shard, meta, None)
    }

    fn of_run(context: &Arc<Context>, shard: ShardId, meta: FileMeta, run: Option<Arc<OpenRun>>) -> Arc<Self> {
        let (obsolete, private) = (AtomicBool::new(run.is_some()), AtomicBool::new(true));
        let (key, run) = (shard.file_key(&meta.name), Mutex::new(run));
        Arc::new(Self { uid: next_uid(), meta, key, context: Arc::clone(context), obsolete, private, run })
    }

    /// For a file that its shard has no more use for. Other nodes' queries may, so a cluster leaves it to the sweep.
    pub fn retire(&self) {
        self.private.store(!self.context.clustered, Relaxed);
        self.set_obsolete(true);
    }

    /// A new file is obsolete until something durable names it.
    pub fn set_obsolete(&self, obsolete: bool) {
        self.obsolete.store(obsolete, Relaxed);
    }

    /// For a file that the manifest now names. Left open, its run would keep the others of it from ever being swept.
    pub fn close_run(&self) {
        self.run.lock().take();
    }

    fn blame(&self, error: Error) -> Error {
        self.context.store.blame(&self.key, error)
    }
}

impl Drop for DataFile {
    fn drop(&mut self) {
        if *self.obsolete.get_mut() {
            self.context.cache.forget(self.uid);
            self.context.store.evict(&self.key);
            if *self.private.get_mut() {
                self.context.store.discard(&self.key);
            }
        }
    }
}

/// Changes when a column or a member is added, dropped or renamed, or an option that shapes files is set to something new.
pub(crate) fn columns_crc(schema: &TableSchema) -> u32 {
    let mut listed: String =
        schema.columns().iter().map(|column| format!("{} {}\n", column.id.0, column.name)).collect();
    let FileOptions { storage_format, compression, row_group_rows } = schema.options().files;
    // Defaults add nothing, so that the files of earlier releases still match.
    listed.extend((storage_format == StorageFormat::Hybrid).then(|| storage_format.name()));
    listed.extend((compression != Compression::Zstd).then(|| compression.name()));
    listed.extend(row_group_rows.map(|rows| format!(" {rows}")));
    let altered = schema.columns().iter().filter(|column| column.added_members.is_some());
    listed.extend(
        altered.map(|column| serde_json::json!([types::sql_name(&column.data_type), column.added_members]).to_string()),
    );
    crc32fast::hash(listed.as_bytes())
}

fn parquet_failure(error: parquet::errors::ParquetError) -> Error {
    Error::internal(format!("cannot encode Parquet: {error}"))
}
