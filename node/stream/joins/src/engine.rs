//! What every join does with a batch: store it, let its rule pair rows, evaluate those, and free what is left over.

use std::ops::Range;
use std::time::Instant;

use tickwell_script_language::Interpreter;
use tickwell_script_sql::JoinMetrics;
use tickwell_script_value::{Call, Frame, NO_ROW, NULL_INT, Result, Text, Value};
use tickwell_stream_core::{Engine, Metric, Setup, Stat, Turn, now_ms};

use crate::arguments::Inputs;
use crate::buffer::Held;
use crate::output::{Output, Shape};
use crate::refresh::Refresh;
use crate::sides::{Arrival, LEFT, RIGHT, Sides};

const DEFAULT_GARBAGE_ROWS: i64 = 5000;

/// One result, before its metrics.
pub struct Match {
    pub key: u32,
    /// The place of each side's row in its buffer, and its time. Both are null for a side that has none.
    pub rows: [u32; 2],
    pub times: [i64; 2],
    /// In a window join, a range of [`Released::window_rows`].
    pub window: Range<usize>,
}

impl Match {
    /// Of a row of this side, and perhaps one of the other.
    pub fn new(key: u32, side: usize, own: &Held, other: Option<&Held>) -> Self {
        let (mut rows, mut times) = ([NO_ROW; 2], [NULL_INT; 2]);
        (rows[side], times[side]) = (own.row, own.time);
        if let Some(other) = other {
            (rows[1 - side], times[1 - side]) = (other.row, other.time);
        }
        Self { key, rows, times, window: 0..0 }
    }
}

/// What one turn has decided.
#[derive(Default)]
pub struct Released {
    pub matches: Vec<Match>,
    pub window_rows: Vec<u32>,
    pub dropped: usize,
}

/// When rows meet, and how long they wait. The rows that it lets go of can be read until the turn ends.
pub trait Rule: Send {
    fn arrive(&mut self, sides: &mut Sides, side: usize, rows: &[Arrival], released: &mut Released) -> Result<()>;

    fn deadline(&self) -> Option<i64> {
        None
    }

    fn tick(&mut self, _sides: &mut Sides, _now_ms: i64, _released: &mut Released) {}

    /// Ends each turn, once keys may be numbered anew. Returns how many rows it dropped.
    fn tidy(&mut self, sides: &mut Sides, _now_ms: i64) -> usize {
        sides.forget_empty_keys();
        0
    }

    /// Rebuilds what it derives from the buffers, after they were replaced.
    fn reindex(&mut self, _sides: &Sides) {}

    /// The columns of the status that only its kind has.
    fn stat(&self) -> Stat {
        Vec::new()
    }
}

pub struct Join {
    sides: Sides,
    rule: Box<dyn Rule>,
    output: Output,
    refresh: Option<Refresh>,
    metrics_text: Text,
    metric_count: usize,
    has_garbage_size: bool,
}

/// What makes one kind of join.
pub struct Design {
    /// Its table in `getStreamEngineStat`.
    pub kind: &'static str,
    pub rule: Box<dyn Rule>,
    pub shape: Shape,
    pub refresh: Option<Refresh>,
}

impl Design {
    pub fn new(kind: &'static str, rule: impl Rule + 'static, shape: Shape) -> Self {
        Self { kind, rule: Box::new(rule), shape, refresh: None }
    }

    /// Reads the remaining parameters, and returns the engine's table.
    pub fn start(self, call: &mut Call, inputs: Inputs) -> Result<Value> {
        let setup = Setup::read(call, self.kind)?;
        let written = Metric::read(call, call.at("metrics"))?;
        let widths = written.iter().map(|metric| (metric.expression.clone(), metric.names.len().max(1))).collect();
        let metrics = JoinMetrics::bind(widths, &inputs.tables, self.shape == Shape::Windows, Interpreter::of(call)?)?;
        let garbage_rows = call.positive("garbageSize")?.unwrap_or(DEFAULT_GARBAGE_ROWS);
        let sides = Sides::new(&inputs, &metrics, garbage_rows as usize)?;
        let output = Output::new(call, metrics, self.shape, inputs.time_type(), setup.output_layout()?, &sides)?;
        let mut join = Join {
            sides,
            rule: self.rule,
            output,
            refresh: self.refresh,
            metrics_text: Metric::text(&written),
            metric_count: written.len(),
            has_garbage_size: call.at("garbageSize") != usize::MAX,
        };
        join.reload(now_ms(), Interpreter::of(call)?)?;
        setup.start(call, inputs.layouts.into(), Box::new(join))
    }
}

