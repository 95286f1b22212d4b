//! What a column's values are, and how they are spelled, judged from the rows seen.

use super::spelling::Spelling;
use super::{RowBlock, before_flags};
use crate::import::infer::conventions::{self, Conventions, Open};
use crate::import::infer::time_name_rank;
use crate::import::markers::Markers;
use crate::import::options::DecimalMark;
use crate::import::profile::{Example, Family, Profile};

pub struct ColumnSurvey {
    profile: Profile,
    markers: Markers,
    delimiter: u8,
    names_time: bool,
}

#[derive(Clone, Debug)]
pub struct Finding {
    /// Numbers that must stay as written, such as `007`, count as text.
    pub family: Family,
    pub spelling: Spelling,
    pub has_fraction: bool,
    /// Whether the column's name suggests a date or a time.
    pub names_time: bool,
    /// The line of a value that can be read in two ways, and what to say about it.
    pub doubt: Option<(u64, String)>,
    /// Why a column of mostly numbers or dates is text, or how its dates are read.
    pub remark: Option<String>,
}

impl ColumnSurvey {
    pub(super) fn new(name: &str, delimiter: u8, markers: &Markers) -> Self {
        let (profile, names_time) = (Profile::new(false, None), time_name_rank(name) > 0);
        Self { profile, markers: markers.clone(), delimiter, names_time }
    }

    pub fn observe(&mut self, block: &RowBlock, column: usize) {
        if let Some(cells) = block.0.column(column) {
            self.profile.observe(cells, |row| block.line(row), &self.markers);
        }
    }

    /// What is open in one column is settled by the others of its file.
    pub fn conclude(columns: &[&Self]) -> Vec<Finding> {
        let evidence = Conventions::of_columns(columns.iter().map(|column| &column.profile));
        columns.iter().map(|column| column.finding(evidence)).collect()
    }

    fn finding(&self, evidence: Conventions) -> Finding {
        let Profile { numbers, dates, .. } = &self.profile;
        let mark = conventions::decimal_mark(numbers, Some(self.delimiter), [evidence; 2]);
        let order = conventions::date_order(dates, [evidence; 2]);
        let (decimal, order_used) = (mark.clone().unwrap_or(None), order.clone().unwrap_or(None));
        // With commas between fields and points in the other numbers, "1,5" is a list.
        let is_list = self.delimiter == b',' && evidence.uses(DecimalMark::Point) && numbers.misfit[0].is_some();
        let is_unreadable = mark.as_ref().is_ok_and(Option::is_none) || is_list || numbers.other_currency.is_some();
        let has_fraction = numbers.has_fraction[decimal.unwrap_or(DecimalMark::Point) as usize] || numbers.has_nan;
        let stays_written = numbers.first_code.is_some()
            || numbers.accounting == numbers.count
            || (numbers.exceeds_i64 && !has_fraction);
        let family = match self.profile.family() {
            Family::Number if is_unreadable || stays_written => Family::Text,
            // 2011-12 may be a season, and 12:30 a score.
            Family::Date if dates.months > 0 && !self.names_time => Family::Text,
            family => family,
        };
        let doubt = |(example, advice): Open| (example.line, format!("{} {}", example.text, before_advice(&advice)));
        let currency = numbers.other_currency.as_ref().map(|amount| (amount, "is in another currency".to_owned()));
        let order_remark = order_used.filter(|_| family == Family::Date && dates.ambiguous.is_some());
        Finding {
            family,
            spelling: Spelling::new(decimal, order_used, self.markers.clone()),
            has_fraction,
            names_time: self.names_time,
            doubt: mark.err().or(order.err()).or(currency).map(doubt),
            remark: match family {
                Family::Text => self.why_text(),
                _ => order_remark.map(|order| format!("is read {}", conventions::meaning(order))),
            },
        }
    }

    fn why_text(&self) -> Option<String> {
        let Profile { numbers, dates, values, first_not_number, first_not_date, .. } = &self.profile;
        let because = |example: &Example, reason: &str| {
            format!("is text, because {} on line {} {reason}", example.text, example.line)
        };
        let last_misfit = numbers.misfit.iter().flatten().max_by_key(|example| example.line);
        match (first_not_number, first_not_date) {
            (Some(example), _) if numbers.count * 2 >= *values => Some(because(example, "is not a number")),
            (_, Some(example)) if dates.count * 2 >= *values => Some(because(example, "is not a date")),
            (None, _) => (numbers.first_code.as_ref().map(|code| because(code, "would lose its first character")))
                .or(numbers.other_currency.as_ref().map(|amount| because(amount, "is in another currency")))
                .or(numbers.exceeds_i64.then(|| "is text, because its integers need more than 64 bits".to_owned()))
                .or(last_misfit.map(|misfit| because(misfit, "has another decimal separator than other numbers"))),
            _ => None,
        }
    }
}

fn before_advice(advice: &str) -> &str {
    advice.split_once(", so no ").map_or_else(|| before_flags(advice), |(fault, _)| fault)
}
