//! One running job: its stages in order, and its progress.

use std::collections::HashMap;
use std::sync::Arc;
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tickwell_model::{Error, Result};

use crate::cache::{Digest, digest};
use crate::events::Outbox;
use crate::part::Part;
use crate::sandbox::Logger;
use crate::stage::{Operation, Output, Stage};
use crate::stop::Stop;
use crate::{Engine, Event, Host, Progress, map, reduce};

const REPORT_PERIOD: Duration = Duration::from_millis(250);

pub(crate) struct Job {
    pub engine: Arc<Engine>,
    pub host: Box<dyn Host>,
    pub stop: Stop,
    pub outbox: Outbox,
    may_cache: bool,
    tally: Mutex<Tally>,
}

struct Tally {
    progress: Progress,
    /// Of the output that is being computed.
    stages_done: usize,
    stages: usize,
    reported: Instant,
}

/// Where a task's pairs came from.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Origin {
    Here,
    Peer,
    Cache,
}

impl Job {
    pub fn new(engine: Arc<Engine>, host: Box<dyn Host>, stop: Stop, outbox: Outbox, may_cache: bool) -> Self {
        let tally = Tally { progress: Progress::default(), stages_done: 0, stages: 1, reported: Instant::now() };
        Self { engine, host, stop, outbox, may_cache, tally: Mutex::new(tally) }
    }

    /// The pairs of `wanted`. Each of `stages` follows its sources.
    pub fn compute(self: &Arc<Self>, stages: &[Stage], wanted: &[String]) -> Result<Vec<Arc<Part>>> {
        let mut outputs: HashMap<&str, Output> = HashMap::new();
        for (done, stage) in stages.iter().enumerate() {
            let mut tally = self.tally.lock();
            (tally.stages_done, tally.stages) = (done, stages.len());
            drop(tally);
            let output = match &stage.operation {
                Operation::Map(input) => map::run(self, stage, input),
                Operation::Reduce { sources, shards } => reduce::run(self, stage, joined(&outputs, sources)?, *shards),
            };
            outputs.insert(&stage.id, output.map_err(|error| stage.blame(error))?);
        }
        let progress = Progress { progress: 1.0, ..self.tally.lock().progress };
        self.emit(Event::Progress(progress))?;
        Ok(joined(&outputs, wanted)?.parts)
    }

    /// What tells a stage's results from those of other code, or `None` if they are not to be cached. No user is given
    /// what another's code computed, whatever key that user chose.
    pub fn code_key(&self, stage: &Stage) -> Option<Digest> {
        let code = (self.may_cache && stage.cache).then(|| stage.identity())?;
        Some(digest(&[self.host.user().as_bytes(), &code]))
    }

    pub fn emit(&self, event: Event) -> Result<()> {
        self.outbox.send(&self.stop, event)
    }

    pub fn logger(self: &Arc<Self>, stop: &Stop) -> Logger {
        let (job, stop) = (Arc::clone(self), stop.clone());
        Box::new(move |text| job.outbox.send(&stop, Event::Log(text)))
    }

    pub fn begin_tasks(&self, count: usize) {
        let progress = &mut self.tally.lock().progress;
        progress.num_tasks_total += count as u64;
        progress.num_tasks_running += count as u64;
    }

    pub fn end_tasks(&self, count: usize, origin: Origin) {
        let (progress, count) = (&mut self.tally.lock().progress, count as u64);
        progress.num_tasks_running -= count;
        progress.num_tasks_completed += count;
        progress.num_tasks_cached += if origin == Origin::Cache { count } else { 0 };
        progress.num_tasks_remote += if origin == Origin::Peer { count } else { 0 };
    }

    pub fn skip_tasks(&self, count: usize) {
        self.begin_tasks(count);
        self.end_tasks(count, Origin::Cache);
    }

    /// Says how much of its input the current stage has read.
    pub fn advance(&self, done: u64, of: u64) -> Result<()> {
        let mut tally = self.tally.lock();
        if tally.reported.elapsed() < REPORT_PERIOD {
            return Ok(());
        }
        tally.reported = Instant::now();
        let stages = tally.stages_done as f64 + (done as f64 / of.max(1) as f64).min(1.0);
        let progress = Progress { progress: stages / tally.stages as f64, ..tally.progress };
        drop(tally);
        self.emit(Event::Progress(progress))
    }
}

fn joined(outputs: &HashMap<&str, Output>, ids: &[String]) -> Result<Output> {
    let find = |id: &String| outputs.get(id.as_str()).ok_or_else(|| Error::invalid(format!("there is no stage {id}")));
    let sources = ids.iter().map(find).collect::<Result<Vec<_>>>()?;
    let keys: Option<Vec<Digest>> = sources.iter().map(|source| source.key).collect();
    let parts = sources.iter().flat_map(|source| source.parts.iter().cloned()).collect();
    Ok(Output { parts, key: keys.map(|keys| digest(&[keys.as_flattened()])) })
}
