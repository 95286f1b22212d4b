//! The order in which nodes run, and the running of one on a batch.

use tickwell_script_language::Interpreter;
use tickwell_script_series::live::{Keys, Series};
use tickwell_script_value::{Frame, NO_ROW, Result, Vector};

use crate::graph::{Column, Node, Term};
use crate::operation::{Operation, in_type};

pub(crate) struct Step {
    pub node: Node,
    /// Where its results are kept during a batch.
    slot: usize,
    /// The results that nothing needs after this step.
    released: Vec<usize>,
}

pub(crate) struct Batch<'a> {
    pub rows: &'a Frame,
    pub keys: Keys<'a>,
    /// Of the nodes so far.
    pub results: Vec<Vec<Vector>>,
    pub late_rows: Vec<u32>,
}

impl Batch<'_> {
    pub fn column(&self, column: Column) -> &Vector {
        &self.results[column.node][column.part]
    }

    /// The rows that are `chosen`, or all.
    fn narrowed(&self, column: Column, chosen: Option<&[u32]>) -> Vector {
        chosen.map_or_else(|| self.column(column).clone(), |chosen| self.column(column).take(chosen))
    }
}

/// The nodes that the outputs need, in the order in which they run, and how many come before the sure ones.
pub(crate) fn schedule(nodes: Vec<Node>, outputs: &[Term]) -> (Vec<Step>, usize) {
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
    pub fn state(&mut self) -> Option<&mut Series> {
        if let Operation::State(series) = &mut self.node.operation { Some(series) } else { None }
    }

    pub fn run(&mut self, interpreter: &mut Interpreter, batch: &mut Batch) -> Result<()> {
        let chosen = self.node.mask.map(|mask| batch.column(mask).true_rows()).transpose()?;
        let chosen = chosen.filter(|chosen| chosen.len() < batch.keys.ids.len());
        let computed = self.compute(interpreter, batch, chosen.as_deref());
        let mut results = computed.map_err(|error| error.context(&self.node.label))?;
        self.release(batch);
        if let Some(chosen) = chosen {
            let mut sources = vec![NO_ROW; batch.keys.ids.len()];
            chosen.iter().zip(0..).for_each(|(row, source)| sources[*row as usize] = source);
            results.iter_mut().for_each(|column| *column = column.take(&sources));
        }
        batch.results[self.slot] = results;
        Ok(())
    }

    fn release(&self, batch: &mut Batch) {
        self.released.iter().for_each(|slot| batch.results[*slot].clear());
    }

    fn compute(
        &mut self,
        interpreter: &mut Interpreter,
        batch: &mut Batch,
        chosen: Option<&[u32]>,
    ) -> Result<Vec<Vector>> {
        let (rows, arguments) = (chosen.map_or(batch.keys.ids.len(), <[u32]>::len), self.node.arguments.iter());
        match &mut self.node.operation {
            Operation::Input(at) => Ok(vec![batch.rows.columns()[*at].clone()]),
            _ if rows == 0 => Ok(self.node.types.iter().map(|declared| Vector::empty(*declared)).collect()),
            Operation::State(series) => {
                let columns: Vec<_> = arguments.flat_map(Term::columns).map(|at| batch.narrowed(at, chosen)).collect();
                let ids = chosen.map(|rows| batch.keys.of_rows(rows));
                let own_keys = ids.as_ref().map(|ids| Keys::new(ids, batch.keys.count));
                let advanced = series.advance(interpreter, own_keys.as_ref().unwrap_or(&batch.keys), &columns)?;
                let place = |row: &u32| chosen.map_or(*row, |chosen| chosen[*row as usize]);
                batch.late_rows.extend(advanced.late_rows.iter().map(place));
                Ok(advanced.columns)
            }
            _ => {
                let value = |argument: &Term| argument.value(&|at| batch.narrowed(at, chosen).into());
                let mut values: Vec<_> = arguments.map(value).collect();
                // An operator can then overwrite its operand.
                self.release(batch);
                let Node { operation, types, may_fail, .. } = &self.node;
                let results = operation.apply(interpreter, &mut values, rows, types.len())?;
                if !may_fail || !matches!(operation, Operation::Columns(_)) {
                    return Ok(results);
                }
                // The type of some functions depends on the values, and the sure nodes count on the trial's.
                results.into_iter().zip(types).map(|(column, declared)| in_type(column, *declared)).collect()
            }
        }
    }
}
