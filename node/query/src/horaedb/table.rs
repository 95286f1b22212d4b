//! What `ENGINE=Analytic` makes of the columns and keys that a table declares.

use arrow::datatypes::DataType;
use tickwell_model::{ColumnSpec, Error, Result, TSID_COLUMN, TableOptions, TableSchema, TableSpec};

use crate::statements::{key_position, key_positions};

/// The key's columns move to the front. Without a `PRIMARY KEY` they are the series id and the time.
///
/// `marked` are the columns that say `PRIMARY KEY` themselves; the time joins them.
pub(crate) fn spec(
    mut columns: Vec<ColumnSpec>,
    time_key: Option<String>,
    primary_key: Option<Vec<String>>,
    marked: Vec<String>,
) -> Result<TableSpec> {
    let names_time = primary_key.is_some();
    let declared_key = primary_key.or((!marked.is_empty()).then_some(marked));
    let key_names = declared_key.unwrap_or_else(|| vec![TSID_COLUMN.to_owned()]);
    let has_tsid = key_names.iter().any(|name| name == TSID_COLUMN);
    place_tsid(&mut columns, has_tsid)?;
    let mut key = key_positions(&columns, &key_names)?;
    let time = time_position(&columns, time_key, &key)?;
    let time_column = columns[time].name.clone();
    if !key.contains(&time) {
        if names_time {
            return Err(Error::invalid(format!("the PRIMARY KEY must contain the time column '{time_column}'")));
        }
        key.push(time);
    }
    for (at, column) in columns.iter_mut().enumerate().filter(|(_, column)| column.name != TSID_COLUMN) {
        set_stored_tag(column, at != time && (key.contains(&at) || has_tsid && column.tag));
        column.nullable &= !key.contains(&at);
    }
    let order = key.iter().copied().chain((0..columns.len()).filter(|at| !key.contains(at)));
    let columns = order.map(|at| columns[at].clone()).collect();
    Ok(TableSpec { columns, time_column: Some(time_column), options: TableOptions::analytic(key.len()) })
}

/// A `TAG` that is added beside a `PRIMARY KEY` only describes its column.
pub(crate) fn fit_added(column: &mut ColumnSpec, schema: &TableSchema) {
    if schema.has_closed_key() {
        set_stored_tag(column, false);
    }
}

/// Storage's tags are the key without its time, whichever columns say `TAG`.
fn set_stored_tag(column: &mut ColumnSpec, tag: bool) {
    column.declared_tag = Some(column.tag).filter(|declared| *declared != tag);
    column.tag = tag;
}

/// `SHOW CREATE TABLE` lists the series id among the columns, so it may be declared.
fn place_tsid(columns: &mut Vec<ColumnSpec>, is_wanted: bool) -> Result<()> {
    match columns.iter_mut().find(|column| column.name == TSID_COLUMN) {
        Some(column)
            if is_wanted && column.data_type == DataType::UInt64 && !column.tag && column.default.is_none() =>
        {
            *column = ColumnSpec { comment: column.comment.take(), ..ColumnSpec::tsid() };
        }
        Some(_) => {
            return Err(Error::invalid(
                "under ENGINE=Analytic the name 'tsid' is reserved for the series id, a UINT64 in the table's key",
            ));
        }
        None => columns.extend(is_wanted.then(ColumnSpec::tsid)),
    }
    Ok(())
}

/// Without `TIMESTAMP KEY` it is the only timestamp in the key, or else in the table.
fn time_position(columns: &[ColumnSpec], declared: Option<String>, key: &[usize]) -> Result<usize> {
    let is_time = |at: &usize| matches!(columns[*at].data_type, DataType::Timestamp(..)) && !columns[*at].tag;
    if let Some(name) = declared {
        let unfit = || Error::invalid(format!("the TIMESTAMP KEY '{name}' must be a TIMESTAMP, and not a TAG"));
        return Some(key_position(columns, &name, "TIMESTAMP KEY")?).filter(is_time).ok_or_else(unfit);
    }
    let all: Vec<usize> = (0..columns.len()).filter(is_time).collect();
    let in_key: Vec<usize> = key.iter().copied().filter(is_time).collect();
    match (in_key.as_slice(), all.as_slice()) {
        ([only], _) | (_, [only]) => Ok(*only),
        (_, []) => {
            Err(Error::invalid("a table of ENGINE=Analytic needs a TIMESTAMP column; ENGINE=Tickwell needs none"))
        }
        _ => Err(Error::invalid("the table has several TIMESTAMP columns: choose one with TIMESTAMP KEY(column)")),
    }
}
