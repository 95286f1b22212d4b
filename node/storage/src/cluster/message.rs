//! What the storage of one node asks of another's. Every request may be repeated.

use bytes::Bytes;
use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tickwell_model::Result;

use super::Admission;
use super::hold::Claim;
use crate::envelope::Format;
use crate::log::{PartHeader, RecordHeader};
use crate::manifest::ShardId;
use crate::shard::Goal;

const FORMAT: Format = Format { kind: "call", version: 1 };

#[derive(Serialize, Deserialize)]
pub(super) struct Call<R> {
    /// The caller's catalog, which has every table and column that the request can involve.
    pub catalog: u64,
    pub request: R,
}

#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(super) enum Request {
    /// To a log's owner, with the record's bytes. The reply is an `Applied`.
    Commit {
        record: Box<RecordHeader>,
        staged_under: Option<Admission>,
        claim: Option<Claim>,
    },
    /// To a log's owner. If `settled`, no write that has failed so far can take effect later.
    Cut {
        table: u64,
        settled: bool,
    },
    /// To a log's owner. The reply is the number of the table's last write, and the owner's catalog.
    Hold {
        table: u64,
        token: String,
    },
    Renew {
        token: String,
    },
    Release {
        token: String,
    },
    /// To a log's owner. The reply is a [`TailReply`], with the parts' bytes.
    Tail {
        shard: ShardId,
        after: u64,
        through: u64,
    },
    FlushTable {
        table: u64,
    },
    /// To a shard's holder, as are the next two. The reply is a `Flushed` of at least this version.
    Flush {
        shard: ShardId,
        version: u64,
    },
    Compact {
        shard: ShardId,
        version: u64,
        goal: Goal,
    },
    Report {
        shard: ShardId,
        version: u64,
        with_files: bool,
    },
    /// To the leader, with a catalog entry's bytes. The reply is whether it was taken.
    Propose {
        number: u64,
    },
    /// To any node. The reply is those of the runs that it has not let go of.
    OpenRuns {
        runs: Vec<String>,
    },
}

#[derive(Serialize, Deserialize)]
pub(super) struct TailReply {
    pub catalog: u64,
    pub flushed_seq: u64,
    pub parts: Vec<(u64, PartHeader)>,
}

impl Request {
    /// What to tell a user when the request was sent and never answered.
    pub fn doubt(&self) -> Option<&'static str> {
        match self {
            Self::Commit { .. } => Some("the write may or may not be stored; send it again with an idempotency key"),
            Self::Propose { .. } => Some("the change may or may not be made"),
            _ => None,
        }
    }
}

pub(super) fn encode(header: &impl Serialize, payloads: &[&[u8]]) -> Result<Bytes> {
    FORMAT.wrap_with_header(header, payloads)
}

pub(super) fn decode<T: DeserializeOwned>(message: &Bytes) -> Result<(T, Bytes)> {
    FORMAT.unwrap_with_header(message).map_err(|error| error.context("a message from another node"))
}
