//! Reads a resource's children.

use k8s_openapi::api::core::v1::Pod;
use k8s_openapi::jiff::Timestamp;
use kube::ResourceExt;
use kube::api::ListParams;
use serde_json::Value;

use super::api::{Failure, Kind, Namespace, name_of};
use crate::health::PodHealth;
use crate::names::{self, Role};
use crate::observed::{Observed, Owner, Workload, owner};
use crate::problem::{Problem, Reason};

/// `roles` are those of the spec. The StatefulSets of all roles are read, since the spec may have changed its kind.
pub(super) async fn children(
    api: Namespace<'_>,
    name: &str,
    uid: &str,
    roles: &[Role],
    secrets: &[String],
) -> Result<Observed, Failure> {
    let mut reader = Reader { api, name, uid, observed: Observed::default() };
    for role in Role::ALL {
        let workload = names::workload(name, role);
        let is_wanted = roles.contains(&role);
        if let Some(set) = reader.child(Kind::StatefulSet, &workload, is_wanted).await? {
            reader.observed.workloads.insert(role, Workload { set, pods: Vec::new(), failure: None });
        }
        if is_wanted && role == Role::Standalone {
            reader.observed.claim = reader.child(Kind::Claim, &names::claim(name), true).await?;
        } else if is_wanted && let Some(budget) = reader.child(Kind::Budget, &workload, true).await? {
            reader.observed.budgets.insert(role, budget);
        }
    }
    reader.observed.service = reader.child(Kind::Service, name, true).await?;
    reader.observed.config_map = reader.child(Kind::ConfigMap, &names::config_map(name), true).await?;

    // After the StatefulSets, so that a pod is never older news than its set's revision and count.
    let mut observed = reader.observed;
    let pods: Vec<Pod> = api.list(Kind::Pod, &ListParams::default().labels(&names::selector(name, None))).await?;
    let now = Timestamp::now().as_second();
    for workload in observed.workloads.values_mut() {
        let is_its =
            |pod: &&Pod| pod.owner_references().iter().any(|owner| workload.set["metadata"]["uid"] == *owner.uid);
        workload.pods = pods.iter().filter(is_its).filter_map(|pod| PodHealth::of(pod, now, secrets)).collect();
        if (workload.pods.len() as i32) < workload.replicas() {
            workload.failure = creation_failure(api, &workload.set).await?;
        }
    }
    Ok(observed)
}

struct Reader<'a> {
    api: Namespace<'a>,
    name: &'a str,
    uid: &'a str,
    observed: Observed,
}

impl Reader<'_> {
    /// The object, if it exists and is ours.
    async fn child(&mut self, kind: Kind, name: &str, is_wanted: bool) -> Result<Option<Value>, Failure> {
        let Some(object) = self.api.get::<Value>(kind, name).await? else { return Ok(None) };
        // A deleted claim lasts for as long as its pod, so that is not something to wait for.
        let is_going = kind != Kind::Claim && !object["metadata"]["deletionTimestamp"].is_null();
        let title = format!("{} {name}", self.api.settings.kinds.resource(kind).kind);
        match owner(&object, self.name, self.uid) {
            Owner::This if !is_going => return Ok(Some(object)),
            Owner::This => {
                self.observed.leftover = Some(title);
                return Ok(Some(object));
            }
            Owner::Predecessor => self.observed.leftover = Some(title),
            Owner::Other if is_wanted => {
                let message = format!("the {title} exists and is not this resource's; remove it or use another name");
                self.observed.conflict.get_or_insert(Problem::new(Reason::NameConflict, message));
            }
            Owner::Other => {}
        }
        Ok(None)
    }
}

/// A quota, a security policy or a missing service account shows only in the StatefulSet's events.
async fn creation_failure(api: Namespace<'_>, set: &Value) -> Result<Option<Problem>, Failure> {
    let about_it = format!("involvedObject.uid={}", set["metadata"]["uid"].as_str().unwrap_or_default());
    let events: Vec<Value> = api.list(Kind::CoreEvent, &ListParams::default().fields(&about_it)).await?;
    let attempts =
        events.iter().filter(|event| event["reason"] == "FailedCreate" || event["reason"] == "SuccessfulCreate");
    let last = attempts.max_by_key(|event| (event["lastTimestamp"].as_str(), event["reason"].as_str()));
    Ok(last.filter(|event| event["reason"] == "FailedCreate").map(|event| {
        let message = event["message"].as_str().unwrap_or_default();
        let cause = message.split_once("failed error: ").map_or(message, |(_, cause)| cause);
        Problem::new(Reason::PodNotCreated, format!("the StatefulSet {} cannot create a pod: {cause}", name_of(set)))
    }))
}
