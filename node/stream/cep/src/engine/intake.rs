//! Takes events from outside, and hands each to its sub-engine.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use hashbrown::HashSet;
use indexmap::IndexMap;
use tickwell_script_language::Instance;
use tickwell_script_value::memory::{self, Charge};
use tickwell_script_value::{
    Call, Error, Frame, Result, Text, Type, Value, Vector, bail, cancel, display, ensure, invalid,
};
use tickwell_stream_core::{Buckets, is_passing};

use super::CepEngine;
use crate::listener::timing::{Clock, Moment, moment_of};
use crate::monitor::Place;
use crate::schema::{Schema, one_or_many};
use crate::sub_engine::SubEngine;

const MAX_SUB_ENGINES: usize = 100_000;
/// How many stopped sub-engines are remembered, so that no event starts them again.
const MAX_STOPPED: usize = 100_000;
const SUB_ENGINE_BYTES: usize = 4096;
/// How long an event's writer waits for a new sub-engine to load, so that it finds the monitors afterwards.
const LOAD_WAIT: Duration = Duration::from_secs(1);

#[derive(Default)]
pub struct SubEngines {
    pub running: IndexMap<Text, Arc<SubEngine>>,
    stopped: HashSet<Text>,
    /// The same, oldest first.
    stop_order: VecDeque<Text>,
    charge: Charge,
}

/// The columns of serialized events.
pub struct Input {
    pub layout: Frame,
    /// The type's column comes just before it.
    blob: usize,
    time: Option<usize>,
}

pub struct Dispatch {
    /// For each type of event, the position of the key.
    keys: Vec<Option<usize>>,
    buckets: Option<Buckets>,
}

struct Arrival {
    event: Value,
    time: Option<Moment>,
    /// `None` if it is for all.
    sub_engine: Option<Text>,
}

impl Input {
    pub fn read(call: &Call, clock: Clock) -> Result<Self> {
        let layout = call.table(call.at("dummyTable"))?.layout()?;
        let is_event = |pair: &[Vector]| pair[0].ty().is_text() && pair[1].ty() == Type::Blob;
        let blob = layout.columns().windows(2).position(is_event).map(|at| at + 1);
        let blob =
            blob.ok_or_else(|| invalid!("dummyTable must have a STRING column for the event's type, and then a BLOB"))?;
        let time = match call.optional(call.at("timeColumn"), Call::texts)?.as_deref() {
            Some([name]) if clock == Clock::Events => Some(layout.position(name)?),
            Some([_]) | None => None,
            Some(_) => bail!("timeColumn must name one column"),
        };
        ensure!(time.is_none_or(|at| layout.columns()[at].ty().is_temporal()), "timeColumn must be a time");
        Ok(Self { layout, blob, time })
    }
}

impl Dispatch {
    pub fn read(call: &mut Call, schema: &Schema) -> Result<Option<Self>> {
        let buckets = call.positive_count("dispatchBucket")?;
        let Some(key) = call.optional(call.at("dispatchKey"), Call::text)?.filter(|key| !key.is_empty()) else {
            ensure!(buckets.is_none(), "dispatchBucket needs a dispatchKey");
            return Ok(None);
        };
        let keys: Vec<_> = schema.0.iter().map(|event| event.find(&key)).collect();
        ensure!(keys.iter().any(Option::is_some), "no event in eventSchema has the field '{key}' of dispatchKey");
        let buckets = buckets.map(|count| Buckets::new(count as i64, call.context)).transpose()?;
        Ok(Some(Self { keys, buckets }))
    }

    fn sub_engine(&self, key: &Value) -> Result<Text> {
        let Some(key) = key.as_scalar() else {
            bail!("the field of dispatchKey must be a scalar, not {}", key.type_name())
        };
        let Some(buckets) = &self.buckets else {
            return Ok(key.as_str().map_or_else(|| display::plain(key).into(), Text::from));
        };
        let is_hashable = key.ty().is_integral() || key.ty().is_temporal() || key.ty().is_text();
        let key = if is_hashable { key.clone().into() } else { display::plain(key).into() };
        Ok(buckets.of_one(key)?.to_string().into())
    }
}

impl CepEngine {
    /// Starts it if it is new. `None` if it has stopped.
    pub(super) fn sub_engine(&self, name: &Text) -> Result<Option<Arc<SubEngine>>> {
        if let Some(known) = self.sub_engines.read().running.get(name) {
            return Ok(Some(Arc::clone(known)));
        }
        let mut all = self.sub_engines.write();
        self.check_open()?;
        let (Some(engine), false) = (self.itself.upgrade(), all.stopped.contains(name)) else { return Ok(None) };
        let count = all.running.len();
        ensure!(count < MAX_SUB_ENGINES, "an engine has at most {MAX_SUB_ENGINES} sub-engines; use dispatchBucket");
        if count % 64 == 63 {
            memory::admit(64, SUB_ENGINE_BYTES)?;
        }
        all.charge.set((count + 1) * SUB_ENGINE_BYTES);
        let started =
            Arc::clone(all.running.entry(name.clone()).or_insert_with(|| SubEngine::start(&engine, name.clone())));
        drop(all);
        if Place::running().is_none() {
            started.await_load(Some(Instant::now() + LOAD_WAIT))?;
        }
        Ok(Some(started))
    }

