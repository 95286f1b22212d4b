//! Maps what `CREATE TABLE` declares onto the one table model: a series key, a time column and a policy for duplicates.

use arrow::datatypes::{DataType, Schema};
use tickwell_model::{ColumnSpec, Duplicates, Error, FileOptions, Result, TableOptions, TableSpec, names};

use super::defaults;
use crate::syntax::{Engine, Layout, Options};
use crate::{Dialect, horaedb};

pub(super) struct Declared {
    pub spec: TableSpec,
    /// The columns' names in the order in which they were written.
    pub written: Vec<String>,
    pub warnings: Vec<String>,
}

/// `result` is the schema of the query in `CREATE TABLE ... AS`.
pub(super) fn declare(mut layout: Layout, result: Option<&Schema>, dialect: Dialect) -> Result<Declared> {
    // HoraeDB has no `AS`, and a query's rows, which have no tags, would replace each other under its key.
    let is_implied = dialect == Dialect::HoraeDb && result.is_none();
    let is_analytic = layout.engine.map_or(is_implied, |engine| engine == Engine::Analytic);
    let mut columns = std::mem::take(&mut layout.columns);
    let written: Vec<String> = columns.iter().map(|column| column.name.clone()).collect();
    for column in &mut columns {
        complete(column, &written, &mut layout, is_analytic, dialect)?;
    }
    if let (Some(result), true) = (result, columns.is_empty()) {
        columns =
            result.fields().iter().map(|field| ColumnSpec::new(field.name(), field.data_type().clone())).collect();
    }
    let written = columns.iter().map(|column| column.name.clone()).collect();
    let Layout { time_key, primary_key, marked_key, partitioning, options, mut warnings, .. } = layout;
    let marked_keys = if is_analytic { marked_key.len().min(1) } else { marked_key.len() };
    if marked_keys + usize::from(primary_key.is_some()) > 1 {
        return Err(Error::invalid("a table has at most one PRIMARY KEY"));
    }
    let mut spec = match is_analytic {
        true => horaedb::table::spec(columns, time_key, primary_key, marked_key)?,
        false => {
            let key = primary_key.or((!marked_key.is_empty()).then_some(marked_key));
            native_spec(columns, time_key, key, &mut warnings)?
        }
    };
    spec.options.partitioning = partitioning;
    for (position, (name, value)) in options.iter().enumerate() {
        if options[..position].iter().any(|(earlier, _)| earlier.eq_ignore_ascii_case(name)) {
            return Err(Error::invalid(format!("the table option {name} is set twice")));
        }
        spec.options.set(name, value)?;
    }
    warnings.extend(option_warnings(&options, &spec.options));
    Ok(Declared { spec, written, warnings })
}

/// Settles what a column's declaration means in its table, whose columns are called `names`.
pub(super) fn complete(
    column: &mut ColumnSpec,
    names: &[String],
    layout: &mut Layout,
    is_analytic: bool,
    dialect: Dialect,
) -> Result<()> {
    let name = &column.name;
    if (is_analytic || dialect == Dialect::HoraeDb) && layout.int8_columns.contains(name) {
        column.data_type = if column.data_type.is_signed_integer() { DataType::Int8 } else { DataType::UInt8 };
    }
    if column.data_type.is_null() {
        layout.warnings.push(format!("column '{name}' is a STRING, since no column can have the type NULL"));
    }
    if column.dictionary && !column.data_type.is_string() {
        return Err(Error::invalid(format!("column '{name}': only a STRING can be a DICTIONARY")));
    }
    // A tag is held once for each series in any case, which is what DICTIONARY asks for.
    if column.dictionary && !column.tag {
        layout.warnings.push(format!("DICTIONARY has no effect on '{name}': each file takes its smallest encoding"));
    }
    defaults::resolve(column, names, is_analytic)
}

/// For the options that were `written` and, in the `outcome`, do not do what they say.
pub(super) fn option_warnings(written: &Options, outcome: &TableOptions) -> Vec<String> {
    let warning = |(name, value): &(String, String)| {
        let (has_ttl, is_enabled) = (outcome.declared_ttl_ms().is_some(), outcome.suspended_ttl_ms.is_none());
        let reason = match name.to_ascii_lowercase().as_str() {
            "ttl" if has_ttl && !is_enabled => "enable_ttl is false",
            "enable_ttl" if is_enabled && !has_ttl => "the table has no ttl",
            "num_rows_per_row_group" => {
                let rows = outcome.files.row_group_rows.filter(|rows| value.trim().parse() != Ok(*rows))?;
                let (least, most) = (FileOptions::MIN_ROW_GROUP_ROWS, FileOptions::MAX_ROW_GROUP_ROWS);
                return Some(format!("{name} is {rows}, since it must be from {least} to {most}"));
            }
            other if outcome.inert.contains_key(other) => "it tunes a part of HoraeDB that Tickwell does not have",
            _ => return None,
        };
        Some(format!("the table option {name} has no effect: {reason}"))
    };
    written.iter().filter_map(warning).collect()
}

fn native_spec(
    mut columns: Vec<ColumnSpec>,
    time_key: Option<String>,
    primary_key: Option<Vec<String>>,
    warnings: &mut Vec<String>,
) -> Result<TableSpec> {
    let mut time = time_key.map(|name| key_position(&columns, &name, "TIMESTAMP KEY")).transpose()?;
    let keyed = time.is_some() || primary_key.is_some();
    if let Some(key) = primary_key {
        time = apply_primary_key(&mut columns, &key, time, warnings)?;
    }
    if let Some(column) = time.map(|time| &columns[time]).filter(|column| column.tag) {
        return Err(Error::invalid(format!("'{}' cannot be both a TAG and the time column", column.name)));
    }
    let options = TableOptions::new(if keyed { Duplicates::Last } else { Duplicates::All });
    let time_column = time.map(|time| columns[time].name.clone());
    Ok(TableSpec { columns, time_column, options })
}

/// Makes the stored key exactly `key`, and returns the time column's position.
fn apply_primary_key(
    columns: &mut [ColumnSpec],
    key: &[String],
    time: Option<usize>,
    warnings: &mut Vec<String>,
) -> Result<Option<usize>> {
    let members = key_positions(columns, key)?;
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

pub(crate) fn key_positions(columns: &[ColumnSpec], key: &[String]) -> Result<Vec<usize>> {
    let mut members = Vec::new();
    for name in key {
        let member = key_position(columns, name, "PRIMARY KEY")?;
        if members.contains(&member) {
            return Err(Error::invalid(format!("PRIMARY KEY names '{name}' twice")));
        }
        members.push(member);
    }
    Ok(members)
}

pub(crate) fn key_position(columns: &[ColumnSpec], name: &str, clause: &str) -> Result<usize> {
    let all = columns.iter().map(|column| column.name.as_str());
    names::find(name, all.clone()).ok_or_else(|| {
        Error::invalid(format!("{clause} names '{name}', which is not a column{}", names::suggestion(name, all)))
    })
}
