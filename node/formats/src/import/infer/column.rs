//! The type of one column of one file, and how its cells are to be read.

use arrow::datatypes::{DataType, TimeUnit};
use tickwell_model::Result;

use super::conventions::{self, Conventions, Open};
use super::{naming, numeric_time, timestamp_with};
use crate::import::build::Reading;
use crate::import::options::DecimalMark;
use crate::import::profile::{Dates, Example, Family, Numbers, Profile};
use crate::import::report::{Report, shown};
use crate::import::survey::{File, FileColumn, Survey, is_time};

/// The days on either side of 1970 that 64-bit nanoseconds reach, less one for a zone's offset.
const NANOSECOND_DAYS: i32 = 106_750;
const OTHER_CURRENCY: &str = "is in another currency than the amounts before it";

pub(super) struct Decider<'a> {
    pub(super) survey: &'a Survey<'a>,
    pub(super) file: &'a File,
    pub(super) own: Conventions,
    pub(super) all: Conventions,
}

/// A column that is being decided.
struct Case<'a> {
    decider: &'a Decider<'a>,
    slot: usize,
    name: &'a str,
    profile: &'a Profile,
    reading: Reading,
    report: &'a mut Report,
}

impl Decider<'_> {
    pub(super) fn decide(&self, column: &FileColumn, report: &mut Report) -> Result<(DataType, Reading)> {
        let options = &self.survey.settings.options;
        let given = self.survey.given_type(column.slot);
        let reading = Reading { decimal: options.decimal, order: options.date_order, ..Reading::default() };
        let Some(profile) = &column.profile else {
            return Ok((given.or(column.declared.as_ref()).cloned().unwrap_or(DataType::Null), reading));
        };
        let name = &self.survey.columns.names[column.slot];
        let mut case = Case { decider: self, slot: column.slot, name, profile, reading, report };
        let data_type = match (given, &column.declared) {
            (Some(given), _) => case.read_as(given)?,
            (None, _) if self.survey.is_given_time_column(column.slot) => case.read_as_time(None)?,
            (None, Some(declared)) => case.times()?.unwrap_or_else(|| declared.clone()),
            (None, None) => match case.times()? {
                Some(time) => time,
                None => case.infer()?,
            },
        };
        Ok((data_type, case.reading))
    }
}

