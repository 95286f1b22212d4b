//! The anomaly-detection engine: a row of output whenever a condition holds for a row or for a window.

mod conditions;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_value::{Call, Declared, Frame, Library, Result, Text, Type, Value, Vector, ensure};
use tickwell_stream_core::saved::{self, Record};
use tickwell_stream_core::{Engine, Metric, Setup, Stat, Turn};
use tickwell_stream_reactive::Factors;

use self::conditions::{Conditions, aggregate_name};
use crate::STATE_VERSION;
use crate::grid::Grid;
use crate::input::{Batch, Input, length, required_length};
use crate::series::{Rules, Windows, sizes};
use crate::store::{Due, Fill, MetricSet, Results, Store};

const DEFAULT_GARBAGE_SIZE: i64 = 2000;

pub fn register(library: &mut Library) {
    library.add(
        "createAnomalyDetectionEngine(name, metrics, dummyTable, outputTable, timeColumn, [keyColumn], [windowSize], \
        [step], [garbageSize], [roundTime=true], [snapshotDir], [snapshotIntervalInMsgCount], [raftGroup], \
        [anomalyDescription])",
        create,
    );
}

struct Anomalies {
    /// Its results are the conditions of windows, then the aggregates, then a constant true.
    windows: Windows,
    has_windows: bool,
    conditions: Conditions,
    /// The conditions of rows, if there are any.
    factors: Option<Factors>,
    /// For each aggregate, and for that constant: its value in each key's last window.
    latest: Vec<Fill>,
    descriptions: Vector,
    metrics: Vec<Metric>,
    garbage_size: i64,
}

/// A condition that held.
struct Anomaly {
    at: Due,
    /// A row comes after the windows that it closed.
    is_of_row: bool,
    position: usize,
}

fn check_logical(ty: Declared, condition: &Metric) -> Result<()> {
    let is_logical = !ty.array && matches!(ty.ty, Type::Bool | Type::Void | Type::Any);
    ensure!(is_logical, "each metric must be a condition, but {} is {ty}", condition.expression);
    Ok(())
}

/// The metrics of the windows, and the types of those that follow the conditions.
fn window_metrics(
    conditions: &Conditions,
    metrics: &[Metric],
    input: &Input,
    interpreter: &mut Interpreter,
) -> Result<(MetricSet, Vec<Declared>)> {
    let (tested, always) = (conditions.of_windows.iter().map(|(_, condition)| condition), Expr::Constant(true.into()));
    let all = tested.chain(&conditions.aggregates).chain([&always]);
    let all: Vec<Metric> = all.map(|item| Metric { expression: item.clone(), names: Vec::new() }).collect();
    let (count, mut set) = (all.len(), MetricSet::new(all, input, interpreter)?);
    let mut types = Vec::new();
    for at in 0..count {
        let sampled = set.sample_type(at, input, interpreter);
        if let Some((position, _)) = conditions.of_windows.get(at) {
            sampled.map_or(Ok(()), |ty| check_logical(ty, &metrics[*position]))?;
            set.give(Type::Bool.into(), Fill::Null);
        } else {
            let ty = sampled.unwrap_or(Type::Double.into());
            set.give(ty, Fill::Null);
            types.push(ty);
        }
    }
    Ok((set, types))
}

fn with_aggregates(rows: Frame, aggregates: &[Vector]) -> Result<Frame> {
    aggregates
        .iter()
        .enumerate()
        .try_fold(rows, |mut rows, (at, values)| rows.set(&aggregate_name(at), values.clone()).map(|()| rows))
}

