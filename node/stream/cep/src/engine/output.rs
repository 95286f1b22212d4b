//! Where emitted events go: through a queue to a serializer, and to callers who wait for a response.

use std::collections::VecDeque;
use std::sync::atomic::Ordering::Relaxed;
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::{Condvar, Mutex, MutexGuard};
use tickwell_script_language::Instance;
use tickwell_script_value::source::Source;
use tickwell_script_value::{Frame, Result, Scalar, Text, Value, bail, cancel, ensure, invalid};
use tickwell_stream_core::{Gate, Handle, Worker};

use super::{CepEngine, Task};
use crate::serializer::Serializer;

/// How many events a caller may have yet to look at.
const MAX_UNREAD: usize = 100_000;

pub struct Outbox {
    serializer: Arc<Serializer>,
    queue: Mutex<Queue>,
    /// Held while rows are written, so that they leave in order.
    writing: Gate<Worker>,
}

#[derive(Default)]
struct Queue {
    rows: Option<Frame>,
    being_written: usize,
    is_scheduled: bool,
}

impl Queue {
    fn len(&self) -> usize {
        self.rows.as_ref().map_or(0, Frame::rows) + self.being_written
    }
}

impl Outbox {
    pub fn new(serializer: Arc<Serializer>, writer: Worker) -> Self {
        Self { serializer, queue: Mutex::default(), writing: Gate::new(writer) }
    }

    pub fn len(&self) -> usize {
        self.queue.lock().len()
    }

    /// After its task has run: whether that must run again.
    pub fn stays_scheduled(&self) -> bool {
        let mut queue = self.queue.lock();
        queue.is_scheduled = queue.rows.is_some();
        queue.is_scheduled
    }
}

#[derive(Default)]
pub struct Responses(Mutex<Vec<Weak<Mailbox>>>);

/// Gets the emitted events of one type. Its owner evaluates the condition, which must run as that user.
pub struct Mailbox {
    event_type: Text,
    unread: Mutex<VecDeque<Value>>,
    arrived: Condvar,
}

impl Mailbox {
    /// `None` at the deadline.
    pub fn next(&self, engine: &CepEngine, deadline: Instant) -> Result<Option<Value>> {
        let mut unread = self.unread.lock();
        loop {
            ensure!(unread.len() < MAX_UNREAD, "responses are emitted faster than the condition is evaluated");
            let left = deadline.saturating_duration_since(Instant::now());
            if left == Duration::ZERO || !unread.is_empty() {
                return Ok(unread.pop_front().filter(|_| left > Duration::ZERO));
            }
            cancel::check().and_then(|()| engine.check_open())?;
            self.arrived.wait_for(&mut unread, left.min(cancel::CHECK_PERIOD));
        }
    }
}

impl CepEngine {
    /// With a `backlog` more events are likely to follow, so another thread writes them together.
    pub fn emit(&self, event: &Value, output: Option<&str>, time: &dyn Fn() -> Scalar, backlog: bool) -> Result<()> {
        let queued = self.outbox(output).and_then(|at| at.map(|at| self.enqueue(at, event, time, backlog)).transpose());
        let is_awaited = event.as_object().map_or(Ok(false), |event| self.respond(event))?;
        if queued?.is_none() {
            ensure!(is_awaited, "the engine was created without an outputTable");
            self.emitted.fetch_add(1, Relaxed);
        }
        Ok(())
    }

    fn outbox(&self, name: Option<&str>) -> Result<Option<usize>> {
        let names = || self.outboxes.iter().map(|outbox| outbox.serializer.name());
        let listed = || names().collect::<Vec<_>>().join(", ");
        match (name, self.outboxes.len()) {
            (None, 0) => Ok(None),
            (None, 1) => Ok(Some(0)),
            (None, _) => bail!("outputName must say which serializer takes the event: {}", listed()),
            (Some(name), _) => names()
                .position(|known| known == name)
                .map(Some)
                .ok_or_else(|| invalid!("outputName '{name}' is not among the engine's serializers: {}", listed())),
        }
    }

    fn enqueue(&self, at: usize, event: &Value, time: &dyn Fn() -> Scalar, backlog: bool) -> Result<()> {
        let outbox = &self.outboxes[at];
        let row = outbox.serializer.row(event, time)?;
        let mut queue = outbox.queue.lock();
        while queue.len() >= self.depth {
            MutexGuard::unlocked(&mut queue, || self.flush(at))?;
        }
        match &mut queue.rows {
            Some(rows) => rows.append(&row)?,
            None => queue.rows = Some(row),
        }
        self.emitted.fetch_add(1, Relaxed);
        if !backlog && !queue.is_scheduled {
            MutexGuard::unlocked(&mut queue, || self.flush(at))?;
        }
        if queue.rows.is_some() && !std::mem::replace(&mut queue.is_scheduled, true) {
            drop(queue);
            self.submit(Task::Flush(at));
        }
        Ok(())
    }

    /// Writes what is queued, waiting out faults that may pass. Rows that are refused for good are counted.
    pub(super) fn flush(&self, at: usize) -> Result<()> {
        let Outbox { serializer, queue, writing } = &self.outboxes[at];
        writing.enter(|writer| {
            let mut held = queue.lock();
            let Some(rows) = held.rows.take() else { return Ok(()) };
            held.being_written = rows.rows();
            drop(held);
            let flag = cancel::current();
            let write = || cancel::scope(flag.clone(), || serializer.append(rows.clone()));
            let written = writer.write_patiently(&write, &|error| {
                self.record(error);
                true
            });
            writer.take_warning().inspect(|warning| self.record(warning));
            queue.lock().being_written = 0;
            if let Err(error) = written {
                self.count_dropped(rows.rows(), &error.context(format_args!("the output '{}'", serializer.name())));
            }
            cancel::check()
        })
    }

    /// For as long as the mailbox is held, it gets each emitted event of that type.
    pub fn open_mailbox(&self, event_type: Text) -> Arc<Mailbox> {
        let mailbox = Arc::new(Mailbox { event_type, unread: Mutex::default(), arrived: Condvar::new() });
        let mut mailboxes = self.responses.0.lock();
        mailboxes.retain(|mailbox| mailbox.strong_count() > 0);
        mailboxes.push(Arc::downgrade(&mailbox));
        mailbox
    }

    /// Whether anybody was waiting for the event's type.
    fn respond(&self, event: &Instance) -> Result<bool> {
        let mut mailboxes: Vec<_> = self.responses.0.lock().iter().filter_map(Weak::upgrade).collect();
        mailboxes.retain(|mailbox| mailbox.event_type == event.class_name());
        for mailbox in &mailboxes {
            let copy = self.event(event.class(), &event.values())?;
            let mut unread = mailbox.unread.lock();
            if unread.len() < MAX_UNREAD {
                unread.push_back(copy);
            }
            mailbox.arrived.notify_one();
        }
        Ok(!mailboxes.is_empty())
    }
}
