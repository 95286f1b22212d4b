//! `FROM` and `WHERE`: nested loops in the order that is written, which find rows by hash wherever there is an `=`.

use std::collections::HashMap;
use std::rc::Rc;

use datafusion::sql::sqlparser::ast::{
    BinaryOperator, Expr, JoinConstraint, JoinOperator, ObjectName, TableAlias, TableFactor, TableWithJoins,
};
use tickwell_model::{Error, Result};

use super::query::Plan;
use super::scope::{Column, Compiler, Term, values};
use super::{Memo, Run, Slot};
use crate::postgres::PostgresType as T;
use crate::postgres::catalog::tables;
use crate::postgres::names::{folded, qualified};
use crate::postgres::value::{Row, Value, row, unsupported};

type Index = Rc<HashMap<Vec<Value>, Vec<Row>>>;

/// One table of a join.
pub(super) struct Step {
    pub slot: Slot,
    plan: Plan,
    is_outer: bool,
    /// Its rows by the values of `keys`, which read only this table. `probes` give the values to look for.
    index: Memo<Index>,
    keys: Vec<Term>,
    probes: Vec<Term>,
    /// What else a row must satisfy to match.
    conditions: Vec<Term>,
    /// The parts of `WHERE` that also apply to an outer join's row of NULLs.
    filters: Vec<Term>,
}

enum Condition {
    Equal(Vec<Term>),
    Other(Term),
}

impl Compiler {
    /// Without tables there is one step, of one row.
    pub fn from(&mut self, from: &[TableWithJoins], filter: Option<&Expr>) -> Result<Vec<Step>> {
        let mut steps = Vec::new();
        from.iter().try_for_each(|tables| self.joins(tables, &mut steps))?;
        if steps.is_empty() {
            steps.push(Step::new(self.slot(), Plan::new(Vec::new(), &[], |_| Ok(vec![Row::default()]))));
        }
        for condition in filter.map_or(Ok(Vec::new()), |filter| self.conditions(filter))? {
            let last_read = steps.iter().rposition(|step| condition.reads(step.slot));
            match &mut steps[last_read.unwrap_or(0)] {
                step if step.is_outer => step.filters.push(self.test_of(condition)?),
                step => self.add(step, condition)?,
            }
        }
        Ok(steps)
    }

    fn joins(&mut self, tables: &TableWithJoins, steps: &mut Vec<Step>) -> Result<()> {
        let first_column = self.scope()?.columns.len();
        match &tables.relation {
            TableFactor::NestedJoin { table_with_joins, alias: None } => self.joins(table_with_joins, steps)?,
            table => steps.push(self.step(table)?),
        }
        for join in &tables.joins {
            let (is_outer, constraint) = match &join.join_operator {
                JoinOperator::Join(on) | JoinOperator::Inner(on) | JoinOperator::CrossJoin(on) => (false, on),
                JoinOperator::Left(on) | JoinOperator::LeftOuter(on) => (true, on),
                _ => return Err(unsupported("a join other than INNER, LEFT and CROSS")),
            };
            let own_columns = self.scope()?.columns.len();
            let mut step = Step { is_outer, ..self.step(&join.relation)? };
            let conditions = match constraint {
                JoinConstraint::On(on) => self.conditions(on)?,
                JoinConstraint::Using(names) => {
                    names.iter().map(|name| self.merge(name, first_column, own_columns)).collect::<Result<_>>()?
                }
                JoinConstraint::None => Vec::new(),
                JoinConstraint::Natural => return Err(unsupported("NATURAL JOIN")),
            };
            conditions.into_iter().try_for_each(|condition| self.add(&mut step, condition))?;
            steps.push(step);
        }
        Ok(())
    }

