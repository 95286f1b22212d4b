//! Tables made from the rows and columns of others.

use tickwell_script_value::{
    Call, Flavor, Frame, Groups, Library, Partition, Result, Text, Type, Value, Vector, bail, cancel, display, ensure,
    memory,
};

use crate::forms::{column_positions, gather, gather_frame, positive, span};
use crate::select::repeat::repeated;

pub fn register(library: &mut Library) {
    library.add("unionAll(tableA, [tableB], [byColName=false], [partition=true])", union_all);
    library.add("unpivot(obj, keyColNames, valueColNames, [func])", unpivot);
    library.add("ungroup(X)", ungroup);
    library.add("oneHot(obj, encodingColumns)", one_hot);
    library.add("rollingPanel(X, window, [groupingCol])", rolling_panel);
}

/// Columns in their common type.
fn stack(name: &str, parts: &[Vector]) -> Result<Vector> {
    let whole = Vector::concat(parts)?;
    let mixed = whole.ty() == Type::Any && parts.iter().all(|part| part.ty() != Type::Any);
    ensure!(!mixed, "the values for the column '{name}' have no common type");
    Ok(whole)
}

fn union(frames: &[Frame], by_name: bool) -> Result<Frame> {
    let mut names = frames[0].names().to_vec();
    if by_name {
        let mut seen: hashbrown::HashSet<Text> = names.iter().map(Text::to_lowercase).collect();
        names.extend(frames.iter().flat_map(Frame::names).filter(|name| seen.insert(name.to_lowercase())).cloned());
    } else if let Some(other) = frames.iter().find(|frame| frame.names().len() != names.len()) {
        bail!(
            "the tables have {} and {} columns; pass byColName=true to match them by name",
            names.len(),
            other.names().len()
        );
    }
    let column = |(at, name): (usize, &Text)| {
        let part = |frame: &Frame| match if by_name { frame.find(name) } else { Some(at) } {
            Some(at) => Ok(frame.columns()[at].clone()),
            None => Vector::nulls(Type::Void, frame.rows()),
        };
        stack(name, &frames.iter().map(part).collect::<Result<Vec<_>>>()?)
    };
    Frame::from_parts(names.clone(), names.iter().enumerate().map(column).collect::<Result<_>>()?)
}

fn union_all(call: &mut Call) -> Result<Value> {
    let by_name = call.flag(2, false)?;
    let Some(tables) = call.arg(0).as_tuple() else {
        // `mr` hands over the result itself when there is only one.
        let frames = if call.given(1) { vec![call.frame(0)?, call.frame(1)?] } else { vec![call.frame(0)?] };
        return Ok(union(&frames, by_name)?.into());
    };
    let frame = |table: &Value| match table {
        Value::Table(table) => table.frame(),
        other => bail!("the tuple must hold tables, not {}", other.type_name()),
    };
    let frames = tables.iter().filter(|table| !table.is_void()).map(frame).collect::<Result<Vec<_>>>()?;
    ensure!(!frames.is_empty(), "the tuple holds no table");
    let rows = union(&frames, by_name)?;
    match call.arg(1) {
        Value::Table(target) => target.append(&rows).map(|_| target.clone().into()),
        _ => call.flag(1, true).map(|_| rows.into()),
    }
}

fn unpivot(call: &mut Call) -> Result<Value> {
    let (frame, names) = (call.frame(0)?, call.texts(2)?);
    ensure!(!names.is_empty(), "valueColNames cannot be empty");
    let keys = frame.select(&column_positions(&frame, &call.optional(1, Call::texts)?.unwrap_or_default())?)?;
    let values = stack("value", frame.select(&column_positions(&frame, &names)?)?.columns())?;
    let kinds = match call.optional(3, Call::function)? {
        Some(function) => {
            let kinds = names.iter().map(|name| call.apply(&function, [name.clone().into()]));
            Vector::from_values(kinds.collect::<Result<_>>()?)
        }
        None => Vector::from_texts(names.iter().cloned()).cast(Type::Symbol)?,
    };
    let kinds = gather(&kinds, &repeated(&vec![frame.rows(); names.len()])?)?;
    let keys = gather_frame(&keys, &span(0..frame.rows()).repeat(names.len()))?;
    let keys = keys.iter().map(|(name, column)| (name.clone(), column.clone()));
    Ok(Frame::new(keys.chain([("valueType".into(), kinds), ("value".into(), values)]))?.into())
}

