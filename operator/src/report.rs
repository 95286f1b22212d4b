//! The status, from what a pass observed. The same facts give the same status, so a quiet resource is not written.

use serde_json::Value;

use crate::names::{self, FLIGHT_PORT, HTTP_PORT, Role};
use crate::observed::{Observed, Workload};
use crate::problem::Problem;
use crate::resource::{Condition, Endpoints, Phase, RoleStatus, Spec, Status};
use crate::rollout::Group;
use crate::{quantity, refusal, validate};

pub struct Facts<'a> {
    pub name: &'a str,
    pub namespace: &'a str,
    pub lease: &'a str,
    pub generation: Option<i64>,
    pub previous: &'a Status,
    pub observed: &'a Observed,
    pub is_paused: bool,
    /// Unless the spec is invalid or refused.
    pub target: Option<Target<'a>>,
    /// What stopped or hindered this pass.
    pub problem: Option<Problem>,
    /// In RFC 3339.
    pub now: &'a str,
}

pub struct Target<'a> {
    pub spec: &'a Spec,
    pub image: &'a str,
    pub groups: &'a [Group],
}

pub fn status(facts: &Facts<'_>) -> Status {
    let Facts { name, previous, observed, .. } = *facts;
    let problem = facts.problem.clone().or_else(|| observed.problem());
    let finished = facts.target.as_ref().filter(|target| target.groups.iter().all(Group::is_finished));
    let finished = finished.filter(|_| observed.leftover.is_none());
    let image = finished.map(|target| target.image.to_owned()).or(previous.image.clone());
    let (phase, progress) = phase(facts, problem.as_ref(), finished.is_some());

    let roles: Vec<_> = counts(facts);
    let total = |count: fn(&RoleStatus) -> i32| roles.iter().map(|(_, status)| count(status)).sum::<i32>();
    // At first it waits for every pod. After that, what counts is whether a client is answered.
    let is_ready = image.is_some() && observed.is_serving();
    let cause = problem.map(|problem| (format!("{:?}", problem.reason), problem.message));
    let words = |reason: &str, message: &str| (reason.to_owned(), message.to_owned());
    let readiness = match is_ready {
        true => words("Serving", "it serves clients"),
        false => cause.clone().unwrap_or(words("PodsStarting", "waiting for ready pods behind the Service")),
    };
    let is_progressing = matches!(phase, Phase::Creating | Phase::Updating | Phase::Scaling | Phase::Recovering);
    let conditions = vec![
        condition(facts, "Ready", is_ready, readiness),
        condition(facts, "Progressing", is_progressing, progress),
        condition(facts, "Degraded", cause.is_some(), cause.unwrap_or(words("Healthy", "no fault is known"))),
    ];

    let target = facts.target.as_ref();
    let warnings = target.into_iter().flat_map(|target| validate::warnings(target.spec));
    Status {
        observed_generation: facts.generation,
        phase: Some(phase),
        ready: Some(format!("{}/{}", total(|role| role.ready), total(|role| role.desired))),
        version: image.as_deref().map(version),
        image,
        replicas: Some(observed.workloads.get(&Role::Compute).map_or(0, |workload| workload.pods.len() as i32)),
        selector: target.map(|_| names::selector(name, Some(Role::Compute))).or(previous.selector.clone()),
        endpoints: target.map(|target| endpoints(facts, target.spec)).or(previous.endpoints.clone()),
        admin_secret: target.map(|_| names::admin_secret(name)).or(previous.admin_secret.clone()),
        store: refusal::served_store(previous.store.as_ref(), observed),
        lease: Some(facts.lease.to_owned()),
        warnings: warnings
            .chain(observed.claim.iter().flat_map(|claim| [lost_data(claim), pending_growth(claim)]).flatten())
            .collect(),
        roles: roles.into_iter().map(|(role, status)| (role.to_string(), status)).collect(),
        conditions,
    }
}

