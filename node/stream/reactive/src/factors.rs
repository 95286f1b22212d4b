//! Runs compiled expressions on batches.
//!
//! The nodes that can fail on some values run first, with those that they depend on. Only the states among these are
//! copied, to be put back if the batch fails.

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_series::live::{Keys, Series};
use tickwell_script_value::memory::{self, Charge};
use tickwell_script_value::{Declared, Error, ErrorKind, Frame, Result, Value, Vector, ensure, invalid};
use tickwell_stream_core::Metric;

use crate::compile::Compiler;
use crate::graph::{Node, Term};
use crate::operation::{Operation, row_of};
use crate::step::{Batch, Step, schedule};

/// Counting the states' bytes takes a look at every key, so it waits for as many rows as there are keys, and this many.
const MIN_ROWS_PER_COUNT: usize = 1024;
/// About what a row takes while one node works on it, besides a number for each state and each result.
const WORKING_BYTES_PER_ROW: usize = 64;

/// Expressions that give a value for each row, with a state for each key. Keys are numbers from 0.
pub struct Factors {
    steps: Vec<Step>,
    /// The steps before this one may fail, or feed one that may.
    first_sure_step: usize,
    slots: usize,
    outputs: Vec<Term>,
    layout: Vec<Declared>,
    late_rows: u64,
    charge: Charge,
    counted: Counted,
}

/// When the states' bytes were last counted.
#[derive(Default)]
struct Counted {
    bytes: usize,
    growth_bytes: usize,
    keys: usize,
    rows_since: usize,
}

impl Factors {
    /// An expression that has several results gives a column for each.
    pub fn compile(expressions: &[Expr], layout: &Frame, interpreter: &mut Interpreter) -> Result<Self> {
        let metric = |expression: &Expr| Metric { expression: expression.clone(), names: Vec::new() };
        Self::of_metrics(&expressions.iter().map(metric).collect::<Vec<_>>(), layout, interpreter)
    }

    pub(crate) fn of_metrics(metrics: &[Metric], layout: &Frame, interpreter: &mut Interpreter) -> Result<Self> {
        let (mut compiler, mut outputs) = (Compiler::new(layout, interpreter), Vec::new());
        for metric in metrics {
            outputs.extend(compiler.metric(metric).map_err(|error| error.context(&metric.expression))?);
        }
        let graph = compiler.graph;
        let type_of = |output: &Term| match output {
            Term::Column(column) => Ok(graph.type_of(*column)),
            other => Ok(row_of(&graph.sample(other, 1))?.declared()),
        };
        let (layout, slots) = (outputs.iter().map(type_of).collect::<Result<_>>()?, graph.nodes.len());
        let (steps, first_sure_step) = schedule(graph.nodes, &outputs);
        let (charge, counted) = Default::default();
        Ok(Self { steps, first_sure_step, slots, outputs, layout, late_rows: 0, charge, counted })
    }

    /// The types of the results. That of a script's function is the one that it returned for a made-up row.
    pub fn layout(&self) -> Vec<Declared> {
        self.layout.clone()
    }

    /// Fails unless there is memory for this many more rows.
    pub fn admit(&self, rows: usize) -> Result<()> {
        let row_bytes = WORKING_BYTES_PER_ROW + size_of::<f64>() * (self.states().count() + self.outputs.len());
        let growth_bytes = if self.counted.rows_since == 0 { self.counted.growth_bytes } else { 0 };
        memory::admit(1, rows.saturating_mul(row_bytes).saturating_add(growth_bytes))
    }

