//! Changes that would leave the data behind.
//!
//! A spec is compared with what runs, never with an earlier spec, so reverting a refused change is all that it takes.

use serde_json::Value;

use crate::desired::Inputs;
use crate::names::SAME_STORE_AT;
use crate::observed::{Observed, Workload};
use crate::problem::{Problem, Reason};
use crate::quantity;
use crate::resource::{Storage, Store};

/// Where the data is, once a pod has served from there.
pub fn served_store(recorded: Option<&Store>, observed: &Observed) -> Option<Store> {
    let mut serving = observed.pods().filter(|pod| pod.is_ready()).filter_map(|pod| pod.store.as_ref()).peekable();
    // While a rollout moves to another endpoint of the same bucket, the record stays until the last pod has moved.
    let first = serving.peek().copied();
    match recorded {
        Some(recorded) if first.is_none_or(|first| first.url != recorded.url) => Some(recorded.clone()),
        Some(recorded) if serving.any(|store| store == recorded) => Some(recorded.clone()),
        _ => first.cloned(),
    }
}

/// `served` is from [`served_store`], and `same_store_at` is the annotation of that name.
pub fn check(
    inputs: &Inputs<'_>,
    served: Option<&Store>,
    observed: &Observed,
    same_store_at: Option<&str>,
) -> Result<(), Problem> {
    let refuse = |message: String| Problem::new(Reason::ChangeRefused, message);
    let configured = observed.workloads.values().find_map(Workload::store);
    if let Some(current) = served.or(configured.as_ref()) {
        // A first attempt that only ever crashed has stored nothing, and may have a typing error.
        let has_crashed = observed.pods().any(|pod| pod.has_run && pod.problem.is_some());
        let is_correctable = served.is_none() && has_crashed;
        check_store(current, &inputs.store(), is_correctable, same_store_at).map_err(refuse)?;
    }
    let Some(claim) = &observed.claim else { return Ok(()) };
    let name = claim["metadata"]["name"].as_str().unwrap_or_default();
    // Only the running pod keeps such a claim in being, so a rollout would destroy the data.
    if !claim["metadata"]["deletionTimestamp"].is_null() {
        let message = format!(
            "the claim {name} was deleted, and goes when its pod stops. To keep the data, first set its volume's \
             persistentVolumeReclaimPolicy to Retain"
        );
        return Err(Problem::new(Reason::ClaimDeleted, message));
    }
    inputs.spec.storage.iter().try_for_each(|storage| check_claim(storage, name, &claim["spec"])).map_err(refuse)
}

fn check_store(current: &Store, next: &Store, is_correctable: bool, same_store_at: Option<&str>) -> Result<(), String> {
    const WAY_OUT: &str = "Revert the change, or delete this resource, which keeps the data, and create it again";
    let is_vouched_for =
        same_store_at.map(|text| text.trim_end_matches('/')) == Some(next.endpoint.as_deref().unwrap_or_default());
    match (&current.url, &next.url) {
        (None, Some(_)) => {
            Err(format!("spec.objectStore cannot be added: the data is on a standalone pod's volume. {WAY_OUT}"))
        }
        (Some(url), None) => Err(format!("spec.objectStore cannot be removed: the data is in {url}. {WAY_OUT}")),
        _ if is_correctable => Ok(()),
        (Some(url), Some(other)) if url != other => {
            Err(format!("spec.objectStore.url cannot change to {other}: the data is in {url}. {WAY_OUT}"))
        }
        _ if current.endpoint != next.endpoint && !is_vouched_for => Err(format!(
            "spec.objectStore.endpoint cannot change: the data is at {}. If the new one leads to the same bucket, \
             annotate this resource with {SAME_STORE_AT}={}",
            current.endpoint.as_deref().unwrap_or("AWS"),
            next.endpoint.as_deref().unwrap_or_default(),
        )),
        _ => Ok(()),
    }
}

fn check_claim(storage: &Storage, name: &str, claim: &Value) -> Result<(), String> {
    let requested = &claim["resources"]["requests"]["storage"];
    let class = claim["storageClassName"].as_str().unwrap_or_default();
    let refused = match (&storage.size, &storage.storage_class_name) {
        (Some(size), _) if quantity::parse(&size.0) < quantity::of(requested) => {
            format!("size cannot shrink to {}: the claim {name} has {}", size.0, requested.as_str().unwrap_or_default())
        }
        (_, Some(wanted)) if wanted != class => {
            format!("storageClassName cannot change to '{wanted}': the claim {name} has '{class}'")
        }
        _ => return Ok(()),
    };
    Err(match claim["volumeName"].is_null() {
        true => format!("spec.storage.{refused}. It has no volume yet, so `kubectl delete pvc {name}` loses nothing"),
        false => format!("spec.storage.{refused}. Set it to that, or remove it to leave the claim as it is"),
    })
}
