//! Writes the children that differ from what is wanted, and takes the rollout's next step.

use std::collections::BTreeMap;

use k8s_openapi::jiff::Timestamp;
use serde_json::{Value, json};

use super::api::{Failure, FailureKind, Kind, Namespace, name_of};
use super::memory::{Key, Memory};
use crate::desired::{Inputs, digest};
use crate::names::{self, Role};
use crate::observed::{Observed, Workload};
use crate::problem::{Problem, Reason, one_line};
use crate::rollout::{self, Group, Step};
use crate::{drift, quantity};

#[derive(Clone, Copy, Debug)]
pub(super) enum Severity {
    Normal,
    Warning,
}

#[derive(Clone, Copy)]
pub(super) struct Writer<'a> {
    pub api: Namespace<'a>,
    pub memory: &'a Memory,
    pub key: &'a Key,
    pub resource: &'a Value,
}

type Templates = BTreeMap<Role, Value>;

impl Writer<'_> {
    pub fn groups(&self, inputs: &Inputs<'_>, templates: &Templates, observed: &Observed) -> Vec<Group> {
        let group = |(role, template): (&Role, &Value)| {
            let is_applied = observed.workloads.get(role).is_some_and(|workload| {
                let desired = drift::stamp(inputs.stateful_set(*role, template, workload.replicas()));
                self.is_current(Kind::StatefulSet, &desired, &workload.set)
            });
            observed.group(inputs.spec, *role, template, is_applied)
        };
        templates.iter().map(group).collect()
    }

    /// A claim that cannot grow, or a Service that is rejected, does not hold up the pods.
    pub async fn converge(
        &self,
        inputs: &Inputs<'_>,
        templates: &Templates,
        groups: &[Group],
        observed: &mut Observed,
    ) -> (Option<Problem>, Option<Failure>) {
        // First, so that clients are sent elsewhere before the last compute pod stops.
        let routed = inputs.service(inputs.front(observed));
        let service = self.ensure(Kind::Service, routed.clone(), observed.service.as_ref()).await;
        if service.is_ok() {
            observed.service = Some(routed);
        }
        let pods = self.converge_pods(inputs, templates, groups, observed).await;
        let budgets = self.ensure_budgets(inputs, observed).await;
        let growth = self.grow_claim(inputs, observed).await;
        match (pods.and(service).and(budgets), growth) {
            (Ok(()), Ok(())) => (None, None),
            (Ok(()), Err(failure)) if failure.kind == FailureKind::Rejected => {
                (Some(Problem::new(Reason::ClaimNotExpanded, &failure.message)), Some(failure))
            }
            (Err(failure), _) | (_, Err(failure)) => (failure.problem(), Some(failure)),
        }
    }

    async fn converge_pods(
        &self,
        inputs: &Inputs<'_>,
        templates: &Templates,
        groups: &[Group],
        observed: &Observed,
    ) -> Result<(), Failure> {
        self.ensure(Kind::ConfigMap, inputs.config_map(observed), observed.config_map.as_ref()).await?;
        if !inputs.spec.is_cluster() && observed.claim.is_none() {
            let (mut claim, is_replacement) = (inputs.claim(), self.resource["status"]["store"]["claim"].is_string());
            if is_replacement {
                claim["metadata"]["annotations"][names::REPLACES_LOST_CLAIM] = json!("true");
            }
            self.api.create(Kind::Claim, &claim).await?;
            if is_replacement {
                let note = format!("the claim {} was gone; its replacement is empty", name_of(&claim));
                self.event(Severity::Warning, "ClaimRecreated", &note).await;
            }
        }
        // The bucket fences a cluster's node, so its pod can be replaced without its kubelet's word. A volume does not.
        for pod in observed.pods().filter(|pod| pod.is_abandoned && inputs.spec.is_cluster()) {
            self.api.delete_pod(&pod.name, &pod.uid, Some(0)).await?;
            let note = format!("removed pod {}, whose node did not confirm that it stopped", pod.name);
            self.event(Severity::Warning, "PodAbandoned", &note).await;
        }
        let plan = rollout::plan(groups, observed.pods().any(|pod| pod.has_run));
        for ((role, template), step) in templates.iter().zip(&plan.steps) {
            self.take_step(inputs, *role, template, step, observed.workloads.get(role)).await?;
        }
        let doomed = plan
            .replace
            .and_then(|(role, ordinal)| observed.workloads.get(&role)?.pods.iter().find(|pod| pod.ordinal == ordinal));
        if let Some(pod) = doomed {
            self.api.delete_pod(&pod.name, &pod.uid, None).await?;
            self.event(Severity::Normal, "PodReplaced", &format!("replacing pod {}", pod.name)).await;
        }
        Ok(())
    }

    async fn take_step(
        &self,
        inputs: &Inputs<'_>,
        role: Role,
        template: &Value,
        step: &Step,
        workload: Option<&Workload>,
    ) -> Result<(), Failure> {
        match workload {
            Some(workload) if !step.takes_template && !workload.was_given(template) => {
                if step.replicas != workload.replicas() {
                    self.api.patch(Kind::StatefulSet, &workload.set, json!({"replicas": step.replicas})).await?;
                }
            }
            _ => {
                let desired = inputs.stateful_set(role, template, step.replicas);
                self.ensure(Kind::StatefulSet, desired, workload.map(|workload| &workload.set)).await?;
            }
        }
        if let Some(before) = workload.map(Workload::replicas).filter(|before| *before != step.replicas) {
            let note = format!("scaled the {role} pods from {before} to {}", step.replicas);
            self.event(Severity::Normal, "Scaled", &note).await;
        }
        Ok(())
    }

    async fn ensure_budgets(&self, inputs: &Inputs<'_>, observed: &Observed) -> Result<(), Failure> {
        for role in inputs.spec.roles().iter().filter(|role| **role != Role::Standalone) {
            self.ensure(Kind::Budget, inputs.disruption_budget(*role), observed.budgets.get(role)).await?;
        }
        Ok(())
    }

    async fn grow_claim(&self, inputs: &Inputs<'_>, observed: &Observed) -> Result<(), Failure> {
        let size = inputs.spec.storage.as_ref().and_then(|storage| storage.size.as_ref());
        if let Some((size, claim)) = size.zip(observed.claim.as_ref())
            && quantity::parse(&size.0) > quantity::of(&claim["spec"]["resources"]["requests"]["storage"])
        {
            self.api.patch(Kind::Claim, claim, json!({"resources": {"requests": {"storage": size}}})).await?;
            let note = format!("asked for the claim {} to grow to {}", name_of(claim), size.0);
            self.event(Severity::Normal, "ClaimExpanded", &note).await;
        }
        Ok(())
    }

    pub async fn create_admin_secret(&self, inputs: &Inputs<'_>, password: &str) -> Result<(), Failure> {
        // An admission webhook's refusal may quote what it was sent.
        let hide = |failure: Failure| Failure { message: failure.message.replace(password, "***"), ..failure };
        let secret = self.api.create(Kind::Secret, &inputs.admin_secret(password)).await.map_err(hide)?;
        self.event(Severity::Normal, "PasswordCreated", &format!("created the Secret {}", name_of(&secret))).await;
        Ok(())
    }

    async fn ensure(&self, kind: Kind, desired: Value, live: Option<&Value>) -> Result<(), Failure> {
        let desired = drift::stamp(desired);
        let mut sent = desired.clone();
        if let Some(live) = live {
            if self.is_current(kind, &desired, live) {
                return Ok(());
            }
            // Not an object that someone else has made under the name since it was read.
            sent["metadata"]["uid"] = live["metadata"]["uid"].clone();
        }
        let mut stored = self.api.apply(kind, &sent).await;
        // Some servers let only those who may delete an object give it an owner. An orphan then stays one.
        let is_orphan = live.is_some_and(|live| live["metadata"]["ownerReferences"].is_null());
        if is_orphan && stored.as_ref().is_err_and(|failure| failure.kind == FailureKind::Rejected) {
            sent["metadata"].as_object_mut().map(|metadata| metadata.shift_remove("ownerReferences"));
            stored = self.api.apply(kind, &sent).await;
        }
        let is_unrepaired = match &stored {
            Ok(stored) => !is_orphan && !drift::is_satisfied(&desired, stored),
            Err(failure) => failure.kind == FailureKind::Rejected,
        };
        if let Some(live) = live.filter(|_| is_unrepaired)
            && let Some(spec) = drift::overwrite(&desired, live)
        {
            stored = self.api.patch(kind, live, spec).await;
        }
        let stored = stored?;
        tracing::debug!("{}/{}: applied the {kind:?} {}", self.key.0, self.key.1, name_of(&desired));
        self.memory.set_applied(self.key, kind, name_of(&desired), outcome_digest(&desired, &stored));
        Ok(())
    }

    /// An admission webhook may alter what it is sent. Sending the same again would then change nothing, for ever.
    fn is_current(&self, kind: Kind, desired: &Value, live: &Value) -> bool {
        drift::is_satisfied(desired, live)
            || (desired["spec"]["replicas"] == live["spec"]["replicas"]
                && self.memory.applied(self.key, kind, name_of(desired)) == Some(outcome_digest(desired, live)))
    }

    /// Also logs it. An event that cannot be stored is no reason to fail a pass.
    pub async fn event(&self, severity: Severity, reason: &str, note: &str) {
        let (namespace, name) = self.key;
        match severity {
            Severity::Normal => tracing::info!("{namespace}/{name}: {note}"),
            Severity::Warning => tracing::warn!("{namespace}/{name}: {note}"),
        }
        let event = json!({
            "apiVersion": "events.k8s.io/v1",
            "kind": "Event",
            "metadata": {"generateName": "tickwell-"},
            "eventTime": format!("{:.6}", Timestamp::now()),
            "type": format!("{severity:?}"),
            "reason": reason,
            "action": "Reconcile",
            "note": one_line(note),
            "reportingController": "tickwell.io/operator",
            "reportingInstance": self.api.settings.leadership.identity(),
            "regarding": {
                "apiVersion": self.resource["apiVersion"],
                "kind": self.resource["kind"],
                "namespace": namespace,
                "name": name,
                "uid": self.resource["metadata"]["uid"],
            },
        });
        if let Err(failure) = self.api.create(Kind::Event, &event).await {
            tracing::warn!("{namespace}/{name}: {}", failure.message);
        }
    }
}

/// Of what was asked for and of what is stored, less the parts that change by themselves.
fn outcome_digest(desired: &Value, live: &Value) -> String {
    let metadata = ["uid", "labels", "annotations", "ownerReferences"].map(|field| &live["metadata"][field]);
    let mut parts = json!([desired["metadata"]["annotations"][names::APPLIED], metadata, live["spec"], live["data"]]);
    parts.sort_all_objects();
    digest(&parts.to_string())
}
