//! Reads the arguments of `createCEPEngine`, and starts the engine.

use std::sync::Arc;

use parking_lot::Mutex;
use tickwell_script_language::ast::Expr;
use tickwell_script_language::{Class, Interpreter};
use tickwell_script_value::{Call, Result, Value, ensure, invalid};
use tickwell_stream_core::{Metric, Nameplate, Registry, Streams, Worker, checked_name, handle_of};

use super::intake::{Dispatch, Input};
use super::{CepEngine, Outbox};
use crate::listener::timing::Clock;
use crate::schema::{DEFAULT_TIME_FIELD, Schema, one_or_many};
use crate::serializer::Serializer;

pub const SIGNATURE: &str = "createCEPEngine(name, monitors, dummyTable, eventSchema, [deserializeParallelism=1], \
    [timeColumn], [eventQueueDepth=1024], [outputTable], [dispatchKey], [dispatchBucket], [useSystemTime=true], \
    [eventTimeField='eventTime'])";
const DEFAULT_DEPTH: usize = 1024;

pub fn create(call: &mut Call) -> Result<Value> {
    ensure!(Registry::scope().is_none(), "a monitor cannot create a CEP engine");
    let engine = read(call)?;
    let table = engine.streams.add_engine(Arc::clone(&engine) as _)?;
    let started = engine.start_thread().and_then(|()| match engine.dispatch {
        Some(_) => Ok(()),
        None => {
            engine.sub_engine(&engine.plate.name)?.map_or(Ok(None), |only| only.await_load(None))?.map_or(Ok(()), Err)
        }
    });
    // If it is closed, its name may be another engine's by now.
    if started.is_err() && engine.check_open().is_ok() {
        engine.streams.drop_engine(&engine.plate.name);
    }
    started.map(|()| table.into())
}

fn read(call: &mut Call) -> Result<Arc<CepEngine>> {
    let clock = if call.flag(call.at("useSystemTime"), true)? { Clock::System } else { Clock::Events };
    let (name, monitors, schema) = (checked_name(call)?, monitors(call)?, schema(call, clock)?);
    let (input, outboxes) = (Input::read(call, clock)?, outboxes(call)?);
    let dispatch = Dispatch::read(call, &schema)?;
    call.positive_count("deserializeParallelism")?;
    let depth = call.positive_count("eventQueueDepth")?.unwrap_or(DEFAULT_DEPTH);
    let creator = Interpreter::of(call)?;
    let streams = Streams::of(creator);
    let stop = streams.new_stop();
    let origin = Worker::new(creator, &stop)?;
    let (sub_engines, views, responses, pool, threads, is_closed, status, received, emitted, dropped) =
        Default::default();
    Ok(Arc::new_cyclic(|itself| CepEngine {
        plate: Nameplate { name, kind: "CEPEngine", user: origin.user() },
        itself: itself.clone(),
        streams,
        environment: Arc::clone(creator.environment()),
        monitors,
        schema,
        input,
        dispatch,
        depth,
        clock,
        sub_engines,
        views,
        outboxes,
        responses,
        pool,
        threads,
        origin: Mutex::new(origin),
        stop,
        is_closed,
        status,
        received,
        emitted,
        dropped,
    }))
}

/// With a dispatchKey nothing is constructed until an event comes, so what can be checked now is.
fn monitors(call: &mut Call) -> Result<Vec<Expr>> {
    let (code, wrong) =
        (call.arg(1).clone(), call.wrong(1, "one quoted call of a constructor or several, as in <M(1)>"));
    let interpreter = Interpreter::of(call)?;
    let monitors: Vec<_> = Metric::of(&code, interpreter)?.into_iter().map(|metric| metric.expression).collect();
    for monitor in &monitors {
        let Expr::Call(constructor) = monitor else { return Err(wrong) };
        if let Some(class) = Class::of(&interpreter.callee(constructor)?) {
            ensure!(class.methods.contains_key("onload"), "the monitor {} needs the method onload", class.name);
        }
    }
    if monitors.is_empty() { Err(wrong) } else { Ok(monitors) }
}

fn schema(call: &Call, clock: Clock) -> Result<Schema> {
    let (at, mut schema) = (call.at("eventSchema"), Schema::read(call, call.at("eventSchema"))?);
    if schema.0.iter().any(|event| event.class.is_none()) {
        return Err(call.wrong(at, "one class or several"));
    }
    if clock == Clock::Events {
        let fields = call.optional(call.at("eventTimeField"), Call::texts)?;
        schema.set_time_fields(fields.as_deref().unwrap_or(&[DEFAULT_TIME_FIELD.into()]))?;
        let is_found = schema.0.iter().any(|event| event.time.is_some());
        ensure!(is_found || fields.is_none(), "no event has the field that eventTimeField names");
    }
    Ok(schema)
}

fn outboxes(call: &mut Call) -> Result<Vec<Outbox>> {
    let at = call.at("outputTable");
    let outputs = if call.given(at) { one_or_many(call.arg(at)).to_vec() } else { Vec::new() };
    let creator = Interpreter::of(call)?;
    let outbox = |output: &Value| {
        let serializer = if let Value::Table(table) = output { handle_of::<Serializer>(table) } else { None };
        let serializer = serializer
            .ok_or_else(|| invalid!("outputTable must be one or more of what streamEventSerializer returns"))?;
        // The writer outlasts the engine's own stop, for what `onunload` emits.
        Ok(Outbox::new(serializer, Worker::new(creator, &Streams::of(creator).new_stop())?))
    };
    outputs.iter().map(outbox).collect()
}
