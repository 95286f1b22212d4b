//! The lives of a sub-engine's monitors: loading, spawning, listening and ending.

use std::collections::BTreeMap;
use std::sync::Arc;

use hashbrown::HashMap;
use tickwell_script_language::ast::Expr;
use tickwell_script_language::{Instance, Interpreter};
use tickwell_script_value::{Context, Function, Result, Text, Value, bail, ensure, invalid, suggestion};

use super::{Phase, State, SubEngine};
use crate::listener::{Listener, ListenerId};
use crate::monitor::{MonitorId, Place, Seat};

const MAX_MONITORS: usize = 1_000_000;
const MAX_LISTENERS: usize = 1_000_000;
/// Stands for a monitor whose constructor is running.
const UNBORN: MonitorId = 0;

#[derive(Default)]
pub struct Monitors {
    by_id: BTreeMap<MonitorId, Monitor>,
    ids: HashMap<Text, MonitorId>,
    /// The instances of destroyed monitors, whose last handlers may still be running.
    pub ended: Vec<Value>,
}

struct Monitor {
    name: Text,
    instance: Value,
    /// Of a spawned monitor: the one that spawned it, and the loaded one that it descends from.
    lineage: Option<(MonitorId, MonitorId)>,
    /// The last number that told two of its listeners apart.
    clashes: u64,
}

impl Monitors {
    pub fn len(&self) -> usize {
        self.by_id.len()
    }
}

/// `name`, with the next number after `counter` that makes it free, if it is not.
fn free_name(name: &Text, counter: &mut u64, is_taken: impl Fn(&Text) -> bool) -> Text {
    let mut free = name.clone();
    while is_taken(&free) {
        *counter += 1;
        free = format!("{name}{counter}").into();
    }
    free
}

impl State {
    fn new_id(&mut self) -> u64 {
        self.last_id += 1;
        self.last_id
    }

    fn monitor(&mut self, id: MonitorId) -> Result<&mut Monitor> {
        let why = if id == UNBORN { "is not loaded yet; do this in onload" } else { "has been destroyed" };
        self.monitors.by_id.get_mut(&id).ok_or_else(|| invalid!("the monitor {why}"))
    }

    fn monitors_where(&self, is_wanted: impl Fn(&Monitor) -> bool) -> Vec<(Text, Value)> {
        let wanted = self.monitors.by_id.values().filter(|monitor| is_wanted(monitor));
        wanted.map(|monitor| (monitor.name.clone(), monitor.instance.clone())).collect()
    }

    fn remove_monitor(&mut self, id: MonitorId) -> Option<Value> {
        let monitor = self.monitors.by_id.remove(&id)?;
        self.monitors.ids.remove(&monitor.name);
        self.listeners.of(id).iter().for_each(|listener| self.listeners.remove(listener.id));
        self.monitors.ended.push(monitor.instance.clone());
        Some(monitor.instance)
    }
}

impl SubEngine {
    pub(super) fn place(self: &Arc<Self>, monitor: MonitorId) -> Place {
        Place { sub_engine: Arc::clone(self), monitor }
    }

    /// Runs a method of a monitor, if it has it.
    fn hook(
        self: &Arc<Self>,
        id: MonitorId,
        instance: &Value,
        name: &str,
        interpreter: &mut Interpreter,
    ) -> Result<()> {
        let Some(method) = Instance::method(instance, name) else { return Ok(()) };
        self.place(id).enter(|| interpreter.call(&method, &mut [])).map(drop)
    }

    /// Without a name, the monitor gets its class's.
    fn seat(self: &Arc<Self>, name: Option<Text>, instance: &Value, parent: Option<MonitorId>) -> Result<MonitorId> {
        let Some(object) = instance.as_object::<Instance>().filter(|_| Instance::method(instance, "onload").is_some())
        else {
            bail!("a monitor is an instance of a class with the method onload, not {instance:?}")
        };
        let state = &mut *self.state.lock();
        ensure!(state.phase < Phase::Stopping, "the sub-engine is stopping");
        ensure!(state.monitors.len() < MAX_MONITORS, "a sub-engine has at most {MAX_MONITORS} monitors");
        let lineage =
            parent.map(|id| state.monitor(id).map(|parent| (id, parent.lineage.map_or(id, |(_, root)| root))));
        let (lineage, id) = (lineage.transpose()?, state.new_id());
        let is_taken = |name: &Text| state.monitors.ids.contains_key(name);
        let name = name.unwrap_or_else(|| free_name(&object.class_name().into(), &mut state.clashes, is_taken));
        ensure!(!is_taken(&name), "the sub-engine already has a monitor named '{name}'");
        state.make_room(state.monitors.len())?;
        let is_new = object.attach(Seat { sub_engine: Arc::downgrade(self), monitor: id });
        ensure!(is_new, "each sub-engine needs a new instance, so monitors must call a constructor");
        state.monitors.ids.insert(name.clone(), id);
        state.monitors.by_id.insert(id, Monitor { name, instance: instance.clone(), lineage, clashes: 0 });
        Ok(id)
    }

