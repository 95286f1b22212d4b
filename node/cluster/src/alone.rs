//! A standalone node, seen as a cluster of one that leads and holds everything.

use std::sync::{Arc, OnceLock, Weak};

use async_trait::async_trait;
use chrono::{DateTime, Utc};
use tickwell_model::{Error, Result};
use tickwell_query::{NodeChannel, NodeInfo, NodeRef, QueryEngine, Topology};
use tickwell_storage::Engine;

use crate::Addresses;
use crate::load::load;

const ROLE: &str = "standalone";

pub struct Alone {
    name: Option<String>,
    started: DateTime<Utc>,
    /// The query engine holds this in turn.
    joined: OnceLock<(Weak<Engine>, Weak<QueryEngine>, Addresses)>,
}

impl Alone {
    pub fn new(name: Option<String>) -> Arc<Self> {
        Arc::new(Self { name, started: Utc::now(), joined: OnceLock::new() })
    }

    pub fn join(&self, storage: Arc<Engine>, queries: Arc<QueryEngine>, at: Addresses) {
        let _ = self.joined.set((Arc::downgrade(&storage), Arc::downgrade(&queries), at));
    }

    pub fn name(&self) -> String {
        self.name.clone().unwrap_or_else(|| match self.joined.get().filter(|(.., at)| !at.flight.is_empty()) {
            Some((.., at)) => format!("{ROLE}-{}", at.flight),
            None => ROLE.to_owned(),
        })
    }

    fn node(&self) -> NodeRef {
        NodeRef { id: self.own_id().to_owned(), name: self.name() }
    }
}

#[async_trait]
impl Topology for Alone {
    fn own_id(&self) -> &str {
        "0"
    }

    async fn holder(&self, _slot: u32) -> Result<NodeRef> {
        Ok(self.node())
    }

    fn holder_now(&self, _slot: u32) -> Option<NodeRef> {
        Some(self.node())
    }

    fn channel(&self, _node_id: &str) -> Result<NodeChannel> {
        Err(Error::internal("a standalone node has no peers"))
    }

    async fn nodes(&self) -> Result<Vec<NodeInfo>> {
        let joined = self.joined.get();
        let engines = joined.and_then(|(storage, queries, _)| storage.upgrade().zip(queries.upgrade()));
        let tables = engines.iter().flat_map(|(storage, _)| storage.tables());
        Ok(vec![NodeInfo {
            name: self.name(),
            role: ROLE,
            http_addr: joined.map(|(.., at)| at.http.clone()).unwrap_or_default(),
            flight_addr: joined.map(|(.., at)| at.flight.clone()).unwrap_or_default(),
            is_leader: true,
            state: "serving",
            version: env!("CARGO_PKG_VERSION").to_owned(),
            started: self.started,
            shards: tables.map(|table| u64::from(table.schema().shards())).sum(),
            log_groups: 1,
            load: engines.as_ref().map(|(storage, queries)| load(storage, queries)),
        }])
    }
}
