//! The persisted streams that are open on a node: opening and ending them, and their upkeep.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tickwell_model::TableSchema;
use tickwell_model::streams::id_of;
use tickwell_script_language::{Environment, Interpreter};
use tickwell_script_value::{Error, ErrorKind, Frame, Result, Table, Text, Vector, cancel, ensure};
use tickwell_stream_core::{Gate, Stage, Stop};
use tickwell_stream_tables::{Feed, Stream};

use super::definition::{Definition, Options};
use super::open::OpenStream;
use super::stored::{self, Stored};
use crate::Caller;
use crate::stored::{access, found};

const UPKEEP_PERIOD: Duration = Duration::from_millis(250);
/// How long a stream that is being closed waits for failing storage to take its queue.
const CLOSING_PATIENCE: Duration = Duration::from_secs(20);

pub(super) struct Registry {
    /// Held through each change, so that a name never has two journals.
    changing: Gate<()>,
    /// Also those whose persistence is disabled, for as long as their tables live.
    open: Mutex<HashMap<String, Arc<OpenStream>>>,
    has_upkeep: Mutex<bool>,
}

impl Default for Registry {
    fn default() -> Self {
        Self { changing: Gate::new(()), open: Mutex::default(), has_upkeep: Mutex::default() }
    }
}

impl Registry {
    pub(super) fn of(environment: &Environment) -> Arc<Self> {
        environment.extension()
    }

    /// The journal that a stream has, or had until it was disabled.
    pub(super) fn journal_of(&self, stream: &Stream) -> Option<Arc<OpenStream>> {
        let is_its = |open: &Arc<OpenStream>| open.stream.upgrade().is_some_and(|own| own.id() == stream.id());
        self.all().into_iter().find(is_its)
    }

    fn all(&self) -> Vec<Arc<OpenStream>> {
        self.open.lock().values().cloned().collect()
    }

    /// The open stream of that name, if it is being persisted.
    fn persisted(&self, name: &str) -> Option<(Arc<OpenStream>, Stream)> {
        let open = self.open.lock().get(name).cloned()?;
        let stream = open.stream.upgrade().filter(|stream| stream.journal().is_some())?;
        Some((open, stream))
    }

    /// Persists and shares an empty stream. If a table of that stream is shared already, only one can go on, and
    /// writes to the other fail: the new one if a variable has it, and otherwise the one that others may be using.
    pub(super) fn enable(
        self: &Arc<Self>,
        interpreter: &Interpreter,
        name: &str,
        (stream, is_named): (Stream, bool),
        options: Options,
    ) -> Result<()> {
        let (caller, environment) = (Caller::behind(interpreter)?, interpreter.environment());
        self.changing.enter(|()| {
            check_unused(&stream, name)?;
            let (layout, given) = (stream.table().layout()?, Definition::new(&stream, options));
            let schema = Stored::find_or_create(&**caller.host(), &access(&caller), name, &layout, &given)?;
            check_alike(&schema, name, &layout, &given)?;
            let is_in_use = |(open, held): &(Arc<OpenStream>, Stream)| {
                let is_shared = held.is_shared_as(environment, name);
                id_of(&schema) == Some(&open.stored.id) && ((is_shared && !is_named) || held.id() == stream.id())
            };
            let Some((open, held)) = self.persisted(name).filter(is_in_use) else {
                return self.open(interpreter, name, &schema, &stream, given);
            };
            given.set_columns(&held)?;
            open.redefine(Definition::new(&held, given.options.clone()))?;
            held.set_cache(given.options.cache());
            if held.id() != stream.id() {
                stream.close(None);
            }
            environment.share(name, held.table().clone().into())
        })
    }

