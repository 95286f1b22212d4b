//! The session-window engine: a key's window lasts until its rows pause.

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Call, Frame, Library, NO_ROW, NULL_INT, Result, Value, ensure};
use tickwell_stream_core::saved::{self, Record};
use tickwell_stream_core::{Engine, Metric, Setup, Stat, Turn};

use crate::STATE_VERSION;
use crate::input::{Batch, Input, is_usable, length, required_length};
use crate::store::{Due, EMPTY, MetricSet, Slot, Store, fit_output};
use crate::waits::Waits;

pub fn register(library: &mut Library) {
    library.add(
        "createSessionWindowEngine(name, sessionGap, metrics, dummyTable, outputTable, [timeColumn], \
        [useSystemTime=false], [keyColumn], [updateTime], [useSessionStartTime=true], [snapshotDir], \
        [snapshotIntervalInMsgCount], [raftGroup], [forceTriggerTime])",
        create,
    );
}

/// A key's latest window.
#[derive(Clone, Copy)]
struct Session {
    start: i64,
    latest: i64,
    /// [`EMPTY`] once it has closed.
    slot: Slot,
}

const UNSEEN: Session = Session { start: NULL_INT, latest: NULL_INT, slot: EMPTY };

struct Sessions {
    input: Input,
    store: Store,
    metrics: Vec<Metric>,
    gap: i64,
    labels_start: bool,
    update: Option<i64>,
    /// For how long the system's clock lets a window stay open without rows.
    patience_ms: Option<i64>,
    sessions: Vec<Session>,
    unreported: Waits,
    idle: Waits,
    rows: i64,
}

fn create(call: &mut Call) -> Result<Value> {
    let (setup, input) = (Setup::read(call, "SessionWindowEngine")?, Input::read(call)?);
    let (gap, labels_start) = (required_length(call, "sessionGap")?, call.flag(call.at("useSessionStartTime"), true)?);
    let (update, force) = (length(call, "updateTime", 0)?, length(call, "forceTriggerTime", 0)?);
    ensure!(update.is_none() || labels_start, "updateTime needs useSessionStartTime=true");
    let is_on_system_time = input.uses_system_time();
    ensure!(
        !is_on_system_time || update.or(force).is_none(),
        "updateTime and forceTriggerTime need useSystemTime=false"
    );
    let patience_ms = if is_on_system_time { Some(gap) } else { force.map(|force| input.milliseconds(force)) };
    let metrics = Metric::read(call, call.at("metrics"))?;
    let mut sets = vec![MetricSet::new(metrics.clone(), &input, Interpreter::of(call)?)?];
    fit_output(&mut sets, input.rest_of(setup.output_layout()?)?, &[])?;
    let (store, given) = (Store::new(sets, &input.layout), input.given.clone());
    let (sessions, unreported, idle, rows) = Default::default();
    let engine =
        Sessions { input, store, metrics, gap, labels_start, update, patience_ms, sessions, unreported, idle, rows };
    setup.start(call, vec![given], Box::new(engine))
}

impl Sessions {
    fn accept(&mut self, key: u32, time: i64, row: u32, turn: &mut Turn) -> Result<bool> {
        let Session { start, latest, slot } = self.sessions[key as usize];
        if !is_usable(time) || time < latest {
            return Ok(false);
        }
        let interval = |time: i64, update: i64| time.saturating_sub(start) / update;
        let is_later = |update| update > 0 && interval(latest, update) < interval(time, update);
        if slot != EMPTY && time >= latest + self.gap {
            self.close(key, row, turn)?;
        } else if self.unreported.contains(key) && self.update.is_some_and(is_later) {
            self.report(key, row, turn)?;
        }
        let session = &mut self.sessions[key as usize];
        if session.slot == EMPTY {
            (session.slot, session.start) = (self.store.open()?, time);
        }
        session.latest = time;
        self.store.add(session.slot, row as usize);
        if self.update.is_some() {
            self.unreported.start(key, turn.now_ms);
        }
        if self.patience_ms.is_some() {
            self.idle.restart(key, turn.now_ms);
        }
        Ok(true)
    }

    /// Gives the result so far of a key's open window.
    fn report(&mut self, key: u32, cause: u32, turn: &mut Turn) -> Result<()> {
        let Session { start, latest, slot } = self.sessions[key as usize];
        self.unreported.stop(key);
        self.store.read(0, [EMPTY, EMPTY, slot], [slot].into_iter());
        let time = if self.labels_start { start } else { latest + self.gap };
        self.store.push(Due { key, cause, time }, &self.input.keys, turn.interpreter)
    }

    fn close(&mut self, key: u32, cause: u32, turn: &mut Turn) -> Result<()> {
        let is_news = self.update.is_none() || self.unreported.contains(key);
        let reported = if is_news { self.report(key, cause, turn) } else { Ok(()) };
        self.idle.stop(key);
        self.store.release(std::mem::replace(&mut self.sessions[key as usize].slot, EMPTY));
        reported
    }

