//! A bucket in memory whose puts can fail, lose their reply, or arrive after they were reported as failed.

use std::sync::Arc;

use async_trait::async_trait;
use futures::TryStreamExt;
use futures::stream::BoxStream;
use object_store::memory::InMemory;
use object_store::path::Path;
use object_store::*;
use parking_lot::Mutex;
use tokio::sync::Barrier;

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Fault {
    Refused,
    ReplyLost,
    /// The object appears just before the next put.
    Late,
}

#[derive(Debug, Default)]
pub struct FlakyBucket {
    objects: InMemory,
    /// The fault, and the start of the key that it waits for.
    fault: Mutex<Option<(Fault, &'static str)>>,
    in_flight: Mutex<Option<(Path, PutPayload)>>,
    pause: Mutex<Option<(Arc<Barrier>, &'static str)>>,
}

impl FlakyBucket {
    pub fn new() -> Arc<Self> {
        Arc::default()
    }

    pub fn fail_next_put(&self, prefix: &'static str, fault: Fault) {
        *self.fault.lock() = Some((fault, prefix));
    }

    /// The get meets the test at the barrier twice: when it has begun, and to go on.
    pub fn pause_next_get(&self, prefix: &'static str) -> Arc<Barrier> {
        Arc::clone(&self.pause.lock().insert((Arc::new(Barrier::new(2)), prefix)).0)
    }

    /// The keys that contain `part`.
    pub async fn keys(&self, part: &str) -> Vec<String> {
        let keys: Vec<_> = self.list(None).map_ok(|object| object.location.to_string()).try_collect().await.unwrap();
        keys.into_iter().filter(|key| key.contains(part)).collect()
    }
}

impl std::fmt::Display for FlakyBucket {
    fn fmt(&self, f: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        f.write_str("flaky:/")
    }
}

#[async_trait]
impl ObjectStore for FlakyBucket {
    async fn put_opts(&self, key: &Path, payload: PutPayload, options: PutOptions) -> Result<PutResult> {
        let late = self.in_flight.lock().take();
        if let Some((key, payload)) = late {
            self.objects.put_opts(&key, payload, PutMode::Create.into()).await?;
        }
        let fault = self.fault.lock().take_if(|(_, prefix)| key.as_ref().starts_with(*prefix));
        match fault {
            None => return self.objects.put_opts(key, payload, options).await,
            Some((Fault::Refused, _)) => {}
            Some((Fault::ReplyLost, _)) => drop(self.objects.put_opts(key, payload, options).await?),
            Some((Fault::Late, _)) => *self.in_flight.lock() = Some((key.clone(), payload)),
        }
        Err(Error::Generic { store: "flaky", source: "timed out".into() })
    }

    async fn put_multipart_opts(&self, key: &Path, options: PutMultipartOptions) -> Result<Box<dyn MultipartUpload>> {
        self.objects.put_multipart_opts(key, options).await
    }

    async fn get_opts(&self, key: &Path, options: GetOptions) -> Result<GetResult> {
        let pause = self.pause.lock().take_if(|(_, prefix)| key.as_ref().starts_with(*prefix));
        if let Some((barrier, _)) = pause {
            barrier.wait().await;
            barrier.wait().await;
        }
        self.objects.get_opts(key, options).await
    }

    fn delete_stream(&self, keys: BoxStream<'static, Result<Path>>) -> BoxStream<'static, Result<Path>> {
        self.objects.delete_stream(keys)
    }

    fn list(&self, prefix: Option<&Path>) -> BoxStream<'static, Result<ObjectMeta>> {
        self.objects.list(prefix)
    }

    async fn list_with_delimiter(&self, prefix: Option<&Path>) -> Result<ListResult> {
        self.objects.list_with_delimiter(prefix).await
    }

    async fn copy_opts(&self, from: &Path, to: &Path, options: CopyOptions) -> Result<()> {
        self.objects.copy_opts(from, to, options).await
    }
}
