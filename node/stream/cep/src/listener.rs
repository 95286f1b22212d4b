//! What a listener waits for, and the functions that add, find and end listeners.

pub mod condition;
pub mod timing;

use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};

use tickwell_script_value::{Call, Dict, Function, Library, Object, Result, Text, Type, Value, bail, ensure, invalid};

use self::condition::Condition;
use self::timing::Timing;
use crate::monitor::{MonitorId, Place};
use crate::sub_engine::SubEngine;

/// As `eventType`, it matches every event.
pub const ANY: &str = "any";
const PARAMETERS: &str =
    "handler, [eventType], [condition], [times='all'], [at], [wait], [within], [exceedTime], [name]";

/// They rise, so they give the order in which listeners were added.
pub type ListenerId = u64;

pub struct Listener {
    pub id: ListenerId,
    pub monitor: MonitorId,
    pub name: Text,
    pub handler: Function,
    /// Absent for a mere timer.
    pub event_type: Option<Text>,
    pub condition: Option<Condition>,
    pub timing: Option<Timing>,
    /// How often the handler may run. `None` for no limit.
    pub times: Option<u64>,
    pub has_ended: AtomicBool,
    /// The members of its [`EventListener`], other than the name.
    shown: Arc<[(&'static str, Value)]>,
}

/// A listener as scripts hold it. It holds no handler, so a monitor can keep it without keeping itself alive.
struct EventListener {
    id: ListenerId,
    name: Text,
    shown: Arc<[(&'static str, Value)]>,
    sub_engine: Weak<SubEngine>,
}

impl Object for EventListener {
    fn ty(&self) -> Type {
        Type::Resource
    }

    fn text(&self) -> String {
        format!("<EventListener '{}'>", self.name)
    }

    fn type_name(&self) -> String {
        "OBJECT".to_owned()
    }

    fn member(&self, name: &str) -> Option<Value> {
        let shown = || self.shown.iter().find(|(known, _)| *known == name).map(|(_, value)| value.clone());
        if name == "name" { Some(self.name.clone().into()) } else { shown() }
    }
}

pub fn register(library: &mut Library) {
    library.add(&format!("addEventListener({PARAMETERS})"), |call| {
        let (place, listener) = (Place::of(call)?, Listener::read(call)?);
        let listener = place.sub_engine.add_listener(place.monitor, listener, call.given(call.at("name")))?;
        Ok(listener.handle(&place.sub_engine))
    });
    library.add("getEventListener([listenerName])", |call| {
        let (place, name) = (Place::of(call)?, call.optional(0, Call::text)?);
        let listeners = place.sub_engine.listeners_of(place.monitor, name.as_ref());
        let mut handles = listeners.iter().map(|listener| (&listener.name, listener.handle(&place.sub_engine)));
        let Some(name) = name else { return Ok(Dict::record(handles).into()) };
        handles.next().map(|(_, handle)| handle).ok_or_else(|| invalid!("the monitor has no listener '{name}'"))
    });
    library.add("terminate(listener)", |call| {
        let listener = call.object::<EventListener>(0, "an event listener")?;
        listener.sub_engine.upgrade().inspect(|sub_engine| sub_engine.remove_listener(listener.id));
        Ok(Value::Nothing)
    });
}

impl Listener {
    /// It has yet to be [`Self::placed`].
    fn read(call: &mut Call) -> Result<Self> {
        let (handler, code, timing) = (call.function(0)?, condition::read_code(call, 2)?, Timing::read(call)?);
        let given_type = call.optional(1, Call::text)?.filter(|name| !name.is_empty());
        let event_type = match (given_type.clone(), code.as_ref()) {
            (Some(name), _) if name != ANY => Some(name),
            (any, code) => code.and_then(condition::class_named_by).or(any),
        };
        match timing {
            Some(Timing::At(_) | Timing::Wait(_)) if event_type.is_some() || code.is_some() => {
                bail!("at and wait match no events, so they take no eventType or condition")
            }
            Some(Timing::At(_) | Timing::Wait(_)) => {}
            _ if event_type.is_none() => bail!("eventType must be given, unless at or wait is"),
            _ => {}
        }
        let needed = handler.params().iter().filter(|param| !param.optional).count();
        let given = if event_type.is_some() { "only the event" } else { "nothing" };
        ensure!(needed <= event_type.iter().len(), "the handler needs {needed} arguments, but is given {given}");

        let times = times(call, 3)?;
        let text = code.as_ref().map(|code| Text::from(code.to_string()));
        let name = call.optional(call.at("name"), Call::text)?.or(text.clone()).or(given_type.clone());
        let described = [
            ("handler", handler.name().into()),
            ("eventType", given_type.unwrap_or_default().into()),
            ("condition", text.unwrap_or_default().into()),
            ("times", times.map_or("all".into(), |_| call.arg(3).clone())),
        ];
        let argument =
            |name| (name, if call.given(call.at(name)) { call.arg(call.at(name)).clone() } else { Value::NULL });
        Ok(Self {
            id: 0,
            monitor: 0,
            name: name.unwrap_or_else(|| "timer".into()),
            condition: code.zip(event_type.as_ref()).map(|(code, event_type)| Condition::new(code, event_type)),
            // A deadline passes once, unless it is asked to start again.
            times: times.or(matches!(timing, Some(Timing::Exceed(_))).then_some(1)),
            shown: described.into_iter().chain(["at", "wait", "within", "exceedTime"].map(argument)).collect(),
            has_ended: AtomicBool::new(false),
            handler,
            event_type,
            timing,
        })
    }

    pub fn placed(self, id: ListenerId, monitor: MonitorId, name: Text) -> Self {
        Self { id, monitor, name, ..self }
    }

    /// What the handler is given: as much of `event` as it takes.
    pub fn arguments(&self, event: Option<&Value>) -> Vec<Value> {
        let wanted = self.handler.params().first().filter(|param| event.is_some() || !param.optional);
        wanted.map(|_| event.cloned().unwrap_or(Value::NULL)).into_iter().collect()
    }

    fn handle(&self, sub_engine: &Arc<SubEngine>) -> Value {
        let (name, shown) = (self.name.clone(), Arc::clone(&self.shown));
        Value::object(EventListener { id: self.id, name, shown, sub_engine: Arc::downgrade(sub_engine) })
    }
}

fn times(call: &Call, at: usize) -> Result<Option<u64>> {
    if !call.given(at) || call.arg(at).as_str().is_some_and(|word| word.eq_ignore_ascii_case("all")) {
        return Ok(None);
    }
    let count = call.int(at).ok().and_then(|count| u64::try_from(count).ok()).filter(|count| *count > 0);
    count.map(Some).ok_or_else(|| call.wrong(at, "a positive integer or 'all'"))
}
