//! The metrics of a streaming join: bound once, then evaluated over each batch of rows that the engine pairs.

mod windows;

use std::ops::Range;

use tickwell_model::names::same_ignoring_case;
use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_value::{Kind, Result, Table, Text, Value, Vector, bail, ensure, memory};

use crate::bind::Binder;
use crate::measure;
use crate::rows::{Rows, column_of};
use crate::schema::{Id, Schema};
use crate::term::{Op, Term, kind_of};

/// These always name the sides, which tells them apart where both are the same table.
const SIDES: [&str; 2] = ["leftTable", "rightTable"];

/// The [`JoinMetrics::columns`] of one side, and some of their rows. `NO_ROW` gives nulls.
pub type Picked<'a> = (&'a [Vector], &'a [u32]);

/// A name without a table is a left column before it is a right one.
pub struct JoinMetrics {
    schema: Schema,
    items: Vec<Item>,
    /// What each window gives. The items read them as the columns that follow the schema's.
    measures: Vec<Term>,
    /// The columns of each side that any of them reads.
    read: [Vec<Id>; 2],
}

struct Item {
    term: Term,
    /// How many columns it gives.
    width: usize,
}

impl JoinMetrics {
    /// Each expression comes with the number of its results, and each side with the name by which the script passed it.
    /// Only `over_windows` may they aggregate.
    pub fn bind(
        metrics: Vec<(Expr, usize)>,
        sides: &[(Text, Table); 2],
        over_windows: bool,
        interpreter: &mut Interpreter,
    ) -> Result<Self> {
        let (mut schema, mut items, mut measures) = (Schema::default(), Vec::new(), Vec::new());
        for (name, (_, table)) in SIDES.into_iter().zip(sides) {
            schema.add(name.into(), Table::new(table.layout()?))?;
        }
        let mut binder = Binder { lasting: true, ..Binder::new(&schema, interpreter) };
        for (written, width) in metrics {
            let mut expr = written.clone();
            name_sides(&mut expr, sides, binder.interpreter)?;
            let mut term = binder.bind(&expr)?;
            if over_windows {
                term = windows::split(&term, &mut measures, &mut binder)?;
            }
            ensure!(
                !reads_other_rows(&term),
                "the metric {written} reads other rows than the joined pair; compute it in an engine that follows"
            );
            items.push(Item { term, width });
        }
        let read = Term::columns_of(items.iter().map(|item| &item.term).chain(&measures));
        let read = [0, 1].map(|side| read.range(schema.members[side].columns()).copied().collect());
        Ok(Self { schema, items, measures, read })
    }

    /// Whether evaluating them runs no script.
    pub fn is_pure(&self) -> bool {
        self.items.iter().map(|item| &item.term).chain(&self.measures).all(Term::is_pure)
    }

    /// The columns that the metrics read of the left side, 0, or the right.
    pub fn columns(&self, side: usize) -> Vec<Text> {
        self.read[side].iter().map(|id| self.schema.members[side].name_of(*id).clone()).collect()
    }

    /// For each column that the metrics give, whether it depends on the window, and so may list its rows.
    pub fn windowed(&self) -> Vec<bool> {
        let reads_measure = |item: &Item| item.term.columns().last().is_some_and(|id| *id >= self.schema.width());
        self.items.iter().flat_map(|item| vec![reads_measure(item); item.width]).collect()
    }

    /// A value of each metric for each pair of rows.
    pub fn of_pairs(&self, left: Picked, right: Picked, interpreter: &mut Interpreter) -> Result<Vec<Vector>> {
        self.evaluate(&self.load(0, left)?.beside(self.load(1, right)?), interpreter)
    }

    /// A value of each metric for each left row and its window, which is a range of the picked right rows.
    pub fn of_windows(
        &self,
        left: Picked,
        right: Picked,
        ranges: &[Range<usize>],
        interpreter: &mut Interpreter,
    ) -> Result<Vec<Vector>> {
        let (mut left, right) = (self.load(0, left)?, self.load(1, right)?);
        for measure in &self.measures {
            let values = windows::measure(measure, [&left, &right], ranges, &self.schema, interpreter)?;
            left.add(values);
        }
        self.evaluate(&left, interpreter)
    }

    fn load(&self, side: usize, (columns, picks): Picked) -> Result<Rows> {
        let mut rows = Rows::new(0, self.schema.width());
        self.read[side].iter().zip(columns).for_each(|(id, column)| rows.set(*id, column.clone()));
        rows.take(picks)
    }

    fn evaluate(&self, rows: &Rows, interpreter: &mut Interpreter) -> Result<Vec<Vector>> {
        let mut columns = Vec::new();
        for Item { term, width } in &self.items {
            let value = term.value(rows, interpreter)?;
            match (term, &value) {
                // A constant vector is the same list in every row.
                (_, Value::Vector(_)) if term.columns().is_empty() && *width == 1 => {
                    columns.push(Vector::filled(&value, rows.count)?);
                }
                (Term::Column(_), Value::Vector(lists)) => columns.extend(measure::parts_of_rows(lists, *width)?),
                _ => {
                    for part in measure::parts(value, *width)? {
                        columns.push(column_of(part, rows.count)?);
                    }
                }
            }
        }
        Ok(columns)
    }
}

/// Puts one of [`SIDES`] in the place of each other name that stands for a side before a column.
fn name_sides(expr: &mut Expr, sides: &[(Text, Table); 2], interpreter: &mut Interpreter) -> Result<()> {
    if let Expr::Member(owner, column) = expr
        && let Some(name) = owner.as_name()
    {
        let labelled = |(label, table): &(Text, Table)| label == name || same_ignoring_case(&table.name(), name);
        let is_held = |(_, table): &(Text, Table)| matches!(interpreter.evaluate(owner), Ok(Value::Table(held)) if held.same(table));
        let own = SIDES.iter().position(|side| same_ignoring_case(side, name));
        if let Some(side) = sides.iter().position(labelled).or(own).or_else(|| sides.iter().position(is_held)) {
            if sides[side].1.layout()?.find(column).is_none() {
                bail!("{name} has no column '{column}'");
            }
            **owner = Expr::name(SIDES[side]);
        }
        return Ok(());
    }
    let mut result = Ok(());
    expr.children_mut(&mut |child| {
        if result.is_ok() {
            result = name_sides(child, sides, interpreter);
        }
    });
    result
}

/// Whether the outermost step of a term is known to look across the rows that it is given.
fn is_across(term: &Term) -> bool {
    term.as_apply().is_some_and(|apply| match &apply.op {
        Op::RowCount => true,
        _ if term.columns().is_empty() => false,
        Op::Call(function) => matches!(kind_of(function, &apply.args), Kind::Aggregate | Kind::Sequence),
        Op::Script(script) => script.across && !script.is_by_row(),
        Op::Over(_) => true,
        Op::Case | Op::Lookup | Op::Partitions(_) => false,
    })
}

/// Such a term would depend on which rows happen to be released together.
fn reads_other_rows(term: &Term) -> bool {
    is_across(term)
        || term.as_apply().is_some_and(|apply| memory::with_stack(|| apply.args.iter().any(reads_other_rows)))
}