    /// Forgets all but the name of a sub-engine that has stopped.
    pub fn retire(&self, name: &Text) {
        let all = &mut *self.sub_engines.write();
        if all.running.swap_remove(name).is_some() && all.stopped.insert(name.clone()) {
            all.stop_order.push_back(name.clone());
        }
        if all.stop_order.len() > MAX_STOPPED {
            all.stop_order.pop_front().map(|oldest| all.stopped.remove(&oldest));
        }
        all.charge.set(all.running.len() * SUB_ENGINE_BYTES);
    }

    /// `time` comes before the event's own.
    fn arrival(&self, at: usize, values: &[Value], time: Option<Value>) -> Result<Arrival> {
        let ty = &self.schema.0[at];
        let time = match time.as_ref().or(ty.time.map(|at| &values[at])) {
            _ if self.clock == Clock::System => None,
            Some(time) => Some(moment_of(time).ok_or_else(|| invalid!("the time of the {} is null", ty.name))?),
            None => bail!("the event {} has no time; name its field in eventTimeField", ty.name),
        };
        let sub_engine = match &self.dispatch {
            Some(dispatch) => dispatch.keys[at].map(|key| dispatch.sub_engine(&values[key])).transpose()?,
            None => Some(self.plate.name.clone()),
        };
        let class = ty.class.as_ref().ok_or_else(|| Error::internal("an engine's event has no class"))?;
        Ok(Arrival { event: self.event(class, values)?, time, sub_engine })
    }

    fn deliver(&self, Arrival { event, time, sub_engine }: Arrival) -> Result<()> {
        self.check_open()?;
        if let Some(name) = sub_engine {
            if !self.sub_engine(&name)?.map_or(Ok(false), |sub_engine| sub_engine.receive(event, time))? {
                self.count_dropped(1, &format_args!("the sub-engine '{name}' has stopped"));
            }
        } else if let Some(event) = event.as_object::<Instance>() {
            let mut is_taken = false;
            for sub_engine in self.all_sub_engines() {
                let taken = self.event(event.class(), &event.values()).and_then(|copy| sub_engine.receive(copy, time));
                is_taken |= taken.map_err(|error| if is_taken { lasting(error) } else { error })?;
            }
            let why =
                format_args!("a {} has no dispatchKey, and there is no sub-engine to take it", event.class_name());
            self.count_dropped(usize::from(!is_taken), &why);
        }
        self.received.fetch_add(1, Relaxed);
        Ok(())
    }

    /// Takes none of the events if one of them is wrong.
    pub fn append_events(&self, events: &Value) -> Result<()> {
        let arrival = |event| {
            let (at, values) = self.schema.open(event, self.clock == Clock::System)?;
            self.arrival(at, &values, None)
        };
        let arrivals = one_or_many(events).iter().map(arrival).collect::<Result<Vec<_>>>()?;
        let total = arrivals.len();
        arrivals
            .into_iter()
            .enumerate()
            .try_for_each(|(at, arrival)| self.deliver(arrival).map_err(|error| partial(error, at, total)))
    }

    /// A stream may hold other writers' rows too. So a wrong row fails the call only after the others are taken.
    pub(super) fn append_rows(&self, rows: &Frame) -> Result<()> {
        let (columns, Input { blob, time, .. }) = (rows.columns(), &self.input);
        let arrival = |row: usize| {
            let at = self.schema.position(columns[blob - 1].scalar(row).as_str().unwrap_or_default())?;
            let values = self.schema.0[at].decode(columns[*blob].scalar(row).as_bytes().unwrap_or_default())?;
            self.arrival(at, &values, time.map(|time| columns[time].get(row)))
        };
        let (mut refused, mut first_error) = (0, None);
        for row in 0..rows.rows() {
            let interrupted = |error| partial(error, row, rows.rows());
            cancel::check().and_then(|()| self.check_open()).map_err(interrupted)?;
            match arrival(row).and_then(|arrival| self.deliver(arrival)) {
                Err(error) if row == 0 && is_passing(&error) || cancel::is_cancelled() => {
                    return Err(interrupted(error));
                }
                Err(error) => (refused, first_error) = (refused + 1, first_error.or(Some(error))),
                Ok(()) => {}
            }
        }
        let Some(error) = first_error else { return Ok(()) };
        self.count_dropped(refused, &error);
        bail!("{refused} of {} rows were refused, and the others taken: {error}", rows.rows())
    }
}

/// Once some events are queued, the error must not make a writer send them all again.
fn lasting(error: Error) -> Error {
    if is_passing(&error) { invalid!("{error}") } else { error }
}

fn partial(error: Error, taken: usize, total: usize) -> Error {
    if taken == 0 { error } else { lasting(error).context(format_args!("after {taken} of {total} events")) }
}