    pub(super) fn reopen(self: &Arc<Self>, interpreter: &Interpreter, name: &str) -> Result<Option<Table>> {
        let caller = Caller::behind(interpreter)?;
        self.changing.enter(|()| {
            let Some(schema) = Stored::schema(&**caller.host(), name)? else { return Ok(None) };
            let definition = Definition::of(&schema, name)?;
            match self.persisted(name).filter(|(open, _)| id_of(&schema) == Some(&open.stored.id)) {
                _ if !definition.is_enabled => Ok(None),
                Some((_, held)) => {
                    interpreter.environment().share(name, held.table().clone().into())?;
                    Ok(Some(held.table().clone()))
                }
                None => {
                    let stream = definition.build(&stored::layout_of(&schema)?)?;
                    self.open(interpreter, name, &schema, &stream, definition).map(|()| Some(stream.table().clone()))
                }
            }
        })
    }

    /// Gives a stream the stored rows and shares it. Readers of a table that had those rows go on with this one.
    fn open(
        self: &Arc<Self>,
        interpreter: &Interpreter,
        name: &str,
        schema: &TableSchema,
        stream: &Stream,
        definition: Definition,
    ) -> Result<()> {
        let (caller, environment) = (Caller::behind(interpreter)?, interpreter.environment());
        self.start_upkeep(&caller)?;
        let stored = Stored::new(Arc::clone(caller.host()), access(&caller), name, schema);
        let former = self.persisted(name);
        let heir = former.as_ref().filter(|(open, _)| open.stored.id == stored.id);
        heir.iter().try_for_each(|(open, _)| open.finish())?;
        let is_heir = heir.is_some();
        former.iter().for_each(|(open, _)| close_after_queue(open));
        let attach = || {
            stored.define(&definition)?;
            let open = OpenStream::new(&caller, stored, stream, definition.clone())?;
            stream.set_cache(definition.options.cache());
            stream.attach(Arc::clone(&open) as _, definition.options.preload_rows)?;
            self.open.lock().insert(name.to_owned(), open);
            environment.share(name, stream.table().clone().into())
        };
        let attached = attach();
        if let Some((_, former)) = former {
            former.close((attached.is_ok() && is_heir).then(|| stream.feed(environment, name)));
            // After a failure, the next use of the name opens the stream anew.
            unshare(environment, name, &former);
        }
        attached
    }

    /// Stops persisting a stream, and with `clears` expires its stored rows.
    pub(super) fn disable(&self, stream: &Stream, clears: bool) -> Result<()> {
        self.changing.enter(|()| {
            let open = self.journal_of(stream).ok_or_else(not_persisted)?;
            open.finish()?;
            let mut definition = open.definition();
            definition.is_enabled = false;
            open.redefine(definition)?;
            stream.detach();
            if clears { open.clear() } else { Ok(()) }
        })
    }

    /// Stores the filter and timestamp columns that a stream has now.
    pub(super) fn note_columns(&self, stream: &Stream) -> Result<()> {
        self.changing.enter(|()| match OpenStream::of(stream) {
            Some(open) => open.redefine(Definition::new(stream, open.definition().options)),
            None => Ok(()),
        })
    }

    pub(super) fn close(&self, environment: &Environment, name: &str, successor: Option<Arc<dyn Feed>>) {
        let Some(open) = self.open.lock().remove(name) else { return };
        close_after_queue(&open);
        if let Some(stream) = open.stream.upgrade().filter(|stream| stream.journal().is_some()) {
            // First, or a reader would take the stream for dropped.
            stream.close(successor);
            unshare(environment, name, &stream);
        }
    }

    /// Deletes a stream's rows, definition and saved offsets.
    pub(super) fn delete(&self, environment: &Environment, stored: &Stored) -> Result<()> {
        self.changing.enter(|()| {
            let name = &stored.name.table;
            if let Some((open, stream)) = self.persisted(name).filter(|(open, _)| open.stored.id == stored.id) {
                open.close();
                // A lookup may have shared it again.
                unshare(environment, name, &stream);
                stream.detach();
            }
            self.open.lock().retain(|_, open| open.stored.id != stored.id);
            found(stored.drop_table()).and_then(|_| stored.forget_offsets())
        })
    }

