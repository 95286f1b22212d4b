//! The keys and bytes of log objects.
//!
//! `log/{group}/{epoch}/{slot}` holds the records numbered from `slot` on, or a mark, or a seal. The JSON header lists
//! the records; each one's batches follow it in order, tombstones first, as two Arrow IPC streams a batch.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tickwell_model::Result;

use crate::batch::Batch;
use crate::context::Context;
use crate::envelope::{Format, split_off};
use crate::manifest::FileMeta;

const FORMAT: Format = Format { kind: "log", version: 1 };
/// A standalone node has the one group 0.
pub(super) const PREFIX: &str = "log/0";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub epoch: u64,
    pub slot: u64,
}

impl Position {
    pub fn key(self) -> String {
        format!("{PREFIX}/{:010}/{:020}", self.epoch, self.slot)
    }

    pub fn parse(key: &str) -> Option<Self> {
        let (epoch, slot) = key.strip_prefix(PREFIX)?.strip_prefix('/')?.split_once('/')?;
        Some(Self { epoch: epoch.parse().ok()?, slot: slot.parse().ok()? }).filter(|position| position.key() == key)
    }

    /// Where the object after this one goes.
    pub fn after(self, content: &Content) -> Self {
        match content {
            Content::Seal => Self { epoch: self.epoch + 1, ..self },
            Content::Mark(_) => Self { slot: self.slot + 1, ..self },
            Content::Records(records) => Self { slot: self.slot + records.len() as u64, ..self },
        }
    }
}

#[derive(Serialize, Deserialize)]
pub(super) struct Header {
    pub writer: String,
    pub slot: u64,
    /// Recovery starts at this slot, and every object from there on must exist.
    pub floor: u64,
    pub content: Content,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Content {
    /// Ends an epoch: its writer's next put fails, and the seal's writer goes on in the next epoch at the same slot.
    Seal,
    /// Lets all earlier objects be deleted, and still leaves the log's end known.
    Mark(Mark),
    Records(Vec<RecordHeader>),
}

/// The newest entries of the journals. Without them, losing a journal's last entry would go unnoticed.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mark {
    pub catalog: u64,
    /// By table id, then by shard.
    pub manifests: BTreeMap<u64, Vec<u64>>,
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct RecordHeader {
    table: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    idempotency_key: Option<String>,
    /// The lengths of each batch's two streams.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    deletes: Vec<[usize; 2]>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    rows: Vec<[usize; 2]>,
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    files: Vec<FileMeta>,
    inserted: u64,
    deleted: u64,
}

/// One atomic write to one table.
pub(crate) struct Record {
    pub table: u64,
    pub idempotency_key: Option<String>,
    pub deletes: Vec<Arc<Batch>>,
    pub rows: Vec<Arc<Batch>>,
    /// Staged files. The sequence numbers in their versions are 0, and stand for the record's.
    pub files: Vec<FileMeta>,
    pub inserted: u64,
    pub deleted: u64,
}

pub(crate) struct Encoded {
    pub(super) header: RecordHeader,
    pub(super) payload: Vec<u8>,
}

impl Record {
    pub fn encode(&self) -> Result<Encoded> {
        let mut payload = Vec::new();
        let mut encode = |batch: &Arc<Batch>| {
            let streams = batch.encode()?;
            streams.iter().for_each(|stream| payload.extend_from_slice(stream));
            Ok(streams.map(|stream| stream.len()))
        };
        let header = RecordHeader {
            table: self.table,
            idempotency_key: self.idempotency_key.clone(),
            deletes: self.deletes.iter().map(&mut encode).collect::<Result<_>>()?,
            rows: self.rows.iter().map(&mut encode).collect::<Result<_>>()?,
            files: self.files.clone(),
            inserted: self.inserted,
            deleted: self.deleted,
        };
        Ok(Encoded { header, payload })
    }
}

impl RecordHeader {
    /// Takes this record's batches from the front of `payload`.
    pub fn decode(self, context: &Context, payload: &mut Bytes) -> Result<Record> {
        let mut decode = |[series, rows]: [usize; 2]| {
            Ok(Arc::new(Batch::decode(context, &split_off(payload, series)?, &split_off(payload, rows)?)?))
        };
        Ok(Record {
            table: self.table,
            idempotency_key: self.idempotency_key,
            deletes: self.deletes.into_iter().map(&mut decode).collect::<Result<_>>()?,
            rows: self.rows.into_iter().map(&mut decode).collect::<Result<_>>()?,
            files: self.files,
            inserted: self.inserted,
            deleted: self.deleted,
        })
    }
}

impl Header {
    pub fn encode(&self, payloads: &[&[u8]]) -> Result<Bytes> {
        FORMAT.wrap_with_header(self, payloads)
    }

    pub fn decode(object: &Bytes) -> Result<(Self, Bytes)> {
        FORMAT.unwrap_with_header(object)
    }
}
