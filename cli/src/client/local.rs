//! A node in this process, with no ports.

use std::sync::Arc;

use tempfile::NamedTempFile;
use tickwell_formats::{ImportOptions, ImportSource};
use tickwell_model::Result;
use tickwell_runtime::cluster::Addresses;
use tickwell_runtime::telemetry::{self, TelemetryConfig};
use tickwell_runtime::{Imported, Node, NodeConfig, Session, parse_table_name};

use crate::import::{InputFile, Progress};
use crate::serve;

pub struct Local {
    pub(super) node: Arc<Node>,
    pub(super) session: Session,
}

impl Local {
    pub async fn open(config: NodeConfig, database: String) -> Result<Self> {
        // Only the log is wanted, for what recovery and background work have to report. It outlives the guard.
        drop(telemetry::init(TelemetryConfig { otlp_endpoint: None, log: "warn".to_owned() })?);
        let node = serve::open_node(config).await?;
        match node.join(Addresses::default()).and_then(|()| node.resolve_database(&database)) {
            Ok(database) => Ok(Self { node, session: Session { database, ..Session::default() } }),
            Err(error) => serve::close(&node, Err(error)).await,
        }
    }

    pub async fn import(
        &self,
        table: &str,
        files: Vec<InputFile>,
        options: ImportOptions,
        progress: Progress,
    ) -> Result<Imported> {
        let table = parse_table_name(table, &self.session.database)?;
        let (mut sources, mut copies) = (Vec::new(), Vec::new());
        for file in files {
            let mut path = file.path.clone();
            // An import reads its files twice, and a pipe can be read once.
            if file.is_pipe {
                progress.begin("Reading", None);
                let mut copy = NamedTempFile::new_in(self.node.temp_dir())?;
                file.copy_to(copy.as_file_mut())?;
                path = copy.path().to_owned();
                copies.push(copy);
            }
            sources.push(ImportSource { path, display_name: file.name });
        }
        progress.begin("Importing", Some(1));
        let report = Arc::new(move |done, total| progress.set(done, total));
        self.node.import(&self.session, table, sources, options, None, report).await
    }
}
