//! Scripts' calls to other nodes, and from them.

use async_trait::async_trait;
use bytes::Bytes;
use tickwell_cluster::{Role, ScriptCalls, ScriptNode};
use tickwell_model::Result;
use tickwell_script::{Peer, PeerRole, answer_peer};

use super::ScriptHost;
use crate::Node;

pub(super) fn of(node: &Node) -> Vec<Peer> {
    let Some(cluster) = node.cluster() else {
        let (id, name, role) = (String::new(), node.name(), PeerRole::Standalone);
        return vec![Peer { id, name, role, is_self: true, is_leader: true, is_serving: true }];
    };
    let peer = |ScriptNode { id, name, role, is_self, is_leader, is_serving }| {
        let role = match role {
            Role::Controller => PeerRole::Controller,
            Role::Data => PeerRole::Data,
            Role::Compute => PeerRole::Compute,
        };
        Peer { id, name, role, is_self, is_leader, is_serving }
    };
    cluster.script_nodes().into_iter().map(peer).collect()
}

pub(super) async fn call(node: &Node, peer_id: &str, request: Vec<u8>) -> Result<Vec<u8>> {
    match node.cluster() {
        Some(cluster) => cluster.call_script(peer_id, request.into()).await.map(Vec::from),
        None => answer_peer(node.scripts(), request).await,
    }
}

#[async_trait]
impl ScriptCalls for ScriptHost {
    async fn answer(&self, request: Bytes) -> Result<Bytes> {
        answer_peer(self.node()?.scripts(), request.into()).await.map(Bytes::from)
    }
}
