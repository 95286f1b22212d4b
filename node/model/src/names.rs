//! Names keep their case, and resolve without it where that is unambiguous.

use std::fmt;

use crate::{Error, Result};

pub const DEFAULT_DATABASE: &str = "public";
pub const MAX_NAME_BYTES: usize = 255;

#[derive(Clone, Debug, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub struct TableName {
    pub database: String,
    pub table: String,
}

impl TableName {
    pub fn new(database: impl Into<String>, table: impl Into<String>) -> Self {
        Self { database: database.into(), table: table.into() }
    }
}

impl fmt::Display for TableName {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}.{}", self.database, self.table)
    }
}

/// Refuses a name that cannot be shown or typed. `what` is "table", "column" and so on.
pub fn check(what: &str, name: &str) -> Result<()> {
    if name.is_empty() {
        return Err(Error::invalid(format!("a {what} name cannot be empty")));
    }
    if name.len() > MAX_NAME_BYTES {
        let start: String = name.chars().take(40).collect();
        return Err(Error::invalid(format!("the {what} name '{start}...' is longer than {MAX_NAME_BYTES} bytes")));
    }
    if name.chars().any(char::is_control) {
        return Err(Error::invalid(format!("the {what} name {name:?} contains a control character")));
    }
    Ok(())
}

pub fn same_ignoring_case(a: &str, b: &str) -> bool {
    a.chars().flat_map(char::to_lowercase).eq(b.chars().flat_map(char::to_lowercase))
}

/// The position of `name`: an exact match, or else the only match that ignores case.
pub fn find<'a>(name: &str, candidates: impl Iterator<Item = &'a str> + Clone) -> Option<usize> {
    candidates.clone().position(|candidate| candidate == name).or_else(|| {
        let mut matches = candidates.enumerate().filter(|(_, candidate)| same_ignoring_case(candidate, name));
        let (first, _) = matches.next()?;
        matches.next().is_none().then_some(first)
    })
}

/// "; did you mean 'x'?" for the closest candidate, or nothing if none is close.
pub fn suggestion<'a>(name: &str, candidates: impl Iterator<Item = &'a str>) -> String {
    if name.len() > MAX_NAME_BYTES {
        return String::new();
    }
    let name = name.to_lowercase();
    candidates
        .map(|candidate| (strsim::damerau_levenshtein(&name, &candidate.to_lowercase()), candidate))
        .filter(|(distance, _)| *distance <= name.chars().count().div_ceil(3))
        .min()
        .map_or_else(String::new, |(_, closest)| format!("; did you mean '{closest}'?"))
}

/// `name` as a SQL identifier that means exactly that name.
pub fn quote(name: &str) -> String {
    format!("\"{}\"", name.replace('"', "\"\""))
}