/// With the reason and the message of `Progressing`.
fn phase(facts: &Facts<'_>, problem: Option<&Problem>, is_finished: bool) -> (Phase, (String, String)) {
    let groups = facts.target.as_ref().map_or(&[][..], |target| target.groups);
    let outdated = groups.iter().find(|group| group.pods.iter().any(|pod| !pod.is_updated));
    let resized = groups.iter().find(|group| group.replicas != group.wanted || group.pods.len() as i32 > group.wanted);
    let unfinished = groups.iter().find(|group| !group.is_finished());
    let unfinished = unfinished.map_or("the".to_owned(), |group| format!("the {}", group.role));
    let waiting = match &facts.observed.leftover {
        Some(object) => format!("waiting for the deleted {object} to go"),
        None => format!("waiting for {unfinished} pods"),
    };
    // The last pod of a rollout looks like any other that is starting.
    let was = |phase: Phase| facts.previous.phase == Some(phase);
    let (phase, reason, message) = match problem {
        _ if facts.is_paused => (Phase::Paused, "Paused", "spec.paused is true".to_owned()),
        Some(problem) if problem.reason.blocks() => (Phase::Blocked, "Blocked", problem.message.clone()),
        Some(problem) => (Phase::Degraded, "Stalled", problem.message.clone()),
        None if is_finished => (Phase::Ready, "Complete", "every pod is ready and up to date".to_owned()),
        None if facts.previous.image.is_none() => (Phase::Creating, "Creating", waiting),
        None if facts.observed.leftover.is_some() => (Phase::Recovering, "Recovering", waiting),
        None if outdated.is_some() || was(Phase::Updating) => {
            (Phase::Updating, "Updating", format!("replacing {unfinished} pods, one at a time"))
        }
        None if resized.is_some() || was(Phase::Scaling) => {
            (Phase::Scaling, "Scaling", format!("scaling {unfinished} pods"))
        }
        None => (Phase::Recovering, "Recovering", waiting),
    };
    (phase, (reason.to_owned(), message))
}

fn counts(facts: &Facts<'_>) -> Vec<(Role, RoleStatus)> {
    let status = |role: Role, desired: i32, updated: usize| {
        (role, RoleStatus { desired, ready: facts.observed.ready(role), updated: updated as i32 })
    };
    let planned =
        |group: &Group| status(group.role, group.wanted, group.pods.iter().filter(|pod| pod.is_updated).count());
    let running = |(role, workload): (&Role, &Workload)| {
        let latest = workload.set["status"]["updateRevision"].as_str();
        status(
            *role,
            workload.replicas(),
            workload.pods.iter().filter(|pod| pod.set_revision.as_deref() == latest).count(),
        )
    };
    match &facts.target {
        Some(target) => target.groups.iter().map(planned).collect(),
        None => facts.observed.workloads.iter().map(running).collect(),
    }
}

/// The message must not be empty: Kubernetes 1.20 takes that for null, and rejects the status.
fn condition(facts: &Facts<'_>, kind: &str, is_true: bool, (reason, message): (String, String)) -> Condition {
    let unchanged = facts.previous.condition(kind).filter(|previous| previous.is_true() == is_true);
    Condition {
        kind: kind.to_owned(),
        status: if is_true { "True" } else { "False" }.to_owned(),
        reason,
        message,
        last_transition_time: unchanged.map_or(facts.now, |previous| &previous.last_transition_time).to_owned(),
        observed_generation: facts.generation,
    }
}

fn endpoints(facts: &Facts<'_>, spec: &Spec) -> Endpoints {
    let host = format!("{}.{}.svc", facts.name, facts.namespace);
    let (http, flight) = if spec.tls.is_some() { ("https", "grpc+tls") } else { ("http", "grpc") };
    Endpoints { http: format!("{http}://{host}:{HTTP_PORT}"), flight: format!("{flight}://{host}:{FLIGHT_PORT}") }
}

fn lost_data(claim: &Value) -> Option<String> {
    let (name, key) = (claim["metadata"]["name"].as_str()?, names::REPLACES_LOST_CLAIM);
    let warning = format!("the claim {name} was lost and made again, empty; remove its annotation {key} to clear this");
    claim["metadata"]["annotations"].get(key).map(|_| warning)
}

fn pending_growth(claim: &Value) -> Option<String> {
    let (wanted, actual) =
        (&claim["spec"]["resources"]["requests"]["storage"], &claim["status"]["capacity"]["storage"]);
    let (name, size) = (claim["metadata"]["name"].as_str()?, actual.as_str()?);
    (quantity::of(actual) < quantity::of(wanted)).then(|| format!("the claim {name} has not yet grown from {size}"))
}

pub fn version(image: &str) -> String {
    let (name, digest) = image.split_once('@').map_or((image, None), |(name, digest)| (name, Some(digest)));
    match (name.rsplit('/').next().and_then(|last| last.split_once(':')), digest) {
        (Some((_, tag)), _) => tag.to_owned(),
        (None, Some(digest)) => digest.chars().take("sha256:".len() + 12).collect(),
        (None, None) => "latest".to_owned(),
    }
}
