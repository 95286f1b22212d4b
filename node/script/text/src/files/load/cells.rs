//! Turns a column's cells into a vector, or finds the first that does not fit.

use tickwell_formats::rows::{Field, Spelling, shown};
use tickwell_script_value::{
    Category, NULL_INT, Ragged, Result, Scalar, Symbols, Text, Type, Vector, decimal, temporal,
};

use super::plan::{Accepts, ColumnPlan};
use crate::time::Written;

type Fields<'a, 'b> = &'a mut dyn Iterator<Item = Field<'b>>;

pub struct Misfit {
    pub row: usize,
    text: String,
}

impl Misfit {
    pub fn describe(&self, plan: &ColumnPlan) -> String {
        match (&plan.doubt, &plan.pattern) {
            (Some(doubt), None) => format!("{doubt}; {}", plan.advice()),
            (_, Some(_)) => format!("{} is not a {} in the column's format", self.text, plan.declared),
            _ if plan.declared.ty.is_temporal() => {
                format!("{} is not a {}; {}", self.text, plan.declared, plan.advice())
            }
            _ => format!("{} does not fit the type {}", self.text, plan.declared),
        }
    }
}

/// Of the words for a missing value, those such as `#DIV/0!`.
pub fn is_sheet_error(missing: &str) -> bool {
    missing.starts_with('#') && missing != "#N/A"
}

/// Digits with at most a minus, a point and an exponent. `007` is not plain, since it may be a code.
#[inline]
fn is_plain_number(text: &str) -> bool {
    match text.strip_prefix('-').unwrap_or(text).as_bytes() {
        [b'0', b'0'..=b'9', ..] => false,
        [b'0'..=b'9' | b'.', .., b'0'..=b'9' | b'.'] | [b'0'..=b'9'] => true,
        _ => false,
    }
}

impl ColumnPlan {
    pub fn read_texts(&self, texts: &[impl AsRef<str>]) -> Result<Vector, Misfit> {
        self.read(&mut texts.iter().map(|text| Field { text: text.as_ref(), is_quoted: true }))
    }

    pub fn read(&self, fields: Fields) -> Result<Vector, Misfit> {
        if !self.declared.array {
            return self.read_flat(fields);
        }
        let (mut items, mut ends) = (Vec::new(), Vec::new());
        for Field { text, is_quoted } in fields {
            let inside = self
                .brackets
                .and_then(|(open, close)| text.strip_prefix(char::from(open))?.strip_suffix(char::from(close)));
            items.extend(inside.unwrap_or(text).split(self.separator.as_str()).map(|text| Field { text, is_quoted }));
            ends.push(items.len());
        }
        let values = self.read_flat(&mut items.into_iter());
        let values =
            values.map_err(|misfit| Misfit { row: ends.partition_point(|end| *end <= misfit.row), ..misfit })?;
        Ragged::new(ends, values).map(Vector::from).map_err(|error| Misfit { row: 0, text: error.to_string() })
    }

    /// `parse` of each cell, or `null` for one that is missing.
    #[inline]
    fn each<T: Clone>(
        &self,
        fields: Fields,
        null: T,
        mut parse: impl FnMut(&str) -> Option<T>,
    ) -> Result<Vec<T>, Misfit> {
        let mut values = Vec::with_capacity(fields.size_hint().0);
        for field in fields {
            let text = if field.is_quoted { field.text.trim() } else { field.text };
            match if text.is_empty() { None } else { parse(text) } {
                Some(value) => values.push(value),
                None if self.is_missing(text) => values.push(null.clone()),
                None => return Err(Misfit { row: values.len(), text: shown(text) }),
            }
        }
        Ok(values)
    }

    fn read_flat(&self, fields: Fields) -> Result<Vector, Misfit> {
        let (ty, scratch) = (self.declared.ty, &mut String::new());
        let ints = |values| Vector::from_ints(ty, values);
        let scalars = |values: Vec<Scalar>| Vector::from_scalars(ty, values).unwrap_or_else(|_| Vector::empty(ty));
        match ty.category() {
            Category::Literal => Ok(read_strings(fields, ty)),
            Category::Logical => self.each(fields, NULL_INT, |text| self.boolean(text)).map(ints),
            Category::Integral => self.each(fields, NULL_INT, |text| self.integer(text, scratch)).map(ints),
            Category::Temporal => self.each(fields, NULL_INT, |text| self.temporal(text)).map(ints),
            Category::Floating if ty == Type::Float => {
                let narrow = |value: f64| Some(value as f32).filter(|narrow| narrow.is_finite() == value.is_finite());
                self.each(fields, f32::MIN, |text| narrow(self.real(text, scratch)?))
                    .map(|values| Vector::new(ty, values))
            }
            Category::Floating => {
                self.each(fields, f64::MIN, |text| self.real(text, scratch)).map(|values| Vector::new(ty, values))
            }
            Category::Decimal => {
                let read = |text: &str| decimal::fit(ty, decimal::parse(self.number(text, scratch)?, ty.scale())?).ok();
                self.each(fields, Scalar::null(ty), read).map(scalars)
            }
            _ => self.each(fields, Scalar::null(ty), |text| Scalar::parse(ty, text)).map(scalars),
        }
    }

