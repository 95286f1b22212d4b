//! A reduce stage. The query engine sorts all pairs by key, and a task is a range of whole keys.

mod groups;

use std::cell::RefCell;
use std::rc::Rc;
use std::sync::{Arc, LazyLock};

use arrow::array::{RecordBatch, UInt64Array};
use arrow::datatypes::{DataType, Field, Schema, SchemaRef};
use futures::{StreamExt, TryStreamExt, stream};
use rquickjs::{Ctx, Exception, Function};
use tickwell_model::{MemoryUse, Result};

use self::groups::{Feeder, Groups, Task};
use crate::Batches;
use crate::cache::{Entry, digest};
use crate::job::{Job, Origin};
use crate::pairs::Pairs;
use crate::part::{Part, SEPARATOR};
use crate::pool::{Pool, Submit};
use crate::sandbox::{Held, Realm, Sandbox};
use crate::stage::{Code, Output, Stage};
use crate::stop::Stop;

/// How many tasks a stage has, if they are neither too small nor too large then.
const TASKS: u64 = 64;
const SMALLEST_TASK_BYTES: u64 = 16 << 10;
const LARGEST_TASK_BYTES: u64 = 1 << 20;
const LARGEST_BATCH_BYTES: usize = 2 << 20;

/// Sorted by the first two, so that a key's values come in the order of their sources.
static SHUFFLED: LazyLock<SchemaRef> = LazyLock::new(|| {
    let columns = [("key", DataType::Utf8), ("place", DataType::UInt64), ("values", DataType::Utf8)];
    Arc::new(Schema::new(columns.map(|(name, data_type)| Field::new(name, data_type, false)).to_vec()))
});

pub(crate) fn run(job: &Arc<Job>, stage: &Stage, input: Output, shards: Option<usize>) -> Result<Output> {
    let cache = &job.engine.cache;
    let workers = shards.unwrap_or(usize::MAX).clamp(1, job.engine.config.threads);
    let key = job.code_key(stage).zip(input.key);
    let key = key.map(|(code, input)| digest(&[b"reduce", &code, &input, &workers.to_le_bytes()]));
    if let Some(parts) = key.and_then(|key| cache.parts(&key)) {
        job.skip_tasks(parts.len());
        return Ok(Output { parts, key });
    }
    let (rows, bytes) = input.parts.iter().fold((0, 0), |(rows, bytes), part| (rows + part.rows, bytes + part.bytes));
    let produce = |stop: &Stop, submit: Submit<Task>| {
        let mut feeder =
            Feeder::new(stop, submit, (bytes / TASKS).clamp(SMALLEST_TASK_BYTES, LARGEST_TASK_BYTES) as usize);
        let (mut sorted, mut read) = (stop.wait(async { shuffle(job, &input.parts) })?, 0);
        while let Some(batch) = stop.wait(sorted.try_next())? {
            feeder.add(&batch)?;
            read += batch.num_rows() as u64;
            job.advance(read, rows)?;
        }
        feeder.end_task()
    };
    let parts = Pool::run(&job.stop, workers, |pool, _| work(job, &stage.code, pool), produce)?;
    if let Some(key) = key {
        cache.put(key, Entry::Parts(parts.clone()));
    }
    Ok(Output { parts, key })
}

fn shuffle(job: &Job, parts: &[Arc<Part>]) -> Result<Batches> {
    let config = &job.engine.config;
    let mut inputs = vec![Vec::new(); config.threads];
    let mut first = 0;
    for (number, part) in parts.iter().enumerate() {
        inputs[number % config.threads].push((first, Arc::clone(part)));
        first += part.rows;
    }
    let numbered = |(mut place, part): (u64, Arc<Part>)| {
        part.batches().map(move |batch| {
            let batch = batch?;
            let places = place..place + batch.num_rows() as u64;
            place = places.end;
            let places = Arc::new(UInt64Array::from_iter_values(places));
            let columns = vec![Arc::clone(batch.column(0)), places, Arc::clone(batch.column(1))];
            Ok(RecordBatch::try_new(Arc::clone(&SHUFFLED), columns)?)
        })
    };
    let inputs = inputs.into_iter().map(|parts| stream::iter(parts.into_iter().flat_map(numbered)).boxed()).collect();
    let batch_bytes = LARGEST_BATCH_BYTES.min(config.memory.ceiling(MemoryUse::Queries) / 256);
    let widest = parts.iter().map(|part| part.widest).max().unwrap_or(0);
    job.host.sort(Arc::clone(&SHUFFLED), inputs, 2, (batch_bytes / widest.max(1)).clamp(1, 8192))
}

fn work(job: &Arc<Job>, code: &Code, pool: &Pool<Task, Arc<Part>>) -> Result<()> {
    let Some(first) = pool.next()? else { return Ok(()) };
    let config = &job.engine.config;
    let groups = Rc::new(RefCell::new(Groups::new(&pool.stop)));
    let sandbox = Sandbox::new(config, &pool.stop)?;
    sandbox.run_task(job.logger(&pool.stop), code, |ctx, task| {
        let realm = Realm::of(ctx);
        let (reduce, more) = (realm.hold(&task.get("reduce")?), realm.hold(more(ctx, Rc::clone(&groups))?.as_value()));
        let (mut pairs, mut next) = (Pairs::in_order("reduce_fn", &config.temp_dir), Some(first));
        while let Some((number, task)) = next {
            job.begin_tasks(1);
            groups.borrow_mut().start(task);
            loop {
                let mut reading = groups.borrow_mut();
                let Some((key, values, serial)) = reading.next_key()? else { break };
                let (key, values) = (realm.string(key)?, strings(realm, values)?);
                drop(reading);
                pairs.take(&reduce.call([&key, &values, &more, &realm.number(serial.into())])?)?;
            }
            sandbox.check_undisturbed()?;
            pool.complete(number, pairs.finish()?);
            job.end_tasks(1, Origin::Here);
            next = pool.next()?;
        }
        Ok(())
    })
}

/// Gives `task.js` further values of a key.
fn more<'js>(ctx: &Ctx<'js>, groups: Rc<RefCell<Groups>>) -> rquickjs::Result<Function<'js>> {
    Function::new(ctx.clone(), move |ctx: Ctx<'js>, serial: u32| {
        let mut groups = groups.borrow_mut();
        let values = groups.more_values(serial).map_err(|error| Exception::throw_message(&ctx, error.message()))?;
        values.map(|values| strings(Realm::of(&ctx), values).map(Held::into_value)).transpose()
    })
}

/// An array of the values. Counting gives the same one again and again, which is then one string.
fn strings<'a, 'js>(realm: Realm<'a, 'js>, values: &str) -> rquickjs::Result<Held<'a, 'js>> {
    let (mut strings, mut last, mut rest) = (Vec::<Held>::new(), "", values);
    while !rest.is_empty() {
        // Most values are too short for a library's search to pay.
        let (value, after) = rest.split_at(rest.bytes().position(|byte| byte == SEPARATOR as u8).unwrap_or(rest.len()));
        let repeated = strings.last().filter(|_| value.len() == last.len() && value.bytes().eq(last.bytes()));
        strings.push(repeated.map_or_else(|| realm.string(value), |string| Ok(string.clone()))?);
        (last, rest) = (value, after.get(1..).unwrap_or_default());
    }
    realm.array(strings)
}
