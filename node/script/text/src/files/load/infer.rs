//! Chooses a column's name and type from its cells.

use std::collections::HashSet;

use tickwell_formats::rows::{ColumnSurvey, Family, Finding, RowBlock, Spelling};
use tickwell_script_value::{Text, Type, temporal};

use super::cells::is_sheet_error;
use crate::time::Written;

/// Text is a SYMBOL unless it is long, or more than half of this many values differ.
const SAMPLED_TEXTS: usize = 2_000;
const MAX_MEAN_SYMBOL_BYTES: usize = 40;
/// The whole days on either side of 1970 that a DATETIME reaches.
const DATETIME_DAYS: i64 = i32::MAX as i64 / 86_400;
const DATE_WORDS: [&str; 3] = ["date", "day", "日期"];

/// What tells the language's types apart, beyond the import's survey.
pub struct Tally {
    pub survey: ColumnSurvey,
    spelling: Spelling,
    pub has_sheet_errors: bool,
    values: usize,
    /// The values that are digits of a date with a long year, and with a short one.
    compact_dates: [usize; 2],
    /// The values in the language's own spelling of a date or a time, and their finest type.
    literals: usize,
    literal_type: Option<Type>,
    has_mixed_literals: bool,
    exceeds_int: bool,
    has_time: bool,
    has_seconds: bool,
    is_all_months: bool,
    has_distant_day: bool,
    fraction_digits: usize,
    sampled: HashSet<Text>,
    sampled_bytes: usize,
}

impl Tally {
    pub fn new(survey: ColumnSurvey) -> Self {
        Self {
            survey,
            spelling: Spelling::default(),
            has_sheet_errors: false,
            values: 0,
            compact_dates: [0; 2],
            literals: 0,
            literal_type: None,
            has_mixed_literals: false,
            exceeds_int: false,
            has_time: false,
            has_seconds: false,
            is_all_months: true,
            has_distant_day: false,
            fraction_digits: 0,
            sampled: HashSet::new(),
            sampled_bytes: 0,
        }
    }

    pub fn observe(&mut self, block: &RowBlock, column: usize) {
        self.survey.observe(block, column);
        for text in block.column(column).map(|field| field.text.trim()) {
            if self.spelling.is_missing(text) {
                self.has_sheet_errors |= is_sheet_error(text);
            } else {
                self.observe_value(text);
            }
        }
    }

    fn observe_value(&mut self, text: &str) {
        if self.values < SAMPLED_TEXTS {
            self.sampled.insert(text.into());
            self.sampled_bytes += text.len();
        }
        let (is_compact_so_far, is_literal_so_far) =
            (self.compact_dates.contains(&self.values), self.literals == self.values);
        self.values += 1;
        if is_compact_so_far && Written::from_digits(text).is_some() {
            self.compact_dates[usize::from(text.len() == 6)] += 1;
        }
        if is_literal_so_far && let Some(written) = Written::parse(text) {
            let finer = temporal::finer(self.literal_type.unwrap_or(written.ty), written.ty);
            (self.literals, self.literal_type) = (self.literals + 1, finer);
            self.has_mixed_literals |= finer.is_none();
            self.has_distant_day |= written.days.abs() >= DATETIME_DAYS;
        }
        if text.len() >= 10 && !self.exceeds_int {
            let mut digits = text.bytes().filter(u8::is_ascii_digit);
            self.exceeds_int =
                digits.try_fold(0i32, |n, digit| n.checked_mul(10)?.checked_add((digit - b'0').into())).is_none();
        }
        self.exceeds_int |= text.contains(['e', 'E']);
    }