fn create(call: &mut Call) -> Result<Value> {
    let (setup, input) = (Setup::read(call, "AnomalyDetectionEngine")?, Input::read(call)?);
    let rest = input.rest_of(setup.output_layout()?)?;
    let fits = matches!(rest, [position, text] if position.ty().is_numeric() && text.ty().is_text());
    ensure!(fits, "outputTable must have the time, the keys, an INT and a STRING or SYMBOL");
    let metrics = Metric::read(call, call.at("metrics"))?;
    let written = || metrics.iter().map(|metric| Text::from(metric.expression.to_string())).collect();
    let descriptions: Vec<Text> = call.optional(call.at("anomalyDescription"), Call::texts)?.unwrap_or_else(written);
    ensure!(descriptions.len() == metrics.len(), "anomalyDescription must have a text for each of the metrics");

    let interpreter = Interpreter::of(call)?;
    let conditions = Conditions::of(&metrics, &input.layout, interpreter)?;
    let (set, types) = window_metrics(&conditions, &metrics, &input, interpreter)?;
    let layout = with_aggregates(input.layout.clone(), &types.iter().map(|ty| Vector::empty(*ty)).collect::<Vec<_>>())?;
    let of_rows: Vec<Expr> = conditions.of_rows.iter().map(|condition| condition.expression.clone()).collect();
    let factors = (!of_rows.is_empty()).then(|| Factors::compile(&of_rows, &layout, interpreter)).transpose()?;
    let columns = factors.as_ref().map_or(0, |factors| factors.layout().len());
    ensure!(columns == of_rows.len(), "each metric must be one condition");
    for (ty, condition) in factors.iter().flat_map(Factors::layout).zip(&conditions.of_rows) {
        check_logical(ty, &metrics[condition.position])?;
    }

    let has_windows = !conditions.of_windows.is_empty() || !conditions.aggregates.is_empty();
    let step = if has_windows { required_length(call, "step")? } else { 1 };
    let sizes = if has_windows { sizes(call, step)? } else { vec![1] };
    ensure!(sizes.len() == 1, "windowSize must be one size");
    let (grid, store) = (Grid::read(call, step, input.time_type)?, Store::new(vec![set], &input.layout));
    let inputs = vec![input.given.clone()];
    let engine = Anomalies {
        windows: Windows::new(input, grid, Rules { sizes, ..Rules::default() }, store),
        latest: types.into_iter().map(Fill::previous).collect(),
        descriptions: Vector::from_texts(descriptions),
        garbage_size: length(call, "garbageSize", 1)?.unwrap_or(DEFAULT_GARBAGE_SIZE),
        has_windows,
        conditions,
        factors,
        metrics,
    };
    setup.start(call, inputs, Box::new(engine))
}

impl Anomalies {
    fn test_windows(&self, closed: &Results, found: &mut Vec<Anomaly>) -> Result<()> {
        for ((position, _), truths) in self.conditions.of_windows.iter().zip(&closed.columns) {
            let anomaly = |at: u32| Anomaly { at: closed.rows[at as usize], is_of_row: false, position: *position };
            found.extend(truths.true_rows()?.into_iter().map(anomaly));
        }
        Ok(())
    }

    /// The values of [`Self::latest`] as each of the `taken` rows found them.
    fn latest_at(&mut self, closed: &Results, keys: &[u32], taken: &[u32]) -> Result<Vec<Vector>> {
        let (mut owners, mut are_windows, mut places) = (Vec::new(), Vec::new(), Vec::new());
        let mut windows = closed.rows.iter().peekable();
        for row in taken.iter().map(Some).chain([None]) {
            while let Some(window) = windows.next_if(|window| row.is_none_or(|row| window.cause <= *row)) {
                owners.push(window.key);
                are_windows.push(true);
            }
            if let Some(row) = row {
                places.push(owners.len() as u32);
                owners.push(keys[*row as usize]);
                are_windows.push(false);
            }
        }
        let first = self.conditions.of_windows.len();
        let values = self.latest.iter_mut().zip(&closed.columns[first..]);
        values.map(|(latest, values)| Ok(latest.apply(values.clone(), &owners, &are_windows)?.take(&places))).collect()
    }

