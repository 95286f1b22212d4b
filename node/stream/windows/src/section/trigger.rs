//! When a cross-section takes rows, and when its metrics are computed.

use tickwell_script_value::{Call, Frame, NULL_INT, Result, Scalar, Type, Value, invalid};
use tickwell_stream_core::saved::{Record, damaged, record};

use crate::STATE_VERSION;
use crate::align::origin;

const PATTERNS: [&str; 5] = ["perBatch", "perRow", "interval", "keyCount", "dataInterval"];
const DEFAULT_INTERVAL: i64 = 1000;

pub(super) enum Step {
    Update(Frame),
    /// With the events' time, if they have one.
    Compute(i64),
    /// The rows that follow have a later time than all before.
    NewTime,
    Drop(usize),
}

type Steps<'a> = &'a mut dyn FnMut(Step) -> Result<()>;

enum Pattern {
    PerBatch,
    PerRow,
    Interval,
    KeyCount(Patience),
    DataInterval { time: Type, rounds: bool },
}

/// How long a time that has too few rows stays open once the next has begun.
#[derive(Clone, Copy)]
enum Patience {
    Rows(usize),
    Milliseconds(i64),
}

pub(super) struct Trigger {
    name: &'static str,
    pattern: Pattern,
    interval: i64,
    /// That of the last row taken; for `dataInterval`, the end of the open window.
    time: i64,
    /// Rows taken since the last computation.
    fresh: usize,
    /// Rows of the next time, which wait while `keyCount` is patient.
    held: Option<(i64, Frame)>,
    deadline: Option<i64>,
}

impl Trigger {
    pub(super) fn read(call: &Call, event_time: Option<Type>) -> Result<Self> {
        let (name, at) = (call.choice(call.at("triggeringPattern"), &PATTERNS)?, call.at("triggeringInterval"));
        let wrong = || call.wrong(at, "a positive integer; for keyCount also one with a smaller one or a duration");
        let parts: Vec<Scalar> =
            call.optional(at, Call::vector)?.map_or_else(Vec::new, |parts| parts.scalars().collect());
        let positive = |part: &Scalar| part.as_int().filter(|count| *count > 0 && part.ty().is_numeric());
        let interval = parts.first().map_or(Some(DEFAULT_INTERVAL), positive).ok_or_else(wrong)?;
        let patience = match parts.get(1..).unwrap_or_default() {
            [] => Some(Patience::Rows(0)),
            [second] if name == "keyCount" => match second.as_duration() {
                Some(wait) => wait
                    .unit
                    .nanoseconds()
                    .filter(|_| wait.count > 0)
                    .map(|unit| Patience::Milliseconds(unit.saturating_mul(wait.count.into()) / 1_000_000)),
                None => positive(second).filter(|rows| *rows < interval).map(|rows| Patience::Rows(rows as usize)),
            },
            _ => None,
        };
        let patience = patience.ok_or_else(wrong)?;
        let time = || event_time.ok_or_else(|| invalid!("{name} needs a timeColumn and useSystemTime=false"));
        let pattern = match name {
            "perBatch" => Pattern::PerBatch,
            "perRow" => Pattern::PerRow,
            "interval" => Pattern::Interval,
            "keyCount" => time().map(|_| Pattern::KeyCount(patience))?,
            _ => Pattern::DataInterval { time: time()?, rounds: call.flag(call.at("roundTime"), true)? },
        };
        Ok(Self { name, pattern, interval, time: NULL_INT, fresh: 0, held: None, deadline: None })
    }

    pub(super) fn counts_keys(&self) -> bool {
        matches!(self.pattern, Pattern::KeyCount(_))
    }

    pub(super) fn description(&self) -> (&'static str, i64) {
        (self.name, self.interval)
    }

    pub(super) fn deadline(&self) -> Option<i64> {
        self.deadline
    }

