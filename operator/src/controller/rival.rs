//! Operators with different Leases, such as one in the cluster and one on a laptop, each lead. Were both to run one
//! resource, with different default images, they would replace each other's pods without end.

use std::time::Duration;

use k8s_openapi::api::coordination::v1::Lease;
use k8s_openapi::jiff::Timestamp;

use super::Context;
use super::api::{Failure, FailureKind, Kind, Namespace};
use super::memory::Key;

pub(super) const RECHECK: Duration = Duration::from_secs(30);
/// Several leases, since this compares two machines' clocks.
const SILENCE_SECONDS: i64 = 60;

/// Whether the Lease in a resource's status is another operator's, and is being renewed.
pub(super) async fn runs_it(context: &Context, key: &Key, lease: Option<&str>) -> Result<bool, Failure> {
    let is_plain = |lease: &&str| lease.chars().all(|c| c.is_ascii_alphanumeric() || "-/".contains(c));
    let other = lease.filter(|lease| *lease != context.settings.lease).filter(is_plain);
    let is_alive = match other.and_then(|lease| lease.split_once('/')) {
        Some((namespace, name)) => is_renewed(Namespace { settings: &context.settings, name: namespace }, name).await?,
        None => false,
    };
    if !context.memory.set_rival(key, is_alive) && is_alive {
        tracing::warn!("{}/{}: left to the operator with the Lease {}", key.0, key.1, other.unwrap_or_default());
        context.memory.set_phase(key, None);
    }
    Ok(is_alive)
}

async fn is_renewed(api: Namespace<'_>, name: &str) -> Result<bool, Failure> {
    let spec = match api.get::<Lease>(Kind::Lease, name).await {
        // An operator that may not look must go ahead, or it could never inherit a resource. The other will yield.
        Err(failure) if failure.kind == FailureKind::Rejected => return Ok(false),
        found => found?.and_then(|lease| lease.spec).unwrap_or_default(),
    };
    let age = spec.renew_time.map(|time| Timestamp::now().as_second() - time.0.as_second());
    Ok(spec.holder_identity.is_some_and(|holder| !holder.is_empty()) && age.is_some_and(|age| age < SILENCE_SECONDS))
}
