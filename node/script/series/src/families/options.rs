//! Reads a statistic's options by name, since each family puts them in other positions.

use std::sync::Arc;

use tickwell_script_value::{Error, Result, Scalar, Value, invalid};

use crate::kernel::{Interpolation, Quantile};
use crate::stat::{Ranking, Stat, Ties};

#[derive(Clone)]
pub(super) struct Params(Arc<[String]>);

impl Params {
    pub fn of(signature: &str) -> Self {
        let list = signature.split_once('(').map_or("", |(_, list)| list);
        let name =
            |param: &str| param.trim_start_matches('[').chars().take_while(char::is_ascii_alphanumeric).collect();
        Self(list.split(", ").map(name).collect())
    }

    /// Past all arguments, and so omitted, if there is no such parameter.
    pub fn position(&self, name: &str) -> usize {
        self.0.iter().position(|param| param == name).unwrap_or(usize::MAX)
    }
}

pub(super) struct Options<'a> {
    pub args: &'a [Value],
    pub params: &'a Params,
}

fn wrong(name: &str, wanted: &str, value: Option<&Value>) -> Error {
    match value {
        Some(value @ Value::Scalar(_)) => invalid!("{name} must be {wanted}, not {value:?}"),
        Some(value) => invalid!("{name} must be {wanted}, not {}", value.type_name()),
        None => invalid!("{name} must be given, as {wanted}"),
    }
}

/// The first is the default.
fn choice<T: Copy>(name: &str, value: Option<&Value>, choices: &[(&str, T)]) -> Result<T> {
    let Some(given) = value.filter(|value| !value.is_void()) else { return Ok(choices[0].1) };
    let found = choices.iter().find(|(text, _)| given.as_str().is_some_and(|given| given.eq_ignore_ascii_case(text)));
    found.map(|(_, chosen)| *chosen).ok_or_else(|| {
        let texts: Vec<&str> = choices.iter().map(|(text, _)| *text).collect();
        wrong(name, &format!("one of '{}'", texts.join("', '")), value)
    })
}

pub(crate) fn interpolation(value: Option<&Value>) -> Result<Interpolation> {
    use Interpolation::*;
    let choices =
        [("linear", Linear), ("lower", Lower), ("higher", Higher), ("nearest", Nearest), ("midpoint", Midpoint)];
    choice("interpolation", value, &choices)
}

impl Options<'_> {
    fn get(&self, name: &str) -> Option<&Value> {
        self.args.get(self.params.position(name)).filter(|value| !value.is_void())
    }

    pub fn flag(&self, name: &str, default: bool) -> Result<bool> {
        let Some(value) = self.get(name) else { return Ok(default) };
        value.as_real().map(|flag| flag != 0.0).ok_or_else(|| wrong(name, "true or false", Some(value)))
    }

    pub fn scalar(&self, name: &str) -> Result<Option<Scalar>> {
        let scalar = |value: &Value| value.as_scalar().cloned().ok_or_else(|| wrong(name, "a scalar", Some(value)));
        self.get(name).map(scalar).transpose()
    }

    /// At the level `name`, which runs from 0 to `whole`.
    pub fn quantile(&self, name: &str, whole: f64) -> Result<Stat> {
        let level = self.get(name).and_then(Value::as_real).filter(|level| (0.0..=whole).contains(level));
        let level = level.ok_or_else(|| wrong(name, &format!("a number from 0 to {whole}"), self.get(name)))?;
        Ok(Stat::Quantile(Quantile { level: level / whole, interpolation: interpolation(self.get("interpolation"))? }))
    }

    pub fn rank(&self) -> Result<Stat> {
        let ties = [("min", Ties::Min), ("max", Ties::Max), ("average", Ties::Average)];
        Ok(Stat::Rank(Ranking {
            ascending: self.flag("ascending", true)?,
            ignore_nulls: self.flag("ignoreNA", true)?,
            ties: choice("tiesMethod", self.get("tiesMethod"), &ties)?,
            percent: self.flag("percent", false)?,
        }))
    }
}
