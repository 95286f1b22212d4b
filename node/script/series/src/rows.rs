//! Matrices, array vectors, tuples and tables, seen as rows of scalars.

mod books;
mod functions;

use tickwell_script_value::shape::{self, EVERY_COLUMN};
use tickwell_script_value::{
    Flavor, Library, Matrix, NO_ROW, Partition, Ragged, Result, Value, Vector, bail, ensure, memory,
};

use crate::forms::{flat, nested_rows, stretched};
use crate::over::{Parts, ranges};

pub(crate) fn register(library: &mut Library) {
    functions::register(library);
    books::register(library);
}

#[derive(Clone, PartialEq, Eq)]
enum Layout {
    /// Column after column.
    Grid { rows: usize, columns: usize },
    /// Row after row, by where each ends.
    Nested(Vec<usize>),
}

/// The scalars of one value or more, all laid out alike.
pub(crate) struct Rows {
    pub columns: Vec<Vector>,
    layout: Layout,
    /// The value whose form a result of the same shape takes.
    form: Value,
}

/// An array vector, or else a columnar tuple.
fn nested_value(ends: Vec<usize>, values: Vector, columnar: bool) -> Result<Value> {
    let rows = Vector::from(Ragged::new(ends, values)?);
    Ok(if columnar { Vector::tuple(rows.iter().collect()).with_flavor(Flavor::Columnar) } else { rows }.into())
}

fn is_columnar(value: &Value) -> bool {
    value.as_vector().is_some_and(|vector| vector.flavor() == Flavor::Columnar)
}

/// The columns that a value contributes to the rows.
fn pieces(value: &Value) -> Result<Vec<Value>> {
    Ok(match value {
        Value::Table(table) => table.frame()?.columns().iter().cloned().map(Value::from).collect(),
        Value::Matrix(matrix) => matrix.column_vectors().into_iter().map(Value::from).collect(),
        Value::Dict(dict) => dict.values().iter().collect(),
        Value::Nothing => bail!("an argument is missing"),
        _ => value.as_tuple().filter(|_| !is_columnar(value)).map_or(vec![value.clone()], <[Value]>::to_vec),
    })
}

impl Rows {
    pub fn of(value: &Value) -> Result<Self> {
        Self::side_by_side(std::slice::from_ref(value))
    }

    /// Each row has the elements of that row in all values.
    pub fn side_by_side(values: &[Value]) -> Result<Self> {
        let Some(form) = values.first().cloned() else { bail!("expected at least one argument") };
        if let [Value::Matrix(matrix)] = values {
            let layout = Layout::Grid { rows: matrix.rows(), columns: matrix.columns() };
            return Ok(Self { columns: vec![matrix.values().clone()], layout, form });
        }
        let pieces = values.iter().map(pieces).collect::<Result<Vec<_>>>()?.concat();
        let rows = pieces.iter().find(|piece| piece.as_scalar().is_none()).map_or(Ok(1), Value::size)?;
        let nested = pieces.iter().map(|piece| piece.as_vector().map_or(Ok(None), nested_rows));
        let nested = nested.collect::<Result<Vec<_>>>()?;
        let parts = pieces.iter().zip(&nested).map(|(piece, nested)| match nested {
            Some(nested) => piece.to_vector()?.check_len(rows).map(|()| nested.values().clone()),
            None => stretched(piece, rows),
        });
        let parts = parts.collect::<Result<Vec<_>>>()?;
        let all = if let [only] = &parts[..] { only.clone() } else { flat(&Vector::concat(&parts)?.into())? };
        let (all, layout) = match &nested[..] {
            [Some(only)] => (all, Layout::Nested(only.ends().to_vec())),
            _ if nested.iter().all(Option::is_none) => (all, Layout::Grid { rows, columns: pieces.len() }),
            _ => {
                let owners =
                    |nested: &Option<Ragged>| nested.as_ref().map_or((0..rows as u32).collect(), Ragged::owners);
                let partition = Partition::of(&nested.iter().flat_map(owners).collect::<Vec<_>>(), rows);
                (all.take(&partition.rows), Layout::Nested(partition.ends))
            }
        };
        Ok(Self { columns: vec![all], layout, form })
    }

