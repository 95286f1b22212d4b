//! A table's sizes and files, for people.

use serde::{Deserialize, Serialize};
use tickwell_model::{Result, TimeRange};

use super::{Home, Table};
use crate::manifest::{Kind, ShardId};
use crate::shard::Report;

#[derive(Clone, Debug)]
pub struct FileInfo {
    /// The full path or URL.
    pub path: String,
    /// "rows" or "deletes".
    pub kind: &'static str,
    pub rows: u64,
    pub bytes: u64,
    pub series: u64,
    pub time: TimeRange,
    pub min_seq: u64,
    pub max_seq: u64,
}

#[derive(Clone, Copy, Debug, Default, Serialize, Deserialize)]
pub struct TableStats {
    pub files: u64,
    pub file_rows: u64,
    pub file_bytes: u64,
    pub memtable_rows: u64,
    pub memtable_bytes: u64,
}

#[derive(Clone, Debug)]
pub struct ShardReport {
    pub shard: u32,
    pub stats: TableStats,
    pub files: Vec<FileInfo>,
}

impl Table {
    /// Every shard, from wherever it is held.
    pub async fn reports(&self, with_files: bool) -> Result<Vec<ShardReport>> {
        match &self.home {
            Home::Here { .. } => Ok(self.local_reports(with_files).collect()),
            Home::Cluster(member) => {
                let reports = member.reports(&self.definition, with_files).await?;
                Ok(reports.into_iter().map(|report| self.describe(report)).collect())
            }
        }
    }

    /// The figures of those shards whose holders answer at once.
    pub async fn reports_now(&self) -> Vec<ShardReport> {
        match &self.home {
            Home::Here { .. } => self.local_reports(false).collect(),
            Home::Cluster(member) => {
                member.reports_now(&self.definition).await.into_iter().map(|report| self.describe(report)).collect()
            }
        }
    }

    /// The files of the shards that are open on this node.
    pub fn files(&self) -> Vec<FileInfo> {
        self.local_reports(true).flat_map(|report| report.files).collect()
    }

    /// The sum over the shards that are open on this node.
    pub fn stats(&self) -> TableStats {
        self.shards().iter().map(|shard| shard.stats()).fold(TableStats::default(), |sum, stats| TableStats {
            files: sum.files + stats.files,
            file_rows: sum.file_rows + stats.file_rows,
            file_bytes: sum.file_bytes + stats.file_bytes,
            memtable_rows: sum.memtable_rows + stats.memtable_rows,
            memtable_bytes: sum.memtable_bytes + stats.memtable_bytes,
        })
    }

    fn local_reports(&self, with_files: bool) -> impl Iterator<Item = ShardReport> {
        self.shards().into_iter().map(move |shard| self.describe(shard.report(with_files)))
    }

    fn describe(&self, Report { shard, stats, files }: Report) -> ShardReport {
        let id = ShardId { table: self.id(), shard };
        let files = files.into_iter().map(|meta| FileInfo {
            path: self.registry.context.store.locate(&id.file_key(&meta.name)),
            kind: if meta.summary.kind == Kind::Rows { "rows" } else { "deletes" },
            rows: meta.summary.rows,
            bytes: meta.bytes,
            series: meta.summary.series,
            time: meta.summary.time,
            min_seq: meta.summary.oldest.seq,
            max_seq: meta.summary.newest.seq,
        });
        ShardReport { shard, stats, files: files.collect() }
    }
}
