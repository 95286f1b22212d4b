//! The roles, and the names, labels and annotations of a resource's children.

use std::fmt;

use serde_json::{Value, json};

pub const MANAGER: &str = "tickwell-operator";
pub const CONTAINER: &str = "tickwell";
pub const HTTP_PORT: u16 = 8440;
pub const FLIGHT_PORT: u16 = 8815;
pub const DOLPHINDB_PORT: u16 = 8848;
pub const POSTGRES_PORT: u16 = 5433;
/// A label has 63 characters, and a pod's revision label is this name, its role and a hash.
pub const MAX_NAME_CHARS: usize = 40;

pub const NAME_LABEL: &str = "app.kubernetes.io/name";
pub const INSTANCE_LABEL: &str = "app.kubernetes.io/instance";
pub const COMPONENT_LABEL: &str = "app.kubernetes.io/component";
pub const MANAGED_BY_LABEL: &str = "app.kubernetes.io/managed-by";

/// On a child: a digest of what the operator last applied, which tells when a field is no longer wanted.
pub const APPLIED: &str = "tickwell.io/applied";
/// On a pod: a digest of its template and of the Secrets that it reads at its start.
pub const REVISION: &str = "tickwell.io/revision";
/// On a pod: its key in the ConfigMap.
pub const CONFIG_KEY: &str = "tickwell.io/config";
/// On a pod: where it keeps the data.
pub const STORE: &str = "tickwell.io/store";
/// On a claim: it was made empty, in place of one that was gone.
pub const REPLACES_LOST_CLAIM: &str = "tickwell.io/replaces-lost-claim";
/// On the resource: a new value replaces the pods.
pub const RESTARTED_AT: &str = "tickwell.io/restartedAt";
/// On the resource: the user's word that this endpoint leads to the same bucket as the last.
pub const SAME_STORE_AT: &str = "tickwell.io/same-store-at";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Role {
    Standalone,
    Controller,
    Data,
    Compute,
}

impl Role {
    pub const ALL: [Self; 4] = [Self::Standalone, Self::Controller, Self::Data, Self::Compute];

    pub fn as_str(self) -> &'static str {
        match self {
            Self::Standalone => "standalone",
            Self::Controller => "controller",
            Self::Data => "data",
            Self::Compute => "compute",
        }
    }

    pub fn default_replicas(self) -> i32 {
        if self == Self::Standalone { 1 } else { 2 }
    }

    pub fn least_replicas(self) -> i32 {
        i32::from(self != Self::Compute)
    }
}

impl fmt::Display for Role {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(self.as_str())
    }
}

/// The name of a role's StatefulSet and of its disruption budget.
pub fn workload(name: &str, role: Role) -> String {
    format!("{name}-{role}")
}

pub fn admin_secret(name: &str) -> String {
    format!("{name}-admin")
}

pub fn config_map(name: &str) -> String {
    format!("{name}-config")
}

pub fn claim(name: &str) -> String {
    format!("{name}-data")
}

pub fn labels(name: &str, role: Option<Role>) -> Value {
    let mut labels = json!({NAME_LABEL: "tickwell", INSTANCE_LABEL: name, MANAGED_BY_LABEL: MANAGER});
    if let Some(role) = role {
        labels[COMPONENT_LABEL] = json!(role.as_str());
    }
    labels
}

/// [`labels`] as the text of a selector.
pub fn selector(name: &str, role: Option<Role>) -> String {
    let component = role.map(|role| format!(",{COMPONENT_LABEL}={role}")).unwrap_or_default();
    format!("{NAME_LABEL}=tickwell,{INSTANCE_LABEL}={name},{MANAGED_BY_LABEL}={MANAGER}{component}")
}
