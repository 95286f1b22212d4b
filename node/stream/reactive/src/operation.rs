//! What a node of the graph does with the rows that it sees.

use tickwell_script_series::live::Series;
use tickwell_script_value::{
    Context, Declared, Error, Function, Ragged, Result, Type, Value, Vector, bail, ensure, invalid, memory,
};

use crate::graph::same_functions;

pub(crate) enum Operation {
    /// A column of the batch.
    Input(usize),
    /// One call of an elementwise function on whole columns.
    Columns(Function),
    /// A call for each row, whose results form a tuple. A row of an array vector is passed as a plain vector if
    /// `plain_rows`, and else as an array vector of one row, on which functions written for columns work.
    Rows { function: Function, plain_rows: bool },
    /// Makes a column of such a tuple, or of one `part` of each of its items. Without a type, it has the values' own.
    Settle { part: Option<usize>, to: Option<Declared> },
    /// Its arguments are the series' columns.
    State(Box<Series>),
    /// Whether a condition has this truth value. A null counts as false.
    Branch(bool),
    /// The second argument in the rows where the first is true, and the third in the others.
    Select,
}

impl Operation {
    /// Whether it gives the same results as `other` in a node of the same label and arguments.
    pub fn same(&self, other: &Self) -> bool {
        match (self, other) {
            (Self::Columns(a), Self::Columns(b)) => same_functions(a, b),
            (Self::Settle { part, to }, Self::Settle { part: other_part, to: other_to }) => {
                (part, to) == (other_part, other_to)
            }
            // Two calls of a script's function may draw two random numbers.
            (Self::Rows { .. }, _) => false,
            _ => std::mem::discriminant(self) == std::mem::discriminant(other),
        }
    }

    /// All operations but `Input` and `State`, on `rows` rows that give `parts` columns.
    pub fn apply(
        &self,
        context: &mut dyn Context,
        arguments: &mut [Value],
        rows: usize,
        parts: usize,
    ) -> Result<Vec<Vector>> {
        let result = match (self, arguments) {
            (Self::Columns(function), arguments) => return split(context.call(function, arguments)?, rows, parts),
            (Self::Rows { function, plain_rows }, [Value::Vector(varies), arguments @ ..]) => {
                call_for_rows(context, function, arguments, &varies.true_rows()?, *plain_rows, rows)?
            }
            (Self::Settle { part, to }, [Value::Vector(results)]) => settle(results, *part, *to)?,
            (Self::Branch(wanted), [Value::Vector(condition)]) => {
                let is_scalar = condition.is_flat() && (condition.ty().is_numeric() || condition.ty() == Type::Void);
                ensure!(is_scalar, "a condition must be a logical scalar in each row, not {}", condition.declared());
                let mut truths = vec![!wanted; rows];
                condition.true_rows()?.iter().for_each(|row| truths[*row as usize] = *wanted);
                Vector::from_bools(truths)
            }
            (Self::Select, [Value::Vector(condition), chosen, otherwise]) => {
                let both = Vector::concat(&[chosen.to_vector()?, otherwise.to_vector()?])?;
                let [first, second] = [&*chosen, &*otherwise].map(|side| side.size().unwrap_or(1) as u32);
                let mut sources: Vec<u32> = (0..rows as u32).map(|row| first + row % second).collect();
                condition.true_rows()?.iter().for_each(|row| sources[*row as usize] = row % first);
                both.take(&sources)
            }
            _ => return Err(Error::internal("an operation has the wrong arguments")),
        };
        Ok(vec![result])
    }
}

/// A function's result as `parts` columns.
pub(crate) fn split(result: Value, rows: usize, parts: usize) -> Result<Vec<Vector>> {
    let items = result.as_tuple().filter(|_| parts > 1).unwrap_or(std::slice::from_ref(&result));
    let column = |item: &Value| item.as_vector().filter(|column| column.len() == rows).cloned();
    let columns = items.iter().map(column).collect::<Option<Vec<_>>>().filter(|columns| columns.len() == parts);
    columns.ok_or_else(|| invalid!("it does not give one value for each row"))
}

/// One row that holds a constant. A vector becomes the row of an array vector.
pub(crate) fn row_of(constant: &Value) -> Result<Vector> {
    match constant {
        Value::Nothing | Value::Scalar(_) => constant.to_vector(),
        Value::Vector(row) if row.is_flat() => Ok(Ragged::new(vec![row.len()], row.clone())?.into()),
        other => bail!("a column cannot hold {}", other.type_name()),
    }
}

/// The arguments at the places `varying` are columns.
fn call_for_rows(
    context: &mut dyn Context,
    function: &Function,
    arguments: &[Value],
    varying: &[u32],
    plain_rows: bool,
    rows: usize,
) -> Result<Vector> {
    memory::admit(rows, size_of::<Value>())?;
    let columns: Vec<_> =
        varying.iter().filter_map(|at| Some((*at as usize, arguments[*at as usize].as_vector()?))).collect();
    let is_lifted = |column: &Vector| !plain_rows && column.as_ragged().is_some();
    let any_lifted = columns.iter().any(|(_, column)| is_lifted(column));
    let lowered = |value: Value| value.as_vector().filter(|one| one.len() == 1).map_or(value.clone(), |one| one.get(0));
    let results = (0..rows).map(|row| {
        let mut own = arguments.to_vec();
        for (at, column) in &columns {
            own[*at] = if is_lifted(column) { column.take(&[row as u32]).into() } else { column.get(row) };
        }
        let result = context.call(function, &mut own)?;
        Ok(match result.as_tuple() {
            _ if !any_lifted => result,
            Some(parts) if parts.len() > 1 => Value::tuple(parts.iter().cloned().map(lowered)),
            _ => lowered(result),
        })
    });
    results.collect::<Result<_>>().map(Vector::tuple)
}

fn settle(results: &Vector, part: Option<usize>, to: Option<Declared>) -> Result<Vector> {
    let item = |result: Value| match (part, result.as_vector()) {
        (None, _) => Ok(result),
        _ if result.is_null() => Ok(Value::NULL),
        (Some(part), Some(parts)) if part < parts.len() => Ok(parts.get(part)),
        (Some(part), _) => Err(invalid!("the function returned no value number {}", part + 1)),
    };
    let items = results.iter().map(item).collect::<Result<Vec<_>>>()?;
    match to {
        Some(to) => in_type(Vector::tuple(items), to),
        None => Ok(Vector::from_values(items)),
    }
}

/// Converts a function's results, unless that would round any.
pub(crate) fn in_type(results: Vector, to: Declared) -> Result<Vector> {
    let fits = |ty: Type| {
        let is_same_kind = ty.category() == to.ty.category() && !ty.is_temporal() && !ty.is_floating();
        to.ty == Type::Any || to.ty.common(ty) == Some(to.ty) || is_same_kind && ty.scale() <= to.ty.scale()
    };
    if results.declared() != to
        && let Some(item) = results.iter().find(|item| !item.is_null() && !fits(item.ty()))
    {
        bail!("the function returned {}, but {to} when the engine was created: cast its result to one type", item.ty());
    }
    results.conform(to)
}
