//! What a pod's status says of it. The operator never calls a pod, since it may run where it cannot reach one.
//!
//! Messages leave out what changes while a fault lasts, such as restart counts, so that the status can stay as it is.

use k8s_openapi::api::core::v1::{ContainerStatus, Pod, PodCondition};
use k8s_openapi::apimachinery::pkg::apis::meta::v1::Time;

use crate::names::{self, CONTAINER};
use crate::problem::{Problem, Reason};
use crate::resource::Store;
use crate::rollout::State;

const SETTLE_SECONDS: i64 = 5;
/// The scheduler turns down most pods at first whose volume is still being made.
const SCHEDULING_SECONDS: i64 = 15;
/// How long a pod may be unready, with no other sign of a fault, before that is one.
const PATIENCE_SECONDS: i64 = 120;
/// How long a pod must run after a crash before it counts as proof of a new spec.
const PROBATION_SECONDS: i64 = 120;
/// How long after its grace period a pod may still exist before its node is taken to be lost.
const OVERDUE_SECONDS: i64 = 60;

#[derive(Clone, Debug)]
pub struct PodHealth {
    pub name: String,
    pub uid: String,
    pub ordinal: i32,
    pub state: State,
    /// Why it is failing, or has not stopped.
    pub problem: Option<Problem>,
    /// The seconds after which time alone changes the verdict.
    pub expires_in: Option<i64>,
    /// Whether it has crashed lately, even if it is ready again.
    pub is_on_probation: bool,
    /// Whether the node's container has ever started.
    pub has_run: bool,
    /// Whether it waits only for a kubelet that should long since have confirmed its end.
    pub is_abandoned: bool,
    pub revision: Option<String>,
    /// The StatefulSet controller's name for the template that it came from.
    pub set_revision: Option<String>,
    pub config_key: Option<String>,
    pub store: Option<Store>,
}

impl PodHealth {
    /// `now` is in seconds since 1970. `secrets` are removed from whatever the pod has printed.
    pub fn of(pod: &Pod, now: i64, secrets: &[String]) -> Option<Self> {
        let metadata = &pod.metadata;
        let name = metadata.name.clone()?;
        let annotation = |key: &str| metadata.annotations.as_ref()?.get(key).cloned();
        let (state, fault, expires_in) = judge(pod, now, secrets);
        let ends = containers(pod).filter_map(|status| status.last_state.as_ref()?.terminated.as_ref());
        let crashes = ends.filter(|end| end.exit_code != 0).filter_map(|end| seconds(&end.finished_at));
        let probation =
            crashes.filter(|at| (now - at).abs() < PROBATION_SECONDS).max().map(|at| at + PROBATION_SECONDS - now);
        let has_started = |status: &ContainerStatus| {
            status.restart_count > 0 || status.state.as_ref().is_some_and(|state| state.waiting.is_none())
        };
        Some(Self {
            uid: metadata.uid.clone()?,
            ordinal: name.rsplit('-').next()?.parse().ok()?,
            state,
            expires_in: expires_in.into_iter().chain(probation).min(),
            is_on_probation: probation.is_some(),
            has_run: matches!(state, State::Ready | State::Settling)
                || containers(pod).any(|status| status.name == CONTAINER && (has_started(status) || has_ended(status))),
            is_abandoned: state == State::Stopping
                && fault.is_some()
                && metadata.deletion_grace_period_seconds > Some(0),
            problem: fault.map(|(reason, what)| Problem::new(reason, format!("pod {name} {what}"))),
            revision: annotation(names::REVISION),
            set_revision: metadata.labels.as_ref().and_then(|labels| labels.get("controller-revision-hash").cloned()),
            config_key: annotation(names::CONFIG_KEY),
            store: annotation(names::STORE).and_then(|text| serde_json::from_str(&text).ok()),
            name,
        })
    }

    pub fn is_ready(&self) -> bool {
        matches!(self.state, State::Ready | State::Settling)
    }

    pub fn fails_by(&self, reason: Reason) -> bool {
        self.problem.as_ref().is_some_and(|problem| problem.reason == reason)
    }
}

type Fault = (Reason, String);

