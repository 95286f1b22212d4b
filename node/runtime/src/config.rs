//! What a node is started with.

use std::fmt;
use std::path::PathBuf;
use std::time::Duration;

#[derive(Clone)]
pub struct NodeConfig {
    pub data_dir: PathBuf,
    /// A URL. Without one, data lives in `data_dir`.
    pub object_store: Option<String>,
    /// In bytes. Without one, about half of the memory that the process may use.
    pub memory_limit: Option<usize>,
    pub query_timeout: Option<Duration>,
    /// Without one, callers need no credentials, and so the node may listen on loopback only.
    pub admin_password: Option<String>,
}

impl NodeConfig {
    pub fn new(data_dir: impl Into<PathBuf>) -> Self {
        let data_dir = data_dir.into();
        Self { data_dir, object_store: None, memory_limit: None, query_timeout: None, admin_password: None }
    }
}

/// Leaves out the password, and the store's URL, which may hold one.
impl fmt::Debug for NodeConfig {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        f.debug_struct("NodeConfig")
            .field("data_dir", &self.data_dir)
            .field("memory_limit", &self.memory_limit)
            .field("query_timeout", &self.query_timeout)
            .finish_non_exhaustive()
    }
}
