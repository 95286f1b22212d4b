//! Runs an [`Engine`]: one turn at a time, each followed by the delivery of its results.
//!
//! A turn is never cancelled by the writer, which would leave half a batch in the state. Dropping the engine cancels it.

mod snapshots;
mod tables;

use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tickwell_script_value::{Error, ErrorKind, Frame, Result, invalid};

pub(crate) use self::snapshots::Snapshots;
pub(crate) use self::tables::Inlet;
use crate::output::Output;
use crate::snapshot::{Definition, MessageIds};
use crate::{
    Alarm, Engine, Gate, Nameplate, RETRY_PERIOD, Stat, Status, Stop, Streams, Turn, Worker, is_passing, now_ms,
};

const CLOSE_WAIT: Duration = Duration::from_secs(2);

pub(crate) struct Hosted {
    pub plate: Nameplate,
    pub definition: Definition,
    pub inputs: Vec<Frame>,
    pub output: Option<Output>,
    pub snapshots: Option<Snapshots>,
    /// Whether its kind can be saved.
    pub snapshots_possible: bool,
    pub stop: Stop,
    pub streams: Weak<Streams>,
    pub itself: Weak<Self>,
    /// Held through a turn and its delivery, so that results leave in order.
    pub turns: Gate<Turns>,
    /// Held only while the engine computes, so that it can be read while its output is blocked. `None` once closed.
    pub engine: Gate<Option<Box<dyn Engine>>>,
    pub status: Status,
    pub counts: Mutex<Counts>,
}

pub(crate) struct Turns {
    worker: Worker,
    /// Results that the output has not taken yet, with the key of their write.
    undelivered: Option<(Frame, String)>,
    message_ids: MessageIds,
    now_ms: i64,
    alarm: Option<(i64, Alarm)>,
    rows_taken: u64,
    rows_delivered: u64,
    rows_at_snapshot: u64,
}

#[derive(Default)]
pub(crate) struct Counts {
    dropped: i64,
    lost: i64,
    /// A turn ended at a place that nobody chose.
    is_torn: bool,
    /// As the engine last gave it, for when it is busy.
    stat: Stat,
}

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Intake {
    Plain,
    Message(i64),
    /// The rows build state, and their results are discarded.
    WarmUp,
}

impl Turns {
    pub(crate) fn new(worker: Worker) -> Self {
        let (rows_taken, rows_delivered, rows_at_snapshot) = (0, 0, 0);
        let (undelivered, alarm) = (None, None);
        Self {
            worker,
            undelivered,
            message_ids: MessageIds::NONE,
            now_ms: 0,
            alarm,
            rows_taken,
            rows_delivered,
            rows_at_snapshot,
        }
    }
}

impl Hosted {
    /// After an error that [`is_passing`], the rows have not been taken.
    pub(crate) fn take(&self, input: usize, rows: &Frame, intake: Intake) -> Result<()> {
        let outcome = self.turns.enter(|turns| {
            // Earlier results that are refused for good are counted, and are no reason to refuse these rows.
            _ = self.deliver(turns);
            if let Some((waiting, _)) = &turns.undelivered {
                let rows = waiting.rows();
                return Err(Error::unavailable(format!("outputTable has yet to take {rows} earlier results")));
            }
            self.with_engine(|engine| engine.admit(input, rows)).inspect_err(|error| self.record(error))?;
            let work = |engine: &mut dyn Engine, turn: &mut Turn| match rows.rows() {
                0 => Ok(()),
                _ => engine.process(input, rows, turn),
            };
            turns.rows_taken += rows.rows() as u64;
            if let Intake::Message(id) = intake {
                (turns.message_ids.last, turns.message_ids.by_input[input]) = (id, id);
            }
            // The state has moved, so the writer must not take this for a refusal and send the rows again.
            let final_kind = |error: Error| if is_passing(&error) { invalid!("{error}") } else { error };
            self.turn(turns, intake != Intake::WarmUp, work).map_err(final_kind)
        });
        self.free_if_closed(Duration::ZERO);
        outcome.map_err(|error| match error.kind() {
            ErrorKind::Cancelled if self.stop.is_set() => self.dropped(),
            _ => error.context(format_args!("engine '{}'", self.definition.name)),
        })
    }

    fn turn(
        &self,
        turns: &mut Turns,
        emits: bool,
        work: impl FnOnce(&mut dyn Engine, &mut Turn) -> Result<()>,
    ) -> Result<()> {
        turns.now_ms = turns.now_ms.max(now_ms());
        let (now_ms, mut emitted, mut dropped) = (turns.now_ms, None, 0);
        let layout = self.output.as_ref().filter(|_| emits).map(|output| &output.layout);
        let computed = self.with_engine(|engine| {
            turns.worker.run(|interpreter| {
                work(engine, &mut Turn { interpreter, now_ms, layout, emitted: &mut emitted, dropped: &mut dropped })
            })
        });
        self.counts.lock().dropped += dropped;
        if let Err(error) = &computed {
            self.counts.lock().is_torn |= matches!(error.kind(), ErrorKind::Internal | ErrorKind::Cancelled);
            self.record(error);
        }
        turns.undelivered = emitted.map(|rows| (rows, Worker::new_write_key()));
        let delivered = self.deliver(turns);
        self.snapshot_if_due(turns);
        self.set_alarm(turns, computed.is_err());
        computed.and(delivered)
    }

