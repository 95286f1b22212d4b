use serde_json::{Value, json};
use tickwell_operator::desired::{Inputs, Platform};
use tickwell_operator::names::{self, Role};
use tickwell_operator::observed::Observed;

use crate::{cluster, crashed, inputs, ready, running, spec, template};

fn variable<'a>(template: &'a Value, name: &str) -> &'a Value {
    let variables = template["spec"]["containers"][0]["env"].as_array().unwrap();
    variables.iter().find(|variable| variable["name"] == name).unwrap_or(&Value::Null)
}

fn revisions(inputs: Inputs<'_>) -> Vec<Value> {
    inputs
        .templates()
        .unwrap()
        .values()
        .map(|template| template["metadata"]["annotations"][names::REVISION].clone())
        .collect()
}

#[test]
fn an_empty_spec_is_one_pod_whose_data_outlives_the_resource() {
    let spec = spec(json!({}));
    let inputs = inputs(&spec);
    let templates = inputs.templates().unwrap();
    assert_eq!(templates.keys().collect::<Vec<_>>(), [&Role::Standalone]);
    let pod = &templates[&Role::Standalone];
    assert_eq!(pod["spec"]["volumes"][0]["persistentVolumeClaim"]["claimName"], "db-data");
    assert_eq!(pod["spec"]["containers"][0]["image"], "tickwell:1.0");
    assert_eq!(inputs.claim()["spec"]["resources"]["requests"]["storage"], "10Gi");
    for kept in [inputs.claim(), inputs.admin_secret("x")] {
        assert!(kept["metadata"]["ownerReferences"].is_null());
        assert_eq!(kept["metadata"]["annotations"]["argocd.argoproj.io/sync-options"], "Prune=false,Delete=false");
    }
    assert_eq!(inputs.stateful_set(Role::Standalone, pod, 1)["metadata"]["ownerReferences"][0]["uid"], "uid-1");
}

#[test]
fn a_cluster_finds_its_bucket_and_needs_no_dns() {
    let pod = template(cluster(json!({})), Role::Data).unwrap();
    assert_eq!(variable(&pod, "TICKWELL_OBJECT_STORE")["value"], "s3://ticks/prod");
    assert_eq!(variable(&pod, "AWS_ALLOW_HTTP")["value"], "true");
    assert_eq!(variable(&pod, "AWS_SECRET_ACCESS_KEY")["valueFrom"]["secretKeyRef"]["name"], "s3");
    assert_eq!(variable(&pod, "TICKWELL_ADVERTISE_HOST")["valueFrom"]["fieldRef"]["fieldPath"], "status.podIP");
    assert_eq!(pod["spec"]["enableServiceLinks"], false);
}

#[test]
fn the_kubelet_cannot_expand_a_url() {
    let pod = template(json!({"objectStore": {"url": "s3://ticks/$(TICKWELL_NAME)"}}), Role::Data).unwrap();
    assert_eq!(variable(&pod, "TICKWELL_OBJECT_STORE")["value"], "s3://ticks/$$(TICKWELL_NAME)");
    assert!(variable(&pod, "AWS_ALLOW_HTTP").is_null());
}

#[test]
fn pods_are_restricted() {
    let pod = &template(json!({}), Role::Standalone).unwrap()["spec"];
    assert_eq!(pod["securityContext"]["runAsNonRoot"], true);
    assert_eq!(pod["securityContext"]["seccompProfile"]["type"], "RuntimeDefault");
    assert_eq!(pod["containers"][0]["securityContext"]["allowPrivilegeEscalation"], false);
    assert_eq!(pod["containers"][0]["securityContext"]["capabilities"]["drop"], json!(["ALL"]));
}

#[test]
fn a_node_is_not_process_one_and_has_time_to_hand_over() {
    let pod = &template(cluster(json!({})), Role::Data).unwrap()["spec"];
    assert_eq!(pod["shareProcessNamespace"], true);
    assert_eq!(pod["terminationGracePeriodSeconds"], 120);
}

#[test]
fn objects_fit_the_platform() {
    let spec = spec(cluster(json!({})));
    let platform = Platform { has_policy_v1: true, evicts_unhealthy_pods: true, assigns_users: true };
    let facts = |inputs: Inputs<'_>| {
        let (budget, templates) = (inputs.disruption_budget(Role::Data), inputs.templates().unwrap());
        let user = &templates[&Role::Data]["spec"]["securityContext"]["runAsUser"];
        json!([budget["apiVersion"], budget["spec"]["unhealthyPodEvictionPolicy"], user])
    };
    assert_eq!(facts(inputs(&spec)), json!(["policy/v1beta1", null, 10001]));
    assert_eq!(facts(Inputs { platform, ..inputs(&spec) }), json!(["policy/v1", "AlwaysAllow", null]));
}

#[test]
fn tls_reaches_the_node_and_every_probe() {
    let pod = template(json!({"tls": {"secretName": "cert"}}), Role::Standalone).unwrap();
    assert_eq!(variable(&pod, "TICKWELL_TLS_KEY")["value"], "/etc/tickwell/tls/tls.key");
    for probe in ["startupProbe", "livenessProbe", "readinessProbe"] {
        assert_eq!(pod["spec"]["containers"][0][probe]["httpGet"]["scheme"], "HTTPS");
    }
}

