//! The functions that only a monitor can call, and how they know which monitor that is.

use std::cell::RefCell;
use std::sync::{Arc, Weak};

use tickwell_script_language::{Class, Instance, Interpreter};
use tickwell_script_value::{Call, Library, Result, Value, invalid};

use crate::sub_engine::{End, SubEngine};

/// The functions that can also be called on a monitor, as in `monitor.getEventListener()`.
const METHODS: [&str; 8] = [
    "addEventListener",
    "getEventListener",
    "sendEvent",
    "routeEvent",
    "emitEvent",
    "spawnMonitor",
    "destroyMonitor",
    "stopSubEngine",
];

pub type MonitorId = u64;

thread_local! {
    static RUNNING: RefCell<Option<Place>> = const { RefCell::new(None) };
}

#[derive(Clone)]
pub struct Place {
    pub sub_engine: Arc<SubEngine>,
    pub monitor: MonitorId,
}

/// The companion of a monitor's instance.
pub struct Seat {
    pub sub_engine: Weak<SubEngine>,
    pub monitor: MonitorId,
}

impl Place {
    /// The monitor whose method is calling, on whichever thread; or else the one for which this thread is working.
    pub fn find(call: &mut Call) -> Option<Self> {
        let receiver = Interpreter::of(call).ok()?.receiver().and_then(Value::as_object::<Instance>);
        match receiver.and_then(Instance::companion).and_then(|companion| companion.downcast_ref::<Seat>()) {
            Some(seat) => Some(Self { sub_engine: seat.sub_engine.upgrade()?, monitor: seat.monitor }),
            None => Self::running(),
        }
    }

    pub fn of(call: &mut Call) -> Result<Self> {
        Self::find(call).ok_or_else(|| invalid!("This function can only be called in the monitor within a CEP engine"))
    }

    pub fn running() -> Option<Self> {
        RUNNING.with_borrow(Clone::clone)
    }

    pub fn enter<T>(self, work: impl FnOnce() -> T) -> T {
        struct Restore(Option<Place>);
        impl Drop for Restore {
            fn drop(&mut self) {
                RUNNING.set(self.0.take());
            }
        }
        let _restore = Restore(RUNNING.replace(Some(self)));
        work()
    }
}

pub fn register(library: &mut Library) {
    library.add("sendEvent(event)", |call| feed(call, End::Back));
    library.add("routeEvent(event)", |call| feed(call, End::Front));
    library.add("emitEvent(event, [eventTimeField], [outputName])", emit);
    library.add("spawnMonitor(name, handler, arguments...)", |call| {
        // The name came first in a later release of DolphinDB.
        let is_named = !matches!(call.arg(0), Value::Function(_));
        let (place, name) = (Place::of(call)?, is_named.then(|| call.text(0)).transpose()?);
        let (handler, arguments) = (call.function(is_named.into())?, call.rest(1 + usize::from(is_named)).to_vec());
        place.sub_engine.spawn(place.monitor, name, handler, arguments, Interpreter::of(call)?)
    });
    library.add("destroyMonitor()", |call| {
        let place = Place::of(call)?;
        place.sub_engine.destroy(place.monitor, Interpreter::of(call)?).map(|()| Value::Nothing)
    });
    library.add("stopSubEngine()", |call| {
        Place::of(call)?.sub_engine.stop();
        Ok(Value::Nothing)
    });
    let methods = METHODS.iter().filter_map(|name| library.function(name)).collect();
    library.add_constant("CEPMonitor", Class::builtin("CEPMonitor", methods));
}

const EVENT: &str = "an instance of a class";

fn feed(call: &mut Call, end: End) -> Result<Value> {
    let sub_engine = Place::of(call)?.sub_engine;
    let event = call.object::<Instance>(0, EVENT)?;
    let event = sub_engine.engine.event(event.class(), &event.values())?;
    sub_engine.feed(event, end).map(|()| Value::Nothing)
}

fn emit(call: &mut Call) -> Result<Value> {
    let sub_engine = Place::of(call)?.sub_engine;
    let (instance, engine) = (call.object::<Instance>(0, EVENT)?, &sub_engine.engine);
    let time = || engine.clock.exact_time(sub_engine.now());
    let event = match call.optional(1, Call::text)? {
        Some(field) => {
            let mut values = instance.values();
            values[instance.class().position(&field)?] = time().into();
            engine.event(instance.class(), &values)?
        }
        None => call.arg(0).clone(),
    };
    let output = call.optional(2, Call::text)?;
    engine.emit(&event, output.as_deref(), &time, sub_engine.has_backlog()).map(|()| Value::Nothing)
}
