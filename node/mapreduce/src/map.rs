//! A map stage.
//!
//! A task is known by the very rows that it reads, so no write, flush or compaction can leave a wrong result in the
//! cache, and only a change of rows costs a task its result. A table that has not changed at all is not even read.

mod cutter;
mod remote;
mod scan;

use std::collections::HashMap;
use std::sync::Arc;

use arrow::array::RecordBatch;
use futures::TryStreamExt;
use parking_lot::Mutex;
use tickwell_model::Result;

pub(crate) use self::cutter::Grain;
use self::cutter::{Chunk, Cutter};
pub(crate) use self::remote::answer;
use self::scan::{Extent, Scan};
use crate::cache::{Digest, Entry, digest};
use crate::job::{Job, Origin};
use crate::pairs::Pairs;
use crate::part::Part;
use crate::pool::{Pool, Submit};
use crate::sandbox::{Logger, Realm, Sandbox};
use crate::stage::{Code, Input, Output, Stage};
use crate::stop::Stop;
use crate::{EngineConfig, Event, rows};

/// The most tasks of one job that are on other nodes at once.
const MAX_REMOTE_TASKS: usize = 64;

/// A task's key, if the stage is cached, and its pairs.
type Done = (Option<Digest>, Arc<Part>);

struct Mapping<'a> {
    job: &'a Arc<Job>,
    code: &'a Code,
    scan: &'a Scan,
    /// Stands for the code, the table and its columns.
    key: Option<Digest>,
    /// How many chunks have had each content. Each is mapped for itself, since the function may be random.
    repeats: Mutex<HashMap<Digest, u64>>,
}

/// A task that the cache does not have.
struct Task {
    number: usize,
    key: Option<Digest>,
    rows: RecordBatch,
}

pub(crate) fn run(job: &Arc<Job>, stage: &Stage, input: &Input) -> Result<Output> {
    let table = job.stop.wait(job.host.table(&input.table))?;
    let scan = Scan::new(&table, input)?;
    scan::key_note(&table.schema, input).map_or(Ok(()), |note| job.emit(Event::Log(note)))?;
    // Before the cache is asked, so that it never gives what the user may not read.
    job.stop.wait(job.host.check(&scan.sql()))?;
    let key = job.code_key(stage).map(|code| digest(&[b"map", &code, &table.id.to_le_bytes(), &scan.shape()]));
    let scan_key = key.map(|key| digest(&[b"scan", &key, scan.sql().as_bytes(), table.version.as_bytes()]));
    if let Some(output) = scan_key.and_then(|key| recall(job, &key, table.live_from)) {
        return Ok(output);
    }
    let mapping = Mapping { job, code: &stage.code, scan: &scan, key, repeats: Mutex::default() };
    let (done, oldest) = mapping.run(table.id)?;
    let (tasks, parts): (Vec<_>, _) = done.into_iter().unzip();
    let tasks: Arc<[Digest]> = tasks.into_iter().flatten().collect();
    let output = Output { parts, key: key.map(|_| digest(&[tasks.as_flattened()])) };
    // The scan took a snapshot of its own, which is of this version only if none has followed.
    if let Some(scan_key) = scan_key
        && job.stop.wait(job.host.table(&input.table)).is_ok_and(|after| after.version == table.version)
    {
        job.engine.cache.put(scan_key, Entry::Scan { tasks, oldest });
    }
    Ok(output)
}

fn recall(job: &Job, scan_key: &Digest, live_from: i64) -> Option<Output> {
    let cache = &job.engine.cache;
    let Entry::Scan { tasks, oldest } = cache.get(scan_key)? else { return None };
    let parts =
        tasks.iter().map(|task| cache.parts(task)?.pop()).collect::<Option<_>>().filter(|_| oldest >= live_from)?;
    job.skip_tasks(tasks.len());
    Some(Output { parts, key: Some(digest(&[tasks.as_flattened()])) })
}

