//! The objects that a spec asks for.
//!
//! They are JSON rather than typed, so that the user's fields pass through whatever the version of Kubernetes. The
//! operator's own use nothing newer than 1.20, unless the [`Platform`] has it.

mod overrides;
mod pod;

use std::collections::BTreeMap;

use serde_json::{Map, Value, json};
use sha2::{Digest, Sha256};

use crate::names::{self, DOLPHINDB_PORT, FLIGHT_PORT, HTTP_PORT, POSTGRES_PORT, Role};
use crate::observed::{Observed, template_annotation};
use crate::problem::Problem;
use crate::resource::{ServiceType, Setting, Spec, Store};

const DEFAULT_VOLUME_SIZE: &str = "10Gi";

/// How one Kubernetes differs from another.
#[derive(Clone, Copy, Default)]
pub struct Platform {
    /// `policy/v1` came in 1.21.
    pub has_policy_v1: bool,
    /// Whether a budget can let a failing pod be evicted, as from 1.27.
    pub evicts_unhealthy_pods: bool,
    /// OpenShift gives each namespace its own user IDs, and refuses others.
    pub assigns_users: bool,
}

impl Platform {
    pub fn policy_version(self) -> &'static str {
        if self.has_policy_v1 { "v1" } else { "v1beta1" }
    }
}

/// Everything that the objects depend on.
#[derive(Clone, Copy)]
pub struct Inputs<'a> {
    pub name: &'a str,
    pub namespace: &'a str,
    pub uid: &'a str,
    pub spec: &'a Spec,
    pub platform: Platform,
    pub default_image: &'a str,
    pub restarted_at: Option<&'a str>,
    /// It changes with the Secrets that a pod reads at its start, and does not reveal them.
    pub secrets_digest: &'a str,
}