impl Case<'_> {
    /// Values that do not fit `given` are left for the second pass, which names them.
    fn read_as(&mut self, given: &DataType) -> Result<DataType> {
        if let Some(example) = self.profile.numbers.other_currency.as_ref().filter(|_| given.is_numeric()) {
            return Err(self.error((example, OTHER_CURRENCY.to_owned())));
        }
        if is_time(given) {
            self.read_as_time(Some(given))?;
        } else if given.is_numeric() && !self.settle_decimal_mark()? {
            // Whichever mark the column started with: the first number with the other one is then the error.
            let line =
                |mark: DecimalMark| self.profile.numbers.misfit[mark as usize].as_ref().map(|misfit| misfit.line);
            self.reading.decimal = [DecimalMark::Point, DecimalMark::Comma].into_iter().max_by_key(|mark| line(*mark));
        }
        Ok(given.clone())
    }

    fn read_as_time(&mut self, given: Option<&DataType>) -> Result<DataType> {
        let Profile { numbers, dates, .. } = self.profile;
        let survey = self.decider.survey;
        self.settle_date_order()?;
        // A few numbers among dates are mistakes, and must not turn into times in 1970.
        let counts = numbers.count > 0
            && (dates.count == 0 || survey.target.is_some() || survey.settings.options.time_unit.is_some());
        if !counts {
            return Ok(if self.profile.values == 0 { timestamp_with(0) } else { date_type(dates) });
        }
        self.settle_decimal_mark()?;
        let unit = numeric_time::required(survey, self.slot, numbers, given, self.report)?;
        self.reading.numeric_time = Some(unit);
        Ok(super::unite(&numeric_time::data_type(unit, numbers), &date_type(dates)).unwrap_or(DataType::Utf8))
    }

    /// The column's type if, unasked, it turns out to hold times.
    fn times(&mut self) -> Result<Option<DataType>> {
        let Profile { numbers, dates, .. } = self.profile;
        match self.profile.family() {
            // 2011-12 may be a season, or a part number.
            Family::Date if dates.months > 0 && naming::time_name_rank(self.name) == 0 => Ok(None),
            Family::Date => self.settle_date_order().map(|()| Some(date_type(dates))),
            Family::Number => {
                let Some(unit) = numeric_time::unasked(self.decider.survey, self.name, numbers, self.report) else {
                    return Ok(None);
                };
                self.settle_decimal_mark()?;
                self.reading.numeric_time = Some(unit);
                Ok(Some(numeric_time::data_type(unit, numbers)))
            }
            _ => Ok(None),
        }
    }

    fn infer(&mut self) -> Result<DataType> {
        let profile = self.profile;
        let all_strings = profile.strings == profile.values;
        Ok(match profile.family() {
            Family::Empty if profile.numbers.has_nan && self.decider.file.delimiter.is_some() => DataType::Float64,
            Family::Empty => DataType::Null,
            Family::Number if all_strings && profile.numbers.first_code.is_none() => {
                self.note("is text, because its numbers are JSON strings (--types overrides)");
                DataType::Utf8
            }
            Family::Number => self.number_type()?,
            Family::Boolean if !all_strings => DataType::Boolean,
            // 12:30 may be minutes and seconds, or a score.
            Family::Clock if profile.has_seconds || naming::time_name_rank(self.name) > 0 => {
                DataType::Time64(TimeUnit::Nanosecond)
            }
            Family::Nested => self.nested_type(),
            Family::Text => {
                let mostly = |count: u64| count * 2 >= profile.values && !(all_strings && profile.dates.count == 0);
                match (&profile.first_not_number, &profile.first_not_date) {
                    (Some(example), _) if mostly(profile.numbers.count) => {
                        self.warn_of_text(example, "is not a number")
                    }
                    (_, Some(example)) if mostly(profile.dates.count) || naming::time_name_rank(self.name) == 3 => {
                        self.warn_of_text(example, "is not a date")
                    }
                    _ => {}
                }
                DataType::Utf8
            }
            Family::Boolean | Family::Clock | Family::Date => DataType::Utf8,
        })
    }

    fn nested_type(&mut self) -> DataType {
        let (data_type, file) = (self.profile.shape.data_type(), self.decider.file);
        if file.rows == 1 && matches!(&data_type, DataType::List(item) if item.data_type().is_nested()) {
            let (file, name) = (&file.part.name, shown(self.name));
            self.report.warnings.push(format!(
                "{file} is one object, and so one row; if the rows are in {name}, import only that array"
            ));
        }
        data_type
    }

    fn number_type(&mut self) -> Result<DataType> {
        let numbers: &Numbers = &self.profile.numbers;
        if let Some(code) = &numbers.first_code {
            self.note(&format!("is text, so that codes such as {} stay as written", code.text));
            return Ok(DataType::Utf8);
        }
        if let Some(example) = &numbers.other_currency {
            self.warn_of_text(example, OTHER_CURRENCY);
            return Ok(DataType::Utf8);
        }
        // With commas between fields and points in the other numbers, "1,5" is a list.
        let is_list = self.decider.file.delimiter == Some(b',')
            && self.reading.decimal.is_none()
            && self.decider.own.uses(DecimalMark::Point)
            && numbers.misfit[0].is_some();
        if is_list || !self.settle_decimal_mark()? {
            if let Some(example) = numbers
                .misfit
                .iter()
                .flatten()
                .max_by_key(|example| (is_list && example.text.contains(','), example.line))
            {
                self.warn_of_text(example, "has another decimal separator than other numbers");
            }
            return Ok(DataType::Utf8);
        }
        if let Some(sign) = numbers.currency {
            self.note(&format!("is read without its {sign} signs"));
        }
        let mark = self.reading.decimal.unwrap_or(DecimalMark::Point);
        Ok(match numbers {
            // Footnotes, rather than losses.
            Numbers { accounting, count, .. } if accounting == count => DataType::Utf8,
            Numbers { has_fraction, has_nan, .. } if has_fraction[mark as usize] || *has_nan => DataType::Float64,
            Numbers { exceeds_i64: false, .. } => DataType::Int64,
            Numbers { exceeds_u64: false, has_negative: false, .. } => DataType::UInt64,
            _ => {
                self.note("is text, because its integers need more than 64 bits");
                DataType::Utf8
            }
        })
    }

    /// Returns whether one mark reads all the numbers.
    fn settle_decimal_mark(&mut self) -> Result<bool> {
        let Decider { file, own, all, .. } = self.decider;
        if self.reading.decimal.is_none() {
            let settled = conventions::decimal_mark(&self.profile.numbers, file.delimiter, [*own, *all]);
            self.reading.decimal = settled.map_err(|open| self.error(open))?;
            if self.reading.decimal == Some(DecimalMark::Comma) {
                self.report
                    .notes
                    .push("numbers are read with a decimal comma (--decimal-separator overrides)".to_owned());
            }
        }
        Ok(self.reading.decimal.is_some())
    }

    fn settle_date_order(&mut self) -> Result<()> {
        if self.reading.order.is_none() {
            let settled = conventions::date_order(&self.profile.dates, [self.decider.own, self.decider.all]);
            self.reading.order = settled.map_err(|open| self.error(open))?;
            if let Some(order) = self.reading.order {
                self.note(&format!("is read {} (--date-order overrides)", conventions::meaning(order)));
            }
        }
        Ok(())
    }

    fn error(&self, (example, advice): Open) -> tickwell_model::Error {
        self.decider.file.error_at(example.line, self.name, format_args!("{} {advice}", example.text))
    }

    fn note(&mut self, what: &str) {
        self.report.notes.push(format!("column {} {what}", shown(self.name)));
    }

    fn warn_of_text(&mut self, example: &Example, reason: &str) {
        let (name, place) = (shown(self.name), self.decider.file.place(example.line));
        self.report.warnings.push(format!(
            "column {name} is text, because {} {reason} ({place}); see --null-values and --types",
            example.text
        ));
    }
}

fn date_type(dates: &Dates) -> DataType {
    let fits_nanoseconds =
        dates.span.iter().flatten().all(|(first, last)| first.abs().max(last.abs()) <= NANOSECOND_DAYS);
    match dates {
        Dates { has_time: false, .. } => DataType::Date32,
        Dates { has_nanoseconds: true, .. } if fits_nanoseconds => timestamp_with(9),
        Dates { has_microseconds: true, .. } => timestamp_with(6),
        _ => timestamp_with(3),
    }
}
