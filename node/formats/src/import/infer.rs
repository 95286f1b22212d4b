//! Turns the survey into decisions: how to read each file's columns, their types, and a new table's keys.

mod column;
pub(crate) mod conventions;
mod naming;
mod nulls;
mod numeric_time;
mod tags;
mod time_column;

use arrow::datatypes::{DataType, TimeUnit};
use column::Decider;
use conventions::Conventions;
pub(crate) use naming::time_name_rank;
pub(crate) use tags::RowSample;
use tickwell_model::{ColumnSpec, Duplicates, Error, Result, TableOptions, TableSchema, TableSpec, types};

use super::options::NumericTime;
use super::report::{Report, shown};
use super::survey::{File, Survey, is_time};

/// The columns of the import, with each file's `reading` set. For a new table they are also its declaration.
pub(crate) fn decide(survey: &mut Survey, report: &mut Report) -> Result<TableSpec> {
    if survey.target.is_none() {
        check_new_table(survey)?;
    }
    let mut columns = decide_types(survey, report)?;
    for file in &mut survey.files {
        nulls::decide(file, &columns, &survey.settings.markers, report);
    }
    let time = match survey.target {
        Some(table) => check_existing_table(survey, table, &mut columns, report).map(|()| None)?,
        None => choose_keys(survey, &mut columns, report)?,
    };
    warn_of_idle_options(survey, report);
    let time_column = time.map(|slot| columns[slot].name.clone());
    Ok(TableSpec { columns, time_column, options: TableOptions::new(Duplicates::All) })
}

fn check_new_table(survey: &Survey) -> Result<()> {
    let options = &survey.settings.options;
    options.types.iter().try_for_each(|(name, _)| survey.columns.named_by("types", name).map(drop))?;
    options.time_column.iter().flatten().try_for_each(|name| survey.columns.named_by("time-column", name).map(drop))?;
    let file = survey.files.first().map_or("the import", |file| &file.part.name);
    if survey.columns.names.is_empty() {
        return Err(Error::invalid(format!("{file}: there are no columns to import; the file is empty")));
    }
    if survey.files.iter().all(|file| file.rows == 0 && !file.is_columnar) && options.types.is_empty() {
        return Err(Error::invalid(format!(
            "{file}: there is a header but no rows, so no types to create a table with"
        )));
    }
    Ok(())
}

fn decide_types(survey: &mut Survey, report: &mut Report) -> Result<Vec<ColumnSpec>> {
    let mut columns: Vec<_> = survey.columns.names.iter().map(|name| ColumnSpec::new(name, DataType::Null)).collect();
    let mut exceeds_double = vec![false; columns.len()];
    let all = Conventions::of(&survey.files);
    for index in 0..survey.files.len() {
        let file = &survey.files[index];
        let decider = Decider { survey, file, own: Conventions::of(std::slice::from_ref(file)), all };
        let mut readings = Vec::new();
        for column in &file.columns {
            let (data_type, reading) = decider.decide(column, report)?;
            let spec = &mut columns[column.slot];
            spec.data_type = unite(&spec.data_type, &data_type).ok_or_else(|| mismatch(file, spec, &data_type))?;
            exceeds_double[column.slot] |=
                column.profile.as_ref().is_some_and(|profile| profile.numbers.exceeds_double);
            numeric_time::remember(spec, reading.numeric_time);
            readings.push(reading);
        }
        survey.files[index].columns.iter_mut().zip(readings).for_each(|(column, reading)| column.reading = reading);
    }
    for (slot, spec) in columns.iter_mut().enumerate() {
        if spec.data_type == DataType::Float64 && exceeds_double[slot] && survey.given_type(slot).is_none() {
            let name = shown(&spec.name);
            report
                .warnings
                .push(format!("column {name} is text: DOUBLE would round its longest integers; see --types"));
            spec.data_type = DataType::Utf8;
        }
        if spec.data_type.is_null() {
            report.notes.push(format!("column {} has no values, and is STRING (--types overrides)", shown(&spec.name)));
            spec.data_type = DataType::Utf8;
        }
        if !is_time(&spec.data_type) {
            spec.metadata.clear();
        }
    }
    Ok(columns)
}

/// The narrowest type that holds the values of both. Text does for any that are not nested.
fn unite(a: &DataType, b: &DataType) -> Option<DataType> {
    use DataType as T;
    Some(match (a, b) {
        _ if a == b => a.clone(),
        (T::Null, other) | (other, T::Null) => other.clone(),
        (T::List(a), T::List(b)) => T::new_list(unite(a.data_type(), b.data_type())?, true),
        (T::Struct(a), T::Struct(b)) => {
            let mut members: Vec<_> = a.iter().map(|member| member.as_ref().clone()).collect();
            for other in b {
                match members.iter_mut().find(|member| member.name() == other.name()) {
                    Some(member) => member.set_data_type(unite(member.data_type(), other.data_type())?),
                    None => members.push(other.as_ref().clone()),
                }
            }
            T::Struct(members.into())
        }
        (T::Utf8, _) | (_, T::Utf8) if *a != T::Binary && *b != T::Binary => T::Utf8,
        _ if a.is_nested() || b.is_nested() => return None,
        (T::Binary, T::Utf8) | (T::Utf8, T::Binary) => T::Binary,
        _ if is_time(a) && is_time(b) => std::cmp::min_by_key(a, b, |time| types::tick_ns(time)).clone(),
        _ if a.is_unsigned_integer() && b.is_unsigned_integer() => T::UInt64,
        _ if a.is_integer() && b.is_integer() && *a != T::UInt64 && *b != T::UInt64 => T::Int64,
        _ if a.is_numeric() && b.is_numeric() && (a.is_floating() || b.is_floating()) => T::Float64,
        _ if a.is_numeric() && b.is_numeric() => {
            let digits = |number: &T| match number {
                T::Decimal128(precision, scale) | T::Decimal256(precision, scale) => (precision - *scale as u8, *scale),
                _ => (20, 0),
            };
            let (whole, scale) = (digits(a).0.max(digits(b).0), digits(a).1.max(digits(b).1));
            types::storable(&T::Decimal256(whole + scale as u8, scale)).ok()?
        }
        (T::Binary, _) | (_, T::Binary) => return None,
        _ => T::Utf8,
    })
}

