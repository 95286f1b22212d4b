//! Runs compiled expressions on batches.
//!
//! The nodes that can fail on some values run first, with those that they depend on. Only the states among these are
//! copied, to be put back if the batch fails.

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_series::live::Series;
use tickwell_script_value::memory::{self, Charge};
use tickwell_script_value::{Declared, Error, Frame, NO_ROW, Result, Value, Vector, ensure, invalid};
use tickwell_stream_core::Metric;

use crate::compile::Compiler;
use crate::graph::{Column, Node, Term};
use crate::operation::{Operation, row_of};

/// Counting the states' bytes takes a look at every key, so it waits for as many rows as there are keys, and this many.
const MIN_ROWS_PER_COUNT: usize = 1024;
/// About the most that a row can add to a state.
const STATE_BYTES_PER_ROW: usize = 64;

struct Step {
    node: Node,
    /// Where its results are kept during a batch.
    slot: usize,
    /// The results that nothing needs after this step.
    released: Vec<usize>,
}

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

/// The results of the nodes so far.
struct Batch<'a> {
    rows: &'a Frame,
    keys: &'a [u32],
    key_count: usize,
    results: Vec<Vec<Vector>>,
    late_rows: Vec<u32>,
}

impl Batch<'_> {
    fn column(&self, column: Column) -> &Vector {
        &self.results[column.node][column.part]
    }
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
        let states = self.states().count();
        let growth_bytes = if self.counted.rows_since == 0 { self.counted.growth_bytes } else { 0 };
        memory::admit(1, rows.saturating_mul(STATE_BYTES_PER_ROW * states).saturating_add(growth_bytes))
    }

    /// `keys` has the key of each row, and all are below `key_count`. After an error the states are as they were,
    /// unless it is `Internal`.
    pub fn run(
        &mut self,
        interpreter: &mut Interpreter,
        rows: &Frame,
        keys: &[u32],
        key_count: usize,
    ) -> Result<Vec<Vector>> {
        let mut batch = Batch { rows, keys, key_count, results: vec![Vec::new(); self.slots], late_rows: Vec::new() };
        let (unsure, sure) = self.steps.split_at_mut(self.first_sure_step);
        let mut distinct = None;
        for series in unsure.iter_mut().filter_map(Step::state) {
            series.checkpoint(distinct.get_or_insert_with(|| distinct_of(keys.to_vec())));
        }
        let outcome = unsure.iter_mut().try_for_each(|step| step.run(interpreter, &mut batch));
        unsure.iter_mut().filter_map(Step::state).for_each(|series| series.settle(outcome.is_err()));
        outcome?;
        let outcome = sure.iter_mut().try_for_each(|step| step.run(interpreter, &mut batch));
        outcome.map_err(|error| Error::internal(format!("only some states took the last batch: {error}")))?;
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

/// The nodes that the outputs need, in the order in which they run, and how many come before the sure ones.
fn schedule(nodes: Vec<Node>, outputs: &[Term]) -> (Vec<Step>, usize) {
    let (mut is_kept, mut is_unsure) = (vec![false; nodes.len()], vec![false; nodes.len()]);
    outputs.iter().flat_map(Term::columns).for_each(|column| is_kept[column.node] = true);
    let mut is_needed = is_kept.clone();
    for (at, node) in nodes.iter().enumerate().rev() {
        is_unsure[at] |= is_needed[at] && node.may_fail;
        for input in node.inputs() {
            is_needed[input.node] |= is_needed[at];
            is_unsure[input.node] |= is_unsure[at];
        }
    }
    let needed = nodes.into_iter().enumerate().filter(|(slot, _)| is_needed[*slot]);
    let mut steps: Vec<_> = needed.map(|(slot, node)| Step { node, slot, released: Vec::new() }).collect();
    steps.sort_by_key(|step| !is_unsure[step.slot]);
    for step in steps.iter_mut().rev() {
        let inputs = step.node.inputs().into_iter().map(|input| input.node);
        step.released = inputs.filter(|slot| !std::mem::replace(&mut is_kept[*slot], true)).collect();
    }
    (steps, is_unsure.iter().filter(|is_unsure| **is_unsure).count())
}

impl Step {
    fn state(&mut self) -> Option<&mut Series> {
        if let Operation::State(series) = &mut self.node.operation { Some(series) } else { None }
    }

    fn run(&mut self, interpreter: &mut Interpreter, batch: &mut Batch) -> Result<()> {
        let Node { operation, arguments, mask, types, label, .. } = &mut self.node;
        let chosen = mask.map(|mask| batch.column(mask).true_rows()).transpose()?;
        let chosen = chosen.filter(|chosen| chosen.len() < batch.keys.len());
        let narrowed = |column: &Vector| chosen.as_ref().map_or_else(|| column.clone(), |chosen| column.take(chosen));
        let rows = chosen.as_ref().map_or(batch.keys.len(), Vec::len);
        let results = match operation {
            Operation::Input(at) => Ok(vec![batch.rows.columns()[*at].clone()]),
            _ if rows == 0 => Ok(types.iter().map(|declared| Vector::empty(*declared)).collect()),
            Operation::State(series) => {
                let columns: Vec<_> =
                    arguments.iter().flat_map(Term::columns).map(|at| narrowed(batch.column(at))).collect();
                let keys = chosen
                    .as_ref()
                    .map(|chosen| chosen.iter().map(|row| batch.keys[*row as usize]).collect::<Vec<_>>());
                series.advance(interpreter, keys.as_deref().unwrap_or(batch.keys), batch.key_count, &columns).map(
                    |advanced| {
                        let place = |row: &u32| chosen.as_ref().map_or(*row, |chosen| chosen[*row as usize]);
                        batch.late_rows.extend(advanced.late_rows.iter().map(place));
                        advanced.columns
                    },
                )
            }
            _ => {
                let value = |argument: &Term| argument.value(&|at| narrowed(batch.column(at)).into());
                let mut values: Vec<_> = arguments.iter().map(value).collect();
                // An operator can then overwrite its operand.
                self.released.iter().for_each(|slot| batch.results[*slot].clear());
                operation.apply(interpreter, &mut values, rows, types.len())
            }
        };
        let mut results = results.map_err(|error| error.context(label))?;
        self.released.iter().for_each(|slot| batch.results[*slot].clear());
        if let Some(chosen) = chosen {
            let mut sources = vec![NO_ROW; batch.keys.len()];
            chosen.iter().zip(0..).for_each(|(row, source)| sources[*row as usize] = source);
            results.iter_mut().for_each(|column| *column = column.take(&sources));
        }
        batch.results[self.slot] = results;
        Ok(())
    }
}