    /// A spreadsheet's error is left for a survey to report.
    fn is_missing(&self, text: &str) -> bool {
        self.spelling.is_missing(text) && (matches!(self.accepts, Accepts::Surveyed) || !is_sheet_error(text))
    }

    fn boolean(&self, text: &str) -> Option<i64> {
        let digit = ["0", "1"].iter().position(|digit| *digit == text && !matches!(self.accepts, Accepts::Guessed));
        Spelling::boolean(text).map(i64::from).or(digit.map(|digit| digit as i64))
    }

    /// The number in the spelling that Rust parses.
    #[inline]
    fn number<'a>(&self, text: &'a str, scratch: &'a mut String) -> Option<&'a str> {
        match self.accepts {
            Accepts::Guessed => is_plain_number(text).then_some(text),
            Accepts::Plain => text.ends_with(|c: char| c.is_ascii_digit() || c == '.').then_some(text),
            Accepts::Unpunctuated => Some(text).filter(|text| !text.contains(['.', ','])),
            Accepts::Surveyed => self.spelling.number(text, scratch),
        }
    }

    #[inline]
    fn integer(&self, text: &str, scratch: &mut String) -> Option<i64> {
        let (ty, is_guessed) = (self.declared.ty, matches!(self.accepts, Accepts::Guessed));
        if ty == Type::Char {
            // CHAR is only ever guessed for a column with no value.
            match text.as_bytes() {
                _ if is_guessed => return None,
                [char] if !char.is_ascii_digit() => return Some((*char).into()),
                _ => {}
            }
        }
        let number = self.number(text, scratch)?;
        let value = number.parse::<i64>().ok().or_else(|| {
            // Spreadsheets and pandas write whole numbers as 5.0.
            let scaled = decimal::parse(number, 18).flatten().filter(|_| matches!(self.accepts, Accepts::Surveyed))?;
            const ONE: i128 = 10i128.pow(18);
            i64::try_from(scaled / ONE).ok().filter(|_| scaled % ONE == 0)
        })?;
        (value.unsigned_abs() < 1 << (8 * ty.width()? - 1)).then_some(value)
    }

    #[inline]
    fn real(&self, text: &str, scratch: &mut String) -> Option<f64> {
        let number = self.number(text, scratch)?;
        let is_written_infinite = || !number.ends_with(|c: char| c.is_ascii_digit() || c == '.');
        number.parse().ok().filter(|value: &f64| value.is_finite() || (value.is_infinite() && is_written_infinite()))
    }

    #[inline]
    fn temporal(&self, text: &str) -> Option<i64> {
        let ty = self.declared.ty;
        let written = match (&self.pattern, &self.accepts) {
            (Some(pattern), _) => pattern.read(text),
            _ if self.has_compact_dates => Written::from_digits(text),
            (None, Accepts::Guessed) => Written::parse(text).filter(|written| written.ty == ty),
            (None, Accepts::Plain | Accepts::Unpunctuated) => Written::parse(text),
            (None, Accepts::Surveyed) => Written::parse(text).or_else(|| self.spelled(text)),
        };
        written?.count(ty)
    }

    fn spelled(&self, text: &str) -> Option<Written> {
        let clock = Spelling::clock(text).filter(|_| temporal::is_time_of_day(self.declared.ty));
        let clock = clock.map(|nanos| Written { ty: Type::NanoTime, days: 0, nanos });
        clock.or_else(|| {
            let moment = self.spelling.moment(text)?;
            let ty = if moment.has_time { Type::NanoTimestamp } else { Type::Date };
            Some(Written { ty, days: moment.days, nanos: moment.nanos })
        })
    }
}

fn read_strings(fields: Fields, ty: Type) -> Vector {
    let texts =
        fields.map(|field| if !field.is_quoted && matches!(field.text, "NULL" | "\\N") { "" } else { field.text });
    match ty {
        Type::Symbol => texts.collect::<Symbols>().into(),
        Type::Blob => {
            Vector::new(ty, texts.map(|text| text.as_bytes().into()).collect::<Vec<tickwell_script_value::Blob>>())
        }
        _ => Vector::new(ty, texts.map(Text::from).collect()),
    }
}
