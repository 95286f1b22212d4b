//! A role's pod template, before the user's overrides.
//!
//! Any change to what this builds restarts every user's pods when they upgrade the operator.

use serde_json::{Value, json};

use super::{Inputs, config_key};
use crate::names::{self, CONTAINER, FLIGHT_PORT, HTTP_PORT, Role};
use crate::quantity;
use crate::resource::{ObjectStore, PodSettings, Spec};

pub(super) const DATA_PATH: &str = "/data";
pub(super) const SETTINGS_PATH: &str = "/etc/tickwell";
const USER: u32 = 10001;
/// A node takes up to 25 seconds to hand over and drain, and then flushes.
const GRACE_SECONDS: u32 = 120;
const DISK_CACHE_VARIABLE: &str = "TICKWELL_DISK_CACHE";

pub(super) fn template(inputs: &Inputs<'_>, role: Role) -> Value {
    let Inputs { name, spec, .. } = *inputs;
    let settings = spec.pod(role).cloned().unwrap_or_default();
    let config_key = config_key(&inputs.config_file());
    let user = (!inputs.platform.assigns_users).then_some(USER);
    let pod = json!({
        "containers": [container(inputs, role, &settings)],
        "volumes": volumes(inputs, &config_key),
        "enableServiceLinks": false,
        "automountServiceAccountToken": false,
        // As process 1, a node would miss a SIGTERM that came before its handler, and run on until it was killed.
        "shareProcessNamespace": true,
        "serviceAccountName": spec.service_account_name,
        "imagePullSecrets": spec.image_pull_secrets,
        "terminationGracePeriodSeconds": GRACE_SECONDS,
        "securityContext": {
            "runAsNonRoot": true,
            "runAsUser": user,
            "runAsGroup": user,
            "fsGroup": user,
            "fsGroupChangePolicy": "OnRootMismatch",
            "seccompProfile": {"type": "RuntimeDefault"},
        },
        "nodeSelector": settings.node_selector,
        "tolerations": settings.tolerations,
        "affinity": settings.affinity.or_else(|| spec.is_cluster().then(|| apart(name, role))),
        "topologySpreadConstraints": settings.topology_spread_constraints,
        "priorityClassName": settings.priority_class_name,
    });
    let annotations = json!({
        "kubectl.kubernetes.io/default-container": CONTAINER,
        "cluster-autoscaler.kubernetes.io/safe-to-evict-local-volumes": "data,tmp",
        names::CONFIG_KEY: config_key,
        names::STORE: json!(inputs.store()).to_string(),
        names::RESTARTED_AT: inputs.restarted_at,
    });
    json!({"metadata": {"labels": names::labels(name, Some(role)), "annotations": annotations}, "spec": pod})
}

fn container(inputs: &Inputs<'_>, role: Role, settings: &PodSettings) -> Value {
    let spec = inputs.spec;
    // Probes share their threads with queries, so a busy node answers them late.
    let probe = |path: &str, period: u32, failures: u32| {
        json!({
            "httpGet": {"path": path, "port": "http", "scheme": if spec.tls.is_some() { "HTTPS" } else { "HTTP" }},
            "periodSeconds": period,
            "timeoutSeconds": 5,
            "failureThreshold": failures,
        })
    };
    let port = |name: &str, port: u16| json!({"name": name, "containerPort": port, "protocol": "TCP"});
    let mut mounts = vec![
        json!({"name": "data", "mountPath": DATA_PATH}),
        json!({"name": "tmp", "mountPath": "/tmp"}),
        json!({"name": "config", "mountPath": format!("{SETTINGS_PATH}/config"), "readOnly": true}),
    ];
    if spec.tls.is_some() {
        mounts.push(json!({"name": "tls", "mountPath": format!("{SETTINGS_PATH}/tls"), "readOnly": true}));
    }
    let resources = match &settings.resources {
        Some(resources) => json!(resources),
        None => json!({"requests": {"cpu": "100m", "memory": "256Mi"}, "limits": {"memory": "2Gi"}}),
    };
    json!({
        "name": CONTAINER,
        "image": inputs.image(),
        "imagePullPolicy": spec.image_pull_policy,
        "command": ["tickwell"],
        "args": ["serve"],
        "env": variables(inputs, role),
        "ports": [port("http", HTTP_PORT), port("flight", FLIGHT_PORT)],
        "resources": resources,
        "volumeMounts": mounts,
        // The ports open only after recovery, which this gives an hour.
        "startupProbe": probe("/health", 2, 1800),
        "livenessProbe": probe("/health", 10, 12),
        "readinessProbe": probe("/ready", 2, 3),
        "terminationMessagePolicy": "FallbackToLogsOnError",
        "securityContext": {
            "allowPrivilegeEscalation": false,
            "readOnlyRootFilesystem": true,
            "capabilities": {"drop": ["ALL"]},
        },
    })
}

