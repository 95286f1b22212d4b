//! Numbers written by a pattern such as `#,##0.00` or `0.0E0;(0.0E0)`.

use tickwell_script_value::{
    Call, Library, Result, Scalar, Text, Type, Value, Vector, cancel, decimal, ensure, invalid, memory, shape,
};

use crate::time::format_temporals;

pub fn register(library: &mut Library) {
    library.add("decimalFormat(X, format)", |call| apply(call, Type::is_numeric, format_numbers)).elementwise();
    let either = |vector: &Vector, format: &str| {
        if vector.ty().is_temporal() { format_temporals(vector, format) } else { format_numbers(vector, format) }
    };
    let applies = |ty: Type| ty.is_numeric() || ty.is_temporal();
    library.add("format(X, format)", move |call| apply(call, applies, either)).elementwise();
}

fn apply(call: &mut Call, applies: shape::Applies, write: fn(&Vector, &str) -> Result<Vector>) -> Result<Value> {
    let format = call.text(1)?;
    shape::map(call.take(0), applies, &|vector| write(&vector, &format))
}

fn format_numbers(vector: &Vector, format: &str) -> Result<Vector> {
    ensure!(vector.ty().is_numeric() || vector.ty() == Type::Void, "X must be a number, not {}", vector.ty());
    let (positive, negative) = format.split_once(';').map_or((format, None), |(first, second)| (first, Some(second)));
    let (positive, negative) = (Pattern::parse(positive)?, negative.map(Pattern::parse).transpose()?);
    memory::admit(vector.len(), size_of::<Text>() + format.len())?;
    let written = vector.scalars().map(|scalar| {
        cancel::check()?;
        Ok(match (Figures::of(&scalar), &negative) {
            (None, _) => String::new(),
            (Some(figures), Some(negative)) if figures.is_negative => negative.write(figures, ""),
            (Some(figures), _) => positive.write(figures, "-"),
        })
    });
    Ok(Vector::from_texts(written.collect::<Result<Vec<_>>>()?))
}

/// A number as `0.digits` times ten to the power `point`. Rounding these is free of binary fractions' errors.
struct Figures {
    is_negative: bool,
    /// The first is not 0.
    digits: Vec<u8>,
    point: i64,
}

impl Figures {
    fn of(scalar: &Scalar) -> Option<Self> {
        let (text, scale) = match decimal::parts(scalar) {
            Some((digits, scale)) => (format!("{digits:e}"), scale),
            None if scalar.ty() == Type::Float => (format!("{:e}", scalar.as_real()? as f32), 0),
            None => (format!("{:e}", scalar.as_real()?), 0),
        };
        let (mantissa, exponent) = text.split_once('e')?;
        let digits = mantissa.bytes().filter(u8::is_ascii_digit).skip_while(|digit| *digit == b'0').collect();
        let point = exponent.parse::<i64>().ok()? + 1 - i64::from(scale);
        Some(Self { is_negative: text.starts_with('-'), digits, point })
    }

    fn digit(&self, at: i64) -> char {
        usize::try_from(at).ok().and_then(|at| self.digits.get(at)).map_or('0', |digit| char::from(*digit))
    }

    /// Keeps the first `kept` digits, rounding half away from zero.
    fn round(&mut self, kept: i64) {
        let up = self.digit(kept) >= '5';
        self.digits.truncate(kept.max(0) as usize);
        while up && self.digits.pop_if(|last| *last == b'9').is_some() {}
        match self.digits.last_mut() {
            Some(last) => *last += u8::from(up),
            None if up => (self.digits, self.point) = (vec![b'1'], self.point + 1),
            None => {}
        }
    }
}

struct Pattern<'a> {
    prefix: &'a str,
    suffix: &'a str,
    least_whole: usize,
    least_fraction: usize,
    most_fraction: usize,
    group: Option<usize>,
    exponent_digits: Option<usize>,
}

impl<'a> Pattern<'a> {
    fn parse(format: &'a str) -> Result<Self> {
        let wrong = |why: &str| Err(invalid!("'{format}' is not a number format: {why}"));
        let is_mark = |c: char| matches!(c, '0' | '#' | '.' | ',');
        let Some(start) = format.find(is_mark) else { return wrong("it has no 0 or #") };
        let (prefix, rest) = format.split_at(start);
        let (number, rest) = rest.split_at(rest.len() - rest.trim_start_matches(is_mark).len());
        let suffix = rest.strip_prefix('E').map_or(rest, |rest| rest.trim_start_matches('0'));
        let exponent_digits = (rest.len() - suffix.len()).checked_sub(1);
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        match () {
            () if exponent_digits == Some(0) => return wrong("E must be followed by 0"),
            () if exponent_digits.is_some() && suffix.contains('%') => return wrong("% and E exclude each other"),
            () if fraction.contains(['.', ',']) || fraction.contains("#0") => {
                return wrong("only 0s and then #s may follow the point");
            }
            () if whole.ends_with(',') || suffix.contains(['0', '#']) => return wrong("a mark is out of place"),
            () => {}
        }
        Ok(Self {
            prefix,
            suffix,
            least_whole: whole.matches('0').count().max(usize::from(!whole.is_empty())),
            least_fraction: fraction.matches('0').count(),
            most_fraction: fraction.len(),
            group: whole.rsplit_once(',').map(|(_, last)| last.len()),
            exponent_digits,
        })
    }

    fn write(&self, mut figures: Figures, minus: &str) -> String {
        figures.point += if self.suffix.contains('%') { 2 } else { 0 };
        let leading = if self.exponent_digits.is_some() { self.least_whole as i64 } else { figures.point };
        figures.round(leading + self.most_fraction as i64);
        let is_zero = figures.digits.is_empty();
        let exponent = if self.exponent_digits.is_some() && !is_zero { figures.point - leading } else { 0 };
        let point = if is_zero { 0 } else { figures.point - exponent };

        let mut fraction: String = (0..self.most_fraction as i64).map(|at| figures.digit(point + at)).collect();
        fraction.truncate(fraction.trim_end_matches('0').len().max(self.least_fraction));
        let mut text = [if figures.is_negative && !is_zero { minus } else { "" }, self.prefix].concat();
        for remaining in (0..point.max(self.least_whole as i64).max(fraction.is_empty().into())).rev() {
            text.push(figures.digit(point - 1 - remaining));
            text.extend(self.group.filter(|group| remaining > 0 && remaining % *group as i64 == 0).map(|_| ','));
        }
        if !fraction.is_empty() {
            text.extend([".", &fraction]);
        }
        if let Some(width) = self.exponent_digits {
            let digits = exponent.abs().to_string();
            text.extend([
                if exponent < 0 { "E-" } else { "E" },
                &"0".repeat(width.saturating_sub(digits.len())),
                &digits,
            ]);
        }
        text + self.suffix
    }
}
