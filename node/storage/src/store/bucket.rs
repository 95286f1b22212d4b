//! Blocking calls to a bucket.
//!
//! Sockets and timers live on a small runtime of their own, so that queries which fill the node's runtime cannot hold up
//! a heartbeat or a log put. The caller's thread does the rest, hashing a large body included.

use std::collections::VecDeque;
use std::io;
use std::ops::Range;
use std::sync::{Arc, LazyLock};

use bytes::Bytes;
use futures::{StreamExt, TryStreamExt, stream};
use object_store::path::Path;
use object_store::{ObjectStore, ObjectStoreExt, PutMode};
use parking_lot::Mutex;
use tickwell_model::{Error, ErrorKind, Result};
use tokio::runtime::{Builder, Runtime};

use super::{Operation, Tally};

const DELETES_IN_FLIGHT: usize = 4;
const KEYS_PER_DELETE: usize = 100;
const MAX_WAITING_DELETES: usize = 100_000;

/// Never dropped, since a runtime may not be dropped from another's task.
static RUNTIME: LazyLock<io::Result<Runtime>> =
    LazyLock::new(|| Builder::new_multi_thread().worker_threads(2).thread_name("bucket").enable_all().build());

pub(super) struct Bucket {
    client: Arc<dyn ObjectStore>,
    url: String,
    runtime: &'static Runtime,
    discards: Mutex<Discards>,
    tally: Arc<Tally>,
}

#[derive(Default)]
struct Discards {
    waiting: VecDeque<Path>,
    workers: usize,
}

impl Bucket {
    pub fn new(client: Arc<dyn ObjectStore>, url: String, tally: Arc<Tally>) -> Result<Arc<Self>> {
        let runtime =
            RUNTIME.as_ref().map_err(|error| Error::from(error).context("cannot start the bucket's threads"))?;
        Ok(Arc::new(Self { client, url, runtime, discards: Mutex::default(), tally }))
    }

    pub fn locate(&self, key: &str) -> String {
        format!("{}/{key}", self.url)
    }

    fn wait<T>(&self, request: impl Future<Output = T>) -> T {
        self.runtime.handle().block_on(request)
    }

    pub fn put(&self, key: &str, bytes: &Bytes, mode: PutMode) -> object_store::Result<()> {
        self.wait(self.client.put_opts(&key.into(), bytes.clone().into(), mode.into())).map(drop)
    }

    pub fn get(&self, key: &str, range: Option<Range<u64>>) -> object_store::Result<Bytes> {
        self.wait(async {
            match range {
                Some(range) => self.client.get_range(&key.into(), range).await,
                None => self.client.get(&key.into()).await?.bytes().await,
            }
        })
    }

    pub fn list(&self, prefix: &str, after_key: &str) -> object_store::Result<Vec<String>> {
        let mut keys: Vec<String> = self.wait(async {
            let objects = match after_key {
                "" => self.client.list(Some(&prefix.into())),
                _ => self.client.list_with_offset(Some(&prefix.into()), &after_key.into()),
            };
            objects.map_ok(|object| object.location.to_string()).try_collect().await
        })?;
        // Not every imitation of S3 honours the offset.
        keys.retain(|key| key.as_str() > after_key);
        Ok(keys)
    }

    pub fn list_folders(&self, prefix: &str) -> object_store::Result<Vec<String>> {
        let listing = self.wait(self.client.list_with_delimiter(Some(&prefix.into())))?;
        Ok(listing.common_prefixes.iter().filter_map(Path::filename).map(str::to_owned).collect())
    }

    pub fn delete(&self, key: &str) -> object_store::Result<()> {
        self.wait(self.client.delete(&key.into()))
    }

    /// Deletes in the background. Keys that queue up behind the requests in flight share the next ones.
    pub fn discard(self: &Arc<Self>, key: &str) {
        let mut discards = self.discards.lock();
        if discards.waiting.len() >= MAX_WAITING_DELETES {
            return tracing::warn!("cannot delete {}: too many deletes are waiting", self.locate(key));
        }
        discards.waiting.push_back(key.into());
        if discards.workers < DELETES_IN_FLIGHT {
            discards.workers += 1;
            self.runtime.spawn(Arc::clone(self).work_off_discards());
        }
    }

    async fn work_off_discards(self: Arc<Self>) {
        while let Some(keys) = self.next_discards() {
            let outcomes = self.client.delete_stream(stream::iter(keys).map(Ok).boxed()).collect::<Vec<_>>().await;
            let mut errors = outcomes.into_iter().filter_map(|outcome| outcome.err().map(from_bucket));
            let outcome = errors.find(|error| error.kind() != ErrorKind::NotFound).map_or(Ok(()), Err);
            if let Err(error) = self.tally.count(Operation::Delete, outcome) {
                tracing::warn!("cannot delete from {}: {error}", self.url);
            }
        }
    }

    /// A worker that gets `None` is no longer counted.
    fn next_discards(&self) -> Option<Vec<Path>> {
        let mut discards = self.discards.lock();
        let count = discards.waiting.len().min(KEYS_PER_DELETE);
        if count == 0 {
            discards.workers -= 1;
            return None;
        }
        Some(discards.waiting.drain(..count).collect())
    }
}

pub(super) fn from_bucket(error: object_store::Error) -> Error {
    let kind = match error {
        object_store::Error::NotFound { .. } => ErrorKind::NotFound,
        object_store::Error::AlreadyExists { .. } | object_store::Error::Precondition { .. } => {
            ErrorKind::AlreadyExists
        }
        _ => ErrorKind::Io,
    };
    // The library's own text stops short of the cause, such as a refused connection.
    let causes = std::iter::successors(Some(&error as &dyn std::error::Error), |error| error.source());
    match (error.to_string(), causes.last().map(ToString::to_string)) {
        (text, Some(cause)) if !text.contains(&cause) => Error::new(kind, format!("{text}: {cause}")),
        (text, _) => Error::new(kind, text),
    }
}