impl Join {
    /// Replaces the right side by its table's rows of this moment. If they cannot be read, it stays as it is.
    fn reload(&mut self, now_ms: i64, interpreter: &mut Interpreter) -> Result<()> {
        let Some(refresh) = &mut self.refresh else { return Ok(()) };
        let rows = refresh.read(now_ms, interpreter).map_err(|error| error.context("rightTable"))?;
        let earlier = self.sides.buffers[RIGHT].take();
        let stored = self.sides.store(RIGHT, &rows, now_ms);
        let loaded = stored.and_then(|rows| self.rule.arrive(&mut self.sides, RIGHT, &rows, &mut Released::default()));
        if loaded.is_err() {
            self.sides.buffers[RIGHT] = earlier;
            self.sides.buffers[RIGHT].set_key_count(self.sides.keys.len());
        }
        self.sides.compact();
        loaded
    }

    /// Results that cannot be computed are counted as dropped: to keep their rows would fail every later turn too.
    fn finish(&mut self, released: &Released, batch_rows: usize, started: Instant, turn: &mut Turn) -> Result<()> {
        let emitted = match released.matches.len() {
            0 => Ok(()),
            count => (self.output.columns(&self.sides, released, (started, batch_rows), turn.interpreter))
                .and_then(|columns| turn.emit(&columns))
                .inspect_err(|_| turn.count_dropped(count)),
        };
        let swept = self.rule.tidy(&mut self.sides, turn.now_ms);
        turn.count_dropped(released.dropped + swept);
        self.sides.compact();
        emitted
    }
}

impl Engine for Join {
    fn admit(&self, side: usize, rows: &Frame) -> Result<()> {
        self.sides.admit(side, rows)
    }

    fn process(&mut self, side: usize, rows: &Frame, turn: &mut Turn) -> Result<()> {
        let (started, mut released) = (Instant::now(), Released::default());
        let arrivals = self.sides.store(side, rows, turn.now_ms).inspect_err(|_| turn.count_dropped(rows.rows()))?;
        let paired = self.rule.arrive(&mut self.sides, side, &arrivals, &mut released);
        paired.and(self.finish(&released, rows.rows(), started, turn))
    }

    fn deadline(&self) -> Option<i64> {
        self.refresh.as_ref().map_or_else(|| self.rule.deadline(), Refresh::deadline)
    }

    fn tick(&mut self, turn: &mut Turn) -> Result<()> {
        let (started, mut released) = (Instant::now(), Released::default());
        self.reload(turn.now_ms, turn.interpreter)?;
        self.rule.tick(&mut self.sides, turn.now_ms, &mut released);
        self.finish(&released, released.matches.len(), started, turn)
    }

    fn save(&self) -> Result<Value> {
        Ok(self.sides.save())
    }

    fn restore(&mut self, state: &Value) -> Result<()> {
        // Its whole state is the table that it has just read, which is newer than any snapshot.
        if self.refresh.as_ref().is_some_and(|refresh| refresh.deadline().is_some()) {
            return Ok(());
        }
        self.sides.restore(state)?;
        self.rule.reindex(&self.sides);
        Ok(())
    }

    fn stat(&self) -> Stat {
        let long = |name, count: usize| (name, (count as i64).into());
        let mut stat = self.rule.stat();
        stat.extend(self.has_garbage_size.then(|| long("garbageSize", self.sides.garbage_rows)));
        stat.extend([
            long("leftTableNumRows", self.sides.buffers[LEFT].held()),
            long("rightTableNumRows", self.sides.buffers[RIGHT].held()),
            ("numMetrics", (self.metric_count as i32).into()),
            ("metrics", self.metrics_text.clone().into()),
            long("memoryUsed", self.sides.bytes()),
            long("numGroups", self.sides.keys.len()),
        ]);
        stat
    }
}
