//! Runs a job's script, and does what its `EVQL` object asks.

use std::cell::RefCell;
use std::collections::HashMap;
use std::hash::BuildHasher;
use std::rc::Rc;
use std::sync::Arc;

use foldhash::quality::FixedState;
use futures::{StreamExt, TryStreamExt, stream};
use rquickjs::{Ctx, Exception, Function, Object, Value};
use serde::{Deserialize, Serialize};
use tickwell_model::{Error, Result};

use crate::Event;
use crate::job::Job;
use crate::part::{Pair, Part};
use crate::sandbox::{Fallible, Fault, Sandbox, at_line, compile, line_in, prelude};
use crate::stage::Stage;

/// More promises than this that are rejected and not yet handled fail the job, handled later or not.
const MAX_REJECTIONS: usize = 1000;
/// Results are handed on in lots of this size.
const LINES_BYTES: usize = 32 << 10;
const PAIRS_PER_CHECK: usize = 64;

#[derive(Deserialize)]
struct Plan {
    stages: Vec<Stage>,
    wanted: Vec<String>,
}

#[derive(Serialize)]
struct Line<'a> {
    key: &'a str,
    value: &'a str,
}

struct Driver {
    job: Arc<Job>,
    /// The last error that was thrown into the script, and the exception's hash, in case the script does not catch it.
    raised: RefCell<Option<(u64, Error)>>,
    /// By the promise's hash.
    rejections: RefCell<HashMap<Option<u64>, Error>>,
}

pub(crate) fn run(job: &Arc<Job>, script: &str) -> Result<()> {
    if let Some(nul) = script.find('\0') {
        let line = script[..nul].matches('\n').count() as u32 + 1;
        return Err(at_line(Error::invalid("the script has a NUL character; write it as \\0"), Some(line)));
    }
    let sandbox = Rc::new(Sandbox::new(&job.engine.config, &job.stop)?);
    let driver = Rc::new(Driver { job: Arc::clone(job), raised: RefCell::default(), rejections: RefCell::default() });
    let (tracker, explainer) = (Rc::clone(&driver), Rc::downgrade(&sandbox));
    sandbox.runtime.set_host_promise_rejection_tracker(Some(Box::new(move |ctx, promise, reason, is_handled| {
        let error = explainer.upgrade().filter(|_| !is_handled).map(|sandbox| tracker.explain(&sandbox, &ctx, reason));
        tracker.note_rejection(&promise, error);
    })));
    sandbox.run(job.logger(&job.stop), |ctx, common| {
        let closures: Object = prelude(ctx, "closure.js", include_str!("closure.js"))?.call(())?;
        prelude(ctx, "driver.js", include_str!("driver.js"))?.call::<_, ()>((common, closures, host(ctx, &driver)?))?;
        let thrown = match compile(ctx.clone(), script.to_owned()).map(|_| ctx.drain_jobs()) {
            Ok(Ok(())) => return Ok(()),
            Ok(Err(failure)) => failure.into_value(ctx)?,
            Err(_) => ctx.catch(),
        };
        Err(driver.explain(&sandbox, ctx, thrown).into())
    })?;
    let rejection = driver.rejections.take().into_values().min_by(|a, b| a.message().cmp(b.message()));
    rejection.map_or_else(|| sandbox.check_undisturbed(), Err)
}

/// The functions that `driver.js` calls.
fn host<'js>(ctx: &Ctx<'js>, driver: &Rc<Driver>) -> rquickjs::Result<Object<'js>> {
    let [writer, downloader, visitor, saver] = std::array::from_fn(|_| Rc::clone(driver));
    let write = move |ctx: Ctx<'js>, text: rquickjs::String<'js>, is_line: bool| {
        let text = text.to_string()?;
        let event = if is_line { Event::Lines(vec![text]) } else { Event::Text(text) };
        writer.raise(&ctx, writer.job.emit(event).map_err(Fault::from))
    };
    let download = move |ctx: Ctx<'js>, plan: String| downloader.raise(&ctx, downloader.download(&plan));
    let visit = move |ctx: Ctx<'js>, plan: String, callback: Function<'js>| {
        visitor.raise(&ctx, visitor.visit(&plan, &callback))
    };
    let save = move |ctx: Ctx<'js>, plan: String, table: String| saver.raise(&ctx, saver.save(&plan, &table));
    let host = Object::new(ctx.clone())?;
    host.set("line", Function::new(ctx.clone(), |trace: String| line_in(&trace).unwrap_or(0))?)?;
    host.set("write", Function::new(ctx.clone(), write)?)?;
    host.set("download", Function::new(ctx.clone(), download)?)?;
    host.set("visit", Function::new(ctx.clone(), visit)?)?;
    host.set("save", Function::new(ctx.clone(), save)?)?;
    Ok(host)
}