fn mismatch(file: &File, spec: &ColumnSpec, found: &DataType) -> Error {
    let (name, found, earlier) = (shown(&spec.name), types::sql_name(found), types::sql_name(&spec.data_type));
    Error::invalid(format!("{}: column {name} is {found}, but {earlier} in the files before it", file.part.name))
}

fn choose_keys(survey: &Survey, columns: &mut [ColumnSpec], report: &mut Report) -> Result<Option<usize>> {
    let time = time_column::choose(survey, columns, report)?;
    if let Some(slot) = time {
        columns[slot].nullable = false;
    }
    let tags = match &survey.settings.options.tags {
        Some(names) => names.iter().map(|name| survey.columns.named_by("tags", name)).collect::<Result<_>>()?,
        None if time.is_some() => tags::choose(&survey.sample, columns),
        None => Vec::new(),
    };
    for slot in tags {
        if Some(slot) == time {
            return Err(Error::invalid(format!("--tags: {} is the time column", shown(&columns[slot].name))));
        }
        columns[slot].tag = true;
    }
    Ok(time)
}

fn check_existing_table(
    survey: &Survey,
    table: &TableSchema,
    columns: &mut [ColumnSpec],
    report: &mut Report,
) -> Result<()> {
    for declared in table.columns() {
        let slot = columns.iter().position(|column| column.name == declared.name);
        if table.tsid_column() == Some(declared) {
            // Storage computes it.
            slot.into_iter().for_each(|slot| columns[slot] = ColumnSpec { nullable: true, ..ColumnSpec::tsid() });
            continue;
        }
        let lacks = |file: &&File| file.rows > 0 && !file.columns.iter().any(|column| Some(column.slot) == slot);
        // The writer fills in defaults, but only for a column that the whole import lacks.
        let gets_default = slot.is_none() && declared.default.is_some();
        if let Some(file) = survey.files.iter().find(lacks).filter(|_| !gets_default) {
            let (file, name) = (&file.part.name, shown(&declared.name));
            if !declared.nullable {
                return Err(Error::invalid(format!("{file}: the column {name} is missing, and cannot be NULL")));
            }
            let list = if declared.default.is_some() { &mut report.warnings } else { &mut report.notes };
            list.push(format!("{file} has no column {name}, which is NULL in its rows"));
        }
        if let Some(slot) = slot {
            columns[slot] = declared.spec.clone();
        }
    }
    Ok(())
}

fn warn_of_idle_options(survey: &Survey, report: &mut Report) {
    let options = &survey.settings.options;
    let columns = || survey.files.iter().flat_map(|file| &file.columns);
    let dates = || columns().filter_map(|column| column.profile.as_ref()).map(|profile| &profile.dates);
    let reads_local = |unit| matches!(unit, Some(NumericTime::Serial | NumericTime::Digits));
    let has_local =
        dates().any(|dates| dates.has_local_time) || columns().any(|column| reads_local(column.reading.numeric_time));
    let set = |name, is_set: bool| Vec::from_iter(is_set.then_some(name));
    let cases = [
        (options.for_new_table(), survey.target.is_none(), "the table exists"),
        (options.for_csv(), survey.files.iter().any(|file| file.delimiter.is_some()), "no file is CSV"),
        (options.for_text(), columns().any(|column| column.profile.is_some()), "no value is read from text"),
        (
            set("date-order", options.date_order.is_some()),
            dates().any(|dates| dates.open_separator.is_some()),
            "no date leaves its order open",
        ),
        (set("timezone", options.timezone.is_some()), has_local, "no time written as text lacks a zone"),
        (
            set("time-unit", options.time_unit.is_some()),
            columns().any(|column| column.reading.numeric_time.is_some()),
            "no time is a number; name the column with --time-column",
        ),
    ];
    for (names, _, reason) in cases.into_iter().filter(|(_, applies, _)| !applies) {
        names.into_iter().for_each(|name| report.warnings.push(format!("--{name} has no effect: {reason}")));
    }
}

/// The coarsest timestamp that has this many digits of a second, or the finest one.
fn timestamp_with(digits: usize) -> DataType {
    let unit = match digits {
        0..=3 => TimeUnit::Millisecond,
        4..=6 => TimeUnit::Microsecond,
        _ => TimeUnit::Nanosecond,
    };
    DataType::Timestamp(unit, None)
}
