//! The check at start-up that a shared store refuses to overwrite. All fencing rests on that, and some imitations of S3
//! accept `If-None-Match` without heeding it.

use std::time::{Duration, Instant};

use bytes::Bytes;
use object_store::PutMode;
use tickwell_model::{Error, ErrorKind, Result};

use super::{Backend, Store, from_bucket, from_io};

const PREFIX: &str = "cluster/probes";
const KEEP_TRYING: Duration = Duration::from_secs(6);
const PAUSE: Duration = Duration::from_millis(250);

enum Failure {
    Lasting(Error),
    /// It may pass, as when the bucket's server starts beside the node.
    Passing(Error),
}

impl Store {
    pub fn check_create_only(&self) -> Result<()> {
        let began = Instant::now();
        let error = loop {
            match self.check_bucket_exists().and_then(|()| self.probe(&fresh_key())) {
                Ok(()) => return Ok(()),
                Err(Failure::Lasting(error)) => break error,
                Err(Failure::Passing(error)) if began.elapsed() >= KEEP_TRYING => break self.diagnose(error),
                Err(Failure::Passing(_)) => std::thread::sleep(PAUSE),
            }
        };
        Err(error.context(format_args!("cannot use the object store {}", self.locate("").trim_end_matches('/'))))
    }

    fn probe(&self, key: &str) -> Result<(), Failure> {
        let (first, second) = (Bytes::from_static(b"first"), Bytes::from_static(b"second"));
        // The key is fresh, so if it is taken, that is by an attempt of ours whose reply was lost.
        self.create(key, &first)?;
        let outcome = self.create(key, &second).and_then(|created| match self.try_read(key) {
            Ok(Some(found)) if found == first && !created => Ok(()),
            Ok(Some(_)) => Err(Failure::Lasting(unfit("it ignores If-None-Match, and overwrote an object"))),
            Ok(None) => Err(Failure::Passing(Error::new(ErrorKind::Io, "an object just written cannot be found"))),
            Err(error) => Err(Failure::Passing(error)),
        });
        self.delete(key).unwrap_or_else(|error| tracing::warn!("{error}"));
        outcome
    }

    /// Some servers answer a put to a missing bucket by making it, and others by denying access. Any other fault is left
    /// for the put to find.
    fn check_bucket_exists(&self) -> Result<(), Failure> {
        match &self.backend {
            Backend::Bucket(bucket) => match bucket.get(&fresh_key(), None) {
                Err(error) if error.to_string().contains("<Code>NoSuchBucket</Code>") => {
                    Err(Failure::Lasting(Error::new(ErrorKind::NotFound, "the bucket does not exist")))
                }
                _ => Ok(()),
            },
            Backend::Folder(_) => Ok(()),
        }
    }

    /// False if the key is taken.
    fn create(&self, key: &str, bytes: &Bytes) -> Result<bool, Failure> {
        let (outcome, cause) = match &self.backend {
            Backend::Folder(folder) => {
                (folder.create(key, bytes).map_err(from_io), Some("cannot write and link files"))
            }
            Backend::Bucket(bucket) => {
                let outcome = bucket.put(key, bytes, PutMode::Create);
                let cause = outcome.as_ref().err().and_then(lasting_cause);
                (outcome.map_err(from_bucket), cause)
            }
        };
        match (self.tally.put(bytes, outcome), cause) {
            (Ok(()), _) => Ok(true),
            (Err(error), _) if error.kind() == ErrorKind::AlreadyExists => Ok(false),
            (Err(error), Some(cause)) => Err(Failure::Lasting(error.context(cause))),
            (Err(error), None) => Err(Failure::Passing(error)),
        }
    }

    /// Servers reject the header with all kinds of status, so the sign is that a put without it succeeds.
    fn diagnose(&self, error: Error) -> Error {
        let (key, bytes) = (fresh_key(), Bytes::from_static(b"plain"));
        if self.replace(&key, &bytes).is_err() {
            return error;
        }
        let rejected = self.create(&key, &bytes).is_err();
        self.delete(&key).unwrap_or_else(|error| tracing::warn!("{error}"));
        if rejected { unfit(&format!("it rejects If-None-Match ({error})")) } else { error }
    }
}

fn fresh_key() -> String {
    format!("{PREFIX}/{}", uuid::Uuid::new_v4().simple())
}

fn lasting_cause(error: &object_store::Error) -> Option<&'static str> {
    use object_store::Error::*;
    match error {
        NotFound { .. } => Some("the bucket does not exist"),
        PermissionDenied { .. } | Unauthenticated { .. } => Some(
            "the bucket refuses these credentials; check AWS_ACCESS_KEY_ID, AWS_SECRET_ACCESS_KEY and their rights",
        ),
        NotImplemented { .. } => Some("create-only puts (If-None-Match) are switched off; unset AWS_CONDITIONAL_PUT"),
        _ => None,
    }
}

fn unfit(fault: &str) -> Error {
    Error::unsupported(format!("{fault}; Tickwell needs create-only puts to keep a replaced node from writing"))
}