    pub(super) fn load_monitor(self: &Arc<Self>, constructor: &Expr, interpreter: &mut Interpreter) -> Result<()> {
        let instance = self.place(UNBORN).enter(|| interpreter.evaluate(constructor))?;
        self.hook(self.seat(None, &instance, None)?, &instance, "onload", interpreter)
    }

    /// Runs `handler` on a copy of the parent. If that fails, nothing is left of the copy.
    pub fn spawn(
        self: &Arc<Self>,
        parent: MonitorId,
        name: Option<Text>,
        handler: Function,
        mut arguments: Vec<Value>,
        interpreter: &mut Interpreter,
    ) -> Result<Value> {
        let original = self.state.lock().monitor(parent)?.instance.clone();
        let copies =
            Instance::duplicate(&[original.clone(), handler.into()], original.as_object(), interpreter.environment())?;
        let [copy, Value::Function(handler)] = &copies[..] else { bail!("the handler cannot be copied") };
        let id = self.seat(name, copy, Some(parent))?;
        let started = self.place(id).enter(|| interpreter.call(handler, &mut arguments));
        started.inspect_err(|_| drop(self.state.lock().remove_monitor(id))).map(|_| copy.clone())
    }

    pub fn destroy(self: &Arc<Self>, id: MonitorId, interpreter: &mut Interpreter) -> Result<()> {
        let instance = self.state.lock().remove_monitor(id);
        instance.map_or(Ok(()), |instance| self.hook(id, &instance, "onDestroy", interpreter))
    }

    /// Runs `onDestroy` of the spawned monitors, and then `onunload` of all.
    pub(super) fn unload_monitors(self: &Arc<Self>, interpreter: &mut Interpreter) {
        let monitors = std::mem::take(&mut self.state.lock().monitors.by_id);
        let spawned = monitors.iter().filter(|(_, monitor)| monitor.lineage.is_some());
        let hooks = spawned.map(|entry| (entry, "onDestroy")).chain(monitors.iter().map(|entry| (entry, "onunload")));
        for ((id, monitor), name) in hooks {
            self.report(self.hook(*id, &monitor.instance, name, interpreter));
        }
        self.state.lock().monitors.ended.extend(monitors.into_values().map(|monitor| monitor.instance));
    }

    /// The monitors that the engine itself loaded, by name.
    pub fn loaded_monitors(&self) -> Vec<(Text, Value)> {
        self.state.lock().monitors_where(|monitor| monitor.lineage.is_none())
    }

    /// All that descend from a loaded monitor, or those that a spawned one has spawned itself.
    pub fn spawned_monitors(&self, name: &str) -> Result<Vec<(Text, Value)>> {
        let state = self.state.lock();
        let Some(id) = state.monitors.ids.get(name) else {
            let hint = suggestion(name, state.monitors.ids.keys().map(Text::as_str));
            bail!("the sub-engine has no monitor '{name}'{hint}")
        };
        Ok(state.monitors_where(|monitor| monitor.lineage.is_some_and(|(parent, root)| parent == *id || root == *id)))
    }

    /// Unless `is_named`, a number is added to a name that is taken.
    pub fn add_listener(
        self: &Arc<Self>,
        monitor: MonitorId,
        listener: Listener,
        is_named: bool,
    ) -> Result<Arc<Listener>> {
        let state = &mut *self.state.lock();
        ensure!(state.listeners.len() < MAX_LISTENERS, "a sub-engine has at most {MAX_LISTENERS} listeners");
        state.make_room(state.listeners.len())?;
        let mut clashes = state.monitor(monitor)?.clashes;
        let name = free_name(&listener.name, &mut clashes, |name| state.listeners.named(monitor, name).is_some());
        ensure!(!is_named || name == listener.name, "the monitor already has a listener named '{}'", listener.name);
        state.monitor(monitor)?.clashes = clashes;
        let listener = Arc::new(listener.placed(state.new_id(), monitor, name));
        let now = listener.timing.and_then(|_| state.now(self.engine.clock));
        state.listeners.insert(Arc::clone(&listener), now, self.engine.clock);
        if listener.timing.is_some() {
            self.schedule(state);
        }
        Ok(listener)
    }

    pub fn remove_listener(&self, id: ListenerId) {
        self.state.lock().listeners.remove(id);
    }

    pub fn listeners_of(&self, monitor: MonitorId, name: Option<&Text>) -> Vec<Arc<Listener>> {
        let listeners = &self.state.lock().listeners;
        name.map_or_else(|| listeners.of(monitor), |name| listeners.named(monitor, name).into_iter().collect())
    }
}
