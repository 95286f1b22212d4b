//! What queries need to know of the other nodes.

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use tickwell_model::Result;
use tonic::body::Body;

pub type NodeChannel =
    tower::util::BoxCloneSyncService<http::Request<Body>, http::Response<Body>, tonic::transport::Error>;

#[async_trait]
pub trait Topology: Send + Sync {
    fn own_id(&self) -> &str;

    /// The data node that holds a slot. During a failover it waits, within a bound.
    async fn holder(&self, slot: u32) -> Result<NodeRef>;

    /// The holder as last known, if there is one.
    fn holder_now(&self, slot: u32) -> Option<NodeRef>;

    /// Calls on it are authenticated and traced, and fail once the node is expelled.
    fn channel(&self, node_id: &str) -> Result<NodeChannel>;

    async fn nodes(&self) -> Result<Vec<NodeInfo>>;
}

#[derive(Clone, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct NodeRef {
    /// Hex digits that no other process has.
    pub id: String,
    pub name: String,
}

#[derive(Clone, Debug)]
pub struct NodeInfo {
    pub name: String,
    pub role: &'static str,
    pub http_addr: String,
    pub flight_addr: String,
    pub is_leader: bool,
    /// "serving", "leaving" or "lost".
    pub state: &'static str,
    pub version: String,
    pub started: DateTime<Utc>,
    pub shards: u64,
    pub log_groups: u64,
    /// `None` if the node did not answer.
    pub load: Option<NodeLoad>,
}

#[derive(Clone, Copy, Debug, serde::Serialize, serde::Deserialize)]
pub struct NodeLoad {
    pub queries: u64,
    pub memory_bytes: u64,
    pub cpu_seconds: f64,
}
