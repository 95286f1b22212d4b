//! `byRow` and `byColumn`, over anything that has two dimensions.

use tickwell_script_value::{
    Call, Flavor, Frame, Library, Matrix, Ragged, Result, Value, Vector, ensure, invalid, memory,
};

use super::assemble::room_for;

pub fn register(library: &mut Library) {
    library.add("byRow(func, X, [Y])", |call| by_line(call, true));
    library.add("byColumn(func, X, [Y])", |call| by_line(call, false));
}

/// A value as the vectors that it is stored in.
struct Grid {
    lines: Vec<Vector>,
    /// Whether those are its rows, as in an array vector, or its columns.
    of_rows: bool,
}

impl Grid {
    fn of(call: &Call, at: usize) -> Result<Self> {
        let (lines, of_rows) = match call.arg(at) {
            Value::Matrix(matrix) => (matrix.column_vectors(), false),
            Value::Table(table) => (table.frame()?.columns().to_vec(), false),
            Value::Vector(vector) if vector.is_flat() => (vec![vector.clone()], false),
            Value::Vector(vector) => {
                let lines = vector.iter().map(|line| line.to_vector()).collect::<Result<_>>()?;
                (lines, vector.as_ragged().is_some() || vector.flavor() == Flavor::Columnar)
            }
            _ => return Err(call.wrong(at, "a matrix, a table, a tuple or an array vector")),
        };
        Ok(Self { lines, of_rows })
    }

    fn split(self, rows: bool) -> Result<Vec<Vector>> {
        if rows == self.of_rows { Ok(self.lines) } else { transpose(&self.lines) }
    }
}

/// Short lines are padded with nulls.
fn transpose(lines: &[Vector]) -> Result<Vec<Vector>> {
    let length = lines.iter().map(Vector::len).max().unwrap_or(0);
    memory::admit(length.saturating_mul(lines.len()), size_of::<f64>())?;
    memory::admit(length, size_of::<Value>())?;
    Ok((0..length).map(|at| Vector::from_values(lines.iter().map(|line| line.get(at)).collect())).collect())
}

fn by_line(call: &mut Call, rows: bool) -> Result<Value> {
    let (function, grid) = (call.function(0)?, Grid::of(call, 1)?);
    let (stored_so, lengths) = (rows == grid.of_rows, grid.lines.iter().map(Vector::len).collect::<Vec<_>>());
    let xs = grid.split(rows)?;
    let ys = match call.arg(2) {
        Value::Nothing => None,
        // One vector or scalar goes with every line.
        whole @ Value::Scalar(_) => Some(vec![whole.clone(); xs.len()]),
        whole @ Value::Vector(vector) if vector.is_flat() => Some(vec![whole.clone(); xs.len()]),
        _ => Some(Grid::of(call, 2)?.split(rows)?.into_iter().map(Value::from).collect::<Vec<_>>()),
    };
    ensure!(ys.as_ref().is_none_or(|ys| ys.len() == xs.len()), "X and Y must have the same shape");
    let mut results = room_for(xs.len())?;
    for (at, x) in xs.into_iter().enumerate() {
        results.push(call.apply(&function, std::iter::once(x.into()).chain(ys.as_ref().map(|ys| ys[at].clone())))?);
    }
    let source = call.arg(1);
    if results.iter().all(|result| result.as_vector().is_none()) {
        return summary(source, results, rows);
    }
    let mut lines = results.iter().map(Value::to_vector).collect::<Result<Vec<_>>>()?;
    if !stored_so {
        let same_shape = lines.iter().all(|line| line.len() == lengths.len());
        lines = transpose(&lines)?;
        lines.iter_mut().zip(lengths).filter(|_| same_shape).for_each(|(line, length)| line.truncate(length));
    }
    reshape(source, lines)
}

/// One value for each line.
fn summary(source: &Value, results: Vec<Value>, rows: bool) -> Result<Value> {
    Ok(match source {
        Value::Table(table) if !rows => {
            table.layout()?.with_columns(results.iter().map(Value::to_vector).collect::<Result<_>>()?)?.into()
        }
        Value::Vector(tuple) if !rows && tuple.as_tuple().is_some() && tuple.flavor() != Flavor::Columnar => {
            Value::tuple(results)
        }
        _ => Vector::from_values(results).into(),
    })
}

/// A value of the same form as `source`, stored in these lines.
fn reshape(source: &Value, lines: Vec<Vector>) -> Result<Value> {
    Ok(match source {
        Value::Matrix(matrix) => {
            let result = Matrix::from_columns(&lines)?;
            let same = (result.rows(), result.columns()) == (matrix.rows(), matrix.columns());
            if same { matrix.with_values(result.values().clone())? } else { result }.into()
        }
        Value::Table(table) if table.layout()?.names().len() == lines.len() => {
            table.layout()?.with_columns(lines)?.into()
        }
        Value::Table(_) => {
            Frame::new(lines.into_iter().enumerate().map(|(at, line)| (format!("col{at}"), line)))?.into()
        }
        Value::Vector(vector) if vector.is_flat() && lines.len() == 1 => lines[0].clone().into(),
        Value::Vector(vector) if vector.as_ragged().is_some() => {
            let ty = lines.iter().try_fold(lines[0].ty(), |ty, line| ty.common(line.ty()));
            Ragged::from_rows(
                ty.ok_or_else(|| invalid!("func must return one type"))?,
                lines.into_iter().map(Value::from),
            )
            .map(Vector::from)?
            .into()
        }
        _ => {
            let flavor = source.as_vector().map(Vector::flavor).filter(|flavor| *flavor == Flavor::Columnar);
            let tuple = Vector::tuple(lines.into_iter().map(Value::from).collect());
            flavor.into_iter().fold(tuple, Vector::with_flavor).into()
        }
    })
}
