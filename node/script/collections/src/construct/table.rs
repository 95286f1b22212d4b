//! Making tables in memory, of every kind.

use tickwell_script_value::{
    Call, Declared, Error, Flavor, Frame, Library, Result, Table, TableKind, Text, Type, Value, Vector, bail, display,
    ensure,
};

use super::array_vector::row_type;
use super::initial;
use crate::forms::{columns_of, counts};

pub fn register(library: &mut Library) {
    for (name, kind) in [("table", TableKind::Basic), ("streamTable", TableKind::Stream)] {
        library.add(&format!("{name}(X, [colNames], [colTypes], more...)"), move |call| {
            Ok(Table::of_kind(contents(call, 0)?, kind).into())
        });
    }
    let keyed_kinds = [
        ("keyedTable(keyColumns", TableKind::Keyed, false),
        ("indexedTable(keyColumns", TableKind::Indexed, false),
        ("keyedStreamTable(keyColumn", TableKind::Stream, false),
        ("latestKeyedTable(keyColumns, timeColumn", TableKind::Keyed, true),
        ("latestKeyedStreamTable(keyColumns, timeColumn", TableKind::Stream, true),
        ("latestIndexedTable(keyColumns, timeColumn", TableKind::Indexed, true),
    ];
    for (opening, kind, latest) in keyed_kinds {
        library.add(&format!("{opening}, X, [colNames], [colTypes], more...)"), move |call| keyed(call, kind, latest));
    }
    library
        .add("mvccTable(X, [colNames], [colTypes], [path], [tableName], [defaultValues], [allowNull], more...)", mvcc);
}

/// One type, or a vector of them, by their constants or names.
pub fn declared_types(call: &Call, at: usize) -> Result<Vec<Declared>> {
    let types = call.vector(at).map_err(|_| call.wrong(at, "a vector of data types"))?;
    types.scalars().map(|ty| ty.as_declared()).collect()
}

fn is_layout(call: &Call, from: usize) -> bool {
    matches!(call.arg(from), Value::Pair(_))
}

fn contents(call: &Call, from: usize) -> Result<Frame> {
    if !is_layout(call, from) {
        return from_values(call, from);
    }
    ensure!(call.args.len() <= from + 3, "capacity:size is followed by colNames and colTypes alone");
    from_layout(call, from, &Vector::empty(Type::Void))
}

/// From `capacity:size, colNames, colTypes`.
fn from_layout(call: &Call, from: usize, defaults: &Vector) -> Result<Frame> {
    let (_, rows) = counts(call, from)?;
    let (names, types) = (call.texts(from + 1)?, declared_types(call, from + 2)?);
    ensure!(names.len() == types.len(), "{} column names for {} types", names.len(), types.len());
    ensure!(!names.is_empty(), "a table needs a column");
    ensure!(!names.iter().any(Text::is_empty), "a column's name cannot be empty");
    let default = |at: usize| if at < defaults.len() { defaults.get(at) } else { Value::Nothing };
    let columns = types.iter().enumerate().map(|(at, declared)| initial(*declared, rows, &default(at)));
    Frame::from_parts(names, columns.collect::<Result<_>>()?)
}

/// Whether a tuple stands for several columns rather than for one column of type ANY.
fn spreads(tuple: &Vector, rows: Option<usize>) -> bool {
    let Some(items @ [Value::Vector(first), ..]) = tuple.as_tuple() else { return false };
    let len = rows.unwrap_or(first.len());
    tuple.flavor() != Flavor::Columnar && items.iter().all(|item| item.as_vector().is_some_and(|v| v.len() == len))
}

