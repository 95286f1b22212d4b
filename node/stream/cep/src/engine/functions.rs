//! The functions that work on a CEP engine from outside.

use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;
use std::time::{Duration, Instant};

use tickwell_script_language::{Instance, Interpreter};
use tickwell_script_value::report::Report;
use tickwell_script_value::{Call, Dict, Library, Result, Text, Type, Value, bail, invalid, suggestion};
use tickwell_stream_core::{Handle, handle_of};

use super::{CepEngine, create};
use crate::listener::condition::{self, Condition};
use crate::monitor::Place;
use crate::schema::TYPE_KEY;
use crate::serializer::Serializer;
use crate::sub_engine::SubEngine;
use crate::view;

const DEFAULT_TIMEOUT_MS: usize = 5000;

pub fn register(library: &mut Library) {
    library.add(create::SIGNATURE, create::create);
    library.add("appendEvent(engine, events)", |call| {
        let table = tickwell_stream_core::engine_argument(call, 0)?;
        match (handle_of::<CepEngine>(&table), handle_of::<Serializer>(&table)) {
            (Some(engine), _) => engine.append_events(call.arg(1))?,
            (_, Some(serializer)) => serializer.append_events(call.arg(1))?,
            _ => return Err(call.wrong(0, "a CEP engine or a serializer")),
        }
        Ok(Value::Nothing)
    });
    let parameters = "engine, event, responseType, [timeout=5000], [condition], [returnType='instance']";
    library.add(&format!("appendEventWithResponse({parameters})"), request);
    library.add("getCEPEngineStat(engine)", status);
    library.add("getCEPEngineMonitor(engine, subEngineName, [monitorName])", |call| {
        let monitors = Dict::record(sub_engine(call)?.loaded_monitors());
        let Some(name) = call.optional(2, Call::text)? else { return Ok(monitors.into()) };
        let known = || monitors.keys().texts().map(|names| names.join(", ")).unwrap_or_default();
        monitors.field(&name).ok_or_else(|| invalid!("'{name}' is not among the loaded monitors: {}", known()))
    });
    library.add("getCEPEngineSubMonitor(engine, subEngineName, monitorName)", |call| {
        Ok(Dict::record(sub_engine(call)?.spawned_monitors(&call.text(2)?)?).into())
    });
}

/// An argument that is a CEP engine, or the name of one.
pub fn engine_argument(call: &mut Call, at: usize) -> Result<Arc<CepEngine>> {
    let engine = handle_of::<CepEngine>(&tickwell_stream_core::engine_argument(call, at)?);
    let engine = engine.ok_or_else(|| call.wrong(at, "a CEP engine of this node"))?;
    // While it is being dropped, its own monitors finish their work.
    let is_own = Place::running().is_some_and(|place| Arc::ptr_eq(&place.sub_engine.engine, &engine));
    if is_own { Ok(engine) } else { engine.check_open().map(|()| engine) }
}

fn sub_engine(call: &mut Call) -> Result<Arc<SubEngine>> {
    let (engine, name) = (engine_argument(call, 0)?, call.text(1)?);
    let running = &engine.sub_engines.read().running;
    let hint = || suggestion(&name, running.keys().map(Text::as_str));
    running.get(&name).cloned().ok_or_else(|| invalid!("the engine has no sub-engine '{name}'{}", hint()))
}

fn request(call: &mut Call) -> Result<Value> {
    let (engine, event_type) = (engine_argument(call, 0)?, call.text(2)?);
    let timeout_ms = call.positive_count("timeout")?.unwrap_or(DEFAULT_TIMEOUT_MS);
    let condition = condition::read_code(call, 4)?.map(|code| Condition::new(code, &event_type));
    let as_dict = call.choice(5, &["instance", "dict"])? == "dict";
    let mailbox = engine.open_mailbox(event_type.clone());
    engine.append_events(call.arg(1))?;
    let (interpreter, deadline) = (Interpreter::of(call)?, Instant::now() + Duration::from_millis(timeout_ms as u64));
    while let Some(response) = mailbox.next(&engine, deadline)? {
        if condition
            .as_ref()
            .map_or(Ok(true), |condition| condition.holds(&condition::subject(&response), interpreter))?
        {
            let Some(instance) = response.as_object::<Instance>().filter(|_| as_dict) else { return Ok(response) };
            return Ok(
                Dict::record([(TYPE_KEY.into(), event_type.into())].into_iter().chain(instance.attributes())).into()
            );
        }
    }
    bail!("timeout: the event was taken, but no matching {event_type} was emitted within {timeout_ms} ms")
}

fn status(call: &mut Call) -> Result<Value> {
    let engine = engine_argument(call, 0)?;
    let rows: Vec<_> =
        engine.all_sub_engines().into_iter().map(|sub_engine| (sub_engine.census(), sub_engine)).collect();
    let sub_engines = Report::new(&rows)
        .column("subEngineName", Type::String, &|(_, sub_engine)| sub_engine.name.clone().into())
        .column("eventsOnInputQueue", Type::Long, &|(census, _)| census.queued.into())
        .column("monitorNumber", Type::Long, &|(census, _)| census.monitors.into())
        .column("listeners", Type::Long, &|(census, _)| census.listeners.into())
        .column("timers", Type::Long, &|(census, _)| census.timers.into())
        .column("eventsRouted", Type::Long, &|(census, _)| census.counts.routed.into())
        .column("eventsSent", Type::Long, &|(census, _)| census.counts.sent.into())
        .column("eventsReceived", Type::Long, &|(census, _)| census.counts.received.into())
        .column("eventsConsumed", Type::Long, &|(census, _)| census.counts.consumed.into())
        .column("lastEventTime", Type::Timestamp, &|(census, _)| engine.clock.timestamp(census.counts.last_time))
        .column("lastErrorMessage", Type::String, &|(_, sub_engine)| sub_engine.status.message())
        .column("lastErrorTimestamp", Type::Timestamp, &|(_, sub_engine)| sub_engine.status.time())
        .finish()?;
    let own = Dict::record(engine.stat().into_iter().map(|(name, value)| (name, value.into())));
    let parts = [
        ("EngineStat", own.into()),
        ("eventSchema", engine.schema.table()?),
        ("subEngineStat", sub_engines),
        ("dataViewEngines", view::statuses(&engine.views.handles())?),
        ("eventsDropped", engine.dropped.load(Relaxed).into()),
    ];
    Ok(Dict::record(parts).into())
}
