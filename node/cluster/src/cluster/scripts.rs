//! Carries the calls of scripts and of MapReduce jobs between nodes. What they hold is their own affair.

use std::sync::{OnceLock, Weak};

use async_trait::async_trait;
use bytes::Bytes;
use tickwell_model::{Error, Result};

use super::Cluster;
use super::calls::{MAP_TASK, SCRIPT};
use crate::Role;
use crate::placement::Member;

#[async_trait]
pub trait ScriptCalls: Send + Sync {
    /// The caller is a member of the cluster. The future is dropped if it gives up.
    async fn answer(&self, request: Bytes) -> Result<Bytes>;
}

#[derive(Clone, Debug)]
pub struct ScriptNode {
    /// Of the process: a node that restarts has a new one.
    pub id: String,
    pub name: String,
    pub role: Role,
    pub is_self: bool,
    pub is_leader: bool,
    /// Neither leaving nor silent.
    pub is_serving: bool,
}

impl Cluster {
    pub fn serve_scripts(&self, calls: Weak<dyn ScriptCalls>) {
        let _ = self.scripts.set(calls);
    }

    pub fn serve_map_tasks(&self, calls: Weak<dyn ScriptCalls>) {
        let _ = self.map_tasks.set(calls);
    }

    /// The members, sorted by role and name.
    pub fn script_nodes(&self) -> Vec<ScriptNode> {
        let placement = self.placement();
        let describe = |member: &Member| ScriptNode {
            id: member.id().to_owned(),
            name: member.profile.peer.name.clone(),
            role: member.profile.role,
            is_self: member.id() == self.id,
            is_leader: placement.is_led_by(member.id()),
            is_serving: member.is_fit(member.profile.role),
        };
        let mut nodes: Vec<_> = placement.members.iter().map(describe).collect();
        nodes.sort_by(|a, b| (a.role, &a.name).cmp(&(b.role, &b.name)));
        nodes
    }

    /// It is not repeated. After an `Unavailable` error the node may have acted on it.
    pub async fn call_script(&self, node_id: &str, request: Bytes) -> Result<Bytes> {
        self.send(node_id, SCRIPT, request).await
    }

    pub async fn call_map_task(&self, node_id: &str, request: Bytes) -> Result<Bytes> {
        self.send(node_id, MAP_TASK, request).await
    }
}

pub(super) async fn answer(served: &OnceLock<Weak<dyn ScriptCalls>>, request: Bytes) -> Result<Bytes> {
    let calls = served.get().and_then(Weak::upgrade);
    calls.ok_or_else(|| Error::unavailable("the node is starting or stopping"))?.answer(request).await
}
