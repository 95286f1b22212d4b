//! What a node is started with.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use tickwell_cluster::{Role, Tls};

#[derive(Clone)]
pub struct NodeConfig {
    pub data_dir: PathBuf,
    /// A URL. Without one, data lives in `data_dir`.
    pub object_store: Option<String>,
    /// In bytes. Without one, about half of the memory that the process may use.
    pub memory_limit: Option<usize>,
    /// For a bucket's files. Zero turns the cache off, and without a size the storage engine chooses.
    pub disk_cache_bytes: Option<u64>,
    pub query_timeout: Option<Duration>,
    /// Without one, callers need no credentials, and so the node may listen on loopback only.
    pub admin_password: Option<String>,
    /// Without one, a name is made of the role and the address.
    pub name: Option<String>,
    /// For all ports, and for calls to other nodes.
    pub tls: Option<Arc<Tls>>,
    /// Where scripts' `use` finds modules. Without one, a folder in `data_dir`.
    pub modules_dir: Option<PathBuf>,
    /// Whether scripts may run the system's commands.
    pub enable_shell: bool,
    /// How long a named script session outlives its last request.
    pub session_timeout: Duration,
    /// For MapReduce jobs.
    pub job_limits: tickwell_mapreduce::Limits,
    /// `None` for a standalone node.
    pub cluster: Option<MemberConfig>,
}

/// A node's part in a cluster.
#[derive(Clone)]
pub struct MemberConfig {
    pub role: Role,
    pub lease: Duration,
    /// How long replaced files are kept, and so the longest that a query may run.
    pub gc_grace: Duration,
    pub log_groups: u32,
    pub default_partitions: u32,
}

impl NodeConfig {
    pub fn new(data_dir: impl Into<PathBuf>) -> Self {
        Self {
            data_dir: data_dir.into(),
            object_store: None,
            memory_limit: None,
            disk_cache_bytes: None,
            query_timeout: None,
            admin_password: None,
            name: None,
            tls: None,
            modules_dir: None,
            enable_shell: false,
            session_timeout: Duration::from_secs(30 * 60),
            job_limits: tickwell_mapreduce::Limits::default(),
            cluster: None,
        }
    }

    pub(crate) fn longest_query(&self) -> Option<Duration> {
        self.query_timeout.into_iter().chain(self.cluster.as_ref().map(|cluster| cluster.gc_grace)).min()
    }
}

/// Leaves out the password, and the store's URL, which may hold one.
impl fmt::Debug for NodeConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeConfig")
            .field("data_dir", &self.data_dir)
            .field("memory_limit", &self.memory_limit)
            .field("query_timeout", &self.query_timeout)
            .field("name", &self.name)
            .finish_non_exhaustive()
    }
}
