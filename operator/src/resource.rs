//! The `TickwellCluster` resource. Its doc comments are what `kubectl explain` shows.

pub mod crd;
mod status;

use std::collections::BTreeMap;

use k8s_openapi::apimachinery::pkg::api::resource::Quantity;
use kube::CustomResource;
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use serde::{Deserialize, Serialize};
use serde_json::Value;

pub use self::status::{Condition, Endpoints, Phase, RoleStatus, Status, Store};
use crate::names::Role;

pub const MAX_REPLICAS: i32 = 256;

/// What to run. An empty spec is one standalone pod with a volume; with objectStore it is a cluster.
#[derive(CustomResource, Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[kube(group = "tickwell.io", version = "v1alpha1", kind = "TickwellCluster", namespaced, shortname = "twc")]
#[kube(status = "Status", doc = "A Tickwell time-series database: one standalone pod, or a cluster on a bucket.")]
#[serde(rename_all = "camelCase")]
pub struct Spec {
    /// The image of every pod. The default is the operator's --default-image. A change replaces the pods one at a time.
    pub image: Option<String>,
    /// When to pull the image: Always, IfNotPresent or Never. The default is that of Kubernetes.
    pub image_pull_policy: Option<PullPolicy>,
    /// Secrets with credentials for the image's registry.
    pub image_pull_secrets: Option<Vec<SecretReference>>,
    /// Settings of `tickwell serve`, with the keys of its configuration file, such as query-timeout: 5m. Those that
    /// place the data or the ports, or that concern TLS or the password, are the operator's and are refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "scalars")]
    pub config: Option<BTreeMap<String, Setting>>,
    /// While true, the operator changes nothing but the status. The pods keep running.
    pub paused: Option<bool>,
    /// The pods' service account, for example one that is bound to a cloud role with access to the bucket.
    pub service_account_name: Option<String>,
    /// Serves both ports, and the calls between nodes, over TLS.
    pub tls: Option<Tls>,
    /// The Service that clients connect to. It has the name of this resource.
    pub service: Option<Service>,
    /// Listens on IPv6 as well as IPv4. It is needed where a pod's first address is IPv6.
    pub ipv6: Option<bool>,
    /// How to replace the pod of a cluster's role that has only one. Surge, the default, runs a second pod meanwhile.
    /// InPlace needs no room for that, but leaves the role without a pod for a moment.
    pub update_strategy: Option<UpdateStrategy>,
    /// The bucket that holds all data. It makes this a cluster, and cannot be added or removed later.
    pub object_store: Option<ObjectStore>,
    /// The standalone pod's volume. It is kept when this resource is deleted.
    pub storage: Option<Storage>,
    /// The one pod that runs when there is no objectStore.
    pub standalone: Option<PodSettings>,
    /// A cluster's controllers. One leads, placing shards and storing the catalog; the others stand by.
    pub controller: Option<RoleSettings>,
    /// A cluster's data nodes, which commit writes and scan their shards.
    pub data: Option<RoleSettings>,
    /// A cluster's compute nodes, which take clients' requests. The scale subresource sets their number.
    pub compute: Option<RoleSettings>,
}