impl Mapping<'_> {
    /// The tasks, and the time of the oldest row.
    fn run(&self, table: u64) -> Result<(Vec<Done>, i64)> {
        let Job { engine, host, stop, .. } = &**self.job;
        let (threads, peers) = (engine.config.threads, host.peers());
        let extent = self.scan.extent(self.job)?;
        let mut cutter = Cutter::new(self.scan, self.grain(table, &extent), &engine.config.memory);
        let work = |pool: &Pool<Chunk, Done>, worker: usize| match worker.checked_sub(threads) {
            None => self.work_here(pool, None),
            Some(remote) => self.work_on(&peers[remote % peers.len()], pool),
        };
        let produce = |stop: &Stop, submit: Submit<Chunk>| {
            let (mut batches, mut read) = (stop.wait(host.query(&self.scan.sql()))?, 0);
            while let Some(batch) = stop.wait(batches.try_next())? {
                cutter.add(&batch, submit)?;
                read += batch.num_rows() as u64;
                self.job.advance(read, extent.rows)?;
            }
            cutter.finish(submit)
        };
        let done = Pool::run(stop, threads + (peers.len() * threads).min(MAX_REMOTE_TASKS), work, produce)?;
        Ok((done, cutter.oldest()))
    }

    /// As the table was last cut, for as long as that will do: another grain gives other chunks.
    fn grain(&self, table: u64, extent: &Extent) -> Grain {
        let (cache, key) = (&self.job.engine.cache, digest(&[b"grain", &table.to_le_bytes()]));
        match cache.get(&key) {
            Some(Entry::Grain(grain)) if grain.suits(extent) => grain,
            _ => {
                let grain = Grain::of(extent);
                // An empty range says nothing of the table.
                if extent.rows > 0 {
                    cache.put(key, Entry::Grain(grain));
                }
                grain
            }
        }
    }

    /// The next task that the cache cannot complete.
    fn next(&self, pool: &Pool<Chunk, Done>) -> Result<Option<Task>> {
        while let Some((number, chunk)) = pool.next()? {
            let key = self.key.map(|stage| {
                let content = digest(&[chunk.bytes()]);
                let repeat = *self.repeats.lock().entry(content).and_modify(|count| *count += 1).or_default();
                digest(&[&stage, &content, &repeat.to_le_bytes()])
            });
            let Some(part) = key.and_then(|key| self.job.engine.cache.parts(&key)?.pop()) else {
                self.job.begin_tasks(1);
                return Ok(Some(Task { number, key, rows: chunk.into_batch(self.scan)? }));
            };
            self.job.skip_tasks(1);
            pool.complete(number, (key, part));
        }
        Ok(None)
    }

    fn complete(&self, pool: &Pool<Chunk, Done>, task: &Task, part: Arc<Part>, origin: Origin) {
        if let Some(key) = task.key {
            self.job.engine.cache.put(key, Entry::Parts(vec![Arc::clone(&part)]));
        }
        self.job.end_tasks(1, origin);
        pool.complete(task.number, (task.key, part));
    }

    /// Runs `only` that task, or else all that it can get.
    fn work_here(&self, pool: &Pool<Chunk, Done>, only: Option<Task>) -> Result<()> {
        let goes_on = only.is_none();
        let Some(mut task) = only.map_or_else(|| self.next(pool), |task| Ok(Some(task)))? else { return Ok(()) };
        let (config, log) = (&self.job.engine.config, self.job.logger(&pool.stop));
        map_batches(config, &pool.stop, log, self.code, task.rows.clone(), &mut |part| {
            self.complete(pool, &task, part, Origin::Here);
            let Some(next) = (if goes_on { self.next(pool)? } else { None }) else { return Ok(None) };
            task = next;
            Ok(Some(task.rows.clone()))
        })
    }

    /// After any failure the task is run here, where a fault of the script shows again, and the peer gets no more.
    fn work_on(&self, peer: &str, pool: &Pool<Chunk, Done>) -> Result<()> {
        while let Some(task) = self.next(pool)? {
            match remote::ask(self.job, &pool.stop, peer, self.code, &task.rows) {
                Ok((part, logs)) => {
                    logs.into_iter().try_for_each(self.job.logger(&pool.stop))?;
                    self.complete(pool, &task, part, Origin::Peer);
                }
                Err(error) => {
                    tracing::debug!(peer, %error, "running a map task here instead");
                    return self.work_here(pool, Some(task));
                }
            }
        }
        Ok(())
    }
}

/// Maps `first` in a new runtime. `done` takes the pairs, and may give a further batch.
fn map_batches(
    config: &EngineConfig,
    stop: &Stop,
    log: Logger,
    code: &Code,
    first: RecordBatch,
    done: &mut dyn FnMut(Arc<Part>) -> Result<Option<RecordBatch>>,
) -> Result<()> {
    let sandbox = Sandbox::new(config, stop)?;
    sandbox.run_task(log, code, |ctx, task| {
        let realm = Realm::of(ctx);
        let map = realm.hold(&task.get("map")?);
        let (mut pairs, mut next) = (Pairs::gathered("map_fn", &config.temp_dir), Some(first));
        while let Some(batch) = next {
            let mut object = rows::objects(realm, batch.schema_ref().fields(), batch.columns())?;
            for row in 0..batch.num_rows() {
                pairs.take(&map.call([&object(row)?])?)?;
            }
            sandbox.check_undisturbed()?;
            next = done(pairs.finish()?)?;
        }
        Ok(())
    })
}
