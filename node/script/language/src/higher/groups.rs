//! A call for each group of rows: `groupby`, `contextby`, `segmentby`, `pivot` and `rowGroupby`.

use tickwell_script_value::sort::{self, Key};
use tickwell_script_value::{
    Call, Dict, Flavor, Frame, Function, Groups, Library, Matrix, NO_ROW, Partition, Ragged, Result, Text, Type, Value,
    Vector, bail, ensure, memory,
};

use super::assemble::{self, Rule};
use super::columns::Arguments;

pub fn register(library: &mut Library) {
    library.add("groupby(func, funcArgs, groupingCol)", group_by);
    library.add(
        "contextby(func, funcArgs, groupingCol, [sortingCol], [semanticFilter=1], [containArgsOfHighOrderFunc=false])",
        context_by,
    );
    library.add("segmentby(func, funcArgs, segment)", |call| {
        let (function, arguments) = (call.function(0)?, Arguments::of(call, 1)?);
        let ids = Groups::of(&keys(call, 2, arguments.rows)?)?.ids;
        let ends = (1..=ids.len()).filter(|&end| ids.get(end) != Some(&ids[end - 1])).collect();
        let partition = Partition { rows: (0..ids.len() as u32).collect(), ends };
        arguments
            .map(call, Type::is_numeric, None, &mut |call, columns| spread(call, &function, columns, &partition, &[]))
    });
    library.add("pivot(func, funcArgs, rowAlignCol, colAlignCol)", pivot);
    library.add("rowGroupby(func, funcArgs, groupingCol, [mode='tuple'], [ascending=true])", row_group_by);
}

/// One vector or a tuple of them, each with `rows` elements.
fn keys(call: &Call, at: usize, rows: usize) -> Result<Vec<Vector>> {
    let keys = Arguments::of(call, at)?.values.iter().map(Value::to_vector).collect::<Result<Vec<_>>>()?;
    if keys.iter().all(|key| key.len() == rows) { Ok(keys) } else { Err(call.wrong(at, "as long as funcArgs")) }
}

/// Groups, numbered in the order of their keys.
fn sorted_groups(keys: &[Vector], ascending: bool) -> Result<Groups> {
    let groups = Groups::of(keys)?;
    let order = sort::order(&keys.iter().map(|key| Key::new(key.take(&groups.firsts), ascending)).collect::<Vec<_>>())?;
    Ok(groups.renumbered(&order))
}

fn vectors(arguments: &Arguments) -> Result<Vec<Vector>> {
    arguments.values.iter().map(Value::to_vector).collect()
}

/// The function's result for each group, in one pass if it knows how.
fn summarize(call: &mut Call, function: &Function, columns: &[Vector], groups: &Groups) -> Result<Vec<Value>> {
    let whole: Vec<_> = columns.iter().cloned().map(Value::from).collect();
    if let Some(results) =
        function.as_builtin().map(|builtin| builtin.call_grouped(&whole, groups)).transpose()?.flatten()
    {
        return Ok(results.iter().collect());
    }
    groups
        .partition()
        .iter()
        .map(|rows| call.apply(function, columns.iter().map(|column| column.take(rows).into())))
        .collect()
}

