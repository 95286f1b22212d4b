//! Whether a node stands alone or is one of a cluster. Only here does the runtime tell the two apart.

use std::sync::Arc;
use std::time::Duration;

use tickwell_cluster::{Addresses, Alone, Cluster, ClusterSettings};
use tickwell_model::units::format_duration;
use tickwell_model::{Error, ErrorKind, Result};
use tickwell_query::{QueryEngine, Topology};
use tickwell_storage::{ClusterConfig, Engine};

use crate::{MemberConfig, NodeConfig};

pub(crate) enum Membership {
    Alone(Arc<Alone>),
    Member(Arc<Cluster>, MemberConfig),
}

impl Membership {
    pub(crate) fn new(config: &NodeConfig) -> Result<Self> {
        let name = config.name.clone();
        let Some(member) = config.cluster.clone() else { return Ok(Self::Alone(Alone::new(name))) };
        let MemberConfig { role, lease, log_groups, .. } = member.clone();
        let cluster = Cluster::new(ClusterSettings { role, name, lease, log_groups, tls: config.tls.clone() })?;
        Ok(Self::Member(cluster, member))
    }

    pub(crate) fn cluster(&self) -> Option<&Arc<Cluster>> {
        match self {
            Self::Alone(_) => None,
            Self::Member(cluster, _) => Some(cluster),
        }
    }

    pub(crate) fn storage_config(&self) -> Option<ClusterConfig> {
        let Self::Member(cluster, member) = self else { return None };
        let peers = Arc::clone(cluster);
        Some(ClusterConfig { peers, default_shards: member.default_partitions, gc_grace: member.gc_grace })
    }

    pub(crate) fn topology(&self) -> Arc<dyn Topology> {
        match self {
            Self::Alone(alone) => Arc::clone(alone) as _,
            Self::Member(cluster, _) => Arc::clone(cluster) as _,
        }
    }

    pub(crate) fn join(&self, storage: Arc<Engine>, queries: Arc<QueryEngine>, at: Addresses) -> Result<()> {
        match self {
            Self::Alone(alone) => alone.join(storage, queries, at),
            Self::Member(cluster, _) => cluster.join(storage, queries, at)?,
        }
        Ok(())
    }

    pub(crate) fn name(&self) -> String {
        match self {
            Self::Alone(alone) => alone.name(),
            Self::Member(cluster, _) => cluster.name(),
        }
    }

    pub(crate) async fn serving(&self, patience: Option<Duration>) -> Result<()> {
        let Some(cluster) = self.cluster() else { return Ok(()) };
        // Boxed, so that the requests of a standalone node are no larger for it.
        let serving = Box::pin(cluster.serving());
        let Some(patience) = patience else { return serving.await };
        tokio::time::timeout(patience, serving).await.unwrap_or_else(|_| {
            let why = cluster.ready().err().map(|error| format!(": {error}")).unwrap_or_default();
            let message = format!("the node could not serve within the timeout of {}{why}", format_duration(patience));
            Err(Error::new(ErrorKind::TimedOut, message))
        })
    }
}
