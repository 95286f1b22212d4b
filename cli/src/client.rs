//! The two ways to reach data: a node in this process, or a running one over HTTP. Both give the same replies.

mod job_events;
mod local;
mod remote;
mod scripts;
mod upload;

use std::sync::Arc;

use tickwell_model::Result;
use tickwell_runtime::mapreduce::{Events, Request};
use tickwell_runtime::{Imported, Node, NodeConfig, Reply, Session};

use self::local::Local;
use self::remote::Remote;
pub use self::scripts::Scripts;
use crate::args::Target;
use crate::import::{ImportFlags, InputFile, Progress};
use crate::serve;

pub enum Client {
    Local(Local),
    Remote(Remote),
}

impl Client {
    pub async fn connect(target: Target) -> Result<Self> {
        Self::connect_with(target, |_| ()).await
    }

    /// `configure` has a say if the node is in this process.
    pub async fn connect_with(target: Target, configure: impl FnOnce(&mut NodeConfig)) -> Result<Self> {
        Ok(match target.data_dir {
            Some(data_dir) => {
                let mut config = target.storage.node_config(data_dir);
                configure(&mut config);
                Self::Local(Local::open(config, target.db).await?)
            }
            None => Self::Remote(Remote::new(target)?),
        })
    }

    pub fn local(node: Arc<Node>) -> Self {
        Self::Local(Local { node, session: Session::default() })
    }

    /// Fails if no statement could run: the node is away, or the password or the database is wrong.
    pub async fn check(&self) -> Result<()> {
        match self {
            Self::Local(_) => Ok(()),
            Self::Remote(remote) => remote.check().await,
        }
    }

    /// The database of names that do not state one. `USE` changes it.
    pub fn database(&self) -> &str {
        match self {
            Self::Local(local) => &local.session.database,
            Self::Remote(remote) => &remote.database,
        }
    }

    /// Runs one statement. Dropping the future, or the reply's rows, cancels it.
    pub async fn execute(&mut self, statement: &str) -> Result<Reply> {
        match self {
            Self::Local(local) => local.node.execute(&mut local.session, statement, None, None).await,
            Self::Remote(remote) => remote.execute(statement).await,
        }
    }

    /// Stores all of the files or none.
    pub async fn import(
        &self,
        table: &str,
        files: Vec<InputFile>,
        flags: &ImportFlags,
        progress: Progress,
    ) -> Result<Imported> {
        match self {
            Self::Local(local) => local.import(table, files, flags.options()?, progress).await,
            Self::Remote(remote) => remote.import(table, files, flags, progress).await,
        }
    }

    /// Dropping the events cancels the job.
    pub async fn start_job(&self, request: Request) -> Result<Events> {
        match self {
            Self::Local(local) => local.node.start_job(local.session.clone(), request),
            Self::Remote(remote) => remote.start_job(request).await.map(job_events::events),
        }
    }

    /// Ends the client after work with this outcome, and passes it on.
    pub async fn close(self, outcome: Result<()>) -> Result<()> {
        match self {
            Self::Local(local) => serve::close(&local.node, outcome).await,
            Self::Remote(_) => outcome,
        }
    }
}
