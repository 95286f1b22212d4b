//! What all scripts of a node share: the functions, shared tables, sessions, jobs and threads.

mod sessions;
pub(crate) mod workers;

use std::path::PathBuf;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, OnceLock, Weak};
use std::time::Duration;

use tickwell_model::MemoryBudget;
use tickwell_script_language::{Environment, Interpreter};
use tickwell_script_value::{Result, memory};
use tickwell_stream_core::Streams;
use tickwell_stream_tables::Hub;

pub(crate) use self::sessions::MAX_SESSIONS;
use self::sessions::Sessions;
use self::workers::Workers;
use crate::jobs::Jobs;
use crate::outside::StreamLoad;
use crate::streams::{StreamHost, remote};
use crate::{Caller, Host, Origin, Session, library, views};

const LONGEST_EVICTION_PERIOD: Duration = Duration::from_secs(10);

pub struct EngineConfig {
    /// What `getHomeDir` gives.
    pub home_dir: PathBuf,
    pub modules_dir: PathBuf,
    pub enable_shell: bool,
    /// The longest that a request may run. Jobs have no limit.
    pub timeout: Option<Duration>,
    /// How long a named session outlives its last request.
    pub session_timeout: Duration,
    pub memory: Arc<MemoryBudget>,
}

/// With the numbers by which scripts know them.
#[derive(Clone, Copy, PartialEq, Eq)]
pub enum NodeKind {
    Data = 0,
    Controller = 2,
    Standalone = 3,
    Compute = 4,
}

/// The node around the engine.
pub trait System: Send + Sync {
    /// The user whom a name and a password prove. Without them, who a caller without credentials is.
    fn authenticate(&self, login: Option<(&str, &str)>) -> Result<String>;
    fn name(&self) -> String;
    fn kind(&self) -> NodeKind;
    fn is_ready(&self) -> bool;

    /// The same on all nodes of a cluster.
    fn cluster_name(&self) -> Option<String> {
        None
    }
}

pub struct Load {
    pub sessions: usize,
    pub running_scripts: usize,
    pub running_jobs: usize,
    pub queued_jobs: usize,
    pub streams: StreamLoad,
}

pub struct Engine {
    pub(crate) config: EngineConfig,
    pub(crate) system: Arc<dyn System>,
    pub(crate) host: Arc<dyn Host>,
    pub(crate) environment: Arc<Environment>,
    pub(crate) sessions: Sessions,
    pub(crate) jobs: Jobs,
    workers: Arc<Workers>,
    address: OnceLock<(String, u16)>,
    is_stopping: AtomicBool,
}

impl Engine {
    /// Needs a tokio runtime. All engines of a process count their memory in the budget of the last.
    pub fn new(config: EngineConfig, system: Arc<dyn System>, host: Arc<dyn Host>) -> Result<Arc<Self>> {
        memory::install(Arc::clone(&config.memory));
        let environment = Environment::new(library(), tickwell_script_sql::runner());
        environment.set_modules_folder(&config.modules_dir);
        environment.set_function_views(views::find);
        tickwell_script_text::open_calendars(&config.home_dir.join("marketHoliday"))?;
        let engine = Arc::new(Self {
            environment,
            sessions: Sessions::default(),
            jobs: Jobs::new(config.memory.limit()),
            workers: Workers::new()?,
            address: OnceLock::new(),
            is_stopping: AtomicBool::new(false),
            config,
            system,
            host,
        });
        engine.streams().set_host(StreamHost::new(&engine));
        remote::install(&engine);
        tokio::spawn(evict_sessions(Arc::downgrade(&engine), engine.config.session_timeout));
        Ok(engine)
    }

    /// Says where DolphinDB's clients reach this node, as `host:port`.
    pub fn set_address(&self, address: &str) {
        if let Some((host, Ok(port))) = address.rsplit_once(':').map(|(host, port)| (host, port.parse())) {
            _ = self.address.set((host.trim_matches(['[', ']']).to_owned(), port));
        }
    }

    /// Has topics begin with the node's address and name, once it has them.
    pub fn name_topics(&self) {
        let (host, port) = self.address().map_or(("localhost", 0), |(host, port)| (host, *port));
        Hub::of(&self.environment).set_site(&format!("{host}:{port}:{}", self.system.name()));
    }

    /// `None` if the node does not serve DolphinDB's protocol.
    pub fn address(&self) -> Option<&(String, u16)> {
        self.address.get()
    }

    pub fn open(self: &Arc<Self>, mut origin: Origin) -> Result<Session> {
        origin.user = origin.user.or_else(|| self.system.authenticate(None).ok());
        let mut interpreter = Interpreter::new(Arc::clone(&self.environment));
        // The administrator is the only user.
        interpreter.allow_files(true);
        self.sessions.open(|id| Session::new(Caller::attach(self, id, origin, &mut interpreter), interpreter))
    }

    /// The user's session of that name, which is made if there is none.
    pub fn open_named(self: &Arc<Self>, origin: Origin, name: &str) -> Result<Session> {
        let session =
            self.sessions.named(origin.user.clone().unwrap_or_default(), name, || self.open(origin.clone()))?;
        session.0.caller.set_origin(origin);
        Ok(session)
    }

    /// Runs `work` on a script thread, in the present span.
    pub fn spawn(&self, work: impl FnOnce() + Send + 'static) -> Result<()> {
        let span = tracing::Span::current();
        self.workers.spawn(Box::new(move || span.in_scope(work)))
    }

    /// The same in no span, for work that outlasts its request.
    pub(crate) fn spawn_apart(&self, work: impl FnOnce() + Send + 'static) -> Result<()> {
        self.workers.spawn(Box::new(work))
    }

    /// Cancels all scripts and jobs, and any that come later. Streams go on until [`Self::stop_streams`].
    pub fn cancel_all(&self) {
        self.is_stopping.store(true, SeqCst);
        self.sessions.list().iter().filter_map(|session| session.0.caller.run()).for_each(|run| run.cancel());
        self.jobs.recent(usize::MAX).iter().for_each(|job| self.jobs.cancel(job));
    }

    pub(crate) fn streams(&self) -> Arc<Streams> {
        self.environment.extension()
    }

    /// Ends subscriptions and engines in order, while their output can still be stored.
    pub async fn stop_streams(&self) {
        let streams = self.streams();
        _ = tokio::task::spawn_blocking(move || streams.stop()).await;
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.is_stopping.load(SeqCst)
    }

    /// Returns once no job is running or queued.
    pub async fn jobs_ended(&self) {
        self.jobs.ended().await;
    }

    pub fn load(&self) -> Load {
        let running_scripts = self.sessions.list().iter().filter(|session| session.0.caller.run().is_some()).count();
        let (running_jobs, queued_jobs) = self.jobs.counts();
        let streams = StreamLoad::of(&self.environment);
        Load { sessions: self.sessions.count(), running_scripts, running_jobs, queued_jobs, streams }
    }
}

async fn evict_sessions(engine: Weak<Engine>, timeout: Duration) {
    loop {
        tokio::time::sleep(timeout.min(LONGEST_EVICTION_PERIOD)).await;
        let Some(engine) = engine.upgrade() else { return };
        engine.sessions.evict_idle(timeout);
    }
}