    /// For `USING (name)`, where the columns of the two sides start at `left` and `right`.
    fn merge(&mut self, name: &ObjectName, left: usize, right: usize) -> Result<Condition> {
        let (_, name) = qualified(name);
        let (before, own) = self.scope()?.columns[left..].split_at_mut(right - left);
        let sides =
            before.iter().find(|column| column.name == name).zip(own.iter_mut().find(|column| column.name == name));
        let (kept, merged) =
            sides.ok_or_else(|| Error::invalid(format!("USING ({name}) needs that column on both sides")))?;
        merged.is_merged = true;
        let sides = vec![kept.term.clone(), merged.term.clone()];
        Ok(Condition::Equal(self.unify(sides)?.1))
    }

    fn conditions(&mut self, expr: &Expr) -> Result<Vec<Condition>> {
        Ok(match expr {
            Expr::Nested(inner) => self.conditions(inner)?,
            Expr::BinaryOp { left, op: BinaryOperator::And, right } => {
                self.conditions(left)?.into_iter().chain(self.conditions(right)?).collect()
            }
            Expr::BinaryOp { left, op: BinaryOperator::Eq, right } => {
                vec![Condition::Equal(self.comparable(left, right)?)]
            }
            other => vec![Condition::Other(self.typed(other, T::BOOL)?)],
        })
    }

    fn test_of(&mut self, condition: Condition) -> Result<Term> {
        match condition {
            Condition::Equal(sides) => self.operation("=", sides),
            Condition::Other(test) => Ok(test),
        }
    }

    fn add(&mut self, step: &mut Step, condition: Condition) -> Result<()> {
        if let Condition::Equal(sides) = &condition {
            for (key, probe) in [(&sides[0], &sides[1]), (&sides[1], &sides[0])] {
                if key.reads == [step.slot] && !probe.reads.contains(&step.slot) {
                    step.keys.push(key.clone());
                    step.probes.push(probe.clone());
                    return Ok(());
                }
            }
        }
        self.test_of(condition).map(|test| step.conditions.push(test))
    }

    fn step(&mut self, table: &TableFactor) -> Result<Step> {
        let (name, arguments, ordinality, alias) = match table {
            TableFactor::Derived { subquery, alias, sample: None, .. } => {
                return self.query(subquery).and_then(|plan| self.bind("", plan, &[], alias.as_ref()));
            }
            TableFactor::Table { name, alias, args, with_ordinality, sample: None, .. } => {
                let arguments = args.as_ref().map(|args| &args.args);
                let (schema, name) = qualified(name);
                let cte = self.ctes.iter().rfind(|(known, _)| schema.is_none() && *known == name);
                if let Some((_, plan)) = cte.cloned() {
                    self.reads.extend(&plan.reads);
                    return self.bind(&name, plan, &[], alias.as_ref());
                }
                match (tables::find(schema.as_deref(), &name), arguments) {
                    (Some(table), _) => return self.catalog_table(table, alias.as_ref()),
                    (None, Some(arguments)) => (name, self.arguments(arguments)?, *with_ordinality, alias),
                    (None, None) => return Err(tables::missing(schema.as_deref(), &name)),
                }
            }
            TableFactor::Function { name, args, with_ordinality, alias, .. } => {
                (qualified(name).1, self.arguments(args)?, *with_ordinality, alias)
            }
            TableFactor::UNNEST { array_exprs, with_ordinality, alias, with_offset: false, .. } => {
                ("unnest".to_owned(), self.expressions(array_exprs)?, *with_ordinality, alias)
            }
            other => return Err(unsupported(other)),
        };
        let (term, gives_rows) = self.applied(&name, arguments)?;
        let kind = if gives_rows { term.kind.and_then(T::item) } else { term.kind };
        let mut columns = vec![(alias.as_ref().map_or_else(|| name.clone(), |alias| folded(&alias.name)), kind)];
        columns.extend(ordinality.then(|| ("ordinality".to_owned(), Some(T::INT8))));
        let plan = Plan::new(columns, &term.reads.clone(), move |run| {
            let value = term.value(run)?;
            let values = if gives_rows { value.items() } else { std::slice::from_ref(&value) };
            values.iter().zip(1i64..).map(|(value, number)| run.keep(row![value.clone(), number])).collect()
        });
        self.bind(&name, plan, &[], alias.as_ref())
    }