/// Kubernetes' own `IntOrString` has 32 bits, too few for a count of bytes.
#[derive(Clone, Debug, PartialEq, Deserialize, Serialize)]
#[serde(untagged, expecting = "a setting is a string or an integer")]
pub enum Setting {
    Integer(i64),
    Text(String),
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum PullPolicy {
    Always,
    IfNotPresent,
    Never,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum UpdateStrategy {
    Surge,
    InPlace,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct SecretReference {
    /// The name of a Secret in this namespace.
    pub name: String,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Tls {
    /// A Secret with the keys tls.crt and tls.key. Nodes take up a renewed certificate without a restart.
    pub secret_name: String,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Service {
    /// ClusterIP, the default, NodePort or LoadBalancer.
    #[serde(rename = "type")]
    pub kind: Option<ServiceType>,
    /// Annotations of the Service, such as those that configure a load balancer.
    pub annotations: Option<BTreeMap<String, String>>,
}

#[derive(Clone, Copy, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub enum ServiceType {
    ClusterIP,
    NodePort,
    LoadBalancer,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct ObjectStore {
    /// s3://bucket or s3://bucket/prefix. The bucket must exist and honour conditional writes. A change is refused.
    pub url: String,
    /// A Secret with the keys AWS_ACCESS_KEY_ID and AWS_SECRET_ACCESS_KEY, and optionally AWS_SESSION_TOKEN. A change
    /// to them replaces the pods one at a time. Without it, pods use the identity of their service account or node.
    pub credentials_secret: Option<String>,
    /// The http:// or https:// address of a provider other than AWS. A change is refused, unless this resource has the
    /// annotation tickwell.io/same-store-at with the new address.
    pub endpoint: Option<String>,
    /// The bucket's region. The default is us-east-1.
    pub region: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Storage {
    /// The volume's size, such as 100Gi. A larger size grows the claim in place, and a smaller one is refused. Without
    /// it, a new claim gets 10Gi and an existing one is left as it is.
    pub size: Option<Quantity>,
    /// The claim's storage class. The default is that of the Kubernetes cluster. A change is refused.
    pub storage_class_name: Option<String>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct RoleSettings {
    /// The number of pods: 2 by default. Only compute may be 0. Pods are removed one at a time, and a data node
    /// hands its shards over first.
    pub replicas: Option<i32>,
    #[serde(flatten)]
    pub pod: PodSettings,
}

// Kubernetes' own structures pass through untyped. Their schemas would be most of the CRD, and would freeze the fields
// of one version. The operator checks their types, and the API server their names.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct PodSettings {
    /// The container's resources. By default it requests 100m of CPU and 256Mi of memory, and is limited to 2Gi. A node
    /// sizes its memory budget from the limit.
    pub resources: Option<Resources>,
    /// Labels that a pod's node must have.
    pub node_selector: Option<BTreeMap<String, String>>,
    /// As in a pod: see `kubectl explain pod.spec.tolerations`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_objects")]
    pub tolerations: Option<Vec<Value>>,
    /// As in a pod: see `kubectl explain pod.spec.affinity`. By default the pods of a role prefer different nodes.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub affinity: Option<Value>,
    /// As in a pod: see `kubectl explain pod.spec.topologySpreadConstraints`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_objects")]
    pub topology_spread_constraints: Option<Vec<Value>>,
    /// The pods' priority class.
    pub priority_class_name: Option<String>,
    /// Part of a pod template, merged onto the generated one. Containers, variables and volumes merge by name, and null
    /// removes a field. The main container is named tickwell. What could send the data elsewhere is refused.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "any_object")]
    pub pod_template: Option<Value>,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Resources {
    /// What the scheduler sets aside, such as cpu: 500m and memory: 1Gi.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "scalars")]
    pub requests: Option<BTreeMap<String, Quantity>>,
    /// The most that the container may use. Without a memory limit, a node takes half of its machine's memory.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    #[schemars(schema_with = "scalars")]
    pub limits: Option<BTreeMap<String, Quantity>>,
}

impl Spec {
    pub fn is_cluster(&self) -> bool {
        self.object_store.is_some()
    }

    /// In the order of a rollout.
    pub fn roles(&self) -> &'static [Role] {
        if self.is_cluster() { &[Role::Controller, Role::Data, Role::Compute] } else { &[Role::Standalone] }
    }

    pub fn replicas(&self, role: Role) -> i32 {
        self.role(role).and_then(|settings| settings.replicas).unwrap_or(role.default_replicas())
    }

    pub fn pod(&self, role: Role) -> Option<&PodSettings> {
        match role {
            Role::Standalone => self.standalone.as_ref(),
            _ => self.role(role).map(|settings| &settings.pod),
        }
    }

    fn role(&self, role: Role) -> Option<&RoleSettings> {
        match role {
            Role::Standalone => None,
            Role::Controller => self.controller.as_ref(),
            Role::Data => self.data.as_ref(),
            Role::Compute => self.compute.as_ref(),
        }
    }

    /// The settings under the names of their flags, which a key may also spell with underscores.
    pub fn settings(&self) -> impl Iterator<Item = (String, &Setting)> {
        self.config.iter().flatten().map(|(key, value)| (key.replace('_', "-"), value))
    }
}

fn any_object(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "x-kubernetes-preserve-unknown-fields": true})
}

fn any_objects(generator: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "array", "items": any_object(generator)})
}

fn scalars(_: &mut SchemaGenerator) -> Schema {
    json_schema!({"type": "object", "additionalProperties": {"x-kubernetes-int-or-string": true}})
}