    /// Looks at the dates and times once their spelling is known.
    pub fn observe_times(&mut self, block: &RowBlock, column: usize, spelling: &Spelling) {
        for text in block.column(column).map(|field| field.text.trim()) {
            let clock = || Spelling::clock(text).map(|nanos| (0, nanos, true, false));
            let read =
                spelling.moment(text).map(|moment| (moment.days, moment.nanos, moment.has_time, moment.is_month));
            let Some((days, nanos, has_time, is_month)) = read.or_else(clock) else { continue };
            self.has_time |= has_time;
            self.is_all_months &= is_month;
            self.has_seconds |= text.matches(':').count() > 1;
            self.has_distant_day |= days.abs() >= DATETIME_DAYS;
            let after_seconds =
                text.rsplit_once('.').filter(|(before, _)| before.contains(':')).map_or("", |parts| parts.1);
            let needed = [1_000_000_000, 1_000_000].iter().position(|unit| nanos % unit == 0).map_or(9, |at| 3 * at);
            let written = after_seconds.bytes().take_while(u8::is_ascii_digit).count();
            self.fraction_digits = self.fraction_digits.max(needed).max(written);
        }
    }

    /// Whether the column is of dates that are written as digits alone. Six digits are more often a number or a time.
    pub fn has_compact_dates(&self, name: &str, finding: &Finding) -> bool {
        let names_date = || finding.names_time && DATE_WORDS.iter().any(|word| name.to_lowercase().contains(word));
        let [long, short] = self.compact_dates;
        self.values > 0 && (long == self.values || (short == self.values && names_date()))
    }

    /// Whether the type depends on [`Self::observe_times`].
    pub fn needs_times(&self, finding: &Finding) -> bool {
        matches!(finding.family, Family::Date | Family::Clock) && self.literal().is_none()
    }

    /// The type of a column that has only the usual spellings of dates and times.
    fn literal(&self) -> Option<Type> {
        let ty = self.literal_type.filter(|_| self.literals == self.values && !self.has_mixed_literals)?;
        Some(if ty == Type::DateTime && self.has_distant_day { Type::Timestamp } else { ty })
    }

    pub fn choose_type(&self, name: &str, finding: &Finding) -> Type {
        let by_fraction = |types: [Type; 3]| types[self.fraction_digits.div_ceil(3).min(2)];
        match (finding.family, self.literal()) {
            (Family::Empty, _) => Type::Char,
            _ if self.has_compact_dates(name, finding) => Type::Date,
            (_, Some(ty)) => ty,
            (Family::Boolean, _) => Type::Bool,
            (Family::Number, _) if finding.has_fraction => Type::Double,
            (Family::Number, _) if self.exceeds_int => Type::Long,
            (Family::Number, _) => Type::Int,
            (Family::Clock, _) if !self.has_seconds => Type::Minute,
            (Family::Clock, _) => by_fraction([Type::Second, Type::Time, Type::NanoTime]),
            (Family::Date, _) if self.is_all_months => Type::Month,
            (Family::Date, _) if !self.has_time && finding.doubt.is_none() => Type::Date,
            (Family::Date, _) if finding.doubt.is_some() => {
                if self.sampled.iter().any(|text| text.contains(':')) {
                    Type::Timestamp
                } else {
                    Type::Date
                }
            }
            (Family::Date, _) if self.has_distant_day => {
                by_fraction([Type::Timestamp, Type::Timestamp, Type::NanoTimestamp])
            }
            (Family::Date, _) => by_fraction([Type::DateTime, Type::Timestamp, Type::NanoTimestamp]),
            (Family::Text | Family::Nested, _) => self.text_type(),
        }
    }

    fn text_type(&self) -> Type {
        let is_long = self.sampled_bytes > self.values.min(SAMPLED_TEXTS) * MAX_MEAN_SYMBOL_BYTES;
        if is_long || self.sampled.len() > SAMPLED_TEXTS / 2 { Type::String } else { Type::Symbol }
    }
}

/// Names of letters, digits and `_` that start with a letter and all differ.
pub fn column_names(header: &[String]) -> Vec<String> {
    let mut taken = HashSet::new();
    let name = |(at, written): (usize, &String)| {
        let plain: String = written.chars().map(|c| if c.is_alphanumeric() { c } else { '_' }).collect();
        let mut name = match plain.chars().next() {
            None => format!("col{at}"),
            Some(first) if first.is_alphabetic() => plain,
            Some(_) => format!("c{plain}"),
        };
        while !taken.insert(name.to_lowercase()) {
            name = format!("{name}_{at}");
        }
        name
    };
    header.iter().enumerate().map(name).collect()
}