    fn catalog_table(&mut self, table: &'static tables::CatalogTable, alias: Option<&TableAlias>) -> Result<Step> {
        let (columns, constants): (Vec<_>, Vec<_>) =
            table.columns().into_iter().map(|of| ((of.name.to_owned(), Some(of.kind)), of.constant)).unzip();
        let plan =
            Plan::new(columns, &[], |run| (table.rows)(&run.catalog).into_iter().map(|row| run.keep(row)).collect());
        self.bind(table.name, plan, &constants, alias)
    }

    /// Gives a table a slot, and brings its columns into scope. Rows do not hold the columns that have `constants`.
    fn bind(
        &mut self,
        name: &str,
        plan: Plan,
        constants: &[Option<Value>],
        alias: Option<&TableAlias>,
    ) -> Result<Step> {
        let (slot, plan) = (self.slot(), plan.renamed(alias)?);
        let table = alias.map_or_else(|| name.to_owned(), |alias| folded(&alias.name));
        for (position, (name, kind)) in plan.columns.iter().enumerate() {
            let mut term = Term::column(*kind, slot, position);
            if let Some(Some(constant)) = constants.get(position).cloned() {
                let is_present = move |run: &Run| !run.current.borrow()[slot].is_empty();
                term = Term::new(*kind, move |run| Ok(is_present(run).then(|| constant.clone()).into()));
                term.reads.push(slot);
            }
            self.scope()?.columns.push(Column { table: table.clone(), name: name.clone(), term, is_merged: false });
        }
        Ok(Step::new(slot, plan))
    }
}

impl Condition {
    fn reads(&self, slot: Slot) -> bool {
        match self {
            Self::Equal(sides) => sides.iter().any(|side| side.reads.contains(&slot)),
            Self::Other(test) => test.reads.contains(&slot),
        }
    }
}

impl Step {
    fn new(slot: Slot, plan: Plan) -> Self {
        let (index, [keys, probes, conditions, filters]) = (Memo::new(&plan.reads), Default::default());
        Self { slot, plan, is_outer: false, index, keys, probes, conditions, filters }
    }

    fn indexed(&self, run: &Run) -> Result<Index> {
        let mut index: HashMap<_, Vec<_>> = HashMap::new();
        for row in (self.plan.rows)(run)?.iter() {
            run.set(self.slot, Rc::clone(row))?;
            let key = values(&self.keys, run)?;
            if !key.contains(&Value::Null) {
                run.charge(key.iter().map(Value::bytes).sum())?;
                index.entry(key).or_default().push(Rc::clone(row));
            }
        }
        Ok(Rc::new(index))
    }
}

/// Calls `found` with the slots at each combination of rows.
pub(super) fn join(steps: &[Step], run: &Run, found: &mut dyn FnMut() -> Result<()>) -> Result<()> {
    let Some((step, rest)) = steps.split_first() else { return found() };
    let all_hold =
        |tests: &[Term]| tests.iter().try_fold(true, |so_far, test| Ok::<_, Error>(so_far && test.holds(run)?));
    let index = step.index.get(run, &|| step.indexed(run))?;
    let candidates = if index.is_empty() { None } else { index.get(&values(&step.probes, run)?) };
    let mut go_on = || if all_hold(&step.filters)? { join(rest, run, found) } else { Ok(()) };
    let mut has_matched = false;
    for row in candidates.into_iter().flatten() {
        run.set(step.slot, Rc::clone(row))?;
        if all_hold(&step.conditions)? {
            has_matched = true;
            go_on()?;
        }
    }
    if step.is_outer && !has_matched {
        run.set(step.slot, Row::default())?;
        go_on()?;
    }
    Ok(())
}
