//! Adding, dropping, replacing, ordering and naming the columns of a table.

use tickwell_script_value::source::Alteration;
use tickwell_script_value::{Call, Frame, Library, Result, Table, Text, Value, Vector, bail, ensure};

use crate::construct::declared_types;
use crate::construct::matrix::relabel;
use crate::forms::{column_positions, columns_of};

pub fn register(library: &mut Library) {
    library.add("addColumn(table, colNames, colTypes)", |call| {
        let (names, types) = (call.texts(1)?, declared_types(call, 2)?);
        ensure!(names.len() == types.len(), "{} column names for {} types", names.len(), types.len());
        alter(&call.table(0)?, names.into_iter().zip(types).map(|(name, ty)| Alteration::AddColumn(name, ty)).collect())
    });
    library.add("dropColumns!|drop!(mutable table, colNames)", |call| {
        alter(&call.table(0)?, call.texts(1)?.into_iter().map(Alteration::DropColumn).collect())
    });
    library.add("setColumnComment(table, columnComments)", |call| {
        let comments = call.dict(1)?.copy();
        let (columns, texts) = (comments.keys().texts()?.into_owned(), comments.values().texts()?.into_owned());
        let changes = columns.into_iter().zip(texts).map(|(column, comment)| Alteration::Comment { column, comment });
        alter(&call.table(0)?, changes.collect()).map(|_| Value::Nothing)
    });
    library.add("rename!(mutable X, Y, [Z])", rename);
    library.add("replaceColumn!(mutable table, colName, newCol)", replace_columns);
    library.add("reorderColumns!(mutable table, reorderedColNames)", |call| {
        let (table, names) = (call.table(0)?, call.texts(1)?);
        table.change(|frame| {
            let mut order = column_positions(frame, &names)?;
            let rest: Vec<usize> = (0..frame.names().len()).filter(|at| !order.contains(at)).collect();
            order.extend(rest);
            frame.select(&order).map(|ordered| *frame = ordered)
        })?;
        Ok(table.into())
    });
}

fn alter(table: &Table, alterations: Vec<Alteration>) -> Result<Value> {
    if let Some(source) = table.source() {
        return source.alter(&alterations).map(|()| table.clone().into());
    }
    let layout = table.layout()?;
    let old_comments: Vec<Text> = layout.names().iter().map(|name| table.comment(name)).collect();
    let comments = table.change(|frame| {
        // Names are looked up in the table as it was, so that two columns can swap theirs.
        let column = |(at, (name, values)): (usize, (&Text, &Vector))| {
            Some((name.clone(), values.clone(), old_comments.get(at).cloned().unwrap_or_default()))
        };
        let mut columns: Vec<Option<(Text, Vector, Text)>> = frame.iter().enumerate().map(column).collect();
        for alteration in alterations {
            match alteration {
                Alteration::AddColumn(name, ty) => {
                    columns.push(Some((name, Vector::nulls(ty, frame.rows())?, Text::new())))
                }
                Alteration::DropColumn(name) => columns[frame.position(&name)?] = None,
                Alteration::RenameColumn { from, to } => {
                    columns[frame.position(&from)?].iter_mut().for_each(|column| column.0 = to.clone());
                }
                Alteration::Comment { column, comment } => {
                    columns[frame.position(&column)?].iter_mut().for_each(|column| column.2 = comment.clone());
                }
            }
        }
        let columns: Vec<_> = columns.into_iter().flatten().collect();
        ensure!(!columns.is_empty(), "a table must keep at least one column");
        ensure!(columns.iter().all(|(name, ..)| !name.is_empty()), "a column's name cannot be empty");
        *frame = Frame::new(columns.iter().map(|(name, values, _)| (name.clone(), values.clone())))?;
        Ok(columns.into_iter().map(|(name, _, comment)| (name, comment)).collect::<Vec<_>>())
    })?;
    for (name, comment) in comments.iter().filter(|(name, comment)| table.comment(name) != *comment) {
        table.set_comment(name, comment);
    }
    Ok(table.clone().into())
}

fn rename(call: &mut Call) -> Result<Value> {
    match call.arg(0) {
        Value::Table(table) => {
            let (old, new) = if call.given(2) {
                (call.texts(1)?, call.texts(2)?)
            } else {
                let new = call.texts(1)?;
                (table.layout()?.names().iter().take(new.len()).cloned().collect(), new)
            };
            ensure!(old.len() == new.len(), "{} new names for {} columns", new.len(), old.len());
            column_positions(&table.layout()?, &old)?;
            let changed = old.into_iter().zip(new).filter(|(from, to)| from != to);
            alter(table, changed.map(|(from, to)| Alteration::RenameColumn { from, to }).collect())
        }
        Value::Matrix(matrix) => {
            let (first, second) = (call.optional(1, Call::vector)?, call.optional(2, Call::vector)?);
            // In `rename!(m, labels, )` the empty place makes the labels those of the rows.
            let (rows, columns) = if call.args.len() > 2 { (first, second) } else { (None, first) };
            call.args[0] = relabel(matrix, rows, columns)?.into();
            Ok(call.arg(0).clone())
        }
        // A vector has no name of its own: `as` gives it one where one is needed.
        Value::Vector(_) => call.text(1).map(|_| call.arg(0).clone()),
        _ => Err(call.wrong(0, "a vector, a matrix or a table")),
    }
}

fn replace_columns(call: &mut Call) -> Result<Value> {
    let (table, names) = (call.table(0)?, call.texts(1)?);
    let columns = if call.arg(1).as_scalar().is_some() { vec![call.vector(2)?] } else { columns_of(call.arg(2))? };
    ensure!(names.len() == columns.len(), "{} new columns for {} names", columns.len(), names.len());
    let (keys, layout) = (table.key_names(), table.layout()?);
    if let Some(at) = column_positions(&layout, &names)?.into_iter().find(|at| keys.contains(&layout.names()[*at])) {
        bail!("the key column '{}' cannot be replaced", layout.names()[at]);
    }
    table.change(|frame| names.iter().zip(columns).try_for_each(|(name, column)| frame.set(name, column)))?;
    Ok(table.into())
}
