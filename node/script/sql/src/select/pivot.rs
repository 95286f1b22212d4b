//! `pivot by`: the last key's values become columns, and those of the others rows.

use tickwell_script_language::Interpreter;
use tickwell_script_value::{
    Groups, Kind, Matrix, NO_ROW, Result, Text, Type, Value, Vector, bail, display, ensure, memory,
};

use super::{Output, Query};
use crate::rows::Rows;
use crate::term::{Term, kind_of};
use crate::{arrange, measure};

struct Grid {
    rows: Rows,
    /// The rows of each cell that has any.
    cells: Groups,
    height: usize,
    width: usize,
    /// For each place of the result, column after column, its cell or [`NO_ROW`].
    places: Vec<u32>,
}

/// Whether a term works on the pivoted columns, as `ffill` and `rowSum` do, and not within each cell.
fn spans_cells(term: &Term) -> bool {
    term.as_call().is_some_and(|(function, args)| match kind_of(function, args) {
        Kind::Aggregate => false,
        kind => {
            kind == Kind::Sequence
                || function.name().starts_with("row")
                || memory::with_stack(|| args.iter().any(spans_cells))
        }
    })
}

pub fn run(query: &Query, interpreter: &mut Interpreter) -> Result<Output> {
    let (plan, keys) = (query.plan, query.plan.key_terms());
    ensure!(keys.len() >= 2, "pivot by needs a key for the rows and one for the columns");
    let rows = query.load(plan.terms().chain(&keys), interpreter)?;
    let mut keys = Term::each_column(&keys, &rows, interpreter)?;
    let repeats = plan.keep_duplicates.then(|| occurrences(&keys)).transpose()?;
    let across = keys.remove(keys.len() - 1);
    let lines = arrange::sorted_groups(&keys.iter().cloned().chain(repeats).collect::<Vec<_>>(), rows.count)?;
    let columns = arrange::sorted_groups(std::slice::from_ref(&across), rows.count)?;
    let (height, width) = (lines.count(), columns.count());
    memory::admit(height.saturating_mul(width), 12)?;
    let place = |row: usize| columns.ids[row] as usize * height + lines.ids[row] as usize;
    let cells = Groups::by(&Vector::new(Type::Int, (0..rows.count).map(|row| place(row) as i32).collect()))?;
    let mut places = vec![NO_ROW; height * width];
    cells.firsts.iter().zip(0..).for_each(|(row, cell)| places[place(*row as usize)] = cell);
    let (grid, labels) = (Grid { rows, cells, height, width, places }, across.take(&columns.firsts));

    let mut output = Output::default();
    plan.keys.iter().zip(&keys).for_each(|(key, values)| output.add(&key.name, values.take(&lines.firsts)));
    for item in &plan.items {
        ensure!(item.names.len() == 1, "with pivot by, an item has one name");
        let values = match spans_cells(&item.term).then(|| grid.combine(&item.term, interpreter)).transpose()? {
            None => grid.fill(&item.term, interpreter)?,
            Some(Value::Matrix(matrix)) if (matrix.rows(), matrix.columns()) == (height, width) => {
                matrix.values().clone()
            }
            Some(Value::Vector(column)) if column.len() == height => {
                output.add(&item.names[0], column);
                continue;
            }
            Some(other) => {
                bail!("with pivot by, '{}' must keep the rows, but gives {}", item.names[0], other.type_name())
            }
        };
        for (at, label) in labels.scalars().enumerate() {
            let label = if label.is_null() { Text::from("NULL") } else { display::plain(&label).into() };
            let name = if plan.items.len() == 1 { label } else { format!("{}_{label}", item.names[0]).into() };
            output.add(&name, values.slice(at * height..(at + 1) * height));
        }
        output.labels = Some(labels.clone());
    }
    Ok(output.renamed_apart(""))
}

/// For each row, how many earlier rows have its keys.
fn occurrences(keys: &[Vector]) -> Result<Vector> {
    let groups = Groups::of(keys)?;
    let mut seen = vec![0; groups.count()];
    let numbers = groups.ids.iter().map(|id| {
        seen[*id as usize] += 1;
        seen[*id as usize] - 1
    });
    Ok(Vector::new(Type::Int, numbers.collect::<Vec<i32>>()))
}

impl Grid {
    /// The value of each place. Without an aggregate, a cell's last row counts.
    fn fill(&self, term: &Term, interpreter: &mut Interpreter) -> Result<Vector> {
        let is_asis = matches!(term.as_named_call(), Some(("asis", _)));
        if term.is_row_wise() || is_asis {
            return self.last(&term.column(&self.rows, interpreter)?);
        }
        let values =
            measure::by_groups(std::slice::from_ref(term), self.rows.clone(), self.cells.clone(), interpreter)?;
        Ok(values[0].take(&self.places))
    }

    fn last(&self, column: &Vector) -> Result<Vector> {
        let mut lasts = vec![NO_ROW; self.cells.count()];
        self.cells.ids.iter().zip(0..).for_each(|(cell, row)| lasts[*cell as usize] = row);
        memory::admit(self.places.len(), column.width())?;
        Ok(column.take(&lasts).take(&self.places))
    }

    /// Evaluates a term over matrices of the pivoted columns.
    fn combine(&self, term: &Term, interpreter: &mut Interpreter) -> Result<Value> {
        match term {
            Term::Constant(value) => Ok(value.clone()),
            Term::Apply(apply) if spans_cells(term) => {
                let args = memory::with_stack(|| {
                    apply.args.iter().map(|arg| self.combine(arg, interpreter)).collect::<Result<_>>()
                })?;
                apply.op.run(args, self.height, &mut Some(interpreter))
            }
            _ => Ok(Matrix::new(self.fill(term, interpreter)?, self.height, self.width)?.into()),
        }
    }
}
