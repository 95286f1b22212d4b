//! The stored list of one shard's files, and how much of the log they contain.

use std::collections::VecDeque;

use serde::{Deserialize, Serialize};
use tickwell_model::TimeRange;

use crate::envelope::Format;
use crate::journal::Journaled;

pub(crate) const TABLES_PREFIX: &str = "tables";
/// A table remembers this many of its latest idempotency keys.
pub(crate) const REMEMBERED_KEYS: usize = 10_000;

pub(crate) fn table_prefix(table: u64) -> String {
    format!("{TABLES_PREFIX}/{table}")
}

/// Every table has the one shard 0.
pub(crate) fn manifest_prefix(table: u64) -> String {
    format!("{}/0/manifest", table_prefix(table))
}

pub(crate) fn file_key(table: u64, name: &str) -> String {
    format!("{}/0/data/{name}", table_prefix(table))
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Rows,
    /// Tombstones.
    Deletes,
}

/// A place in the order of all writes: the write's sequence number, and the piece of it. A write's deletes are part 0
/// and its rows count from part 1. A row's `__ord` is its part in the high 32 bits and, in the low, its number among
/// the rows of that part with the same series and time.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Version {
    pub seq: u64,
    pub part: u32,
}

impl Version {
    pub fn first_ord(self) -> u64 {
        u64::from(self.part) << 32
    }

    pub fn last_ord(self) -> u64 {
        self.first_ord() | u64::from(u32::MAX)
    }
}

/// What a reader knows of a file or a memtable without opening it.
#[derive(Clone, Copy, Debug, Serialize, Deserialize)]
pub(crate) struct Summary {
    pub kind: Kind,
    pub rows: u64,
    pub series: u64,
    pub time: TimeRange,
    pub oldest: Version,
    pub newest: Version,
    /// Whether it holds several versions of one key, which a reader must resolve.
    pub unmerged: bool,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct FileMeta {
    pub name: String,
    /// Files written together share this, and no key is in two of them.
    pub run: String,
    #[serde(flatten)]
    pub summary: Summary,
    /// Set for a staged file, written before its sequence number was known: `oldest.seq` stands for its `__seq` column.
    pub staged: bool,
    pub bytes: u64,
    /// The size of its largest block when decoded.
    pub block_bytes: u64,
    /// The tail is the series index and then Parquet's footer.
    pub tail_offset: u64,
    pub index_bytes: u64,
    pub tail_crc: u32,
    /// A checksum of the ids and names of the columns that it was written with.
    pub columns_crc: u32,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
pub(crate) struct AppliedKey {
    pub key: String,
    pub inserted: u64,
    pub deleted: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
pub(crate) struct Manifest {
    /// The files contain every log record of this table up to this number.
    pub flushed_seq: u64,
    pub files: Vec<FileMeta>,
    pub idempotency_keys: VecDeque<AppliedKey>,
}

#[derive(Default, Serialize, Deserialize)]
pub(crate) struct ManifestEdit {
    pub flushed_seq: Option<u64>,
    pub add: Vec<FileMeta>,
    pub remove: Vec<String>,
    pub idempotency_keys: Vec<AppliedKey>,
}

impl Journaled for Manifest {
    type Edit = ManifestEdit;
    const FORMAT: Format = Format { kind: "manifest", version: 1 };

    fn apply(&mut self, edit: &ManifestEdit) {
        self.flushed_seq = edit.flushed_seq.unwrap_or(self.flushed_seq);
        let removed: hashbrown::HashSet<&String> = edit.remove.iter().collect();
        self.files.retain(|file| !removed.contains(&file.name));
        self.files.extend_from_slice(&edit.add);
        self.idempotency_keys.extend(edit.idempotency_keys.iter().cloned());
        self.idempotency_keys.drain(..self.idempotency_keys.len().saturating_sub(REMEMBERED_KEYS));
    }
}