#[test]
fn only_what_a_pod_runs_with_changes_its_revision() {
    let base = spec(cluster(json!({})));
    let before = revisions(inputs(&base));
    let changed = |after: Vec<Value>| before.iter().zip(after).map(|(old, new)| *old != new).collect::<Vec<_>>();
    let with = |raw: Value| changed(revisions(inputs(&spec(cluster(raw)))));
    assert_eq!(with(json!({"image": "tickwell:2"})), [true; 3]);
    assert_eq!(with(json!({"config": {"lease": "9s"}})), [true; 3]);
    assert_eq!(with(json!({"data": {"nodeSelector": {"disk": "fast"}}})), [false, true, false]);
    assert_eq!(with(json!({"data": {"replicas": 9}, "service": {"type": "NodePort"}, "paused": false})), [false; 3]);
    assert_eq!(changed(revisions(Inputs { secrets_digest: "second", ..inputs(&base) })), [true; 3]);
    assert_eq!(changed(revisions(Inputs { restarted_at: Some("now"), ..inputs(&base) })), [true; 3]);
}

#[test]
fn settings_are_quoted_and_stay_until_no_pod_uses_them() {
    let (old, new) = (spec(json!({})), spec(json!({"config": {"log": "a\"\\", "memory_limit": 8_000_000_000u64}})));
    let files = |observed: &Observed| -> Vec<Value> {
        inputs(&new).config_map(observed)["data"].as_object().unwrap().values().cloned().collect()
    };
    let text = "# From spec.config.\nlog = \"a\\\"\\\\\"\nmemory-limit = 8000000000\n";
    let during = running(&old, &ready());
    assert_eq!(files(&during), ["# From spec.config.\n", text]);
    let after = Observed { config_map: Some(inputs(&new).config_map(&during)), ..running(&new, &ready()) };
    assert_eq!(files(&after), [text]);
}

#[test]
fn the_operators_defaults_yield_to_settings() {
    let limited = json!({"resources": {"limits": {"ephemeral-storage": "2Gi"}}});
    let pod = template(cluster(json!({"data": limited})), Role::Data).unwrap();
    assert_eq!(variable(&pod, "TICKWELL_DISK_CACHE")["value"], (1u64 << 30).to_string());
    assert_eq!(variable(&pod, "TICKWELL_STOP_DELAY")["value"], "5s");
    let config = json!({"disk_cache": "1GB", "stop-delay": "1s"});
    let pod = template(cluster(json!({"data": limited, "config": config})), Role::Data).unwrap();
    assert!(variable(&pod, "TICKWELL_DISK_CACHE").is_null() && variable(&pod, "TICKWELL_STOP_DELAY").is_null());
}

#[test]
fn data_nodes_take_clients_while_no_compute_node_can() {
    let (usual, without) = (spec(cluster(json!({}))), spec(cluster(json!({"compute": {"replicas": 0}}))));
    let mut observed = running(&usual, &ready());
    assert_eq!(inputs(&usual).front(&observed), Role::Compute);
    assert_eq!(inputs(&without).front(&observed), Role::Data);
    observed.workloads.extend(running(&usual, &crashed("")).workloads.remove_entry(&Role::Compute));
    assert_eq!(inputs(&usual).front(&observed), Role::Data);
}

#[test]
fn overrides_merge_by_name_and_null_removes() {
    let overrides = json!({
        "metadata": {"labels": {"team": "a"}},
        "spec": {
            "securityContext": {"runAsUser": null},
            "volumes": [{"name": "data", "emptyDir": {"sizeLimit": "4Gi"}}],
            "containers": [
                {"name": "sidecar", "image": "proxy"},
                {"name": "tickwell", "env": [{"name": "TICKWELL_LOG", "value": "debug"}]},
                {"name": "tickwell", "livenessProbe": {"periodSeconds": 30}},
            ],
        },
    });
    let pod = template(cluster(json!({"data": {"podTemplate": overrides}})), Role::Data).unwrap();
    assert_eq!(pod["metadata"]["labels"]["team"], "a");
    assert_eq!(pod["metadata"]["labels"][names::COMPONENT_LABEL], "data");
    assert_eq!(pod["spec"]["securityContext"].get("runAsUser"), None);
    assert_eq!(pod["spec"]["containers"][1]["image"], "proxy");
    assert_eq!(pod["spec"]["containers"][0]["livenessProbe"]["periodSeconds"], 30);
    assert_eq!(pod["spec"]["containers"][0]["livenessProbe"]["httpGet"]["path"], "/health");
    assert_eq!(variable(&pod, "TICKWELL_LOG")["value"], "debug");
    assert_eq!(variable(&pod, "TICKWELL_ROLE")["value"], "data");
    assert_eq!(variable(&pod, "TICKWELL_DISK_CACHE")["value"], (2u64 << 30).to_string());
}
