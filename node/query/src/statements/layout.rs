//! Maps what `CREATE TABLE` declares onto the one table model: a series key, a time column and a policy for duplicates.

use arrow::datatypes::{DataType, Schema};
use tickwell_model::{ColumnSpec, Duplicates, Error, Result, TableOptions, TableSpec, names};

use crate::syntax::Layout;

/// The table and the warnings about it. `result` is the schema of the query in `CREATE TABLE ... AS`.
pub(super) fn table_spec(layout: Layout, result: Option<&Schema>) -> Result<(TableSpec, Vec<String>)> {
    let Layout { mut columns, time_key, primary_key, partitioning, options: written, mut warnings } = layout;
    if let (Some(result), true) = (result, columns.is_empty()) {
        columns =
            result.fields().iter().map(|field| ColumnSpec::new(field.name(), field.data_type().clone())).collect();
    }
    let mut time = time_key.map(|name| position(&columns, &name, "TIMESTAMP KEY")).transpose()?;
    let keyed = time.is_some() || primary_key.is_some();
    if let Some(key) = primary_key {
        time = apply_primary_key(&mut columns, &key, time, &mut warnings)?;
    }
    if let Some(column) = time.map(|time| &columns[time]).filter(|column| column.tag) {
        return Err(Error::invalid(format!("'{}' cannot be both a TAG and the time column", column.name)));
    }
    let mut options = TableOptions::new(if keyed { Duplicates::Last } else { Duplicates::All });
    options.partitioning = partitioning;
    for (position, (name, value)) in written.iter().enumerate() {
        if written[..position].iter().any(|(earlier, _)| earlier.eq_ignore_ascii_case(name)) {
            return Err(Error::invalid(format!("the table option {name} is set twice")));
        }
        options.set(name, value)?;
    }
    let time_column = time.map(|time| columns[time].name.clone());
    Ok((TableSpec { columns, time_column, options }, warnings))
}

/// Makes the stored key exactly `key`, and returns the time column's position.
fn apply_primary_key(
    columns: &mut [ColumnSpec],
    key: &[String],
    time: Option<usize>,
    warnings: &mut Vec<String>,
) -> Result<Option<usize>> {
    let mut members = Vec::new();
    for name in key {
        let member = position(columns, name, "PRIMARY KEY")?;
        if members.contains(&member) {
            return Err(Error::invalid(format!("PRIMARY KEY names '{name}' twice")));
        }
        members.push(member);
    }
    if let Some(time) = time.filter(|time| !members.contains(time)) {
        let name = &columns[time].name;
        return Err(Error::invalid(format!(
            "the time column is always part of a table's key: add '{name}' to PRIMARY KEY, or leave out TIMESTAMP KEY"
        )));
    }
    let first = |wanted: fn(&DataType) -> bool| {
        members.iter().copied().find(|at| !columns[*at].tag && wanted(&columns[*at].data_type))
    };
    let time = time
        .or_else(|| first(|of| matches!(of, DataType::Timestamp(..))))
        .or_else(|| first(|of| *of == DataType::Date32));
    for (at, column) in columns.iter_mut().enumerate().filter(|(at, _)| Some(*at) != time) {
        if column.tag && !members.contains(&at) {
            warnings.push(format!(
                "TAG has no effect on '{}', which is not in the PRIMARY KEY: it is an ordinary column",
                column.name
            ));
        }
        column.tag = members.contains(&at);
    }
    Ok(time)
}

fn position(columns: &[ColumnSpec], name: &str, clause: &str) -> Result<usize> {
    let all = columns.iter().map(|column| column.name.as_str());
    names::find(name, all.clone()).ok_or_else(|| {
        Error::invalid(format!("{clause} names '{name}', which is not a column{}", names::suggestion(name, all)))
    })
}
