//! `createReactiveStateEngine`, and its twin that writes a narrow table.

use std::time::Instant;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Call, Declared, Frame, Library, Result, Text, Type, Value, Vector, ensure};
use tickwell_stream_core::saved::{Record, record};
use tickwell_stream_core::{Engine, KeyIndex, Metric, Setup, Stat, Turn};

use crate::Factors;
use crate::purge::{Purge, condition};
use crate::shape::Shape;

const STATE_VERSION: i64 = 1;
const MAX_PARALLELISM: usize = 63;
const OPTIONS: &str = "[filter], [snapshotDir], [snapshotIntervalInMsgCount], [keepOrder], [keyPurgeFilter], \
    [keyPurgeFreqInSecond=0], [raftGroup], [outputElapsedMicroseconds=false], [keyCapacity=1024], [parallelism=1]";

pub(crate) fn register(library: &mut Library) {
    let wide =
        format!("name, metrics, dummyTable, outputTable, [keyColumn], {OPTIONS}, [outputHandler], [msgAsTable=false]");
    library.add(&format!("createReactiveStateEngine({wide})"), |call| create(call, "ReactiveStreamEngine", None));
    let narrow = format!("name, metrics, metricNames, dummyTable, outputTable, keyColumn, {OPTIONS}");
    library.add(&format!("createNarrowReactiveStateEngine({narrow})"), |call| {
        let names = call.texts(call.at("metricNames"))?;
        ensure!(!names.is_empty(), "metricNames must not be empty");
        create(call, "NarrowReactiveStreamEngine", Some(Vector::from_texts(names)))
    });
}

struct Reactive {
    keys: KeyIndex,
    /// With a filter, its truth is the last result.
    factors: Factors,
    has_filter: bool,
    /// The output's type for each other result.
    targets: Vec<Declared>,
    shape: Shape,
    purge: Option<Purge>,
    metrics: Text,
    rows: i64,
}

/// Results are always in the input's order, and states grow as keys come, so these only have to make sense.
fn check_hints(call: &Call) -> Result<()> {
    call.flag(call.at("keepOrder"), false)?;
    ensure!(call.optional(call.at("keyCapacity"), Call::count)? != Some(0), "keyCapacity must be positive");
    let threads = call.optional(call.at("parallelism"), Call::count)?.unwrap_or(1);
    ensure!((1..=MAX_PARALLELISM).contains(&threads), "parallelism must be from 1 to {MAX_PARALLELISM}, not {threads}");
    Ok(())
}

fn create(call: &mut Call, kind: &'static str, names: Option<Vector>) -> Result<Value> {
    let (setup, input) = (Setup::read(call, kind)?, call.table(call.at("dummyTable"))?.layout()?);
    check_hints(call)?;
    let keys = KeyIndex::read(call, call.at("keyColumn"), &input)?;
    let (mut all, filter) = (Metric::read(call, call.at("metrics"))?, condition(call, "filter")?);
    let (metrics, has_filter) = (Metric::text(&all), filter.is_some());
    all.extend(filter.map(|expression| Metric { expression, names: Vec::new() }));
    let factors = Factors::of_metrics(&all, &input, Interpreter::of(call)?)?;
    let mut results = factors.layout();
    if has_filter {
        ensure!(results.pop() == Some(Type::Bool.into()), "filter must give true or false for each row");
    }
    ensure!(!results.is_empty(), "the metrics give no result");
    let has_elapsed = call.flag(call.at("outputElapsedMicroseconds"), false)?;
    let shape = Shape { layout: setup.output_layout()?.clone(), has_elapsed, names };
    let targets = shape.targets(keys.columns(), &results)?;
    let purge = Purge::read(call, &keys, &shape, &targets)?;
    setup.start(
        call,
        vec![input],
        Box::new(Reactive { keys, factors, has_filter, targets, shape, purge, metrics, rows: 0 }),
    )
}

impl Reactive {
    fn compute(&mut self, rows: &Frame, turn: &mut Turn) -> Result<()> {
        let (started, ids) = (Instant::now(), self.keys.ids(rows)?);
        let mut results = self.factors.run(turn.interpreter, rows, &ids, self.keys.len())?;
        self.rows += ids.len() as i64;
        let chosen = results.pop_if(|_| self.has_filter).map(|truths| truths.true_rows()).transpose()?;
        let mut keys: Vec<_> = self.keys.positions().iter().map(|at| rows.columns()[*at].clone()).collect();
        if let Some(purge) = &mut self.purge {
            purge.note(&ids, self.keys.len(), &results)?;
        }
        if let Some(chosen) = chosen {
            keys.iter_mut().chain(&mut results).for_each(|column| *column = column.take(&chosen));
        }
        // The results that share a narrow table's column need one type first.
        if self.shape.names.is_some() {
            let conformed = results.iter().zip(&self.targets).map(|(result, target)| result.conform(*target));
            results = conformed.collect::<Result<_>>()?;
        }
        turn.emit(&self.shape.arrange(keys, (started.elapsed().as_micros() as i64, ids.len()), results)?)
    }
}

impl Engine for Reactive {
    fn admit(&self, _: usize, rows: &Frame) -> Result<()> {
        self.factors.admit(rows.rows())
    }

    fn process(&mut self, _: usize, rows: &Frame, turn: &mut Turn) -> Result<()> {
        self.compute(rows, turn).inspect_err(|_| turn.count_dropped(rows.rows()))?;
        let due = self.purge.as_mut().map(|purge| purge.due(turn.now_ms, &self.keys, &self.shape, turn.interpreter));
        if let Some(kept) = due.transpose()?.flatten() {
            self.factors.retain(&kept);
            self.keys.retain(&kept);
        }
        Ok(())
    }

    fn save(&self) -> Result<Value> {
        let fields = [
            ("rows", self.rows.into()),
            ("keys", self.keys.save()),
            ("states", self.factors.save()),
            ("latest", self.purge.as_ref().map_or(Value::NULL, Purge::save)),
        ];
        Ok(record(STATE_VERSION, fields))
    }

    fn restore(&mut self, state: &Value) -> Result<()> {
        let saved = Record::open(state, STATE_VERSION)?;
        self.rows = saved.long("rows")?.unwrap_or(0);
        self.keys.restore(&saved.value("keys")?)?;
        self.factors.restore(&saved.value("states")?)?;
        self.purge.as_mut().map_or(Ok(()), |purge| purge.restore(&saved.value("latest")?, self.keys.len()))
    }

    fn stat(&self) -> Stat {
        let bytes = self.keys.bytes() + self.factors.bytes() + self.purge.as_ref().map_or(0, Purge::bytes);
        vec![
            ("numGroups", (self.keys.len() as i64).into()),
            ("numRows", self.rows.into()),
            ("numMetrics", self.targets.len().into()),
            ("metrics", self.metrics.clone().into()),
            ("memoryInUsed", (bytes as i64).into()),
            ("numLateRows", (self.factors.late_rows() as i64).into()),
        ]
    }
}
