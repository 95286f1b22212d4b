//! The node, as its script engine sees it.

use std::sync::Arc;

use sha2::{Digest, Sha256};
use tickwell_cluster::Role;
use tickwell_model::{MemoryBudget, Result};
use tickwell_script::{EngineConfig, NodeKind, System};

use crate::membership::Membership;
use crate::{Authenticator, Credentials, NodeConfig};

pub(crate) struct ScriptSystem {
    pub authenticator: Arc<Authenticator>,
    pub membership: Arc<Membership>,
    pub object_store: Option<String>,
}

impl System for ScriptSystem {
    fn authenticate(&self, login: Option<(&str, &str)>) -> Result<String> {
        let password =
            |(user, password): (&str, &str)| Credentials::Password { user: user.into(), password: password.into() };
        self.authenticator.authenticate(&login.map_or(Credentials::None, password))
    }

    fn name(&self) -> String {
        self.membership.name()
    }

    fn kind(&self) -> NodeKind {
        match &*self.membership {
            Membership::Alone(_) => NodeKind::Standalone,
            Membership::Member(_, member) => match member.role {
                Role::Controller => NodeKind::Controller,
                Role::Data => NodeKind::Data,
                Role::Compute => NodeKind::Compute,
            },
        }
    }

    fn is_ready(&self) -> bool {
        self.membership.cluster().is_none_or(|cluster| cluster.ready().is_ok())
    }

    /// A digest, since the URL may hold a password.
    fn cluster_name(&self) -> Option<String> {
        let url = self.membership.cluster().and(self.object_store.as_ref())?;
        Some(Sha256::digest(url.trim_end_matches('/')).iter().take(4).map(|byte| format!("{byte:02x}")).collect())
    }
}

pub(crate) fn engine_config(config: &NodeConfig, memory: Arc<MemoryBudget>) -> Result<EngineConfig> {
    // A folder of their own, so that scripts that write to their home keep clear of the storage engine's files.
    let home_dir = std::path::absolute(config.data_dir.join("home"))?;
    Ok(EngineConfig {
        modules_dir: config.modules_dir.clone().unwrap_or_else(|| home_dir.join("modules")),
        home_dir,
        enable_shell: config.enable_shell,
        timeout: config.query_timeout,
        session_timeout: config.session_timeout,
        memory,
    })
}