    /// Keeps the rows if the output may take them later.
    fn deliver(&self, turns: &mut Turns) -> Result<()> {
        let (Some(output), Some((rows, key))) = (&self.output, turns.undelivered.take()) else { return Ok(()) };
        let outcome = turns.worker.run_keyed(Some(&key), |interpreter| output.deliver(&rows, interpreter));
        if let Some(warning) = turns.worker.take_warning() {
            self.record(&warning);
        }
        let Err(error) = outcome else {
            turns.rows_delivered += rows.rows() as u64;
            return Ok(());
        };
        self.record(&error);
        if output.retries_after(&error) {
            turns.undelivered = Some((rows, key));
            return Ok(());
        }
        self.counts.lock().lost += rows.rows() as i64;
        Err(error)
    }

    pub(crate) fn start(&self) -> Result<()> {
        let stat = self.with_engine(|engine| Ok(engine.stat()))?;
        self.counts.lock().stat = stat;
        self.turns.enter(|turns| {
            self.set_alarm(turns, false);
            Ok(())
        })
    }

    fn set_alarm(&self, turns: &mut Turns, has_failed: bool) {
        let later = || now_ms() + RETRY_PERIOD.as_millis() as i64;
        let due = match self.with_engine(|engine| Ok(engine.deadline())).ok().flatten() {
            _ if self.stop.is_set() => None,
            _ if turns.undelivered.is_some() => Some(later()),
            // A tick that fails may leave its deadline where it was.
            due if has_failed => due.map(|due| due.max(later())),
            due => due,
        };
        let (Some(due), Some(streams)) = (due, self.streams.upgrade()) else { return };
        if turns.alarm.as_ref().is_some_and(|(set_for, _)| *set_for <= due) {
            return;
        }
        let (engine, spawner) = (self.itself.clone(), self.streams.clone());
        let ring = move || {
            let (Some(engine), Some(streams)) = (engine.upgrade(), spawner.upgrade()) else { return };
            let woken = Arc::clone(&engine);
            if let Err(error) = streams.spawn("engine", move || woken.wake()) {
                engine.record(&error);
                engine.turns.enter_within(Duration::ZERO, |turns| engine.reset_alarm(turns, true));
            }
        };
        match streams.alarm(due, ring) {
            Ok(alarm) => turns.alarm = Some((due, alarm)),
            Err(error) => self.record(&error),
        }
    }

    fn reset_alarm(&self, turns: &mut Turns, has_failed: bool) {
        turns.alarm = None;
        self.set_alarm(turns, has_failed);
    }

    /// Errors are in the status, and nobody waits for them.
    fn wake(&self) {
        _ = self.turns.enter(|turns| {
            _ = self.deliver(turns);
            let deadline = self.with_engine(|engine| Ok(engine.deadline()))?;
            if turns.undelivered.is_none() && deadline.is_some_and(|deadline| deadline <= now_ms().max(turns.now_ms)) {
                turns.alarm = None;
                return self.turn(turns, true, |engine, turn| engine.tick(turn));
            }
            self.reset_alarm(turns, false);
            Ok(())
        });
        self.free_if_closed(Duration::ZERO);
    }

    fn with_engine<T>(&self, work: impl FnOnce(&mut dyn Engine) -> Result<T>) -> Result<T> {
        if self.stop.is_set() {
            return Err(Error::new(ErrorKind::Cancelled, "the engine has been dropped"));
        }
        if self.counts.lock().is_torn {
            return Err(invalid!("its state is damaged by an earlier fault; drop it and create it again"));
        }
        self.engine.enter(|engine| work(engine.as_deref_mut().ok_or_else(|| self.dropped())?))
    }

    fn free_if_closed(&self, wait: Duration) {
        if self.stop.is_set() {
            self.turns.enter_within(wait, |turns| {
                turns.alarm = None;
                if let Some((rows, _)) = turns.undelivered.take() {
                    let loss = format!("it was ended with {} results that outputTable had not taken", rows.rows());
                    self.status.record_last(&self.definition.name, &loss);
                }
                self.engine.enter_within(CLOSE_WAIT, Option::take)
            });
        }
    }

    fn dropped(&self) -> Error {
        Error::not_found(format!("the engine '{}' has been dropped", self.definition.name))
    }

    fn record(&self, error: &dyn std::fmt::Display) {
        self.status.record(&self.definition.name, error);
    }
}