    /// `keys` has the key of each row, and all are below `key_count`. After an error the states are as they were,
    /// unless it is `Internal` or `Cancelled`.
    pub fn run(
        &mut self,
        interpreter: &mut Interpreter,
        rows: &Frame,
        keys: &[u32],
        key_count: usize,
    ) -> Result<Vec<Vector>> {
        let results = vec![Vec::new(); self.slots];
        let mut batch = Batch { rows, keys: Keys::new(keys, key_count), results, late_rows: Vec::new() };
        let (unsure, sure) = self.steps.split_at_mut(self.first_sure_step);
        let mut distinct = None;
        for series in unsure.iter_mut().filter_map(Step::state) {
            series.checkpoint(distinct.get_or_insert_with(|| distinct_of(keys.to_vec())));
        }
        let outcome = unsure.iter_mut().try_for_each(|step| step.run(interpreter, &mut batch));
        unsure.iter_mut().filter_map(Step::state).for_each(|series| series.settle(outcome.is_err()));
        outcome?;
        let outcome = sure.iter_mut().try_for_each(|step| step.run(interpreter, &mut batch));
        outcome.map_err(|error| match error.kind() {
            ErrorKind::Cancelled => error,
            _ => Error::internal(format!("only some states took the last batch: {error}")),
        })?;
        sure.iter_mut().filter_map(Step::state).for_each(|series| series.settle(false));
        self.late_rows += distinct_of(std::mem::take(&mut batch.late_rows)).len() as u64;
        self.counted.rows_since += keys.len();
        if self.counted.rows_since >= self.counted.keys.max(MIN_ROWS_PER_COUNT) {
            self.count_bytes(key_count);
        }
        let output = |output: &Term| match output {
            Term::Column(column) => Ok(batch.column(*column).clone()),
            other => row_of(other.constant().unwrap_or(&Value::NULL))?.repeat_row(0, keys.len()),
        };
        self.outputs.iter().map(output).collect()
    }

    fn count_bytes(&mut self, keys: usize) {
        let bytes = self.bytes();
        self.charge.set(bytes);
        self.counted = Counted { bytes, growth_bytes: bytes.saturating_sub(self.counted.bytes), keys, rows_since: 0 };
    }

    fn states(&self) -> impl Iterator<Item = (&str, &Series)> {
        self.steps.iter().filter_map(|step| match &step.node.operation {
            Operation::State(series) => Some((step.node.label.as_str(), &**series)),
            _ => None,
        })
    }

    /// The rows that a function of time left out, because their time was null or out of order.
    pub fn late_rows(&self) -> u64 {
        self.late_rows
    }

    pub fn bytes(&self) -> usize {
        self.states().map(|(_, series)| series.bytes()).sum()
    }

    /// Forgets all other keys. `kept` rises, and `kept[n]` becomes the key `n`.
    pub fn retain(&mut self, kept: &[u32]) {
        self.steps.iter_mut().filter_map(Step::state).for_each(|series| series.retain(kept));
        self.count_bytes(kept.len());
    }

    /// A tuple with the label and the state of each call of a state function.
    pub fn save(&self) -> Value {
        Value::tuple(self.states().map(|(label, series)| Value::tuple([label.into(), series.save()])))
    }

    pub fn restore(&mut self, saved: &Value) -> Result<()> {
        let pairs = saved.as_tuple().unwrap_or_default().iter().filter_map(Value::as_tuple);
        let mut saved: Vec<_> = pairs.filter_map(|pair| Some((pair.first()?.as_str()?, pair.get(1)?))).collect();
        for Node { operation, label, .. } in self.steps.iter_mut().map(|step| &mut step.node) {
            let Operation::State(series) = operation else { continue };
            let at = saved.iter().position(|(saved, _)| saved == label);
            let (_, state) = saved.remove(at.ok_or_else(|| invalid!("it has no state for {label}"))?);
            series.load(state).map_err(|error| error.context(label))?;
        }
        ensure!(saved.is_empty(), "it has a state for {}, which the metrics do not compute", saved[0].0);
        self.count_bytes(0);
        Ok(())
    }
}

fn distinct_of(mut numbers: Vec<u32>) -> Vec<u32> {
    numbers.sort_unstable();
    numbers.dedup();
    numbers
}
