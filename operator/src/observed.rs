//! What exists of a resource's children, as one pass read them.

use std::collections::BTreeMap;

use serde_json::Value;

use crate::health::PodHealth;
use crate::names::{self, Role};
use crate::problem::{Problem, Reason};
use crate::resource::{Spec, Store, UpdateStrategy};
use crate::rollout::{Group, Pod};

#[derive(Default)]
pub struct Observed {
    pub workloads: BTreeMap<Role, Workload>,
    pub service: Option<Value>,
    pub config_map: Option<Value>,
    pub budgets: BTreeMap<Role, Value>,
    pub claim: Option<Value>,
    /// The first object that has a child's name and is someone else's.
    pub conflict: Option<Problem>,
    /// The kind and name of a child, of this resource or of an earlier one of its name, that is still being deleted.
    pub leftover: Option<String>,
}

pub struct Workload {
    pub set: Value,
    pub pods: Vec<PodHealth>,
    /// Why the StatefulSet could not create a pod that it lacks.
    pub failure: Option<Problem>,
}

#[derive(Debug, PartialEq)]
pub enum Owner {
    /// It is this resource's, or has its labels and no owner, as after `kubectl delete --cascade=orphan`.
    This,
    /// It belongs to a deleted resource of the same name, and the garbage collector will remove it.
    Predecessor,
    Other,
}

pub fn owner(object: &Value, name: &str, uid: &str) -> Owner {
    let metadata = &object["metadata"];
    let owners = metadata["ownerReferences"].as_array();
    let has_label = |key: &str, value: &str| metadata["labels"][key] == value;
    match owners.into_iter().flatten().find(|owner| owner["controller"] == true) {
        Some(owner) if owner["uid"] == uid => Owner::This,
        Some(owner) if owner["kind"] == "TickwellCluster" && owner["name"] == name => Owner::Predecessor,
        None if has_label(names::MANAGED_BY_LABEL, names::MANAGER) && has_label(names::INSTANCE_LABEL, name) => {
            Owner::This
        }
        _ => Owner::Other,
    }
}

pub fn template_annotation<'a>(set: &'a Value, key: &str) -> Option<&'a str> {
    set["spec"]["template"]["metadata"]["annotations"][key].as_str()
}

impl Workload {
    pub fn replicas(&self) -> i32 {
        self.set["spec"]["replicas"].as_i64().and_then(|count| count.try_into().ok()).unwrap_or(0)
    }

    /// Whether the StatefulSet was last given this template. It may have drifted since.
    pub fn was_given(&self, template: &Value) -> bool {
        template_annotation(&self.set, names::REVISION) == template["metadata"]["annotations"][names::REVISION].as_str()
    }

    pub fn store(&self) -> Option<Store> {
        serde_json::from_str(template_annotation(&self.set, names::STORE)?).ok()
    }
}

impl Observed {
    pub fn pods(&self) -> impl Iterator<Item = &PodHealth> {
        self.workloads.values().flat_map(|workload| &workload.pods)
    }

    pub fn ready(&self, role: Role) -> i32 {
        self.workloads.get(&role).map_or(0, |workload| workload.pods.iter().filter(|pod| pod.is_ready()).count() as i32)
    }

    /// Whether the Service leads to a ready pod, and a ready pod holds the data.
    pub fn is_serving(&self) -> bool {
        let front = self.service.as_ref().map(|service| &service["spec"]["selector"][names::COMPONENT_LABEL]);
        Role::ALL.into_iter().any(|role| front.is_some_and(|front| front == role.as_str()) && self.ready(role) > 0)
            && self.ready(Role::Standalone) + self.ready(Role::Data) > 0
    }

    /// The planner's view of a role. `is_applied` is whether its StatefulSet has `template`, without drift.
    pub fn group(&self, spec: &Spec, role: Role, template: &Value, is_applied: bool) -> Group {
        let may_surge = spec.is_cluster() && spec.update_strategy != Some(UpdateStrategy::InPlace);
        let empty =
            Group { role, wanted: spec.replicas(role), replicas: 0, has_template: false, may_surge, pods: vec![] };
        let Some(workload) = self.workloads.get(&role) else { return empty };
        let Workload { set, pods, .. } = workload;
        let is_seen = set["status"]["observedGeneration"].as_i64() >= set["metadata"]["generation"].as_i64();
        let has_template = is_applied && is_seen;
        let revision = template["metadata"]["annotations"][names::REVISION].as_str();
        let pod = |pod: &PodHealth| {
            // The second test finds a pod that came from a drifted template, and obeys `kubectl rollout restart`.
            let is_latest = !has_template || pod.set_revision.as_deref() == set["status"]["updateRevision"].as_str();
            let is_updated = pod.revision.as_deref() == revision && is_latest;
            Pod { ordinal: pod.ordinal, state: pod.state, is_updated, is_on_probation: pod.is_on_probation }
        };
        Group { replicas: workload.replicas(), has_template, pods: pods.iter().map(pod).collect(), ..empty }
    }

    /// The fault that best explains the others: one with a known cause, in the earliest role.
    pub fn problem(&self) -> Option<Problem> {
        let faults = self.workloads.values().flat_map(|workload| {
            workload.failure.iter().chain(workload.pods.iter().filter_map(|pod| pod.problem.as_ref()))
        });
        let fault = faults.min_by_key(|problem| problem.reason == Reason::PodNotReady).cloned();
        let Some(claim) = &self.claim else { return fault };
        let name = claim["metadata"]["name"].as_str().unwrap_or_default();
        fault.map(|fault| match claim["status"]["phase"] == "Bound" {
            true => fault,
            false => {
                Problem::new(Reason::ClaimUnbound, format!("the claim {name} has no volume, and {}", fault.message))
            }
        })
    }
}