    fn update_wait_ms(&self) -> i64 {
        self.input.update_wait_ms(self.update.unwrap_or(0))
    }

    fn run_timers(&mut self, turn: &mut Turn) -> Result<()> {
        while let Some(key) = self.patience_ms.and_then(|wait_ms| self.idle.due(wait_ms, turn.now_ms)) {
            self.close(key, NO_ROW, turn)?;
        }
        self.report_due(turn)
    }

    fn report_due(&mut self, turn: &mut Turn) -> Result<()> {
        while let Some(key) = self.unreported.due(self.update_wait_ms(), turn.now_ms) {
            self.report(key, NO_ROW, turn)?;
        }
        Ok(())
    }

    fn session_bytes(&self) -> usize {
        self.sessions.capacity() * size_of::<Session>()
    }

    fn emit(&mut self, turn: &mut Turn) -> Result<()> {
        let results = self.store.finish(&self.input.keys, self.session_bytes(), turn.interpreter);
        if !results.rows.is_empty() {
            turn.emit(&[self.input.leading_columns(&results.rows), results.columns].concat())?;
        }
        results.fault.map_or(Ok(()), Err)
    }
}

impl Engine for Sessions {
    fn admit(&self, _: usize, rows: &Frame) -> Result<()> {
        self.store.admit(rows)
    }

    fn process(&mut self, _: usize, rows: &Frame, turn: &mut Turn) -> Result<()> {
        let Batch { keys, times, .. } = self.store.load(&mut self.input, rows, turn)?;
        self.sessions.resize(self.input.keys.len(), UNSEEN);
        self.rows += keys.len() as i64;
        let mut taken = 0;
        let fed = keys.iter().zip(times).zip(0..).try_for_each(|((key, time), row)| {
            self.accept(*key, time, row, turn).map(|is_taken| taken += usize::from(is_taken))
        });
        turn.count_dropped(keys.len() - taken);
        let reported = if self.update == Some(0) { self.report_due(turn) } else { Ok(()) };
        fed.and(reported).and(self.emit(turn))
    }

    fn deadline(&self) -> Option<i64> {
        let idle = self.patience_ms.and_then(|wait_ms| self.idle.deadline(wait_ms));
        idle.into_iter().chain(self.unreported.deadline(self.update_wait_ms())).min()
    }

    fn tick(&mut self, turn: &mut Turn) -> Result<()> {
        self.run_timers(turn).and(self.emit(turn))
    }

    fn save(&self) -> Result<Value> {
        let sessions = || (0..self.input.keys.len()).map(|key| self.sessions.get(key).unwrap_or(&UNSEEN));
        let open = || sessions().zip(0..).filter(|(session, _)| session.slot != EMPTY);
        Ok(saved::record(
            STATE_VERSION,
            [
                ("rows", self.rows.into()),
                ("keys", self.input.keys.save()),
                ("start", saved::longs(sessions().map(|session| session.start))),
                ("latest", saved::longs(sessions().map(|session| session.latest))),
                ("open", saved::longs(open().map(|(_, key)| key))),
                ("unreported", saved::longs(self.unreported.keys().map(i64::from))),
                ("contents", self.store.save(&open().map(|(session, _)| session.slot).collect::<Vec<_>>())),
            ],
        ))
    }

    fn restore(&mut self, state: &Value) -> Result<()> {
        let record = Record::open(state, STATE_VERSION)?;
        self.input.keys.restore(&record.value("keys")?)?;
        let count = self.input.keys.len();
        let times = record.longs("start", Some(count))?.into_iter().zip(record.longs("latest", Some(count))?);
        self.sessions = times.map(|(start, latest)| Session { start, latest, slot: EMPTY }).collect();
        let open = record.ids("open", count)?;
        open.iter().zip(1..).for_each(|(key, slot)| self.sessions[*key as usize].slot = slot);
        self.unreported = Waits::resumed(&record.ids("unreported", count)?);
        self.idle = Waits::resumed(if self.patience_ms.is_some() { &open } else { &[] });
        self.rows = record.long("rows")?.unwrap_or(0);
        self.store.restore(&record.value("contents")?, open.len())
    }

    fn stat(&self) -> Stat {
        vec![
            ("sessionGap", self.gap.into()),
            ("useSystemTime", self.input.uses_system_time().into()),
            ("numGroups", self.input.keys.len().into()),
            ("numRows", self.rows.into()),
            ("numMetrics", self.metrics.len().into()),
            ("metrics", Metric::text(&self.metrics).into()),
            ("memoryUsed", ((self.store.bytes() + self.input.keys.bytes() + self.session_bytes()) as i64).into()),
        ]
    }
}
