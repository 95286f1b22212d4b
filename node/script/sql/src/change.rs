//! `update`, `delete` and `insert`. Each changes all of its rows or none.

mod target;

use std::sync::Arc;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_language::sql::{Inserted, Tables, Update};
use tickwell_script_value::source::Edit;
use tickwell_script_value::{Frame, Result, Type, Value, Vector, cancel, ensure};

use self::target::Target;
use crate::bind::{Binder, Sorting};
use crate::join::Kind;
use crate::naming::unaliased;
use crate::origin::table_of;
use crate::term::Term;
use crate::{contexts, stored};

struct Assignments {
    values: Vec<(Arc<str>, Term)>,
    keys: Vec<Term>,
    csort: Vec<Sorting>,
    having: Vec<Term>,
}

impl Assignments {
    fn terms(&self) -> impl Iterator<Item = &Term> {
        let values = self.values.iter().map(|(_, value)| value);
        values.chain(&self.keys).chain(self.csort.iter().map(|by| &by.key)).chain(&self.having)
    }

    /// The rows of `frame` to change, and the new values of each assigned column.
    fn evaluate(
        &self,
        target: &Target,
        frame: &Frame,
        interpreter: &mut Interpreter,
    ) -> Result<(Vec<u32>, Vec<Vector>)> {
        let (mut rows, number) = target.load(frame, Term::columns_of(self.terms()), interpreter)?;
        let mut groups = Vec::new();
        if !self.keys.is_empty() {
            let arrangement = contexts::arrange(&self.keys, &self.csort, &rows, interpreter)?;
            (rows, groups) = (arrangement.rows(rows)?, arrangement.ranges);
        }
        let kept = contexts::passing(&self.having, &rows, &groups, interpreter)?;
        let mut columns = vec![rows.column(number)?.clone()];
        for (name, value) in &self.values {
            let holds_lists = frame.column(name).is_ok_and(|column| column.as_ragged().is_some());
            let column = match value.constant() {
                Some(list @ Value::Vector(items)) if holds_lists && items.is_flat() => Vector::filled(list, rows.count),
                _ if self.keys.is_empty() => value.column(&rows, interpreter),
                _ => contexts::spread(value, 1, &rows, &groups, interpreter).map(|mut columns| columns.remove(0)),
            };
            columns.push(column.map_err(|error| error.context(format_args!("column '{name}'")))?);
        }
        let mut columns =
            columns.into_iter().map(|column| kept.as_ref().map_or(column.clone(), |kept| column.take(kept)));
        Ok((columns.next().map(|numbers| positions(&numbers)).transpose()?.unwrap_or_default(), columns.collect()))
    }

    /// A column that the table lacks is added, with nulls in the other rows.
    fn write(&self, frame: &mut Frame, rows: &[u32], columns: Vec<Vector>) -> Result<()> {
        let every_row = rows.len() == frame.rows() && rows.iter().zip(0..).all(|(row, at)| *row == at);
        for ((name, _), values) in self.values.iter().zip(columns) {
            let held = frame.column(name).ok().cloned();
            ensure!(
                held.is_some() || values.ty() != Type::Void,
                "the new column '{name}' needs a type, as int(NULL) has"
            );
            let declared = held.as_ref().map_or(values.declared(), Vector::declared);
            let mut column =
                values.conform(declared).map_err(|error| error.context(format_args!("column '{name}'")))?;
            if !every_row {
                let values =
                    std::mem::replace(&mut column, held.map_or_else(|| Vector::nulls(declared, frame.rows()), Ok)?);
                column.scatter(rows, &values)?;
            }
            frame.set(name, column)?;
        }
        Ok(())
    }
}

fn positions(numbers: &Vector) -> Result<Vec<u32>> {
    Ok(numbers.ints()?.iter().map(|number| *number as u32).collect())
}

/// A row that a join matched more than once is listed once.
fn rising(mut rows: Vec<u32>) -> Vec<u32> {
    rows.sort_unstable();
    rows.dedup();
    rows
}

