//! The keys and bytes of log objects.
//!
//! `log/{group}/{epoch}/{slot}` holds the records numbered from `slot` on, or a mark, or a seal. The JSON header lists
//! the records, and each record its parts, one a shard. Each part's batches follow the header in order, tombstones
//! first, as two Arrow IPC streams a batch.

use std::collections::BTreeMap;
use std::sync::Arc;

use bytes::Bytes;
use serde::{Deserialize, Serialize};
use tickwell_model::Result;

use crate::batch::Batch;
use crate::context::Context;
use crate::envelope::{Format, split_off};
use crate::group::{Senders, Stamp};
use crate::manifest::FileMeta;

const FORMAT: Format = Format { kind: "log", version: 2 };

pub(crate) fn prefix(group: u32) -> String {
    format!("log/{group}")
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub(super) struct Position {
    pub group: u32,
    pub epoch: u64,
    pub slot: u64,
}

impl Position {
    pub fn key(self) -> String {
        format!("{}/{:010}/{:020}", prefix(self.group), self.epoch, self.slot)
    }

    pub fn parse(group: u32, key: &str) -> Option<Self> {
        let (slot, epoch) = key.rsplit('/').next().zip(key.rsplit('/').nth(1))?;
        Some(Self { group, epoch: epoch.parse().ok()?, slot: slot.parse().ok()? }).filter(|at| at.key() == key)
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

/// What must outlast the records before it.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Mark {
    /// The newest entries of the journals. Without them, losing a journal's last entry would go unnoticed.
    pub catalog: u64,
    /// By table id, then by shard; 0 for a shard that another node holds.
    pub manifests: BTreeMap<u64, Vec<u64>>,
    /// By table id, then by shard, for tables with several.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub flushed: BTreeMap<u64, Vec<Flushed>>,
    #[serde(default, skip_serializing_if = "Senders::is_empty")]
    pub senders: Senders,
}

/// How much a shard has in its manifest.
#[derive(Clone, Copy, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Flushed {
    pub seq: u64,
    pub rows: u64,
}

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct RecordHeader {
    pub table: u64,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    idempotency_key: Option<String>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    stamp: Option<Stamp>,
    parts: Option<Vec<PartHeader>>,
    /// Version 1 has no `parts`, and here the fields of shard 0's.
    #[serde(flatten, skip_serializing)]
    only_part: PartHeader,
    inserted: u64,
    deleted: u64,
}

#[derive(Clone, Default, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct PartHeader {
    pub shard: u32,
    /// Whether all of the shard's earlier rows go.
    #[serde(skip_serializing_if = "std::ops::Not::not")]
    pub truncate: bool,
    /// The rows that it adds.
    pub count: u64,
    /// The lengths of each batch's two streams.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    deletes: Vec<[usize; 2]>,
    #[serde(skip_serializing_if = "Vec::is_empty")]
    rows: Vec<[usize; 2]>,
    /// Staged files. The sequence numbers in their versions are 0, and stand for the record's.
    #[serde(skip_serializing_if = "Vec::is_empty")]
    pub files: Vec<FileMeta>,
}

/// One atomic write to one table.
pub(crate) struct Record {
    pub table: u64,
    pub idempotency_key: Option<String>,
    /// Set in a cluster, where a record may be sent more than once.
    pub stamp: Option<Stamp>,
    pub parts: Vec<Part>,
    pub inserted: u64,
    pub deleted: u64,
}

/// What a write does to one shard. Only the shard's holder decodes it.
#[derive(Clone, Default)]
pub(crate) struct Part {
    pub header: PartHeader,
    pub payload: Bytes,
    decoded: Option<Batches>,
}

#[derive(Clone, Default)]
pub(crate) struct Batches {
    pub deletes: Vec<Arc<Batch>>,
    pub rows: Vec<Arc<Batch>>,
}

impl Part {
    pub fn empty(shard: u32) -> Self {
        Self { header: PartHeader { shard, ..PartHeader::default() }, ..Self::default() }
    }

    pub fn encode(shard: u32, batches: Batches, files: Vec<FileMeta>, count: u64) -> Result<Self> {
        let mut payload = Vec::new();
        let mut encode = |batch: &Arc<Batch>| {
            let streams = batch.encode()?;
            streams.iter().for_each(|stream| payload.extend_from_slice(stream));
            Ok(streams.map(|stream| stream.len()))
        };
        let deletes = batches.deletes.iter().map(&mut encode).collect::<Result<_>>()?;
        let rows = batches.rows.iter().map(&mut encode).collect::<Result<_>>()?;
        let header = PartHeader { shard, truncate: false, count, deletes, rows, files };
        Ok(Self { header, payload: payload.into(), decoded: Some(batches) })
    }

    /// Takes this part's bytes from the front of `payload`.
    pub fn split_off(header: PartHeader, payload: &mut Bytes) -> Result<Self> {
        let lengths = header.deletes.iter().chain(&header.rows).flatten();
        let payload = split_off(payload, lengths.fold(0, |sum, length| length.saturating_add(sum)))?;
        Ok(Self { header, payload, decoded: None })
    }

    /// The part with bytes of its own, which keep nothing else alive.
    pub fn detached(self) -> Self {
        Self { header: self.header, payload: Bytes::copy_from_slice(&self.payload), decoded: None }
    }

    /// Decodes the batches, once.
    pub fn batches(&mut self, context: &Context) -> Result<&mut Batches> {
        let mut payload = self.payload.clone();
        let mut decode = |[series, rows]: &[usize; 2]| {
            let (series, rows) = (split_off(&mut payload, *series)?, split_off(&mut payload, *rows)?);
            Ok(Arc::new(Batch::decode(context, &series, &rows)?))
        };
        Ok(match &mut self.decoded {
            Some(batches) => batches,
            absent => absent.insert(Batches {
                deletes: self.header.deletes.iter().map(&mut decode).collect::<Result<_>>()?,
                rows: self.header.rows.iter().map(&mut decode).collect::<Result<_>>()?,
            }),
        })
    }
}

impl Record {
    pub fn header(&self) -> RecordHeader {
        RecordHeader {
            table: self.table,
            idempotency_key: self.idempotency_key.clone(),
            stamp: self.stamp.clone(),
            parts: Some(self.parts.iter().map(|part| part.header.clone()).collect()),
            only_part: PartHeader::default(),
            inserted: self.inserted,
            deleted: self.deleted,
        }
    }

    pub fn payloads(&self) -> impl Iterator<Item = &[u8]> {
        self.parts.iter().map(|part| &part.payload[..])
    }

    pub fn bytes(&self) -> usize {
        self.payloads().map(<[u8]>::len).sum()
    }

    /// Takes the record's bytes from the front of `payload`.
    pub fn decode(header: RecordHeader, payload: &mut Bytes) -> Result<Self> {
        let RecordHeader { table, idempotency_key, stamp, parts, only_part, inserted, deleted } = header;
        let parts = parts.unwrap_or_else(|| vec![only_part]).into_iter();
        let parts = parts.map(|part| Part::split_off(part, payload)).collect::<Result<_>>()?;
        Ok(Self { table, idempotency_key, stamp, parts, inserted, deleted })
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
