//! Inserting, updating and erasing the rows of a table.

use tickwell_script_value::source::{Edit, Upsert};
use tickwell_script_value::{
    Call, Dict, Error, Frame, Groups, Library, NO_ROW, Result, Scalar, Table, Text, Type, Value, Vector, bail, ensure,
};

use crate::forms::{all_but, rewrite, span};

pub fn register(library: &mut Library) {
    library.add("tableInsert(table, args...)", |call| Ok(insert(&named_table(call)?, call.rest(1))?.into())).atomic();
    let parameters = "newData, [ignoreNull=false], [keyColNames], [sortColumns]";
    library.add(&format!("upsert!(mutable obj, {parameters})"), |call| upsert(call).map(|_| call.arg(0).clone()));
    library.add(&format!("tableUpsert(obj, {parameters})"), |call| {
        let (added, updated) = upsert(call)?;
        Ok(Value::Pair(Vector::new(Type::Long, vec![added as i64, updated as i64])))
    });
    library.add("update!(mutable table, colNames, newValues, [filter])", update);
}

/// The first argument: a table, or the name of a variable that holds one.
fn named_table(call: &mut Call) -> Result<Table> {
    let Some(name) = call.arg(0).as_str().map(str::to_owned) else { return call.table(0) };
    match call.context.variable(&name)? {
        Some(Value::Table(table)) => Ok(table),
        _ => Err(Error::not_found(format!("there is no table named '{name}'"))),
    }
}

/// Adds rows, given as a table, a dictionary, a tuple of columns, or a value for each column. Returns their number.
pub fn insert(table: &Table, values: &[Value]) -> Result<usize> {
    let rows = match values {
        [Value::Table(rows)] => rows.frame()?,
        [Value::Dict(fields)] => by_name(&table.layout()?, fields)?,
        _ => {
            let layout = table.layout()?;
            match values {
                [Value::Vector(row)] if layout.names().len() > 1 || (row.len() == 1 && row.ty() == Type::Any) => {
                    table.conform_values(&layout, &row.iter().collect::<Vec<_>>())?
                }
                _ => table.conform_values(&layout, values)?,
            }
        }
    };
    table.append(&rows)
}

/// Columns that the dictionary does not name are null.
fn by_name(layout: &Frame, fields: &Dict) -> Result<Frame> {
    let fields = fields.copy();
    let mut values = vec![Value::NULL; layout.names().len()];
    for (name, value) in fields.keys().texts()?.iter().zip(fields.values().iter()) {
        values[layout.position(name)?] = value;
    }
    layout.conform_values(&values)
}

/// Returns how many rows were added, and how many updated.
fn upsert(call: &mut Call) -> Result<(usize, usize)> {
    let table = named_table(call)?;
    let rows = table.layout()?.conform(call.frame(1)?.columns())?;
    let options = Upsert {
        ignore_null: call.flag(2, false)?,
        key_columns: call.optional(3, Call::texts)?.unwrap_or_default(),
        sort_columns: call.optional(4, Call::texts)?.unwrap_or_default(),
    };
    if let Some(source) = table.source() {
        return source.upsert(rows, &options);
    }
    let keys = table.key_names();
    ensure!(!keys.is_empty(), "obj must be a keyed, an indexed or a stored table, not {}", table.type_name());
    ensure!(options.sort_columns.is_empty(), "sortColumns applies only to a stored table");
    let is_key = |name: &Text| keys.iter().any(|key| key.eq_ignore_ascii_case(name));
    let same_keys = [0, keys.len()].contains(&options.key_columns.len()) && options.key_columns.iter().all(is_key);
    ensure!(same_keys, "keyColNames must be the table's own key: {}", keys.join(", "));
    if !options.ignore_null {
        let added = table.append(&rows)?;
        return Ok((added, rows.rows() - added));
    }
    let key_columns = keys.iter().map(|key| rows.column(key).cloned()).collect::<Result<Vec<_>>>()?;
    let key = |row: usize| key_columns.iter().map(|column| column.scalar(row)).collect::<Vec<Scalar>>();
    let groups = Groups::of(&key_columns)?;
    let added = table.append_with(|frame, find| {
        let found = groups.firsts.iter().map(|row| Ok(find(&key(*row as usize))?.map_or(NO_ROW, |at| at as u32)));
        let held = frame.take(&found.collect::<Result<Vec<_>>>()?);
        let columns = held.columns().iter().zip(rows.columns()).map(|(held, given)| keep_on_null(held, given, &groups));
        rows.with_columns(columns.collect::<Result<_>>()?)
    })?;
    let says_something = |row: &usize| rows.iter().any(|(name, column)| !is_key(name) && !column.is_null(*row));
    Ok((added, (0..rows.rows()).filter(says_something).count().saturating_sub(added)))
}

