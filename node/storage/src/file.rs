//! Data files: plain Parquet, sorted by series, time and version.
//!
//! ```text
//! PAR1 | row groups ("blocks") | series index | Parquet footer
//!                              '--------- tail ---------------'
//! ```
//!
//! Other readers pass over the index. The manifest holds a checksum of the tail, and the index holds one of every column
//! of every block, so no byte is used unchecked.

mod encoding;
mod index;
mod numbers;
mod pages;
mod reader;
mod repeats;
mod writer;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering::Relaxed};

use tickwell_model::{Error, TableSchema};

pub(crate) use self::reader::{Caching, Footer};
pub(crate) use self::writer::{Origin, RunWriter};
use crate::context::{Context, next_uid};
use crate::manifest::{FileMeta, file_key};

/// A file of a table. Once obsolete, it is deleted when its last reader lets go.
pub(crate) struct DataFile {
    pub uid: u64,
    pub meta: FileMeta,
    pub key: String,
    context: Arc<Context>,
    obsolete: AtomicBool,
}

impl DataFile {
    /// A file that the manifest or the log names.
    pub fn new(context: &Arc<Context>, table: u64, meta: FileMeta) -> Arc<Self> {
        let key = file_key(table, &meta.name);
        Arc::new(Self { uid: next_uid(), meta, key, context: Arc::clone(context), obsolete: AtomicBool::new(false) })
    }

    /// A new file is obsolete until something durable names it.
    pub fn set_obsolete(&self, obsolete: bool) {
        self.obsolete.store(obsolete, Relaxed);
    }

    fn blame(&self, error: Error) -> Error {
        self.context.store.blame(&self.key, error)
    }
}

impl Drop for DataFile {
    fn drop(&mut self) {
        if *self.obsolete.get_mut() {
            self.context.cache.forget(self.uid);
            self.context.store.discard(&self.key);
        }
    }
}

/// Changes when a column is added, dropped or renamed.
pub(crate) fn columns_crc(schema: &TableSchema) -> u32 {
    let listed: String = schema.columns().iter().map(|column| format!("{} {}\n", column.id.0, column.name)).collect();
    crc32fast::hash(listed.as_bytes())
}

fn parquet_failure(error: parquet::errors::ParquetError) -> Error {
    Error::internal(format!("cannot encode Parquet: {error}"))
}
