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

#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(crate) struct ShardId {
    pub table: u64,
    pub shard: u32,
}

/// What a key under [`TABLES_PREFIX`] holds.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Object {
    Data,
    Manifest,
}

impl ShardId {
    pub fn manifest_prefix(self) -> String {
        format!("{}/{}/manifest", table_prefix(self.table), self.shard)
    }

    pub fn data_prefix(self) -> String {
        format!("{}/{}/data", table_prefix(self.table), self.shard)
    }

    pub fn file_key(self, name: &str) -> String {
        format!("{}/{name}", self.data_prefix())
    }

    /// Whose a key is, if it is one that Tickwell would write. Other people's files are left alone.
    pub fn of_key(key: &str) -> Option<(Self, Object)> {
        let [TABLES_PREFIX, table, shard, folder, name] = key.split('/').collect::<Vec<_>>()[..] else { return None };
        let is_data = |(stem, extension): (&str, &str)| {
            ["parquet", "deletes"].contains(&extension)
                && stem.find('-') == Some(16)
                && stem.chars().all(|c| c == '-' || c.is_ascii_hexdigit())
        };
        let object = match folder {
            "data" if name.split_once('.').is_some_and(is_data) => Object::Data,
            "manifest" if name.len() == 20 && name.parse::<u64>().is_ok() => Object::Manifest,
            _ => return None,
        };
        Some((Self { table: table.parse().ok()?, shard: shard.parse().ok()? }, object))
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Kind {
    Rows,
    /// Tombstones.
    Deletes,
}

/// A place in the order of all writes: the write's sequence number, and the piece of it. A write's deletes are part 0
/// and its rows count from part 1; no two shards share a part. A row's `__ord` is its part in the high 32 bits and, in
/// the low, its number among the rows of that part with the same series and time, or among all of them in a table that
/// keeps the order of arrival.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
pub(crate) struct Version {
    pub seq: u64,
    pub part: u32,
}

impl Version {
    /// The part of a write's rows that is a shard's `piece`, counted from 0.
    pub fn part_of(piece: u32, shard: u32, shards: u32) -> u32 {
        1 + piece * shards + shard
    }

    /// The shard of the row that has this `__ord`.
    pub fn shard_of(ord: u64, shards: u32) -> u32 {
        ((ord >> 32) as u32).wrapping_sub(1) % shards
    }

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
    /// A checksum of the ids and names of the columns, and of the file options, that it was written with.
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
    /// The files contain every log record of this shard up to this number.
    pub flushed_seq: u64,
    pub files: Vec<FileMeta>,
    /// Only in the shard that lies with the table's log.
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
