//! Where an engine keeps its data, and the sizes at which it acts.

use std::path::PathBuf;
use std::sync::Arc;

use object_store::ObjectStore;
use tickwell_model::MemoryBudget;

use crate::{ClusterConfig, Disk, RealDisk};

pub struct EngineConfig {
    /// Holds temporary files, and the data too unless `object_store` or `bucket` is set.
    pub data_dir: PathBuf,
    /// `file:///folder` or `s3://bucket/prefix`. S3 is configured by the usual `AWS_*` variables.
    pub object_store: Option<String>,
    /// A ready client, instead of `object_store`.
    pub bucket: Option<Arc<dyn ObjectStore>>,
    /// The file system under a folder.
    pub disk: Arc<dyn Disk>,
    pub memory: Arc<MemoryBudget>,
    pub thresholds: Thresholds,
    /// Whether tables are flushed and compacted unasked.
    pub background: bool,
    /// Set if the store is shared with the other nodes of a cluster.
    pub cluster: Option<ClusterConfig>,
    /// The most of a bucket's files to keep under `data_dir`. Without one, a share of the free space.
    pub disk_cache_bytes: Option<u64>,
}

impl EngineConfig {
    pub fn new(data_dir: impl Into<PathBuf>, memory: Arc<MemoryBudget>) -> Self {
        Self {
            data_dir: data_dir.into(),
            object_store: None,
            bucket: None,
            disk: Arc::new(RealDisk),
            thresholds: Thresholds::for_memory(memory.limit()),
            memory,
            background: true,
            cluster: None,
            disk_cache_bytes: None,
        }
    }
}

/// None of these is part of a stored format.
#[derive(Clone, Copy, Debug)]
pub struct Thresholds {
    /// A write larger than this is staged as files instead of going through the log.
    pub logged_write_bytes: usize,
    /// A memtable is flushed, and a large write staged, in pieces of this size. Sorting one needs three times as much.
    pub flush_bytes: usize,
    /// Writers wait while all memtables together hold more.
    pub memtables_bytes: usize,
    /// The unit of decoding and caching: a Parquet row group.
    pub block_rows: usize,
    /// A file is built in memory and ends at about this size.
    pub file_bytes: usize,
    /// Compaction joins neighbouring spans of time until they hold this many rows.
    pub span_rows: u64,
    /// The decoded blocks that one reader or compaction keeps at hand.
    pub reader_bytes: usize,
}

impl Thresholds {
    pub fn for_memory(limit: usize) -> Self {
        const MIB: usize = 1 << 20;
        Self {
            logged_write_bytes: (limit / 64).clamp(MIB / 4, 8 * MIB),
            flush_bytes: (limit / 40).clamp(MIB, 64 * MIB),
            memtables_bytes: (limit / 8).clamp(2 * MIB, 1024 * MIB),
            block_rows: 32_768,
            file_bytes: (limit / 32).clamp(MIB, 128 * MIB),
            span_rows: 32 << 20,
            reader_bytes: (limit / 16).clamp(4 * MIB, 256 * MIB),
        }
    }
}
