//! Chooses a new table's time column: one that every row has, by its name, a timestamp before a date, the leftmost.

use std::cmp::Reverse;

use arrow::datatypes::DataType;
use tickwell_model::{ColumnSpec, Error, Result, types};

use super::time_name_rank;
use crate::import::report::{Report, shown};
use crate::import::survey::{File, Survey, is_time};

pub(super) fn choose(survey: &Survey, columns: &[ColumnSpec], report: &mut Report) -> Result<Option<usize>> {
    match &survey.settings.options.time_column {
        Some(Some(name)) => return check_given(survey, columns, name).map(Some),
        Some(None) => return Ok(None),
        None => {}
    }
    let mut candidates: Vec<usize> = (0..columns.len()).filter(|slot| is_time(&columns[*slot].data_type)).collect();
    candidates.sort_by_key(|slot| {
        Reverse((time_name_rank(&columns[*slot].name), columns[*slot].data_type != DataType::Date32))
    });
    let chosen = candidates.iter().copied().find(|slot| first_gap(survey, *slot).is_none());
    refuse_spoiled(survey, columns, candidates.first().copied())?;
    if let Some(best) = candidates.first().filter(|best| Some(**best) != chosen)
        && let Some((file, line)) = first_gap(survey, *best)
    {
        let place = line.map_or_else(|| file.part.name.clone(), |line| file.place(line));
        let name = shown(&columns[*best].name);
        report.warnings.push(format!("column {name} is not the time column, because it lacks a value ({place})"));
    }
    Ok(chosen)
}

fn check_given(survey: &Survey, columns: &[ColumnSpec], name: &str) -> Result<usize> {
    let slot = survey.columns.named_by("time-column", name)?;
    let column = &columns[slot];
    if !is_time(&column.data_type) {
        let found = types::sql_name(&column.data_type);
        return Err(Error::invalid(format!("--time-column: {} is {found}, not a TIMESTAMP or a DATE", shown(name))));
    }
    match first_gap(survey, slot) {
        Some((file, Some(line))) => {
            Err(file.error_at(line, &column.name, "the time column needs a value in every row"))
        }
        Some((file, None)) => {
            Err(Error::invalid(format!("{}: the time column {} is missing", file.part.name, shown(name))))
        }
        None => Ok(slot),
    }
}

/// The first file that lacks a value in the column, and the line, unless it lacks the whole column.
fn first_gap<'a>(survey: &'a Survey, slot: usize) -> Option<(&'a File, Option<u64>)> {
    survey.files.iter().filter(|file| file.rows > 0).find_map(|file| {
        match file.columns.iter().find(|column| column.slot == slot) {
            Some(column) => column.first_missing.map(|line| (file, Some(line))),
            None => Some((file, None)),
        }
    })
}

/// Fails where a few bad values have made text of what would be the time column. A table that is silently without its
/// time is of less use than the line to repair.
fn refuse_spoiled(survey: &Survey, columns: &[ColumnSpec], best: Option<usize>) -> Result<()> {
    let best_rank = best.map(|slot| time_name_rank(&columns[slot].name));
    for (file, column) in survey.files.iter().flat_map(|file| file.columns.iter().map(move |column| (file, column))) {
        let (spec, Some(profile)) = (&columns[column.slot], &column.profile) else { continue };
        let (rank, dates) = (time_name_rank(&spec.name), profile.dates.count - profile.dates.months);
        let is_mostly_dates = dates > 0 && dates * 10 >= profile.values * if rank > 0 { 5 } else { 9 };
        if let Some(example) = &profile.first_not_date
            && spec.data_type == DataType::Utf8
            && column.declared.is_none()
            && survey.given_type(column.slot).is_none()
            && is_mostly_dates
            && best_rank.is_none_or(|best| rank > best)
        {
            let message = format!(
                "{} is not a date or time like the column's other values; repair it, or pass --time-column none to \
                 keep the column as text",
                example.text
            );
            return Err(file.error_at(example.line, &spec.name, message));
        }
    }
    Ok(())
}
