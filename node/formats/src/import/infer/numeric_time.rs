//! Numbers that stand for times: counts since 1970, a spreadsheet's serial days, and dates written as digits.

use arrow::datatypes::{DataType, TimeUnit};
use tickwell_model::{ColumnSpec, Error, Result};

use super::{naming, timestamp_with};
use crate::import::options::NumericTime;
use crate::import::profile::Numbers;
use crate::import::report::{Report, shown};
use crate::import::survey::Survey;

/// The field metadata by which a column that was created from numbers reads the next file's numbers alike.
const UNIT_KEY: &str = "import.time_unit";
/// The years 1980 to 2099. A thousand times the first is past the last, so the units cannot be confused.
const PLAUSIBLE_SECONDS: std::ops::Range<f64> = 315_532_800.0..4_102_444_800.0;
/// The same years as a spreadsheet counts them.
const PLAUSIBLE_SERIALS: std::ops::Range<f64> = 29_221.0..73_051.0;
const UNITS: [(TimeUnit, i32); 4] =
    [(TimeUnit::Second, 0), (TimeUnit::Millisecond, 3), (TimeUnit::Microsecond, 6), (TimeUnit::Nanosecond, 9)];

/// The only reading that puts all the numbers in a plausible range.
fn by_range(numbers: &Numbers) -> Option<NumericTime> {
    let range = numbers.range.as_ref().filter(|_| numbers.first_code.is_none())?;
    let year = |value: f64| value / 10f64.powi(value.log10() as i32 - 3);
    if range.spells_dates && year(range.min) >= 1800.0 && year(range.max) < 2200.0 {
        return Some(NumericTime::Digits);
    }
    let plausible =
        |digits| [range.min, range.max].iter().all(|end| PLAUSIBLE_SECONDS.contains(&(end / 10f64.powi(digits))));
    UNITS.into_iter().find(|(_, digits)| plausible(*digits)).map(|(unit, _)| NumericTime::Epoch(unit))
}

/// For a column that nothing requires to be a time: its name and its range must both say so.
pub(super) fn unasked(survey: &Survey, name: &str, numbers: &Numbers, report: &mut Report) -> Option<NumericTime> {
    let options = &survey.settings.options;
    let range = numbers.range.as_ref().filter(|_| naming::names_an_instant(name))?;
    let is_serial = PLAUSIBLE_SERIALS.contains(&range.min) && PLAUSIBLE_SERIALS.contains(&range.max);
    let is_meant = options.time_column.is_none() && naming::time_name_rank(name) == 3;
    let unit = match options.time_unit {
        Some(NumericTime::Serial) if is_serial => NumericTime::Serial,
        Some(given) if is_meant => given,
        _ if is_serial => {
            let name = shown(name);
            report.warnings.push(format!(
                "column {name} stays numbers; if they are a spreadsheet's dates, pass --time-unit excel"
            ));
            return None;
        }
        _ => by_range(numbers)?,
    };
    note(name, unit, report);
    Some(unit)
}

/// For a column that must be a time, of the type `given` if that is known.
pub(super) fn required(
    survey: &Survey,
    slot: usize,
    numbers: &Numbers,
    given: Option<&DataType>,
    report: &mut Report,
) -> Result<NumericTime> {
    let name = &survey.columns.names[slot];
    if let Some(unit) = survey.settings.options.time_unit {
        return Ok(unit);
    }
    let likely = by_range(numbers);
    let own = given.map(|given| match given {
        DataType::Timestamp(unit, _) => NumericTime::Epoch(*unit),
        // As a count of days, eight digits are some 50,000 years.
        _ => likely.filter(|likely| *likely == NumericTime::Digits).unwrap_or(NumericTime::Days),
    });
    let remembered = survey.target.and_then(|table| table.columns()[table.position(name).ok()?].metadata.get(UNIT_KEY));
    let unit = match (survey.target, remembered.and_then(|unit| NumericTime::named(unit))) {
        (Some(_), None) => own,
        (_, remembered) => likely.or(remembered).or(own),
    };
    let unit = unit.ok_or_else(|| {
        Error::invalid(format!("column {} holds numbers; pass --time-unit to say what they count", shown(name)))
    })?;
    match likely.filter(|likely| *likely != unit) {
        Some(likely) => report.warnings.push(format!(
            "the numbers in column {} were read as {}, its own unit, but look like {}; \
             --time-unit {} reads them so",
            shown(name),
            meaning(unit),
            meaning(likely),
            likely.name()
        )),
        None => note(name, unit, report),
    }
    Ok(unit)
}

fn note(name: &str, unit: NumericTime, report: &mut Report) {
    report.notes.push(format!("column {} is read as {} (--time-unit overrides)", shown(name), meaning(unit)));
}

fn meaning(unit: NumericTime) -> &'static str {
    match unit {
        NumericTime::Epoch(TimeUnit::Second) => "seconds since 1970",
        NumericTime::Epoch(TimeUnit::Millisecond) => "milliseconds since 1970",
        NumericTime::Epoch(TimeUnit::Microsecond) => "microseconds since 1970",
        NumericTime::Epoch(TimeUnit::Nanosecond) => "nanoseconds since 1970",
        NumericTime::Days => "days since 1970",
        NumericTime::Serial => "a spreadsheet's dates",
        NumericTime::Digits => "dates like 20240131",
    }
}

/// The type that keeps all of the numbers' digits.
pub(super) fn data_type(unit: NumericTime, numbers: &Numbers) -> DataType {
    let (fraction_digits, max) = numbers.range.as_ref().map_or((0, 0.0), |range| (range.fraction_digits, range.max));
    match unit {
        NumericTime::Epoch(unit) => {
            let digits = UNITS.into_iter().find(|(known, _)| *known == unit).map_or(0, |(_, digits)| digits);
            timestamp_with(digits as usize + fraction_digits)
        }
        NumericTime::Digits if max >= 1e8 => timestamp_with(0),
        _ if fraction_digits > 0 => timestamp_with(0),
        _ => DataType::Date32,
    }
}

pub(super) fn remember(column: &mut ColumnSpec, unit: Option<NumericTime>) {
    let is_own = |unit: &NumericTime| match (unit, &column.data_type) {
        (NumericTime::Epoch(read), DataType::Timestamp(stored, _)) => read == stored,
        _ => false,
    };
    if let Some(unit) = unit.filter(|unit| !is_own(unit)) {
        column.metadata.insert(UNIT_KEY.to_owned(), unit.name().to_owned());
    }
}