fn group_by(call: &mut Call) -> Result<Value> {
    let (function, arguments) = (call.function(0)?, Arguments::of(call, 1)?);
    let keys = keys(call, 2, arguments.rows)?;
    let groups = sorted_groups(&keys, true)?;
    let label = |at: usize, item: usize| {
        call.label(at).and_then(|labels| labels.split(',').nth(item)).filter(|name| !name.is_empty()).map(Text::from)
    };
    let key_names: Vec<_> = (0..keys.len()).map(|item| label(2, item).unwrap_or("groupingKey".into())).collect();
    let stem = [Some(function.name().into()), label(1, 0)]
        .into_iter()
        .flatten()
        .filter(|part| !part.is_empty())
        .collect::<Vec<Text>>()
        .join("_");
    let mut columns: Vec<(Text, Vector)> =
        key_names.into_iter().zip(keys.iter().map(|key| key.take(&groups.firsts))).collect();
    let results = summarize(call, &function, &vectors(&arguments)?, &groups)?;
    let scalars = results.iter().all(|result| result.as_vector().is_none());
    match assemble::assemble(results, Rule::DolphinDb)? {
        Value::Table(table) => {
            columns.extend(table.frame()?.iter().map(|(name, column)| (name.clone(), column.clone())))
        }
        Value::Matrix(matrix) => {
            columns.extend((0..matrix.rows()).map(|row| (format!("{stem}_{row}").into(), matrix.row(row))))
        }
        Value::Vector(results) if scalars => {
            columns.push((if stem.is_empty() { "value".into() } else { stem.into() }, results))
        }
        Value::Vector(results) => columns.push((stem.into(), assemble::column(results.iter().collect())?)),
        _ => bail!("func must return a value"),
    }
    for at in 1..columns.len() {
        if columns[..at].iter().any(|(name, _)| name.eq_ignore_ascii_case(&columns[at].0)) {
            columns[at].0 = format!("{}{at}", columns[at].0).into();
        }
    }
    Ok(Frame::new(columns)?.into())
}

fn context_by(call: &mut Call) -> Result<Value> {
    let function = call.function(0)?;
    // Tuples among the arguments are flattened, and `nesting` says how to rebuild them for each call.
    let (mut flat, mut nesting) = (Vec::new(), Vec::new());
    for value in call.arg(1).as_tuple().filter(|_| call.flag(5, false).unwrap_or(false)).unwrap_or_default() {
        nesting.push(value.as_tuple().map(<[Value]>::len));
        flat.extend(value.as_tuple().unwrap_or(std::slice::from_ref(value)).iter().cloned());
    }
    let arguments = if flat.is_empty() { Arguments::of(call, 1)? } else { Arguments::new(flat)? };
    let groups = Groups::of(&keys(call, 2, arguments.rows)?)?;
    let mut partition = groups.partition();
    if call.given(3) {
        let mut order = vec![Key::new(Vector::from_rows(&groups.ids), true)];
        order.extend(keys(call, 3, arguments.rows)?.into_iter().map(|key| Key::new(key, true)));
        partition.rows = sort::order(&order)?;
    }
    let applies: fn(Type) -> bool = match call.optional(4, Call::int)?.unwrap_or(1) {
        0 => |_| true,
        1 => |ty| ty.is_numeric() && ty != Type::Bool,
        2 => Type::is_temporal,
        3 => Type::is_text,
        4 => |ty| ty.is_numeric() && ty != Type::Bool || ty.is_temporal(),
        _ => return Err(call.wrong(4, "an integer from 0 to 4")),
    };
    arguments.map(call, applies, None, &mut |call, columns| spread(call, &function, columns, &partition, &nesting))
}

/// Calls the function for each group, and gives each row its part of the result: all of it, if that is a scalar.
fn spread(
    call: &mut Call,
    function: &Function,
    columns: &[Vector],
    partition: &Partition,
    nesting: &[Option<usize>],
) -> Result<Vector> {
    let (mut parts, mut sources, mut filled) = (Vec::new(), vec![0; partition.rows.len()], 0);
    for rows in partition.iter() {
        let mut flat = columns.iter().map(|column| Value::from(column.take(rows)));
        let nested = nesting.iter().map(|count| match count {
            Some(count) => Value::tuple(flat.by_ref().take(*count)),
            None => flat.next().unwrap_or_default(),
        });
        let nested: Vec<_> = nested.collect();
        let result = call.apply(function, nested.into_iter().chain(flat))?;
        let (step, part) = (u32::from(result.as_vector().is_some()), result.to_vector()?);
        let fits = part.len() == if step == 0 { 1 } else { rows.len() };
        ensure!(fits, "func must return a scalar, or a vector as long as the group");
        rows.iter().zip(0..).for_each(|(row, at)| sources[*row as usize] = filled + at * step);
        filled += part.len() as u32;
        parts.push(part);
    }
    if parts.is_empty() { Ok(columns[0].clone()) } else { Ok(Vector::concat(&parts)?.take(&sources)) }
}

