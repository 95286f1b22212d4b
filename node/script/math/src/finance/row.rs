//! Arguments that are each a scalar or a vector, read one instrument at a time.

use tickwell_script_value::{Error, Unit, display};

use crate::input::{self, Domain};
use crate::{Call, Result, Scalar, Type, Value, check, invalid, output};

pub struct Row<'a> {
    pub call: &'a Call<'a>,
    pub at: usize,
}

/// The common length of the arguments that are vectors, if any is.
pub fn count(call: &Call) -> Result<Option<usize>> {
    let mut lens = call.args.iter().filter_map(Value::as_vector).map(|vector| vector.len());
    let first = lens.next();
    lens.try_for_each(|len| input::require_same_len(first.unwrap_or(len), len, "the vector arguments"))?;
    Ok(first)
}

/// One result, or one for each element if an argument is a vector. The flag says which.
pub fn each<T>(call: &Call, result: impl Fn(&Row) -> Result<T>) -> Result<(Vec<T>, bool)> {
    let count = count(call)?;
    let results = (0..count.unwrap_or(1)).map(|at| check().and_then(|()| result(&Row { call, at })));
    Ok((results.collect::<Result<_>>()?, count.is_some()))
}

/// A DOUBLE for each row. A null argument gives a null.
pub fn numbers(call: &Call, result: impl Fn(&Row) -> Result<f64>) -> Result<Value> {
    let (values, many) = each(call, |row| if row.has_null() { Ok(f64::NAN) } else { result(row) })?;
    Ok(if many { output::reals(values) } else { values[0].into() })
}

/// A tuple if there are many.
pub fn values(call: &Call, result: impl Fn(&Row) -> Result<Value>) -> Result<Value> {
    let (mut values, many) = each(call, result)?;
    Ok(if many { Value::tuple(values) } else { values.remove(0) })
}

impl Row<'_> {
    pub fn scalar(&self, at: usize) -> Scalar {
        match self.call.arg(at) {
            Value::Vector(vector) => vector.scalar(self.at),
            other => other.as_scalar().cloned().unwrap_or(Scalar::Void),
        }
    }

    fn has_null(&self) -> bool {
        (0..self.call.args.len()).map(|at| self.scalar(at)).any(|scalar| scalar.is_null() && scalar.ty() != Type::Void)
    }

    pub fn wrong(&self, at: usize, wanted: &str) -> Error {
        match self.call.arg(at) {
            Value::Vector(_) => {
                invalid!("{} must be {wanted}, not {}", input::name(self.call, at), display::quoted(&self.scalar(at)))
            }
            _ => self.call.wrong(at, wanted),
        }
    }

    pub fn number(&self, at: usize, domain: Domain) -> Result<f64> {
        self.scalar(at).as_real().filter(|x| domain.holds(*x)).ok_or_else(|| self.wrong(at, domain.wanted()))
    }

    pub fn date(&self, at: usize) -> Result<i64> {
        let scalar = self.scalar(at);
        scalar.as_int().filter(|_| scalar.ty() == Type::Date).ok_or_else(|| self.wrong(at, "a DATE"))
    }

    /// The meaning of one of several names, whatever its case.
    pub fn choice<T: Copy>(&self, at: usize, choices: &[(&str, T)]) -> Result<T> {
        let scalar = self.scalar(at);
        let found =
            choices.iter().find(|(name, _)| scalar.as_str().is_some_and(|text| text.eq_ignore_ascii_case(name)));
        let names = || choices.iter().map(|(name, _)| *name).collect::<Vec<_>>().join("', '");
        found.map(|(_, meaning)| *meaning).ok_or_else(|| self.wrong(at, &format!("one of '{}'", names())))
    }

    /// Checks an optional argument whose names all mean the same here.
    pub fn allow(&self, at: usize, names: &[&str]) -> Result<()> {
        if self.call.given(at) {
            self.choice(at, &names.iter().map(|name| (*name, ())).collect::<Vec<_>>())
        } else {
            Ok(())
        }
    }

    /// From a count, or from the time between two payments.
    pub fn payments_per_year(&self, at: usize) -> Result<f64> {
        let Some(gap) = self.scalar(at).as_duration() else { return self.number(at, Domain::Natural) };
        let in_a_year = match gap.unit {
            Unit::Year => 1.0,
            Unit::Month => 12.0,
            Unit::Week => 52.0,
            Unit::Day => 365.0,
            _ => 0.0,
        };
        let count = Some(in_a_year / f64::from(gap.count)).filter(|count| Domain::Natural.holds(*count));
        count.ok_or_else(|| self.wrong(at, "a duration that divides a year"))
    }
}
