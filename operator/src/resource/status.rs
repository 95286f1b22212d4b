//! The resource's status.

use std::collections::BTreeMap;

use schemars::JsonSchema;
use serde::{Deserialize, Serialize};

/// What the operator last observed.
#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Status {
    /// The generation of the spec that this status is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
    /// The state in a word. Ready means that every pod is ready and as the spec says. The conditions give the cause of
    /// any other.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub phase: Option<Phase>,
    /// Ready pods and desired pods of all roles, such as 4/5.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub ready: Option<String>,
    /// The counts of pods, by role.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub roles: BTreeMap<String, RoleStatus>,
    /// The image of the last rollout that finished.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub image: Option<String>,
    /// That image's tag, or the start of its digest.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub version: Option<String>,
    /// The number of compute pods, for the scale subresource.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub replicas: Option<i32>,
    /// The label selector of the compute pods, for the scale subresource.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub selector: Option<String>,
    /// Where clients inside the Kubernetes cluster connect.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoints: Option<Endpoints>,
    /// The Secret whose key password has the password of the user admin.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub admin_secret: Option<String>,
    /// Where the data is. It is set once a pod has served, and a spec that names another place is refused.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub store: Option<Store>,
    /// The namespace and name of the Lease of the operator that runs this resource. Others keep off while it is held.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub lease: Option<String>,
    /// Parts of the spec that have no effect, or none yet, and the loss of a claim.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    pub warnings: Vec<String>,
    /// Ready: it serves clients. Progressing: pods are being added, replaced or removed. Degraded: something is wrong.
    #[serde(default, skip_serializing_if = "Vec::is_empty")]
    #[schemars(extend("x-kubernetes-list-type" = "map", "x-kubernetes-list-map-keys" = ["type"]))]
    pub conditions: Vec<Condition>,
}

impl Status {
    pub fn condition(&self, kind: &str) -> Option<&Condition> {
        self.conditions.iter().find(|condition| condition.kind == kind)
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Deserialize, Serialize, JsonSchema)]
pub enum Phase {
    Creating,
    Ready,
    Updating,
    Scaling,
    Recovering,
    Degraded,
    Blocked,
    Paused,
}

impl Phase {
    pub const ALL: [Self; 8] = {
        use Phase::*;
        [Creating, Ready, Updating, Scaling, Recovering, Degraded, Blocked, Paused]
    };
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct RoleStatus {
    /// The pods that there should be.
    pub desired: i32,
    /// The pods that pass their readiness probe and are not stopping.
    pub ready: i32,
    /// The pods that need no replacement.
    pub updated: i32,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Endpoints {
    /// The URL of the HTTP API.
    pub http: String,
    /// The URL of Arrow Flight SQL.
    pub flight: String,
}

#[derive(Clone, Debug, Default, PartialEq, Deserialize, Serialize, JsonSchema)]
pub struct Store {
    /// A cluster's bucket and prefix.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub url: Option<String>,
    /// The bucket's provider, unless it is AWS.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub endpoint: Option<String>,
    /// A standalone pod's PersistentVolumeClaim.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub claim: Option<String>,
}

#[derive(Clone, Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[serde(rename_all = "camelCase")]
pub struct Condition {
    /// Ready, Progressing or Degraded.
    #[serde(rename = "type")]
    pub kind: String,
    /// True or False.
    pub status: String,
    /// The cause, in a word that programs can match.
    pub reason: String,
    /// The cause, with the names of the objects concerned.
    pub message: String,
    /// When the status last went from True to False or back.
    #[schemars(extend("format" = "date-time"))]
    pub last_transition_time: String,
    /// The generation of the spec that this condition is about.
    #[serde(skip_serializing_if = "Option::is_none")]
    pub observed_generation: Option<i64>,
}

impl Condition {
    pub fn is_true(&self) -> bool {
        self.status == "True"
    }
}