fn pivot(call: &mut Call) -> Result<Value> {
    let (function, arguments) = (call.function(0)?, Arguments::of(call, 1)?);
    let axes = [call.vector(2)?, call.vector(3)?];
    ensure!(
        axes.iter().all(|axis| axis.len() == arguments.rows),
        "rowAlignCol and colAlignCol must be as long as funcArgs"
    );
    let (rows, columns, cells) =
        (sorted_groups(&axes[..1], true)?, sorted_groups(&axes[1..], true)?, Groups::of(&axes)?);
    let results = Vector::from_values(summarize(call, &function, &vectors(&arguments)?, &cells)?);
    ensure!(results.is_flat() || results.is_empty(), "func must return scalars of one type");
    let size = rows.count().saturating_mul(columns.count());
    memory::admit(size, size_of::<u32>() + results.width())?;
    let mut sources = vec![NO_ROW; size];
    for (first, cell) in cells.firsts.iter().zip(0..) {
        sources[columns.ids[*first as usize] as usize * rows.count() + rows.ids[*first as usize] as usize] = cell;
    }
    let matrix = Matrix::new(results.take(&sources), rows.count(), columns.count())?;
    Ok(matrix.with_labels(Some(axes[0].take(&rows.firsts)), Some(axes[1].take(&columns.firsts)))?.into())
}

fn rows_of(value: &Value) -> Result<Vec<Vector>> {
    match value {
        Value::Matrix(matrix) => Ok(matrix.transposed().column_vectors()),
        Value::Vector(vector) if vector.as_ragged().is_some() || vector.flavor() == Flavor::Columnar => {
            vector.iter().map(|row| row.to_vector()).collect()
        }
        other => bail!("funcArgs and groupingCol must be matrices or array vectors, not {}", other.type_name()),
    }
}

fn row_group_by(call: &mut Call) -> Result<Value> {
    let (function, mode, ascending) =
        (call.function(0)?, call.choice(3, &["tuple", "dict", "table"])?, call.flag(4, true)?);
    let arguments = Arguments::of(call, 1)?.values.iter().map(rows_of).collect::<Result<Vec<_>>>()?;
    let (mut ends, mut keys, mut results) = (Vec::new(), Vec::new(), Vec::new());
    for (at, key) in rows_of(call.arg(2))?.into_iter().enumerate() {
        let row = arguments.iter().map(|rows| rows.get(at).filter(|row| row.len() == key.len()).cloned());
        let Some(row) = row.collect::<Option<Vec<_>>>() else { bail!("funcArgs must have the shape of groupingCol") };
        let groups = sorted_groups(std::slice::from_ref(&key), ascending)?;
        keys.push(key.take(&groups.firsts));
        results.extend(summarize(call, &function, &row, &groups)?);
        ends.push(results.len());
    }
    ensure!(!keys.is_empty(), "groupingCol must not be empty");
    ensure!(arguments.iter().all(|rows| rows.len() == keys.len()), "funcArgs must have the shape of groupingCol");
    let keys = Vector::from(Ragged::new(ends.clone(), Vector::concat(&keys)?)?);
    let results = Vector::from(Ragged::new(ends, Vector::from_values(results))?);
    Ok(match mode {
        "tuple" => Value::tuple([keys.into(), results.into()]),
        "dict" => Dict::record([("key", keys.into()), ("value", results.into())]).into(),
        _ => Frame::new([("key", keys), ("value", results)])?.into(),
    })
}
