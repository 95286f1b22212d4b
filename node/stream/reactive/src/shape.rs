//! How results are laid out in the output table.

use tickwell_script_value::{Declared, Frame, Result, Type, Vector, ensure};

use crate::graph::sample;

pub(crate) struct Shape {
    pub layout: Frame,
    pub has_elapsed: bool,
    /// In a narrow table, each of the last results gets a row of its own, under one of these names.
    pub names: Option<Vector>,
}

impl Shape {
    /// The type in which the output table holds each result. Fails unless it has the right columns.
    pub fn targets(&self, keys: &[Vector], results: &[Declared]) -> Result<Vec<Declared>> {
        let (first, named) =
            (keys.len() + 2 * usize::from(self.has_elapsed), self.names.as_ref().map_or(0, Vector::len));
        ensure!(named <= results.len(), "there are {named} metricNames for {} results", results.len());
        let (plain, given) = (results.len() - named, self.layout.columns().len());
        let wanted = first + plain + if named > 0 { 2 } else { 0 };
        let elapsed = if self.has_elapsed { ", 2 for the elapsed time and the batch size" } else { "" };
        ensure!(
            given == wanted,
            "outputTable must have {wanted} columns, not {given}: {} for the keys{elapsed} and {} for the results",
            keys.len(),
            wanted - first
        );
        let place = |at: usize| if at < plain { first + at } else { wanted - 1 };
        let targets: Vec<_> = (0..results.len()).map(|at| self.layout.columns()[place(at)].declared()).collect();
        let mut samples = Vec::new();
        for (at, (result, target)) in results.iter().zip(&targets).enumerate() {
            // A made-up text is no number or time, though the real ones may be.
            let made_up = if result.ty.is_text() { Vector::nulls(*result, 1)? } else { sample(*result, 1) };
            let name = &self.layout.names()[place(at)];
            samples.push(
                made_up
                    .conform(*target)
                    .map_err(|error| error.context(format_args!("outputTable: column '{name}'")))?,
            );
        }
        let keys = keys.iter().map(|key| sample(key.declared(), 1)).collect();
        self.layout.conform(&self.arrange(keys, (0, 1), samples)?).map_err(|error| error.context("outputTable"))?;
        Ok(targets)
    }

    /// The output's columns for some rows of a batch. `batch` is the microseconds that it took, and its size.
    pub fn arrange(
        &self,
        mut columns: Vec<Vector>,
        batch: (i64, usize),
        mut results: Vec<Vector>,
    ) -> Result<Vec<Vector>> {
        let rows = results.first().map_or(0, Vector::len);
        if self.has_elapsed {
            columns.push(Vector::new(Type::Long, vec![batch.0; rows]));
            columns.push(Vector::new(Type::Int, vec![batch.1 as i32; rows]));
        }
        let Some(names) = &self.names else { return Ok([columns, results].concat()) };
        let values = Vector::concat(&results.split_off(results.len() - names.len()))?;
        let positions = |position: &dyn Fn(usize, usize) -> usize| -> Vec<u32> {
            (0..values.len()).map(|at| position(at / names.len(), at % names.len()) as u32).collect()
        };
        let repeated = positions(&|row, _| row);
        let mut columns: Vec<_> = columns.iter().chain(&results).map(|column| column.take(&repeated)).collect();
        columns
            .extend([names.take(&positions(&|_, name| name)), values.take(&positions(&|row, name| name * rows + row))]);
        Ok(columns)
    }
}
