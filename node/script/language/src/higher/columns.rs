//! The argument `funcArgs`: one or several values with the same rows, to which a function is applied column by column.

use tickwell_script_value::{Call, Dict, Flavor, Matrix, Result, Type, Value, Vector, ensure};

/// Gives the result for one column. It gets that column of each argument.
pub type OnColumn<'a> = &'a mut dyn FnMut(&mut Call, &[Vector]) -> Result<Vector>;

pub struct Arguments {
    pub values: Vec<Value>,
    pub rows: usize,
}

impl Arguments {
    pub fn of(call: &Call, at: usize) -> Result<Self> {
        let several =
            call.arg(at).as_vector().filter(|vector| vector.flavor() != Flavor::Columnar).and_then(Vector::as_tuple);
        let several = several.filter(|items| !items.is_empty() && items.iter().all(|item| item.as_scalar().is_none()));
        Self::new(several.map_or_else(|| vec![call.arg(at).clone()], <[Value]>::to_vec))
    }

    pub fn new(values: Vec<Value>) -> Result<Self> {
        let rows_of = |value: &Value| if let Value::Matrix(matrix) = value { Ok(matrix.rows()) } else { value.size() };
        let rows = values.first().map_or(Ok(0), rows_of)?;
        for value in &values {
            ensure!(rows_of(value)? == rows, "the arguments in funcArgs must have the same length");
        }
        Ok(Self { values, rows })
    }

    /// The labels of an indexed matrix or series.
    pub fn index(&self) -> Option<&Vector> {
        let Some(Value::Matrix(matrix)) = self.values.first() else { return None };
        matrix.row_labels().filter(|_| matrix.is_indexed())
    }

    /// Column `at` of each argument. A vector is all of its columns.
    fn column(&self, at: usize) -> Result<Vec<Vector>> {
        let column = |value: &Value| match value {
            Value::Matrix(matrix) => Ok(matrix.column(if matrix.columns() == 1 { 0 } else { at })),
            Value::Table(table) => {
                let frame = table.frame()?;
                ensure!(at < frame.names().len(), "the tables in funcArgs must have the same columns");
                frame.columns()[at].check_len(self.rows).map(|()| frame.columns()[at].clone())
            }
            Value::Dict(dict) => Ok(dict.values()),
            other => other.to_vector(),
        };
        self.values.iter().map(column).collect()
    }

    /// The results in the form of the first argument. Columns of a table that `applies` refuses are kept as they are.
    /// `kept` says which rows the results stand for, if not all.
    pub fn map(
        &self,
        call: &mut Call,
        applies: fn(Type) -> bool,
        kept: Option<&[u32]>,
        on_column: OnColumn,
    ) -> Result<Value> {
        let keep = |vector: &Vector| kept.map_or_else(|| vector.clone(), |rows| vector.take(rows));
        let mut result = |at: usize| on_column(call, &self.column(at)?);
        Ok(match self.values.iter().find(|value| value.as_vector().is_none()) {
            Some(Value::Matrix(matrix)) => {
                let results = Matrix::from_columns(&(0..matrix.columns()).map(result).collect::<Result<Vec<_>>>()?)?;
                if kept.is_none() && results.rows() == matrix.rows() {
                    return matrix.with_values(results.values().clone()).map(Value::from);
                }
                let rows = matrix.row_labels().map(keep).filter(|labels| labels.len() == results.rows());
                results.with_labels(rows, matrix.column_labels().cloned())?.into()
            }
            Some(Value::Table(table)) => {
                let frame = table.frame()?;
                let columns = frame.columns().iter().enumerate();
                let columns =
                    columns.map(|(at, column)| if applies(column.ty()) { result(at) } else { Ok(keep(column)) });
                frame.with_columns(columns.collect::<Result<_>>()?)?.into()
            }
            Some(Value::Dict(dict)) => Dict::from_vectors(&keep(&dict.keys()), &result(0)?, dict.is_ordered())?.into(),
            _ => result(0)?.into(),
        })
    }
}
