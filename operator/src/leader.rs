//! Leader election by a Lease.
//!
//! No two clocks are compared. A leader acts for [`ACTS_FOR`] from when it sent its last renewal, and a standby takes
//! over only after it has seen the Lease stay unchanged for the whole, longer, [`DURATION`].

use std::sync::Arc;
use std::time::Duration;

use k8s_openapi::api::coordination::v1::{Lease, LeaseSpec};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::{MicroTime, ObjectMeta};
use k8s_openapi::jiff::Timestamp;
use kube::Api;
use kube::api::PostParams;
use parking_lot::Mutex;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use crate::controller::describe;

const DURATION: Duration = Duration::from_secs(15);
/// The rest of the lease is for writes that are on their way.
const ACTS_FOR: Duration = Duration::from_secs(10);
const RETRY: Duration = Duration::from_secs(2);
const CALL_TIMEOUT: Duration = Duration::from_secs(5);

/// What the rest of the process may know of the election.
pub struct Leadership {
    identity: String,
    held_until: Mutex<Option<Instant>>,
    last_contact: Mutex<Option<Instant>>,
}

impl Leadership {
    pub fn new() -> Arc<Self> {
        let host: String =
            std::env::var("HOSTNAME").unwrap_or_else(|_| "operator".to_owned()).chars().take(63).collect();
        let identity = format!("{host}_{:016x}", rand::random::<u64>());
        Arc::new(Self { identity, held_until: Mutex::default(), last_contact: Mutex::default() })
    }

    pub fn identity(&self) -> &str {
        &self.identity
    }

    pub fn is_held(&self) -> bool {
        self.held_until.lock().is_some_and(|until| Instant::now() < until)
    }

    /// Whether this process leads, or could.
    pub fn is_in_touch(&self) -> bool {
        self.last_contact.lock().is_some_and(|when| when.elapsed() < DURATION)
    }
}

pub struct Election {
    api: Api<Lease>,
    name: String,
    leadership: Arc<Leadership>,
    /// Another's Lease, and when it was first seen so.
    seen: Option<(LeaseSpec, Instant)>,
}

impl Election {
    pub fn new(api: Api<Lease>, name: String, leadership: Arc<Leadership>) -> Self {
        Self { api, name, leadership, seen: None }
    }

    pub async fn win(&mut self) {
        while self.attempt().await != Some(true) {
            sleep(RETRY).await;
        }
    }

    /// Renews the lease, and returns when this process may no longer act.
    pub async fn hold(&mut self) {
        loop {
            let until = self.leadership.held_until.lock().unwrap_or_else(Instant::now);
            let renewal = async {
                sleep(RETRY).await;
                self.attempt().await
            };
            let is_lost = tokio::select! {
                biased;
                () = sleep_until(until) => true,
                outcome = renewal => outcome == Some(false),
            };
            if is_lost {
                *self.leadership.held_until.lock() = None;
                return;
            }
        }
    }

    /// Lets a standby take over at once.
    pub async fn release(&mut self) {
        *self.leadership.held_until.lock() = None;
        let release = async {
            // A renewal that was cut short may still land, between the read and the write.
            for _ in 0..3 {
                let Some(mut lease) = self.api.get_opt(&self.name).await? else { break };
                let Some(spec) = lease.spec.as_mut().filter(|spec| self.is_ours(spec)) else { break };
                spec.holder_identity = None;
                match self.api.replace(&self.name, &PostParams::default(), &lease).await {
                    Err(kube::Error::Api(status)) if status.code == 409 => {}
                    outcome => return outcome.map(drop),
                }
            }
            Ok(())
        };
        if !matches!(timeout(CALL_TIMEOUT, release).await, Ok(Ok(()))) {
            tracing::warn!("cannot release the Lease {}; it will expire", self.name);
        }
    }

    /// Whether this process has the lease, or `None` if that is not known.
    async fn attempt(&mut self) -> Option<bool> {
        let started = Instant::now();
        let cause = match timeout(CALL_TIMEOUT, self.claim()).await {
            Ok(Ok(is_won)) => {
                *self.leadership.last_contact.lock() = Some(started);
                *self.leadership.held_until.lock() = is_won.then_some(started + ACTS_FOR);
                return Some(is_won);
            }
            Ok(Err(kube::Error::Api(status))) if status.code == 409 => return None,
            Ok(Err(error)) => describe(&error),
            Err(_) => "the API server did not answer".to_owned(),
        };
        tracing::warn!("cannot use the Lease {}: {cause}", self.name);
        None
    }

    async fn claim(&mut self) -> kube::Result<bool> {
        let existing = self.api.get_opt(&self.name).await?;
        let current = existing.as_ref().and_then(|lease| lease.spec.clone());
        // Whoever held a Lease that has been deleted may be acting still.
        let last_known = current.clone().or(self.seen.as_ref().map(|(spec, _)| spec.clone())).unwrap_or_default();
        if !self.is_free(&last_known) {
            return Ok(false);
        }
        let (current, now) = (current.unwrap_or_default(), Some(MicroTime(Timestamp::now())));
        let is_renewal = self.is_ours(&current);
        let spec = Some(LeaseSpec {
            holder_identity: Some(self.leadership.identity.clone()),
            lease_duration_seconds: Some(DURATION.as_secs() as i32),
            acquire_time: if is_renewal { current.acquire_time } else { now.clone() },
            renew_time: now,
            lease_transitions: Some(
                current.lease_transitions.map_or(0, |count| count.saturating_add((!is_renewal).into())),
            ),
            ..LeaseSpec::default()
        });
        match existing {
            // It has the version that was read, so of two that race one fails.
            Some(lease) => self.api.replace(&self.name, &PostParams::default(), &Lease { spec, ..lease }).await?,
            None => {
                let metadata = ObjectMeta { name: Some(self.name.clone()), ..ObjectMeta::default() };
                self.api.create(&PostParams::default(), &Lease { metadata, spec }).await?
            }
        };
        Ok(true)
    }

    fn is_free(&mut self, spec: &LeaseSpec) -> bool {
        if self.is_ours(spec) || spec.holder_identity.as_deref().is_none_or(str::is_empty) {
            self.seen = None;
            return true;
        }
        self.seen.take_if(|(seen, _)| seen != spec);
        let (_, since) = self.seen.get_or_insert_with(|| (spec.clone(), Instant::now()));
        let stated = Duration::from_secs(spec.lease_duration_seconds.unwrap_or(0).max(0).unsigned_abs().into());
        since.elapsed() >= stated.max(DURATION)
    }

    fn is_ours(&self, spec: &LeaseSpec) -> bool {
        spec.holder_identity.as_ref() == Some(&self.leadership.identity)
    }
}