    fn start_upkeep(self: &Arc<Self>, caller: &Caller) -> Result<()> {
        let (streams, mut has_upkeep) = (caller.engine().streams(), self.has_upkeep.lock());
        if !*has_upkeep {
            let (registry, stop) = (Arc::downgrade(self), streams.new_stop());
            streams.spawn("persist-upkeep", move || keep_up(&registry, &stop))?;
            let registry = Arc::clone(self);
            streams.on_stop(Stage::Outputs, move || registry.finish_all());
            *has_upkeep = true;
        }
        Ok(())
    }

    fn finish_all(&self) {
        for open in self.all() {
            if open.finish().is_err() {
                close_after_queue(&open);
            }
        }
    }
}

pub(super) fn not_persisted() -> Error {
    Error::invalid("the table is not persisted")
}

fn unshare(environment: &Environment, name: &str, stream: &Stream) {
    if stream.is_shared_as(environment, name) {
        environment.unshare(name);
    }
}

/// The queued rows were acknowledged, so neither a cancelled caller nor the failover that is under way gives them up.
fn close_after_queue(open: &OpenStream) {
    let started = Instant::now();
    let finished = loop {
        match cancel::scope(None, || open.finish()) {
            Err(error) if error.kind() != ErrorKind::NotFound && started.elapsed() < CLOSING_PATIENCE => {
                std::thread::sleep(UPKEEP_PERIOD);
            }
            finished => break finished,
        }
    };
    let (lost, name) = (open.close(), &open.stored.name.table);
    if let Err(error) = finished {
        tracing::error!("'{name}' was closed, and {lost} rows of asynchronous writes are lost: {error}");
    }
}

fn keep_up(registry: &Weak<Registry>, stop: &Stop) {
    let mut failures: HashMap<String, Error> = HashMap::new();
    while let Some(registry) = registry.upgrade().filter(|_| !stop.is_set()) {
        let (all, before) = (registry.all(), std::mem::take(&mut failures));
        for open in all {
            let name = &open.stored.name.table;
            match open.stream.upgrade().map(|stream| stream.journal().map_or(Ok(()), |_| open.upkeep())) {
                None => registry.open.lock().retain(|_, held| !Arc::ptr_eq(held, &open)),
                Some(Err(error)) => {
                    if before.get(name) != Some(&error) && !stop.is_set() {
                        tracing::warn!("the upkeep of the persisted stream '{name}' failed: {error}");
                    }
                    failures.insert(name.clone(), error);
                }
                Some(Ok(())) => {}
            }
        }
        drop(registry);
        std::thread::sleep(UPKEEP_PERIOD);
    }
}

/// Fails unless a table is new, or is the persisted stream of that name.
pub(super) fn check_unused(stream: &Stream, name: &str) -> Result<()> {
    ensure!(!stream.is_closed(), "another table has taken this one's place; use the stream's name, or a new table");
    if let Some(open) = OpenStream::of(stream) {
        ensure!(open.stored.name.table == name, "the table is already persisted as '{}'", open.stored.name.table);
    }
    ensure!(stream.journal().is_some() || stream.in_memory().end == 0, "the stream table must be empty");
    Ok(())
}

/// Fails unless a stored stream has these columns and keys.
pub(super) fn check_alike(schema: &TableSchema, name: &str, layout: &Frame, given: &Definition) -> Result<()> {
    Definition::of(schema, name)?.check_keys(given)?;
    let text = |layout: &Frame| {
        let column = |(name, column): (&Text, &Vector)| format!("{name} {}", column.declared());
        layout.iter().map(column).collect::<Vec<_>>().join(", ")
    };
    let (stored, given) = (text(&stored::layout_of(schema)?), text(layout));
    ensure!(stored == given, "it was persisted with the columns ({stored}), and this table has ({given})");
    Ok(())
}
