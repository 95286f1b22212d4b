//! The columns of a query's result, and the clauses that apply to them: `distinct`, `order by` and `limit`.

use tickwell_model::names::same_ignoring_case;
use tickwell_script_language::sql::GroupingKind;
use tickwell_script_value::sort::{self, Key};
use tickwell_script_value::{
    Frame, Groups, Matrix, NULL_INT, Result, Text, Value, Vector, ensure, invalid, memory, suggestion,
};

use super::plan::{Item, Limit, Ordering, Plan};
use crate::naming::Taken;

/// Begins the name of a column that only `order by` sees. No script can write it.
pub const HIDDEN: char = '\0';

/// Sorting only the candidates pays if they are at most this share of the rows.
const MIN_ROWS_PER_CANDIDATE: usize = 16;

#[derive(Default)]
pub struct Output {
    pub names: Vec<Text>,
    pub columns: Vec<Vector>,
    /// Whether every item gave a scalar.
    pub scalar: bool,
    /// The values of the last key of `pivot by`.
    pub labels: Option<Vector>,
}

impl Output {
    pub fn add(&mut self, name: &str, column: Vector) {
        self.names.push(name.into());
        self.columns.push(column);
    }

    pub fn add_item(&mut self, item: &Item, columns: Vec<Vector>) {
        let named = item.names.iter().zip(columns).filter(|(name, _)| !name.is_empty());
        named.for_each(|(name, column)| self.add(name, column));
    }

    fn count(&self) -> usize {
        self.columns.first().map_or(0, Vector::len)
    }

    fn visible(&self) -> usize {
        self.names.iter().take_while(|name| !name.starts_with(HIDDEN)).count()
    }

    /// The rows at these positions, or all.
    pub fn pick(mut self, rows: Option<&[u32]>) -> Result<Self> {
        let Some(rows) = rows else { return Ok(self) };
        for column in &mut self.columns {
            memory::admit(rows.len(), column.width())?;
            *column = column.take(rows);
        }
        Ok(self)
    }

    pub fn followed_by(mut self, more: &Self) -> Result<Self> {
        ensure!(self.names == more.names, "with map, every partition must give the same columns");
        for (column, more) in self.columns.iter_mut().zip(&more.columns) {
            if column.declared() == more.declared() {
                column.extend(more)?;
            } else {
                *column = Vector::concat(&[column.clone(), more.clone()])?;
            }
        }
        Ok(Self { scalar: false, ..self })
    }

    pub fn distinct(self) -> Result<Self> {
        let firsts = Groups::of(&self.columns)?.firsts;
        self.pick(Some(&firsts))
    }

    pub fn ordered(mut self, order: &[Ordering], limit: Option<Limit>) -> Result<Self> {
        let count = self.count();
        let kept = limit.map_or(0..count, |limit| limit.offset.min(count)..limit.end().min(count));
        if order.is_empty() {
            self.columns.iter_mut().for_each(|column| *column = column.slice(kept.clone()));
            return Ok(self);
        }
        let key = |Ordering { column, ascending, nulls_first }: &Ordering| {
            let at = self.names.iter().position(|name| same_ignoring_case(name, column)).ok_or_else(|| {
                invalid!(
                    "the result has no column '{column}' to order by{}",
                    suggestion(column, self.names.iter().map(Text::as_str))
                )
            })?;
            Ok(Key { values: self.columns[at].clone(), ascending: *ascending, nulls_first: *nulls_first })
        };
        let rows = leading(&order.iter().map(key).collect::<Result<Vec<_>>>()?, kept.end)?;
        let in_place = kept.len() == count && rows.is_sorted();
        self.pick(Some(&rows[kept]).filter(|_| !in_place))
    }

    /// Changes each name that an earlier column has.
    pub fn renamed_apart(mut self, table: &str) -> Self {
        let mut taken = Taken::default();
        self.names.iter_mut().for_each(|name| *name = taken.unique(name, table));
        self
    }

    pub fn into_frame(mut self) -> Result<Frame> {
        self.columns.truncate(self.visible());
        self.names.truncate(self.columns.len());
        Frame::from_parts(self.names, self.columns)
    }

    pub fn into_value(mut self, plan: &Plan) -> Result<Value> {
        match (plan.kind, self.labels.take()) {
            (GroupingKind::Pivot, Some(labels)) if plan.bare && plan.keys.len() == 2 => {
                let (rows, cells) = (self.columns[0].clone(), &self.columns[1..]);
                let matrix = Matrix::new(Vector::concat(cells)?, rows.len(), cells.len())?;
                Ok(matrix.with_labels(Some(rows), Some(labels))?.into())
            }
            (GroupingKind::Pivot, None) if plan.bare => Ok(self.columns.pop().map_or(Value::Nothing, Value::from)),
            (GroupingKind::Group | GroupingKind::Context, _) if plan.bare && self.visible() == 1 => {
                let column = self.columns.swap_remove(0);
                Ok(if self.scalar && column.len() == 1 { column.get(0) } else { column.into() })
            }
            _ => Ok(self.into_frame()?.into()),
        }
    }
}

/// At least the first `count` rows in sorted order.
fn leading(keys: &[Key], count: usize) -> Result<Vec<u32>> {
    let first = &keys[0];
    if count == 0 || count.saturating_mul(MIN_ROWS_PER_CANDIDATE) > first.values.len() {
        return sort::order(keys);
    }
    let ordinals = sort::ordinals(&first.values)?;
    let rank = |ordinal: &i64| match *ordinal {
        NULL_INT if first.nulls_first => i64::MIN,
        NULL_INT => i64::MAX,
        ordinal if first.ascending => ordinal,
        ordinal => -ordinal,
    };
    let mut ranks: Vec<i64> = ordinals.iter().map(rank).collect();
    let cutoff = *ranks.select_nth_unstable(count - 1).1;
    let rows: Vec<u32> =
        ordinals.iter().zip(0..).filter(|(ordinal, _)| rank(ordinal) <= cutoff).map(|(_, row)| row).collect();
    let keys: Vec<Key> = keys.iter().map(|key| Key { values: key.values.take(&rows), ..*key }).collect();
    Ok(sort::order(&keys)?.into_iter().map(|at| rows[at as usize]).collect())
}
