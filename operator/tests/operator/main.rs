//! The operator's pure parts. `e2e/kubernetes` tests the rest against an API server.

mod builders;
mod crd;
mod drift;
mod refusals;
mod rollout;
mod status;
mod validation;

use serde_json::{Value, json};
use tickwell_operator::desired::Inputs;
use tickwell_operator::health::PodHealth;
use tickwell_operator::names::Role;
use tickwell_operator::observed::{Observed, Workload};
use tickwell_operator::problem::Problem;
use tickwell_operator::resource::Spec;
use tickwell_operator::validate;

/// 2030-01-01T00:00:00Z.
const NOW: i64 = 1_893_456_000;

fn spec(raw: Value) -> Spec {
    validate::spec(&raw).unwrap()
}

/// A cluster's spec, with these fields as well.
fn cluster(mut raw: Value) -> Value {
    raw["objectStore"] = json!({"url": "s3://ticks/prod", "credentialsSecret": "s3", "endpoint": "http://minio:9000"});
    raw
}

fn inputs(spec: &Spec) -> Inputs<'_> {
    Inputs {
        name: "db",
        namespace: "prod",
        uid: "uid-1",
        spec,
        platform: Default::default(),
        default_image: "tickwell:1.0",
        restarted_at: None,
        secrets_digest: "first",
    }
}

fn template(raw: Value, role: Role) -> Result<Value, Problem> {
    Ok(inputs(&validate::spec(&raw)?).templates()?[&role].clone())
}

fn seconds_ago(seconds: i64) -> String {
    k8s_openapi::jiff::Timestamp::from_second(NOW - seconds).unwrap().to_string()
}

fn ready() -> Value {
    json!({"conditions": [{"type": "Ready", "status": "True", "lastTransitionTime": seconds_ago(60)}]})
}

fn unready(container: Value) -> Value {
    let mut status =
        json!({"name": "tickwell", "image": "tickwell:1.0", "imageID": "", "ready": false, "restartCount": 0});
    status.as_object_mut().unwrap().extend(container.as_object().unwrap().clone());
    let condition = json!({"type": "Ready", "status": "False", "lastTransitionTime": seconds_ago(20)});
    json!({"conditions": [condition], "containerStatuses": [status]})
}

fn crashed(log: &str) -> Value {
    let end = json!({"exitCode": 1, "message": log, "finishedAt": seconds_ago(10)});
    unready(json!({"state": {"waiting": {"reason": "CrashLoopBackOff"}}, "lastState": {"terminated": end}}))
}

fn pod(mut metadata: Value, name: &str, status: Value) -> PodHealth {
    metadata["name"] = json!(name);
    metadata["uid"] = json!(name);
    metadata["creationTimestamp"] = json!(seconds_ago(90));
    let pod = serde_json::from_value(json!({"metadata": metadata, "status": status})).unwrap();
    PodHealth::of(&pod, NOW, &["hunter2".to_owned()]).unwrap()
}

/// The children of a spec that has been carried out, with every pod in this status.
fn running(spec: &Spec, status: &Value) -> Observed {
    let inputs = inputs(spec);
    let workload = |(role, template): (Role, Value)| {
        let replicas = spec.replicas(role);
        let pod = |ordinal| pod(template["metadata"].clone(), &format!("db-{role}-{ordinal}"), status.clone());
        let set = inputs.stateful_set(role, &template, replicas);
        (role, Workload { set, pods: (0..replicas).map(pod).collect(), failure: None })
    };
    let mut observed =
        Observed { workloads: inputs.templates().unwrap().into_iter().map(workload).collect(), ..Observed::default() };
    observed.config_map = Some(inputs.config_map(&observed));
    observed.service = Some(inputs.service(inputs.front(&observed)));
    observed.claim = (!spec.is_cluster()).then(|| inputs.claim());
    observed.claim.iter_mut().for_each(|claim| claim["status"] = json!({"phase": "Bound"}));
    observed
}