/// `given`, in which a null is replaced by its key's latest value: an earlier one in `given`, or else that in `held`.
fn keep_on_null(held: &Vector, given: &Vector, keys: &Groups) -> Result<Vector> {
    let mut latest = span(given.len()..given.len() + held.len());
    let picks = keys.ids.iter().enumerate().map(|(row, key)| {
        if !given.is_null(row) {
            latest[*key as usize] = row as u32;
        }
        latest[*key as usize]
    });
    Ok(Vector::concat(&[given.clone(), held.clone()])?.take(&picks.collect::<Vec<_>>()))
}

/// Quoted code is evaluated over the columns, as is each piece of a tuple of code. Any other value is itself.
pub fn evaluate(call: &mut Call, code: &Value, frame: &Frame) -> Result<Value> {
    let mut one = |code: &Value| match code {
        Value::Object(_) if code.ty() == Type::Code => call.context.eval(code, Some(frame)),
        other => Ok(other.clone()),
    };
    match code.as_tuple() {
        Some(pieces) => Ok(Value::tuple(pieces.iter().map(one).collect::<Result<Vec<_>>>()?)),
        None => one(code),
    }
}

fn matching_rows(call: &mut Call, filter: &Value, frame: &Frame) -> Result<Vec<u32>> {
    match evaluate(call, filter, frame)? {
        Value::Vector(truths) if truths.ty() == Type::Bool && truths.len() == frame.rows() => truths.true_rows(),
        Value::Scalar(truth) if truth.ty() == Type::Bool => {
            Ok(span(0..frame.rows() * usize::from(truth.as_int() == Some(1))))
        }
        other => bail!("the filter must give true or false for each row, not {}", other.type_name()),
    }
}

pub fn erase(call: &mut Call) -> Result<()> {
    let (table, filter) = (call.table(0)?, call.take(1));
    match table.source() {
        Some(source) => source
            .rewrite(&[], &mut |frame| Ok(Edit { rows: matching_rows(call, &filter, frame)?, replacements: None }))
            .map(drop),
        None => {
            rewrite(&table, &mut |frame| Ok(frame.take(&all_but(frame.rows(), &matching_rows(call, &filter, frame)?))))
        }
    }
}

/// The rows that the call updates, and their new values in each named column.
fn updates(call: &mut Call, names: &[Text], frame: &Frame) -> Result<(Vec<u32>, Vec<Vector>)> {
    let (code, filter) = (call.arg(2).clone(), call.arg(3).clone());
    let rows = if filter.is_void() { span(0..frame.rows()) } else { matching_rows(call, &filter, frame)? };
    let result = evaluate(call, &code, &if filter.is_void() { frame.clone() } else { frame.take(&rows) })?;
    let values: Vec<Value> = match &result {
        Value::Vector(values) if names.len() > 1 => values.iter().collect(),
        Value::Vector(values) if call.arg(1).as_vector().is_some() && values.len() == 1 => values.iter().collect(),
        _ => vec![result],
    };
    ensure!(values.len() == names.len(), "{} new values for {} columns", values.len(), names.len());
    let column = |value: Value| match value {
        Value::Vector(column) => column.check_len(rows.len()).map(|()| column),
        other => Vector::filled(&other, rows.len()),
    };
    let columns = values.into_iter().map(column).collect::<Result<_>>()?;
    Ok((rows, columns))
}

fn update(call: &mut Call) -> Result<Value> {
    let (table, names) = (call.table(0)?, call.texts(1)?);
    if let Some(key) = table.key_names().iter().find(|key| names.iter().any(|name| name.eq_ignore_ascii_case(key))) {
        bail!("the key column '{key}' cannot be updated");
    }
    match table.source() {
        Some(source) => drop(source.rewrite(&[], &mut |frame| {
            let (rows, columns) = updates(call, &names, frame)?;
            let mut changed = frame.take(&rows);
            for (name, column) in names.iter().zip(columns) {
                changed.set(name, column.conform(frame.column(name)?.declared())?)?;
            }
            Ok(Edit { rows, replacements: Some(changed) })
        })?),
        None => rewrite(&table, &mut |frame| {
            let (rows, columns) = updates(call, &names, frame)?;
            let mut changed = frame.clone();
            for (name, values) in names.iter().zip(columns) {
                let held = frame.column(name).cloned();
                let mut column = held.or_else(|_| Vector::nulls(values.declared(), frame.rows()))?;
                column.scatter(&rows, &values).map_err(|error| error.context(format_args!("column '{name}'")))?;
                changed.set(name, column)?;
            }
            Ok(changed)
        })?,
    }
    Ok(table.into())
}