pub fn update(update: &Update, interpreter: &mut Interpreter) -> Result<()> {
    let mut target = Target::new(&update.table, update.from.as_ref(), &update.conditions, interpreter)?;
    let mut binder = Binder::new(&target.schema, interpreter);
    let values = update.assignments.iter().map(|(name, value)| Ok((name.clone(), binder.bind(value)?)));
    let assignments = Assignments {
        values: values.collect::<Result<_>>()?,
        keys: binder.bind_all(update.grouping.keys.iter().map(unaliased))?,
        csort: binder.sorting(&update.grouping.csort)?,
        having: binder.bind_all(&update.grouping.having)?,
    };
    let Some((source, filters)) = target.take_filters() else {
        return target.change_in_memory(assignments.terms().all(Term::is_pure), &mut |frame| {
            let (rows, columns) = assignments.evaluate(&target, frame, interpreter)?;
            assignments.write(frame, &rows, columns)
        });
    };
    let layout = source.layout()?;
    assignments.values.iter().try_for_each(|(name, _)| layout.position(name).map(drop))?;
    let mut edit = |frame: &Frame| {
        let (rows, columns) = assignments.evaluate(&target, frame, interpreter)?;
        let mut changed = frame.clone();
        assignments.write(&mut changed, &rows, columns)?;
        let rows = rising(rows);
        Ok(Edit { replacements: Some(changed.take(&rows)), rows })
    };
    source.rewrite(&filters, &mut edit).map(drop)
}

pub fn delete(
    table: &Expr,
    from: Option<&Tables>,
    conditions: &[Expr],
    map: bool,
    interpreter: &mut Interpreter,
) -> Result<()> {
    let mut target = Target::new(table, from, conditions, interpreter)?;
    // With no condition, what goes is the rows that found a match, which in a left join is not all.
    if let Some(join) = target
        .origin
        .join
        .as_mut()
        .filter(|join| conditions.is_empty() && matches!(join.kind, Kind::Left | Kind::LeftSemi))
    {
        join.kind = Kind::Inner;
    }
    let parts = if map { stored::each_partition(&target.conditions, &target.schema)? } else { Vec::new() };
    let stored = target.take_filters();
    let doomed = |frame: &Frame, interpreter: &mut Interpreter| {
        let (rows, number) = target.load(frame, Default::default(), interpreter)?;
        positions(rows.column(number)?).map(rising)
    };
    let Some((source, filters)) = stored else {
        return target.change_in_memory(true, &mut |frame| {
            let mut doomed = doomed(frame, interpreter)?.into_iter().peekable();
            if doomed.peek().is_some() {
                *frame = frame
                    .take(&(0..frame.rows() as u32).filter(|row| doomed.next_if_eq(row).is_none()).collect::<Vec<_>>());
            }
            Ok(())
        });
    };
    if target.conditions.is_empty() && target.origin.join.is_none() {
        return source.delete(&filters).map(drop);
    }
    let scopes = parts
        .iter()
        .map(|part| stored::filters(std::slice::from_ref(part), &target.schema.members[0], &target.schema).0);
    for scope in scopes.chain(parts.is_empty().then(Vec::new)) {
        cancel::check()?;
        let filters: Vec<_> = filters.iter().cloned().chain(scope).collect();
        source.rewrite(&filters, &mut |frame| Ok(Edit { rows: doomed(frame, interpreter)?, replacements: None }))?;
    }
    Ok(())
}

pub fn insert(table: &Expr, columns: &[Arc<str>], rows: &Inserted, interpreter: &mut Interpreter) -> Result<()> {
    let table = table_of(table, interpreter)?;
    let layout = table.layout()?;
    let positions = columns.iter().map(|name| layout.position(name)).collect::<Result<Vec<_>>>()?;
    let listed = if columns.is_empty() { layout.clone() } else { layout.select(&positions)? };
    let mut given = listed.clone();
    match rows {
        Inserted::Table(rows) if columns.is_empty() => {
            return table.append(&table_of(rows, interpreter)?.frame()?).map(drop);
        }
        Inserted::Table(rows) => given = listed.conform(table_of(rows, interpreter)?.frame()?.columns())?,
        Inserted::Values(rows) => {
            for row in rows {
                let value =
                    |value: &Expr| if let Expr::Empty = value { Ok(Value::NULL) } else { interpreter.evaluate(value) };
                let mut values = row.iter().map(value).collect::<Result<Vec<_>>>()?;
                // One tuple may hold the values of all columns.
                if let ([single], 2..) = (&values[..], listed.columns().len()) {
                    values = single.as_tuple().map_or(values.clone(), <[Value]>::to_vec);
                }
                given.append(&match columns {
                    [] => table.conform_values(&layout, &values)?,
                    _ => listed.conform_values(&values)?,
                })?;
            }
        }
    }
    let whole = layout
        .iter()
        .map(|(name, empty)| given.column(name).cloned().or_else(|_| Vector::nulls(empty.declared(), given.rows())));
    table.append(&layout.with_columns(whole.collect::<Result<_>>()?)?).map(drop)
}