fn variables(inputs: &Inputs<'_>, role: Role) -> Vec<Value> {
    let spec = inputs.spec;
    let field = |name: &str, path: &str| {
        let reference = json!({"apiVersion": "v1", "fieldPath": path});
        json!({"name": name, "valueFrom": {"fieldRef": reference}})
    };
    let any_host = if spec.ipv6 == Some(true) { "[::]" } else { "0.0.0.0" };
    let scheme = if spec.tls.is_some() { "https" } else { "http" };
    let mut variables = vec![
        literal("TICKWELL_ROLE", role.as_str()),
        field("TICKWELL_NAME", "metadata.name"),
        literal("TICKWELL_CONFIG", &format!("{SETTINGS_PATH}/config/tickwell.toml")),
        // Not the volume's root, which has the file system's own entries and another owner.
        literal("TICKWELL_DATA_DIR", &format!("{DATA_PATH}/tickwell")),
        literal("TICKWELL_HTTP_ADDR", &format!("{any_host}:{HTTP_PORT}")),
        literal("TICKWELL_FLIGHT_ADDR", &format!("{any_host}:{FLIGHT_PORT}")),
        // For `kubectl exec ... tickwell sql`.
        literal("TICKWELL_URL", &format!("{scheme}://127.0.0.1:{HTTP_PORT}")),
        from_secret("TICKWELL_ADMIN_PASSWORD", &names::admin_secret(inputs.name), "password"),
    ];
    if spec.tls.is_some() {
        variables.push(literal("TICKWELL_TLS_CERT", &format!("{SETTINGS_PATH}/tls/tls.crt")));
        variables.push(literal("TICKWELL_TLS_KEY", &format!("{SETTINGS_PATH}/tls/tls.key")));
    }
    if let Some(store) = &spec.object_store {
        variables.push(field("TICKWELL_ADVERTISE_HOST", "status.podIP"));
        variables.extend(store_variables(store));
    }
    // Time for the Service to stop sending clients to a pod that is going.
    if matches!(role, Role::Data | Role::Compute) && !is_configured(spec, "stop-delay") {
        variables.push(literal("TICKWELL_STOP_DELAY", "5s"));
    }
    variables
}

fn store_variables(store: &ObjectStore) -> Vec<Value> {
    let mut variables = vec![literal("TICKWELL_OBJECT_STORE", store.url.trim_end_matches('/'))];
    variables.extend(store.region.iter().map(|region| literal("AWS_REGION", region)));
    if let Some(endpoint) = &store.endpoint {
        variables.push(literal("AWS_ENDPOINT_URL", endpoint.trim_end_matches('/')));
        variables.extend(endpoint.starts_with("http://").then(|| literal("AWS_ALLOW_HTTP", "true")));
    }
    if let Some(secret) = &store.credentials_secret {
        variables.extend(["AWS_ACCESS_KEY_ID", "AWS_SECRET_ACCESS_KEY"].map(|key| from_secret(key, secret, key)));
        let mut token = from_secret("AWS_SESSION_TOKEN", secret, "AWS_SESSION_TOKEN");
        token["valueFrom"]["secretKeyRef"]["optional"] = json!(true);
        variables.push(token);
    }
    variables
}

/// The kubelet would expand `$(NAME)`.
fn literal(name: &str, value: &str) -> Value {
    json!({"name": name, "value": value.replace('$', "$$")})
}

fn from_secret(name: &str, secret: &str, key: &str) -> Value {
    json!({"name": name, "valueFrom": {"secretKeyRef": {"name": secret, "key": key}}})
}

fn volumes(inputs: &Inputs<'_>, config_key: &str) -> Vec<Value> {
    let data = match inputs.store().claim {
        Some(claim) => json!({"name": "data", "persistentVolumeClaim": {"claimName": claim}}),
        None => json!({"name": "data", "emptyDir": {}}),
    };
    let config =
        json!({"name": names::config_map(inputs.name), "items": [{"key": config_key, "path": "tickwell.toml"}]});
    let mut volumes =
        vec![data, json!({"name": "tmp", "emptyDir": {}}), json!({"name": "config", "configMap": config})];
    volumes.extend(inputs.spec.tls.iter().map(|tls| json!({"name": "tls", "secret": {"secretName": tls.secret_name}})));
    volumes
}

fn apart(name: &str, role: Role) -> Value {
    let term = json!({
        "topologyKey": "kubernetes.io/hostname",
        "labelSelector": {"matchLabels": names::labels(name, Some(role))},
    });
    let preference = json!({"weight": 100, "podAffinityTerm": term});
    json!({"podAntiAffinity": {"preferredDuringSchedulingIgnoredDuringExecution": [preference]}})
}

/// A node sizes its disk cache from the free space, and so would outgrow a limit on its pod and be evicted.
pub(super) fn fit_disk_cache(template: &mut Value, spec: &Spec) {
    let pod = &mut template["spec"];
    let limits = [
        &pod["containers"][0]["resources"]["limits"]["ephemeral-storage"],
        &pod["volumes"][0]["emptyDir"]["sizeLimit"],
    ];
    let Some(thousandths) = limits.into_iter().filter_map(quantity::of).min() else { return };
    if let Some(variables) = pod["containers"][0]["env"].as_array_mut()
        && spec.is_cluster()
        && !is_configured(spec, "disk-cache")
        && variables.iter().all(|variable| variable["name"] != DISK_CACHE_VARIABLE)
    {
        variables.push(literal(DISK_CACHE_VARIABLE, &(thousandths / 1000 / 2).to_string()));
    }
}

/// A variable would override the user's setting in the file.
fn is_configured(spec: &Spec, setting: &str) -> bool {
    spec.settings().any(|(key, _)| key == setting)
}
