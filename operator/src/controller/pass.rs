//! One pass over one resource: read, decide, take a step, and report.

use std::time::Duration;

use k8s_openapi::jiff::Timestamp;
use serde::Deserialize;
use serde_json::{Value, json};

use super::Context;
use super::api::{Failure, Kind, Namespace};
use super::memory::Key;
use super::secrets::{self, Secrets};
use super::write::{Severity, Writer};
use super::{observe, rival};
use crate::desired::Inputs;
use crate::observed::Observed;
use crate::problem::Problem;
use crate::report::{self, Facts, Target};
use crate::resource::{Phase, Spec, Status};
use crate::rollout::Group;
use crate::{names, refusal, validate};

/// Why to look again without a watch's event.
#[derive(Default)]
pub(super) struct Next {
    pub within: Option<Duration>,
    /// Whether it waits for something that no watch covers.
    pub polls: bool,
}

#[derive(Default)]
struct Outcome {
    observed: Observed,
    /// Unless the spec was invalid or refused.
    groups: Option<Vec<Group>>,
    problem: Option<Problem>,
    failure: Option<Failure>,
}

struct Pass<'a> {
    writer: Writer<'a>,
    name: &'a str,
    uid: &'a str,
    previous: Status,
    is_paused: bool,
}

pub(super) async fn run(context: &Context, key: &Key) -> Result<Next, Failure> {
    let api = Namespace { settings: &context.settings, name: &key.0 };
    let Some(resource) = api.get::<Value>(Kind::Cluster, &key.1).await? else { return Ok(Next::default()) };
    // The garbage collector removes the children. There is no finalizer, so deleting needs no operator.
    if !resource["metadata"]["deletionTimestamp"].is_null() {
        return Ok(Next::default());
    }
    let pass = Pass {
        writer: Writer { api, memory: &context.memory, key, resource: &resource },
        name: &key.1,
        uid: resource["metadata"]["uid"].as_str().unwrap_or_default(),
        previous: Status::deserialize(&resource["status"]).unwrap_or_default(),
        is_paused: resource["spec"]["paused"] == true,
    };
    if rival::runs_it(context, key, pass.previous.lease.as_deref()).await? {
        return Ok(Next { within: Some(rival::RECHECK), polls: false });
    }
    let spec = validate::spec(&resource["spec"]);
    let outcome = match (validate::name(pass.name), &spec) {
        (Err(problem), _) => Outcome { problem: Some(problem), ..Outcome::default() },
        (Ok(()), Err(problem)) => {
            let observed = observe::children(api, pass.name, pass.uid, &[], &[]).await?;
            Outcome { observed, problem: Some(problem.clone()), ..Outcome::default() }
        }
        (Ok(()), Ok(spec)) => pass.advance(spec).await?,
    };
    pass.report(spec.as_ref().ok(), &outcome).await?;

    let Outcome { observed, failure, .. } = outcome;
    let lacks_pods = observed.workloads.values().any(|workload| (workload.pods.len() as i32) < workload.replicas());
    let seconds = observed.pods().filter_map(|pod| pod.expires_in).min();
    let within = seconds.map(|seconds| Duration::from_secs(seconds.clamp(1, 3600).unsigned_abs()));
    failure.map_or(
        Ok(Next { within, polls: lacks_pods || observed.conflict.is_some() || observed.leftover.is_some() }),
        Err,
    )
}