    /// The matching elements of two values. A vector that is paired with rows stands for each row.
    pub fn paired(a: &Value, b: &Value) -> Result<Self> {
        let is_plain = |value: &Value| value.as_scalar().is_some() || value.as_vector().is_some_and(Vector::is_flat);
        match (a, b) {
            (Value::Matrix(x), Value::Matrix(y)) if [x, y].iter().all(|m| m.is_indexed() && !m.is_series()) => {
                let first = shape::zip(a.clone(), b.clone(), EVERY_COLUMN, &|a, _| Ok(a))?;
                Self::of(&first)?.with(Self::of(&shape::zip(a.clone(), b.clone(), EVERY_COLUMN, &|_, b| Ok(b))?)?)
            }
            _ if is_plain(b) && (!is_plain(a) || b.as_scalar().is_some()) => Self::of(a)?.with_each_row(b),
            _ if is_plain(a) && (!is_plain(b) || a.as_scalar().is_some()) => {
                let mut rows = Self::of(b)?.with_each_row(a)?;
                rows.columns.reverse();
                Ok(rows)
            }
            _ => Self::of(a)?.with(Self::of(b)?),
        }
    }

    pub fn with(mut self, mut other: Self) -> Result<Self> {
        ensure!(self.len() == other.len(), "incompatible numbers of rows: {} and {}", self.len(), other.len());
        if self.layout != other.layout {
            (self, other) = (self.nested(), other.nested());
        }
        ensure!(self.layout == other.layout, "the rows of the arguments differ in length");
        self.columns.append(&mut other.columns);
        Ok(self)
    }

    /// Rows of another length than the vector are paired with nulls.
    fn with_each_row(mut self, row: &Value) -> Result<Self> {
        let (len, values) = (self.columns[0].len(), row.to_vector()?);
        memory::admit(len, 4 + values.width())?;
        let places: Vec<u32> = match &self.layout {
            _ if row.as_scalar().is_some() => vec![0; len],
            Layout::Grid { rows, columns } => {
                ensure!(
                    values.len() == *columns,
                    "a vector of {} elements cannot stand for rows of {columns}",
                    values.len()
                );
                (0..len).map(|at| (at / rows) as u32).collect()
            }
            Layout::Nested(ends) => {
                let place = |at: usize, len: usize| if len == values.len() { at as u32 } else { NO_ROW };
                ranges(ends).flat_map(|row| (0..row.len()).map(move |at| place(at, row.len()))).collect()
            }
        };
        self.columns.push(values.take(&places));
        Ok(self)
    }

    pub fn len(&self) -> usize {
        self.parts().count()
    }

    pub fn parts(&self) -> Parts<'_> {
        match &self.layout {
            Layout::Grid { rows, .. } => Parts::Across(*rows),
            Layout::Nested(ends) => Parts::Segments(ends),
        }
    }

    /// The same rows, laid out one after another.
    pub fn nested(self) -> Self {
        let (order, ends) = self.parts().arranged(self.columns[0].len());
        let layout = Layout::Nested(ends.into_owned());
        let columns = order.map(|order| self.columns.iter().map(|column| column.take(&order)).collect());
        Self { columns: columns.unwrap_or(self.columns), layout, form: self.form }
    }

    /// Where each row ends, once they are [`Self::nested`].
    pub fn ends(&self) -> &[usize] {
        if let Layout::Nested(ends) = &self.layout { ends } else { &[] }
    }

    /// Where an element of a row is among the scalars, or [`NO_ROW`].
    fn position(&self, row: usize, place: i64) -> u32 {
        let position = usize::try_from(place).ok().and_then(|place| match &self.layout {
            Layout::Grid { rows, columns } => (place < *columns).then(|| place * rows + row),
            Layout::Nested(ends) => crate::over::range(ends, row).nth(place),
        });
        position.map_or(NO_ROW, |position| position as u32)
    }

    /// Other scalars in the same layout and form.
    pub fn with_values(&self, values: Vector) -> Result<Value> {
        let (rows, columns) = match &self.layout {
            Layout::Nested(ends) => return nested_value(ends.clone(), values, is_columnar(&self.form)),
            Layout::Grid { rows, columns } => (*rows, *columns),
        };
        let split = |values| Matrix::new(values, rows, columns).map(|matrix| matrix.column_vectors());
        Ok(match &self.form {
            Value::Matrix(matrix) => matrix.with_values(values)?.into(),
            Value::Table(table) => table.layout()?.with_columns(split(values)?)?.into(),
            Value::Vector(vector) if vector.is_flat() => values.into(),
            _ => Value::tuple(split(values)?.into_iter().map(Value::from)),
        })
    }
}