    fn test_rows(
        &mut self,
        (batch, taken): (&Batch, &[u32]),
        closed: &Results,
        found: &mut Vec<Anomaly>,
        interpreter: &mut Interpreter,
    ) -> Result<()> {
        if self.factors.is_none() {
            return Ok(());
        }
        let latest = self.latest_at(closed, &batch.keys, taken)?;
        let factors = self.factors.as_mut().filter(|_| !taken.is_empty());
        let (Some(factors), Some(has_window)) = (factors, latest.last()) else { return Ok(()) };
        let keys: Vec<u32> = taken.iter().map(|row| batch.keys[*row as usize]).collect();
        let rows = with_aggregates(batch.rows.take(taken), &latest)?;
        let truths = factors.run(interpreter, &rows, &keys, self.windows.input.keys.len())?;
        for (condition, truths) in self.conditions.of_rows.iter().zip(truths) {
            for at in truths.true_rows()?.into_iter().map(|at| at as usize) {
                if !condition.needs_window || !has_window.is_null(at) {
                    let at = Due { key: keys[at], cause: taken[at], time: batch.times[taken[at] as usize] };
                    found.push(Anomaly { at, is_of_row: true, position: condition.position });
                }
            }
        }
        Ok(())
    }

    fn emit(&self, mut found: Vec<Anomaly>, turn: &mut Turn) -> Result<()> {
        found.sort_unstable_by_key(|Anomaly { at, is_of_row, position }| (at.cause, *is_of_row, at.time, *position));
        let (rows, positions): (Vec<_>, Vec<_>) = found.iter().map(|one| (one.at, one.position as u32)).unzip();
        let described = vec![Vector::from_rows(&positions), self.descriptions.take(&positions)];
        turn.emit(&[self.windows.input.leading_columns(&rows), described].concat())
    }
}

impl Engine for Anomalies {
    fn admit(&self, _: usize, rows: &Frame) -> Result<()> {
        self.factors.iter().try_for_each(|factors| factors.admit(rows.rows()))?;
        self.windows.store.admit(rows)
    }

    fn process(&mut self, _: usize, rows: &Frame, turn: &mut Turn) -> Result<()> {
        let batch = self.windows.store.load(&mut self.windows.input, rows, turn)?;
        let (mut taken, mut found, mut fed) = (Vec::new(), Vec::new(), Ok(()));
        if self.has_windows {
            fed = self.windows.feed(&batch, turn.now_ms, &mut |row| taken.push(row as u32), turn.interpreter);
        } else {
            taken.extend(0..batch.keys.len() as u32);
            self.windows.rows += taken.len() as i64;
        }
        turn.count_dropped(batch.keys.len() - taken.len());
        let closed = self.windows.finish(turn.interpreter);
        self.test_windows(&closed, &mut found)?;
        let tested = self.test_rows((&batch, &taken), &closed, &mut found, turn.interpreter);
        if tested.is_err() && !self.has_windows {
            turn.count_dropped(taken.len());
        }
        fed.and(tested).and(self.emit(found, turn)).and(closed.fault.map_or(Ok(()), Err))
    }

    fn save(&self) -> Result<Value> {
        Ok(saved::record(
            STATE_VERSION,
            [
                ("windows", self.windows.save()),
                ("latest", Fill::save_all(self.latest.iter())),
                ("factors", Value::tuple(self.factors.iter().map(Factors::save))),
            ],
        ))
    }

    fn restore(&mut self, state: &Value) -> Result<()> {
        let record = Record::open(state, STATE_VERSION)?;
        self.windows.restore(&record.value("windows")?)?;
        Fill::restore_all(self.latest.iter_mut(), &record, "latest")?;
        let saved = record.tuple("factors", self.factors.iter().len())?;
        self.factors.iter_mut().zip(&saved).try_for_each(|(factors, saved)| factors.restore(saved))
    }

    fn stat(&self) -> Stat {
        vec![
            ("numGroups", self.windows.input.keys.len().into()),
            ("numRows", self.windows.rows.into()),
            ("numMetrics", self.metrics.len().into()),
            ("metrics", Metric::text(&self.metrics).into()),
            ("garbageSize", self.garbage_size.into()),
            ("memoryUsed", ((self.windows.bytes() + self.factors.as_ref().map_or(0, Factors::bytes)) as i64).into()),
            ("numLateRows", (self.factors.as_ref().map_or(0, Factors::late_rows) as i64).into()),
        ]
    }
}