fn from_values(call: &Call, from: usize) -> Result<Frame> {
    let args = call.rest(from);
    let rows = args.iter().find_map(|arg| match arg {
        Value::Vector(vector) if vector.as_tuple().is_none() => Some(vector.len()),
        Value::Matrix(matrix) => Some(matrix.rows()),
        _ => None,
    });
    let mut columns: Vec<(Text, Value)> = Vec::new();
    for (at, arg) in args.iter().enumerate() {
        let before = columns.len();
        let unnamed =
            |n: usize| Text::from(if args.len() == 1 { format!("C{n}") } else { format!("col{}", before + n) });
        let label = call.label(from + at).cloned().unwrap_or_else(|| format!("col{before}").into());
        match arg {
            Value::Nothing => bail!("argument {} is missing", from + at + 1),
            Value::Table(table) => columns.extend(table.frame()?.iter().map(|(n, c)| (n.clone(), c.clone().into()))),
            Value::Matrix(matrix) => {
                let name =
                    |n| matrix.column_labels().map_or_else(|| unnamed(n), |l| display::plain(&l.scalar(n)).into());
                columns.extend(columns_of(arg)?.into_iter().enumerate().map(|(n, column)| (name(n), column.into())));
            }
            Value::Vector(tuple) if spreads(tuple, rows) => {
                columns.extend(tuple.iter().enumerate().map(|(n, column)| (unnamed(n), column)));
            }
            Value::Vector(vector) => columns.push((label, as_column(vector).into())),
            Value::Pair(_) | Value::Set(_) => columns.push((label, arg.to_vector()?.into())),
            other => columns.push((label, other.clone())),
        }
    }
    ensure!(!columns.is_empty(), "a table needs a column");
    frame_of(columns)
}

/// A tuple of rows of one type becomes a columnar tuple.
fn as_column(vector: &Vector) -> Vector {
    let holds_rows = |items: &[Value]| row_type(items).is_some() && items.iter().any(|item| item.as_vector().is_some());
    if vector.as_tuple().is_some_and(holds_rows) {
        vector.clone().with_flavor(Flavor::Columnar)
    } else {
        vector.clone()
    }
}

/// A frame in which whatever is not a vector is repeated to the length of the vectors.
pub fn frame_of(columns: Vec<(Text, Value)>) -> Result<Frame> {
    let rows = columns.iter().find_map(|(_, value)| value.as_vector()).map_or(1, Vector::len);
    let column = |(name, value)| match value {
        Value::Vector(vector) => Ok((name, vector)),
        other => Ok((name, Vector::filled(&other, rows)?)),
    };
    Frame::new(columns.into_iter().map(column).collect::<Result<Vec<_>>>()?)
}

fn keyed(call: &Call, kind: TableKind, latest: bool) -> Result<Value> {
    let from = 1 + usize::from(latest);
    let (keys, frame) = (call.texts(0)?, contents(call, from)?);
    let time = latest.then(|| call.text(1)).transpose()?;
    if let Some(name) = &time {
        let ty = frame.column(name)?.ty();
        ensure!(
            ty.is_temporal() || ty.is_integral(),
            "the time column '{name}' must be temporal or integral, not {ty}"
        );
    }
    let table = Table::keyed(&frame, kind, &keys, time.as_deref())?;
    let drops_repeats = latest || kind == TableKind::Stream || is_layout(call, from);
    ensure!(drops_repeats || table.rows()? == frame.rows(), "the key columns hold duplicate keys");
    Ok(table.into())
}

fn mvcc(call: &mut Call) -> Result<Value> {
    if !is_layout(call, 0) {
        return Ok(Table::of_kind(from_values(call, 0)?, TableKind::Mvcc).into());
    }
    if call.optional(3, Call::text)?.is_some_and(|path| !path.is_empty()) {
        return Err(Error::unsupported("an MVCC table cannot be kept on disk; use a table of a dfs:// database"));
    }
    if let Some(allowed) = call.optional(6, Call::vector)?
        && allowed.true_rows()?.len() < allowed.len()
    {
        return Err(Error::unsupported("allowNull=false is not supported: every column may hold nulls"));
    }
    let defaults = call.optional(5, Call::vector)?.unwrap_or_else(|| Vector::empty(Type::Void));
    let frame = from_layout(call, 0, &defaults)?;
    ensure!([0, frame.names().len()].contains(&defaults.len()), "defaultValues needs a value for each column");
    Ok(Table::of_kind(frame, TableKind::Mvcc).into())
}