impl Driver {
    fn pairs(&self, plan: &str) -> Result<impl Iterator<Item = Result<Pair>> + Send + use<>> {
        let unreadable = |error| Error::invalid(format!("the job's stages cannot be read: {error}"));
        let Plan { stages, wanted } = serde_json::from_str(plan).map_err(unreadable)?;
        let (parts, stop) = (self.job.compute(&stages, &wanted)?, self.job.stop.clone());
        Ok(parts
            .into_iter()
            .flat_map(Part::pairs)
            .enumerate()
            .map(move |(number, pair)| if number % PAIRS_PER_CHECK == 0 { stop.check().and(pair) } else { pair }))
    }

    fn download(&self, plan: &str) -> Fallible<()> {
        let (mut lines, mut bytes) = (Vec::new(), 0);
        for pair in self.pairs(plan)? {
            let (key, value) = pair?;
            let line = serde_json::to_string(&Line { key: &key, value: &value });
            let line = line.map_err(|error| Error::internal(error.to_string()))?;
            bytes += line.len();
            lines.push(line);
            if bytes >= LINES_BYTES {
                self.job.emit(Event::Lines(std::mem::take(&mut lines)))?;
                bytes = 0;
            }
        }
        Ok(self.job.emit(Event::Lines(lines))?)
    }

    fn visit(&self, plan: &str, callback: &Function) -> Fallible<()> {
        for pair in self.pairs(plan)? {
            let (key, value) = pair?;
            callback.call::<_, Value>((&*key, value))?;
        }
        Ok(())
    }

    fn save(&self, plan: &str, name: &str) -> Fallible<()> {
        let Job { host, stop, .. } = &*self.job;
        // A misspelt name should not cost the whole computation.
        stop.wait(host.table(name))?;
        let rows = stream::iter(self.pairs(plan)?).map_ok(|(_, value)| value).boxed();
        let warnings = stop.wait(async { host.save(host.table(name).await?, rows).await })?;
        Ok(warnings.into_iter().try_for_each(|warning| self.job.emit(Event::Log(format!("warning: {warning}"))))?)
    }

    /// Throws a failure of ours into the script.
    fn raise(&self, ctx: &Ctx, outcome: Fallible<()>) -> rquickjs::Result<()> {
        match outcome {
            Ok(()) => Ok(()),
            Err(Fault::Script(error)) => Err(error),
            Err(Fault::Other(error)) => {
                let exception = Exception::from_message(ctx.clone(), error.message())?;
                let error = at_line(error, exception.stack().as_deref().and_then(line_in));
                self.raised.replace(Some((hash(exception.as_value()), error)));
                Err(exception.throw())
            }
        }
    }

    fn explain<'js>(&self, sandbox: &Sandbox, ctx: &Ctx<'js>, thrown: Value<'js>) -> Error {
        let message = thrown.as_exception().and_then(Exception::message).unwrap_or_default();
        // A later value may lie where the exception did.
        let is_ours = |(raised, error): &(u64, Error)| {
            *raised == hash(&thrown) && !message.is_empty() && error.message().ends_with(&message)
        };
        let ours = self.raised.borrow().clone().filter(is_ours);
        ours.map_or_else(|| sandbox.explain(ctx, ctx.throw(thrown).into()), |(_, error)| error)
    }

    /// `error` is `None` once the promise has a handler.
    fn note_rejection(&self, promise: &Value, error: Option<Error>) {
        let mut rejections = self.rejections.borrow_mut();
        let key = Some(hash(promise));
        let Some(error) = error else { return drop(rejections.remove(&key)) };
        // If the place is taken, its promise was freed without ever getting a handler.
        let lost = if rejections.len() < MAX_REJECTIONS { rejections.insert(key, error) } else { Some(error) };
        rejections.extend(lost.map(|error| (None, error)));
    }
}

/// The same for as long as an object lives.
fn hash(object: &Value) -> u64 {
    FixedState::default().hash_one(object)
}
