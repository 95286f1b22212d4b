//! Square brackets, with the indexes that only an interpreter can work out: functions and quoted code.

use tickwell_script_value::{Context, Frame, Result, Table, Value, Vector, ensure, index};

use super::Interpreter;
use crate::Code;
use crate::ast::Expr;

fn is_computed(index: &Value) -> bool {
    matches!(index, Value::Function(_) | Value::Object(_))
}

impl Interpreter {
    pub(super) fn index(&mut self, object: &Expr, indexes: &[Expr]) -> Result<Value> {
        let object = self.value_of(object)?;
        match indexes {
            [only] => {
                let only = self.value_of(only)?;
                self.element(&object, &mut [only])
            }
            _ => {
                let mut indexes = self.values(indexes)?;
                self.element(&object, &mut indexes)
            }
        }
    }

    pub(crate) fn element(&mut self, object: &Value, indexes: &mut [Value]) -> Result<Value> {
        if let Value::Function(function) = object {
            return self.invoke(function, indexes, &[]);
        }
        self.work_out(object, indexes)?;
        index::get(object, indexes)
    }

    /// Replaces each function or piece of code among the indexes by the mask that it gives.
    pub(super) fn work_out(&mut self, object: &Value, indexes: &mut [Value]) -> Result<()> {
        let of_rows = indexes.len() == 2;
        for (axis, index) in indexes.iter_mut().enumerate().filter(|(_, index)| is_computed(index)) {
            *index = match (object, &*index) {
                (Value::Table(table), Value::Object(_)) => self.eval(index, Some(&table.frame()?))?,
                (Value::Matrix(matrix), Value::Function(keeps)) => {
                    let lines =
                        if of_rows && axis == 0 { matrix.transposed() } else { matrix.clone() }.column_vectors();
                    let kept = lines.into_iter().map(|line| self.call(keeps, &mut [line.into()])?.is_true());
                    let kept = Vector::from_bools(kept.collect::<Result<Vec<_>>>()?);
                    Vector::from_rows(&kept.true_rows()?).into()
                }
                (_, Value::Function(keeps)) => self.call(keeps, &mut [object.clone()])?,
                _ => continue,
            };
        }
        Ok(())
    }

    /// `t[names] = code` and `t[names, condition] = values`. Returns false if there is no code, and so nothing to do.
    pub(super) fn update_columns(&mut self, table: &Table, indexes: &[Value], value: &Value) -> Result<bool> {
        let holds_code = |value: &Value| {
            value.as_tuple().unwrap_or(std::slice::from_ref(value)).iter().any(|item| Code::of(item).is_some())
        };
        let Some(names) = indexes.first().filter(|names| names.ty().is_text()) else { return Ok(false) };
        let condition = indexes.get(1).filter(|condition| holds_code(condition));
        if condition.is_none() && (indexes.len() > 1 || !holds_code(value)) {
            return Ok(false);
        }
        let (names, before) = (names.to_vector()?.texts()?.into_owned(), table.frame()?);
        let rows = condition.map(|condition| self.matching_rows(&before, condition)).transpose()?;
        let chosen = rows.as_ref().map_or_else(|| before.clone(), |rows| before.take(rows));
        let values = if names.len() > 1 { value.to_vector()?.iter().collect() } else { vec![value.clone()] };
        ensure!(values.len() == names.len(), "{} values can't be assigned to {} columns", values.len(), names.len());
        let mut columns = Vec::new();
        for value in values {
            columns.push(match if Code::of(&value).is_some() { self.eval(&value, Some(&chosen))? } else { value } {
                Value::Vector(column) => column,
                one => Vector::filled(&one, chosen.rows())?,
            });
        }
        table.change(|frame| {
            ensure!(frame.rows() == before.rows(), "another session changed the table meanwhile");
            names.iter().zip(columns).try_for_each(|(name, values)| {
                let Some(rows) = &rows else { return frame.set(name, values) };
                let mut column =
                    frame.column(name).cloned().or_else(|_| Vector::nulls(values.declared(), frame.rows()))?;
                column.scatter(rows, &values)?;
                frame.set(name, column)
            })
        })?;
        Ok(true)
    }

    fn matching_rows(&mut self, frame: &Frame, conditions: &Value) -> Result<Vec<u32>> {
        let mut mask = Value::from(Vector::filled(&true.into(), frame.rows())?);
        for condition in conditions.to_vector()?.iter() {
            let holds = self.eval(&condition, Some(frame))?;
            mask = self.operate(crate::ast::Operator::And, mask, holds)?;
        }
        mask.to_vector()?.true_rows()
    }
}