    pub(super) fn feed(&mut self, rows: &Frame, times: Option<&[i64]>, now_ms: i64, steps: Steps) -> Result<()> {
        let time_of = |row: usize| times.map_or(NULL_INT, |times| times[row]);
        match self.pattern {
            Pattern::PerBatch => {
                self.take(time_of(rows.rows() - 1), rows.clone(), steps)?;
                self.compute(steps)
            }
            Pattern::PerRow => (0..rows.rows()).try_for_each(|row| {
                self.take(time_of(row), rows.slice(row..row + 1), steps)?;
                self.compute(steps)
            }),
            Pattern::Interval => {
                self.deadline.get_or_insert((now_ms / self.interval + 1).saturating_mul(self.interval));
                self.take(time_of(rows.rows() - 1), rows.clone(), steps)
            }
            Pattern::KeyCount(patience) => {
                runs(rows, times, steps, |time, rows, steps| self.count(time, rows, (patience, now_ms), steps))
            }
            Pattern::DataInterval { time: ty, rounds } => runs(rows, times, steps, |time, rows, steps| {
                let start = if self.time == NULL_INT { origin(time, ty, self.interval, rounds) } else { self.time };
                let mut end = start;
                if time >= start {
                    self.compute(steps)?;
                    let whole = (i128::from(time) - i128::from(start)) / i128::from(self.interval) + 1;
                    end = i64::try_from(i128::from(start) + whole * i128::from(self.interval)).unwrap_or(i64::MAX);
                }
                self.take(end, rows, steps)
            }),
        }
    }

    pub(super) fn tick(&mut self, steps: Steps) -> Result<()> {
        self.release(steps)
    }

    fn take(&mut self, time: i64, rows: Frame, steps: Steps) -> Result<()> {
        (self.time, self.fresh) = (time, self.fresh + rows.rows());
        steps(Step::Update(rows))
    }

    fn compute(&mut self, steps: Steps) -> Result<()> {
        if std::mem::take(&mut self.fresh) == 0 { Ok(()) } else { steps(Step::Compute(self.time)) }
    }

    /// Takes rows of one time for `keyCount`.
    fn count(&mut self, time: i64, rows: Frame, (patience, now_ms): (Patience, i64), steps: Steps) -> Result<()> {
        if self.held.as_ref().is_some_and(|(next, _)| time > *next) {
            self.release(steps)?;
        }
        let waiting = match &mut self.held {
            _ if time == self.time => {
                self.take(time, rows, steps)?;
                return if self.is_full() { self.release(steps) } else { Ok(()) };
            }
            Some((next, held)) if time == *next => held.append(&rows).map(|()| held.rows())?,
            None if time > self.time => self.held.insert((time, rows)).1.rows(),
            _ => return steps(Step::Drop(rows.rows())),
        };
        match patience {
            Patience::Milliseconds(wait) if self.fresh > 0 => _ = self.deadline.get_or_insert(now_ms + wait),
            Patience::Rows(enough) if self.fresh > 0 && waiting < enough => {}
            _ => self.release(steps)?,
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.fresh as i64 >= self.interval
    }

    /// Computes what is there, and goes on to the rows that waited.
    fn release(&mut self, steps: Steps) -> Result<()> {
        self.deadline = None;
        self.compute(steps)?;
        let Some((time, rows)) = self.held.take() else { return Ok(()) };
        steps(Step::NewTime)?;
        self.take(time, rows, steps)?;
        if self.is_full() { self.compute(steps) } else { Ok(()) }
    }

    pub(super) fn save(&self) -> Value {
        let (held_time, held) = self.held.clone().map_or((NULL_INT, Value::NULL), |(time, rows)| (time, rows.into()));
        let numbers = [self.time, self.fresh as i64, self.deadline.unwrap_or(NULL_INT), held_time];
        let numbers = ["time", "fresh", "deadline", "heldTime"].into_iter().zip(numbers.map(Value::from));
        record(STATE_VERSION, numbers.chain([("held", held)]))
    }

    pub(super) fn restore(&mut self, saved: &Record, layout: &Frame) -> Result<()> {
        (self.time, self.deadline) = (saved.long("time")?.unwrap_or(NULL_INT), saved.long("deadline")?);
        self.fresh =
            saved.long("fresh")?.and_then(|rows| usize::try_from(rows).ok()).ok_or_else(|| damaged("fresh"))?;
        self.held = match (saved.long("heldTime")?, saved.value("held")?) {
            (Some(time), Value::Table(rows)) => Some((time, layout.conform(rows.frame()?.columns())?)),
            _ => None,
        };
        Ok(())
    }
}

/// Gives `each` every run of rows with one time. Rows without a time are dropped.
fn runs(
    rows: &Frame,
    times: Option<&[i64]>,
    steps: Steps,
    mut each: impl FnMut(i64, Frame, Steps) -> Result<()>,
) -> Result<()> {
    let mut start = 0;
    times.unwrap_or_default().chunk_by(i64::eq).try_for_each(|run| {
        let range = start..start + run.len();
        start = range.end;
        if run[0] == NULL_INT { steps(Step::Drop(run.len())) } else { each(run[0], rows.slice(range), steps) }
    })
}