fn judge(pod: &Pod, now: i64, secrets: &[String]) -> (State, Option<Fault>, Option<i64>) {
    // This is the end of the grace period, not its start.
    if let Some(deadline) = seconds(&pod.metadata.deletion_timestamp) {
        return match deadline + OVERDUE_SECONDS - now {
            left @ 1.. => (State::Stopping, None, Some(left)),
            _ => (
                State::Stopping,
                Some((Reason::PodStuck, "has not stopped; check its node and finalizers".into())),
                None,
            ),
        };
    }
    let ready = condition(pod, "Ready");
    let since = ready.and_then(|ready| seconds(&ready.last_transition_time));
    let since = since.or(seconds(&pod.metadata.creation_timestamp)).unwrap_or(0);
    if ready.is_some_and(|ready| ready.status == "True") {
        // A time far in the future is from a kubelet whose clock is wrong, and is not waited for.
        return match (now - since).abs() < SETTLE_SECONDS {
            true => (State::Settling, None, Some(since + SETTLE_SECONDS - now)),
            false => (State::Ready, None, None),
        };
    }
    if let Some(fault) = unschedulable(pod) {
        return match since + SCHEDULING_SECONDS - now {
            left @ 1.. => (State::Starting, None, Some(left)),
            _ => (State::Failing, Some(fault), None),
        };
    }
    let fault = containers(pod).find_map(|status| container_fault(status, since, secrets));
    match (fault, since + PATIENCE_SECONDS - now) {
        (Some(fault), _) => (State::Failing, Some(fault), None),
        (None, left @ 1..) => (State::Starting, None, Some(left)),
        (None, _) => {
            let what = format!("has not been ready for {PATIENCE_SECONDS} seconds; see its events and its log");
            (State::Failing, Some((Reason::PodNotReady, what)), None)
        }
    }
}

fn unschedulable(pod: &Pod) -> Option<Fault> {
    let refusal = condition(pod, "PodScheduled").filter(|found| found.reason.as_deref() == Some("Unschedulable"))?;
    Some((Reason::PodUnschedulable, format!("cannot be scheduled: {}", refusal.message.as_deref().unwrap_or_default())))
}

fn container_fault(status: &ContainerStatus, unready_since: i64, secrets: &[String]) -> Option<Fault> {
    let waiting = status.state.as_ref().and_then(|state| state.waiting.as_ref());
    let waits_for = waiting.and_then(|waiting| waiting.reason.as_deref()).unwrap_or_default();
    match waits_for {
        "ErrImagePull" | "ImagePullBackOff" | "ErrImageNeverPull" | "InvalidImageName" | "RegistryUnavailable" => {
            return Some((Reason::ImageUnavailable, format!("cannot pull the image {}", status.image)));
        }
        "CreateContainerConfigError" | "CreateContainerError" => {
            let message = waiting.and_then(|waiting| waiting.message.as_deref()).unwrap_or(waits_for);
            return Some((Reason::PodCannotStart, format!("cannot start: {}", redact(message, secrets))));
        }
        _ => {}
    }
    let ends = [&status.state, &status.last_state].into_iter().flatten().filter_map(|state| state.terminated.as_ref());
    let end = ends.into_iter().next().filter(|_| !status.ready)?;
    // A crash from before the pod was last ready is not why it is unready now.
    let is_old = seconds(&end.finished_at).is_some_and(|finished| finished + 30 < unready_since);
    if waits_for != "CrashLoopBackOff" && (is_old || end.exit_code == 0) {
        return None;
    }
    let whose = if status.name == CONTAINER { String::new() } else { format!("has a container {} that ", status.name) };
    if end.reason.as_deref() == Some("OOMKilled") {
        return Some((Reason::PodCrashing, format!("{whose}was killed for exceeding its memory limit")));
    }
    let said = redact(last_words(end.message.as_deref().unwrap_or_default()), secrets);
    let is_bucket = whose.is_empty() && ["s3://", "the bucket"].iter().any(|word| said.contains(word));
    let reason = if is_bucket { Reason::BucketRefused } else { Reason::PodCrashing };
    let colon = if said.is_empty() { "" } else { ": " };
    Some((reason, format!("{whose}exits with status {}{colon}{said}", end.exit_code)))
}

/// The message is the end of the log. A provider's XML is left out, since it may quote keys and signatures.
fn last_words(log: &str) -> &str {
    let error = log.lines().rev().find_map(|line| line.strip_prefix("error: "));
    let line = error.or_else(|| log.lines().rfind(|line| !line.trim().is_empty())).unwrap_or_default();
    let xml = ["<?xml", "<Error"].iter().filter_map(|start| line.find(start)).min();
    line[..xml.unwrap_or(line.len())].trim_end_matches([' ', ':'])
}

fn redact(text: &str, secrets: &[String]) -> String {
    let lines = secrets.iter().flat_map(|secret| secret.lines()).map(str::trim).filter(|line| !line.is_empty());
    let mut lines: Vec<_> = lines.collect();
    // The longest first, in case one contains another.
    lines.sort_by_key(|line| usize::MAX - line.len());
    lines.into_iter().fold(text.to_owned(), |text, secret| text.replace(secret, "***"))
}

fn has_ended(status: &ContainerStatus) -> bool {
    status.last_state.as_ref().is_some_and(|state| state.terminated.is_some())
}

fn containers(pod: &Pod) -> impl Iterator<Item = &ContainerStatus> {
    pod.status
        .iter()
        .flat_map(|status| [&status.init_container_statuses, &status.container_statuses])
        .flatten()
        .flatten()
}

fn condition<'a>(pod: &'a Pod, kind: &str) -> Option<&'a PodCondition> {
    pod.status.as_ref()?.conditions.as_ref()?.iter().find(|condition| condition.type_ == kind)
}

fn seconds(time: &Option<Time>) -> Option<i64> {
    time.as_ref().map(|time| time.0.as_second())
}
