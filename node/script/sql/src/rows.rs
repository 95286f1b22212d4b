//! The loaded columns of a statement, by their numbers.

use std::collections::BTreeSet;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Error, Result, Type, Value, Vector, bail, cancel, ensure, memory, parallel};

use crate::schema::Id;
use crate::term::Term;

pub type Ids = BTreeSet<Id>;

#[derive(Clone)]
pub struct Rows {
    pub count: usize,
    columns: Vec<Option<Vector>>,
}

impl Rows {
    /// With room for the columns numbered below `width`, but none loaded.
    pub fn new(count: usize, width: usize) -> Self {
        Self { count, columns: vec![None; width] }
    }

    pub fn of(count: usize, columns: impl IntoIterator<Item = Vector>) -> Self {
        Self { count, columns: columns.into_iter().map(Some).collect() }
    }

    pub fn column(&self, id: Id) -> Result<&Vector> {
        self.columns.get(id).and_then(Option::as_ref).ok_or_else(|| Error::internal("a column was not loaded"))
    }

    pub fn set(&mut self, id: Id, column: Vector) {
        self.columns[id] = Some(column);
    }

    /// Holds a computed column, and returns the term that reads it.
    pub fn add(&mut self, column: Vector) -> Term {
        self.columns.push(Some(column));
        Term::Column(self.columns.len() - 1)
    }

    pub fn keep(&self, ids: &Ids) -> Self {
        let kept = self.columns.iter().enumerate().map(|(id, column)| column.clone().filter(|_| ids.contains(&id)));
        Self { count: self.count, columns: kept.collect() }
    }

    /// `change` of each column, which must give `count` rows.
    pub fn map(self, count: usize, change: impl Fn(&Vector) -> Vector) -> Result<Self> {
        let changed = self.columns.into_iter().map(|column| {
            let Some(column) = column else { return Ok(None) };
            cancel::check()?;
            memory::admit(count, column.bytes().div_ceil(column.len().max(1)).max(column.width()))?;
            Ok(Some(change(&column)))
        });
        Ok(Self { count, columns: changed.collect::<Result<_>>()? })
    }

    pub fn take(self, rows: &[u32]) -> Result<Self> {
        self.map(rows.len(), |column| column.take(rows))
    }

    /// As [`Self::take`], with `None` for all rows.
    pub fn pick(self, rows: Option<&[u32]>) -> Result<Self> {
        match rows {
            Some(rows) => self.take(rows),
            None => Ok(self),
        }
    }

    /// The columns of both, which have as many rows and no column in common.
    pub fn beside(self, other: Self) -> Self {
        let columns = self.columns.into_iter().zip(other.columns).map(|(left, right)| left.or(right));
        Self { count: self.count, columns: columns.collect() }
    }

    /// Adds rows that have the same columns.
    pub fn append(&mut self, more: &Self) -> Result<()> {
        self.count += more.count;
        let mut pairs = self.columns.iter_mut().flatten().zip(more.columns.iter().flatten());
        pairs.try_for_each(|(column, more)| column.extend(more))
    }

    /// The rows that meet the conditions, each of which sees only those that the last kept. `None` if all do.
    pub fn passing(&self, conditions: &[Term], interpreter: &mut Interpreter) -> Result<Option<Vec<u32>>> {
        let mut kept: Option<Vec<u32>> = None;
        for condition in conditions {
            let seen = self.keep(&condition.columns()).pick(kept.as_deref())?;
            let passed = true_rows(&condition.value(&seen, interpreter)?, seen.count)?;
            if passed.len() < seen.count {
                kept = Some(match kept {
                    Some(kept) => parallel::map(&passed, |at| kept[*at as usize]),
                    None => passed,
                });
            }
        }
        Ok(kept)
    }

    pub fn filter(self, conditions: &[Term], needed: &Ids, interpreter: &mut Interpreter) -> Result<Self> {
        self.keep(needed).pick(self.passing(conditions, interpreter)?.as_deref())
    }
}

/// Where a condition over `count` rows holds.
pub fn true_rows(truth: &Value, count: usize) -> Result<Vec<u32>> {
    let logical = |ty: Type| ty.is_numeric() || ty == Type::Void;
    match truth {
        Value::Vector(truths) if truths.is_empty() && count == 0 => Ok(Vec::new()),
        Value::Vector(truths) if truths.is_flat() && logical(truths.ty()) => {
            ensure!(truths.len() == count, "a condition has {} values for {count} rows", truths.len());
            truths.true_rows()
        }
        Value::Scalar(scalar) if logical(scalar.ty()) => {
            Ok(if truth.is_true()? { (0..count as u32).collect() } else { Vec::new() })
        }
        other => bail!("a condition must be logical, not {}", other.type_name()),
    }
}

/// A value as a column of `count` rows, over which a single element is repeated.
pub fn column_of(value: Value, count: usize) -> Result<Vector> {
    match value {
        Value::Vector(column) if column.len() == count => Ok(column),
        Value::Vector(single) if single.len() == 1 => single.repeat_row(0, count),
        Value::Vector(other) => bail!("an expression has {} values for {count} rows", other.len()),
        Value::Matrix(matrix) if matrix.columns() == 1 => column_of(matrix.values().clone().into(), count),
        Value::Matrix(_) | Value::Table(_) => {
            bail!("one column cannot hold {}; give it a name for each", value.type_name())
        }
        Value::Nothing => Vector::nulls(Type::Void, count),
        single => Vector::filled(&single, count),
    }
}