/// The values in the rows of an array vector or a columnar tuple, and how many each row has.
fn unnested(column: &Vector) -> Result<Option<(Vector, Vec<usize>)>> {
    if let Some(rows) = column.as_ragged() {
        return Ok(Some((rows.values().clone(), rows.ranges().map(|row| row.len()).collect())));
    }
    if column.flavor() != Flavor::Columnar {
        return Ok(None);
    }
    let rows = column.iter().map(|row| row.to_vector()).collect::<Result<Vec<_>>>()?;
    Ok(Some((Vector::concat(&rows)?, rows.iter().map(Vector::len).collect())))
}

fn ungroup(call: &mut Call) -> Result<Value> {
    let frame = call.frame(0)?;
    let nested = frame.columns().iter().map(unnested).collect::<Result<Vec<_>>>()?;
    let Some((_, sizes)) = nested.iter().flatten().next().filter(|_| frame.rows() > 0) else { return Ok(frame.into()) };
    ensure!(nested.iter().flatten().all(|(_, own)| own == sizes), "the arrays in one row must be equally long");
    let rows = repeated(sizes)?;
    let columns = frame.columns().iter().zip(&nested).map(|(column, nested)| match nested {
        Some((values, _)) => Ok(values.clone()),
        None => gather(column, &rows),
    });
    Ok(frame.with_columns(columns.collect::<Result<_>>()?)?.into())
}

fn one_hot(call: &mut Call) -> Result<Value> {
    let frame = call.frame(0)?;
    let encoded = column_positions(&frame, &call.texts(1)?)?;
    let mut columns: Vec<(Text, Vector)> = Vec::new();
    for at in &encoded {
        let (name, column) = (&frame.names()[*at], &frame.columns()[*at]);
        ensure!(column.is_flat(), "the column '{name}' is {}, and cannot be encoded", column.declared());
        let values = if column.ty() == Type::Bool { column.cast(Type::Int)? } else { column.clone() };
        let groups = Groups::by(&values)?;
        memory::admit(groups.count() * frame.rows(), 1)?;
        for (first, group) in groups.firsts.iter().zip(0..) {
            cancel::check()?;
            let value = values.scalar(*first as usize);
            let suffix = if value.is_null() { "NULL".to_owned() } else { display::plain(&value) };
            columns.push((
                format!("{name}_{suffix}").into(),
                Vector::from_bools(groups.ids.iter().map(|id| *id == group)),
            ));
        }
    }
    let others = frame.iter().enumerate().filter(|(at, _)| !encoded.contains(at));
    columns.extend(others.map(|(_, (name, column))| (name.clone(), column.clone())));
    Ok(Frame::new(columns)?.into())
}

fn rolling_panel(call: &mut Call) -> Result<Value> {
    let (frame, window) = (call.frame(0)?, positive(call, 1)?);
    ensure!(frame.find("panelNumber").is_none(), "the table already has a column panelNumber");
    let partition = match call.optional(2, Call::texts)? {
        Some(names) => Groups::of(frame.select(&column_positions(&frame, &names)?)?.columns())?.partition(),
        None => Partition { rows: span(0..frame.rows()), ends: vec![frame.rows()] },
    };
    let panels = || partition.iter().flat_map(|rows| rows.windows(window));
    let numbers = repeated(&vec![window; panels().count()])?;
    let mut rolled = gather_frame(&frame, &panels().flatten().copied().collect::<Vec<_>>())?;
    rolled.set("panelNumber", Vector::from_rows(&numbers))?;
    Ok(rolled.into())
}
