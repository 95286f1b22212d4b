//! Writes a data view's changes to its output: each at once, or the last of each key at intervals.

use std::sync::Arc;
use std::time::{Duration, Instant};

use indexmap::IndexMap;
use tickwell_script_value::memory::Charge;
use tickwell_script_value::{Frame, Result, Type, Value, Vector};
use tickwell_stream_core::{Alarm, Worker, now_ms};

use super::{DataView, Key};

/// How long a view that is dropped may take over its last changes.
const LAST_WRITE_TIME: Duration = Duration::from_secs(2);
/// How long a change waits for an output that may recover, which is enough for a failover.
const PATIENCE: Duration = Duration::from_secs(60);

#[derive(Clone, Copy, PartialEq, Eq)]
pub enum Operation {
    Add = b'A' as isize,
    Update = b'U' as isize,
    Delete = b'D' as isize,
}

pub struct Writer {
    worker: Worker,
    /// For each key that has changed since the last write: what the output has yet to hear, and the row.
    held: IndexMap<Key, (Operation, Vec<Value>)>,
    charge: Charge,
    written_ms: i64,
    alarm: Option<Alarm>,
}

impl Writer {
    pub fn new(worker: Worker) -> Self {
        let (held, charge, alarm) = Default::default();
        Self { worker, held, charge, written_ms: now_ms(), alarm }
    }

    fn hold(&mut self, key: Key, operation: Operation, row: Vec<Value>) {
        let operation = match (self.held.get(&key).map(|(earlier, _)| *earlier), operation) {
            (Some(Operation::Add), Operation::Delete) => return drop(self.held.swap_remove(&key)),
            (Some(Operation::Add), _) => Operation::Add,
            (Some(Operation::Delete), _) => Operation::Update,
            _ => operation,
        };
        self.charge.set((self.held.len() + 1) * (key.len() + row.len() + 2) * size_of::<Value>());
        self.held.insert(key, (operation, row));
    }
}

impl DataView {
    pub(super) fn publish(&self, writer: &mut Writer, rows: &Frame, operations: &[Operation]) -> Result<()> {
        if self.throttle_ms.is_none() {
            let written = self.write(&mut writer.worker, rows, operations);
            return written
                .map_err(|error| error.context("the view has changed, but its outputTable refused the rows"));
        }
        for (row, operation) in operations.iter().enumerate() {
            writer.hold(
                self.key_at(rows, row),
                *operation,
                rows.columns().iter().map(|column| column.get(row)).collect(),
            );
        }
        self.set_alarm(writer)
    }

    fn write(&self, worker: &mut Worker, rows: &Frame, operations: &[Operation]) -> Result<()> {
        let rows = if self.has_operations {
            let letters = Vector::new(Type::Char, operations.iter().map(|operation| *operation as i8).collect());
            self.output.layout()?.conform(&[&[letters], rows.columns()].concat())?
        } else {
            let shown = (0..).zip(operations).filter(|(_, operation)| **operation != Operation::Delete);
            rows.take(&shown.map(|(row, _)| row).collect::<Vec<_>>())
        };
        if rows.rows() > 0 {
            // Changes that are held need not wait.
            let started = Instant::now();
            let is_patient = |_: &_| self.throttle_ms.is_none() && started.elapsed() < PATIENCE;
            worker.write_patiently(&|| self.output.append(&rows), &is_patient)?;
            worker.take_warning().inspect(|warning| self.status.record(&self.plate.name, warning));
        }
        Ok(())
    }

    /// What the output refuses is kept for the next time.
    fn write_held(&self, writer: &mut Writer) -> Result<()> {
        let (held, mut rows) = (&writer.held, self.layout.clone());
        for (at, column) in rows.columns_mut().iter_mut().enumerate() {
            held.values().try_for_each(|(_, row)| column.push(row[at].clone()))?;
        }
        writer.written_ms = now_ms();
        self.write(&mut writer.worker, &rows, &held.values().map(|(operation, _)| *operation).collect::<Vec<_>>())?;
        (writer.held, writer.charge) = Default::default();
        Ok(())
    }

    /// Milliseconds until the next write. A clock that was set back does not lengthen them.
    fn wait_ms(&self, writer: &Writer) -> i64 {
        let elapsed = now_ms() - writer.written_ms;
        if elapsed < 0 { 0 } else { self.throttle_ms.unwrap_or(0) - elapsed }
    }

    fn set_alarm(&self, writer: &mut Writer) -> Result<()> {
        if writer.alarm.is_none() && !writer.held.is_empty() {
            writer.alarm = Some(self.alarm_in(self.wait_ms(writer))?);
        }
        Ok(())
    }

    fn alarm_in(&self, wait_ms: i64) -> Result<Alarm> {
        let view = self.itself.clone();
        self.streams.alarm(now_ms() + wait_ms, move || {
            let Some(view) = view.upgrade() else { return };
            let woken = Arc::clone(&view);
            if let Err(error) = view.streams.spawn("data view", move || woken.wake()) {
                view.status.record(&view.plate.name, &error);
                view.writer.enter_within(Duration::ZERO, |writer| writer.alarm = None);
            }
        })
    }

    /// Errors are in the status, and nobody waits for them.
    fn wake(&self) {
        _ = self.change(|writer| {
            writer.alarm = None;
            let written = if self.wait_ms(writer) <= 0 { self.write_held(writer) } else { Ok(()) };
            written.and(self.set_alarm(writer))
        });
    }

    pub(super) fn write_last(&self) {
        let stop = self.stop.clone();
        let _limit = self.streams.alarm(now_ms() + LAST_WRITE_TIME.as_millis() as i64, move || stop.set());
        self.writer.enter_within(LAST_WRITE_TIME, |writer| {
            writer.alarm = None;
            self.write_held(writer).inspect_err(|error| self.status.record(&self.plate.name, error))
        });
    }
}