impl Inputs<'_> {
    pub fn image(&self) -> &str {
        self.spec.image.as_deref().unwrap_or(self.default_image)
    }

    pub fn store(&self) -> Store {
        let trim = |text: &String| text.trim_end_matches('/').to_owned();
        match &self.spec.object_store {
            Some(store) => {
                Store { url: Some(trim(&store.url)), endpoint: store.endpoint.as_ref().map(trim), claim: None }
            }
            None => Store { claim: Some(names::claim(self.name)), ..Store::default() },
        }
    }

    /// The pod template of each role, with the user's overrides and its revision.
    pub fn templates(&self) -> Result<BTreeMap<Role, Value>, Problem> {
        let template = |role: Role| {
            let overrides = self.spec.pod(role).and_then(|pod| pod.pod_template.as_ref());
            let mut template = overrides::apply(pod::template(self, role), overrides, role)?;
            pod::fit_disk_cache(&mut template, self.spec);
            template.sort_all_objects();
            let revision = digest(&format!("{template}{}", self.secrets_digest));
            template["metadata"]["annotations"][names::REVISION] = json!(revision);
            Ok((role, template))
        };
        self.spec.roles().iter().copied().map(template).collect()
    }

    /// The StatefulSet only keeps pods in being. Which to replace, and when, is for [`crate::rollout`].
    pub fn stateful_set(&self, role: Role, template: &Value, replicas: i32) -> Value {
        let spec = json!({
            "replicas": replicas,
            "serviceName": self.name,
            "podManagementPolicy": "Parallel",
            "updateStrategy": {"type": "OnDelete"},
            "selector": {"matchLabels": names::labels(self.name, Some(role))},
            "template": template,
        });
        let metadata = self.owned(&names::workload(self.name, role), Some(role));
        json!({"apiVersion": "apps/v1", "kind": "StatefulSet", "metadata": metadata, "spec": spec})
    }

    pub fn service(&self, front: Role) -> Value {
        let settings = self.spec.service.clone().unwrap_or_default();
        let mut metadata = self.owned(self.name, None);
        metadata["annotations"] = json!(settings.annotations.unwrap_or_default());
        let port = |name: &str, port: u16| json!({"name": name, "port": port, "targetPort": name, "protocol": "TCP"});
        // By their numbers: a node opens them unasked, and naming them in the pods would restart those.
        let optional =
            |name: &str, port: u16| json!({"name": name, "port": port, "targetPort": port, "protocol": "TCP"});
        let spec = json!({
            "type": settings.kind.unwrap_or(ServiceType::ClusterIP),
            "selector": names::labels(self.name, Some(front)),
            "ports": [
                port("http", HTTP_PORT),
                port("flight", FLIGHT_PORT),
                optional("dolphindb", DOLPHINDB_PORT),
                optional("postgres", POSTGRES_PORT),
            ],
        });
        json!({"apiVersion": "v1", "kind": "Service", "metadata": metadata, "spec": spec})
    }

    /// The role that the Service sends clients to. Any node serves any request, so data nodes stand in for compute.
    pub fn front(&self, observed: &Observed) -> Role {
        if !self.spec.is_cluster() {
            return Role::Standalone;
        }
        let needs_stand_in = observed.ready(Role::Compute) == 0 && observed.ready(Role::Data) > 0;
        if self.spec.replicas(Role::Compute) == 0 || needs_stand_in { Role::Data } else { Role::Compute }
    }

    /// Each configuration has a key of its own, which stays while a pod or a template uses it. So a pod that restarts
    /// before its turn does not get settings that no other has tried.
    pub fn config_map(&self, observed: &Observed) -> Value {
        let is_used = |key: &str| {
            observed.workloads.values().any(|workload| {
                template_annotation(&workload.set, names::CONFIG_KEY) == Some(key)
                    || workload.pods.iter().any(|pod| pod.config_key.as_deref() == Some(key))
            })
        };
        let existing = observed.config_map.iter().filter_map(|map| map["data"].as_object()).flatten();
        let kept = existing.filter(|(key, text)| is_used(key) && text.as_str().map(config_key).as_ref() == Some(key));
        let mut data: Map<_, _> = kept.map(|(key, text)| (key.clone(), text.clone())).collect();
        let text = self.config_file();
        data.insert(config_key(&text), json!(text));
        let metadata = self.owned(&names::config_map(self.name), None);
        json!({"apiVersion": "v1", "kind": "ConfigMap", "metadata": metadata, "data": data})
    }

    pub fn disruption_budget(&self, role: Role) -> Value {
        let mut spec = json!({"maxUnavailable": 1, "selector": {"matchLabels": names::labels(self.name, Some(role))}});
        // Otherwise two crashing pods would hold up the draining of their nodes for ever.
        if self.platform.evicts_unhealthy_pods {
            spec["unhealthyPodEvictionPolicy"] = json!("AlwaysAllow");
        }
        json!({
            "apiVersion": format!("policy/{}", self.platform.policy_version()),
            "kind": "PodDisruptionBudget",
            "metadata": self.owned(&names::workload(self.name, role), Some(role)),
            "spec": spec,
        })
    }

    pub fn claim(&self) -> Value {
        let storage = self.spec.storage.clone().unwrap_or_default();
        let size = storage.size.map_or(DEFAULT_VOLUME_SIZE.to_owned(), |size| size.0);
        let mut spec = json!({"accessModes": ["ReadWriteOnce"], "resources": {"requests": {"storage": size}}});
        if let Some(class) = storage.storage_class_name {
            spec["storageClassName"] = json!(class);
        }
        let metadata = self.kept(&names::claim(self.name), Some(Role::Standalone));
        json!({"apiVersion": "v1", "kind": "PersistentVolumeClaim", "metadata": metadata, "spec": spec})
    }

    pub fn admin_secret(&self, password: &str) -> Value {
        json!({
            "apiVersion": "v1",
            "kind": "Secret",
            "metadata": self.kept(&names::admin_secret(self.name), None),
            "stringData": {"username": "admin", "password": password},
        })
    }

    /// TOML. Its basic strings take JSON's escapes.
    fn config_file(&self) -> String {
        let line = |(key, value): (String, &Setting)| format!("{key} = {}\n", json!(value));
        format!("# From spec.config.\n{}", self.spec.settings().map(line).collect::<String>())
    }

    fn metadata(&self, name: &str, role: Option<Role>) -> Value {
        json!({"name": name, "namespace": self.namespace, "labels": names::labels(self.name, role)})
    }

    /// It has no owner, so it outlives the resource. Argo CD would take it for its own by its label, and prune it.
    fn kept(&self, name: &str, role: Option<Role>) -> Value {
        let mut metadata = self.metadata(name, role);
        metadata["annotations"] = json!({
            "argocd.argoproj.io/sync-options": "Prune=false,Delete=false",
            "argocd.argoproj.io/compare-options": "IgnoreExtraneous",
        });
        metadata
    }

    fn owned(&self, name: &str, role: Option<Role>) -> Value {
        let mut metadata = self.metadata(name, role);
        metadata["ownerReferences"] = json!([{
            "apiVersion": "tickwell.io/v1alpha1",
            "kind": "TickwellCluster",
            "name": self.name,
            "uid": self.uid,
            "controller": true,
        }]);
        metadata
    }
}

fn config_key(text: &str) -> String {
    format!("{}.toml", digest(text))
}

pub fn digest(text: &str) -> String {
    Sha256::digest(text)[..8].iter().map(|byte| format!("{byte:02x}")).collect()
}