impl Pass<'_> {
    /// A failed read is an error, and leaves the status as it was. A failed write is part of the outcome.
    async fn advance(&self, spec: &Spec) -> Result<Outcome, Failure> {
        let Writer { api, memory, key, .. } = self.writer;
        let needs = secrets::needs(self.name, spec);
        // Before reading them, so that no change falls between the read and the watch.
        memory.set_secrets(key, needs.iter().map(|need| need.name.clone()).collect());
        let mut secrets = secrets::read(api, &needs).await?;
        let observed = observe::children(api, self.name, self.uid, spec.roles(), &secrets.values).await?;
        let mut outcome = Outcome { observed, ..Outcome::default() };

        let inputs = self.inputs(spec, &secrets);
        if let Err(problem) = self.admit(&inputs, &outcome.observed) {
            return Ok(Outcome { problem: Some(problem), ..outcome });
        }
        if secrets.needs_admin && !self.is_paused {
            if let Err(failure) = self.writer.create_admin_secret(&inputs, &secrets::new_password()).await {
                return Ok(Outcome { problem: failure.problem(), failure: Some(failure), ..outcome });
            }
            secrets = secrets::read(api, &needs).await?;
        }
        let inputs = self.inputs(spec, &secrets);
        let templates = match secrets.problem.clone().map_or_else(|| inputs.templates(), Err) {
            Ok(templates) => templates,
            Err(problem) => return Ok(Outcome { problem: Some(problem), ..outcome }),
        };
        let groups = self.writer.groups(&inputs, &templates, &outcome.observed);
        if !self.is_paused && outcome.observed.leftover.is_none() {
            (outcome.problem, outcome.failure) =
                self.writer.converge(&inputs, &templates, &groups, &mut outcome.observed).await;
        }
        Ok(Outcome { groups: Some(groups), ..outcome })
    }

    fn admit(&self, inputs: &Inputs<'_>, observed: &Observed) -> Result<(), Problem> {
        inputs.templates()?;
        let served = refusal::served_store(self.previous.store.as_ref(), observed);
        refusal::check(inputs, served.as_ref(), observed, self.annotation(names::SAME_STORE_AT))?;
        observed.conflict.clone().map_or(Ok(()), Err)
    }

    fn inputs<'a>(&'a self, spec: &'a Spec, secrets: &'a Secrets) -> Inputs<'a> {
        Inputs {
            name: self.name,
            namespace: self.writer.api.name,
            uid: self.uid,
            spec,
            platform: self.writer.api.settings.kinds.platform,
            default_image: &self.writer.api.settings.default_image,
            restarted_at: self.annotation(names::RESTARTED_AT),
            secrets_digest: &secrets.digest,
        }
    }

    fn annotation(&self, key: &str) -> Option<&str> {
        self.writer.resource["metadata"]["annotations"][key].as_str()
    }

    async fn report(&self, spec: Option<&Spec>, outcome: &Outcome) -> Result<(), Failure> {
        let Writer { api, memory, key, resource } = self.writer;
        // A step that lost a race is taken again at once, and reported then.
        if outcome.failure.is_some() && outcome.problem.is_none() {
            return Ok(());
        }
        let target = spec.zip(outcome.groups.as_deref()).map(|(spec, groups)| Target {
            spec,
            image: spec.image.as_deref().unwrap_or(&api.settings.default_image),
            groups,
        });
        let status = report::status(&Facts {
            name: self.name,
            namespace: api.name,
            lease: &api.settings.lease,
            generation: resource["metadata"]["generation"].as_i64(),
            previous: &self.previous,
            observed: &outcome.observed,
            is_paused: self.is_paused,
            target,
            problem: outcome.problem.clone(),
            now: &format!("{:.0}", Timestamp::now()),
        });
        memory.set_phase(key, status.phase);
        if status != self.previous {
            let mut updated = resource.clone();
            updated["status"] = json!(status);
            api.replace_status(&updated).await?;
            self.announce(&status).await;
        }
        Ok(())
    }

    /// Events are for transitions only.
    async fn announce(&self, status: &Status) {
        let earlier = self.previous.condition("Degraded").map(|condition| &condition.reason);
        if let Some(fault) = status.condition("Degraded").filter(|now| now.is_true() && earlier != Some(&now.reason)) {
            self.writer.event(Severity::Warning, &fault.reason, &fault.message).await;
        }
        if status.phase == Some(Phase::Ready) && self.previous.phase != status.phase {
            self.writer.event(Severity::Normal, "Ready", "every pod is ready and up to date").await;
        }
    }
}
