//! Table options: what `WITH (...)` and `ALTER TABLE ... SET` change.

mod files;
mod inert;

use std::collections::BTreeMap;
use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::units::{format_duration, parse_duration};
use crate::{Analytic, Error, Layout, Partitioning, Result, names};
pub use files::{Compression, FileOptions, StorageFormat};
use inert::INERT;

/// What becomes of rows that share a series and a time.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Duplicates {
    All,
    First,
    Last,
    /// Each field keeps its last value that was not NULL.
    LastNonNull,
}

impl Duplicates {
    /// The value of `update_mode` that selects this policy.
    pub fn update_mode(self) -> &'static str {
        match self {
            Self::All => "APPEND",
            Self::First => "FIRST",
            Self::Last => "OVERWRITE",
            Self::LastNonNull => "LAST_NON_NULL",
        }
    }

    fn parse(text: &str) -> Result<Self> {
        match text.to_ascii_uppercase().as_str() {
            "APPEND" | "ALL" => Ok(Self::All),
            "FIRST" => Ok(Self::First),
            "OVERWRITE" | "LAST" => Ok(Self::Last),
            "LAST_NON_NULL" => Ok(Self::LastNonNull),
            _ => Err(Error::invalid(format!("'{text}' is not one of OVERWRITE, APPEND, FIRST and LAST_NON_NULL"))),
        }
    }
}

#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct TableOptions {
    pub duplicates: Duplicates,
    /// Rows whose time is further in the past than this are not returned, and their space is reclaimed.
    pub ttl_ms: Option<u64>,
    /// The time span of a file. Without one, files are cut by size.
    pub segment_duration_ms: Option<u64>,
    pub comment: Option<String>,
    /// Fixed when the table is created. Without one, the table is one shard.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub partitioning: Option<Partitioning>,
    /// Set in a table that a script created.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub layout: Option<Layout>,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub analytic: Option<Analytic>,
    #[serde(default, skip_serializing_if = "is_default")]
    pub files: FileOptions,
    /// Set while `enable_ttl` is false, to the `ttl` that waits, or 0. [`Self::ttl_ms`] is then `None`.
    #[serde(default, skip_serializing_if = "Option::is_none")]
    pub suspended_ttl_ms: Option<u64>,
    /// The options that were set and have no effect.
    #[serde(default, skip_serializing_if = "BTreeMap::is_empty")]
    pub inert: BTreeMap<String, String>,
}

impl TableOptions {
    pub const NAMES: [&str; 8] = [
        "update_mode",
        "ttl",
        "segment_duration",
        "comment",
        "enable_ttl",
        "storage_format",
        "compression",
        "num_rows_per_row_group",
    ];

    pub fn new(duplicates: Duplicates) -> Self {
        Self {
            duplicates,
            ttl_ms: None,
            segment_duration_ms: None,
            comment: None,
            partitioning: None,
            layout: None,
            analytic: None,
            files: FileOptions::default(),
            suspended_ttl_ms: None,
            inert: BTreeMap::new(),
        }
    }

    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let files = &mut self.files;
        let outcome = match name.to_ascii_lowercase().as_str() {
            "update_mode" => Duplicates::parse(value).map(|policy| self.duplicates = policy),
            "ttl" => optional_duration_ms(value).map(|ms| self.set_ttl(ms, self.suspended_ttl_ms.is_none())),
            "enable_ttl" => parse_switch(value).map(|enabled| self.set_ttl(self.declared_ttl_ms(), enabled)),
            "segment_duration" => optional_duration_ms(value).map(|ms| self.segment_duration_ms = ms),
            "comment" => {
                self.comment = Some(value.to_owned()).filter(|text| !text.is_empty());
                Ok(())
            }
            "storage_format" => StorageFormat::parse(value).map(|format| files.storage_format = format),
            "compression" => Compression::parse(value).map(|codec| files.compression = codec),
            "num_rows_per_row_group" => {
                FileOptions::parse_row_group_rows(value).map(|rows| files.row_group_rows = Some(rows))
            }
            other => {
                let option = INERT.iter().find(|option| option.name == other).ok_or_else(|| unknown(name))?;
                (option.read)(value).map(|value| drop(self.inert.insert(other.to_owned(), value)))
            }
        };
        outcome.map_err(|error| error.context(format_args!("table option {name}")))
    }

    pub(crate) fn set_ttl(&mut self, ms: Option<u64>, enabled: bool) {
        (self.ttl_ms, self.suspended_ttl_ms) = if enabled { (ms, None) } else { (None, Some(ms.unwrap_or(0))) };
    }

    /// The `ttl`, whether or not it is enabled.
    pub fn declared_ttl_ms(&self) -> Option<u64> {
        self.ttl_ms.or(self.suspended_ttl_ms).filter(|ms| *ms > 0)
    }

    /// The options that are set, as [`Self::set`] reads them. A table of `ENGINE=Analytic` lists all of HoraeDB's.
    pub fn to_pairs(&self) -> Vec<(&'static str, String)> {
        let (files, all) = (&self.files, self.analytic.is_some());
        let duration = |ms: Option<u64>, unset: &str| match ms {
            Some(ms) => Some(format_duration(Duration::from_millis(ms))),
            None => all.then(|| unset.to_owned()),
        };
        let enabled = self.suspended_ttl_ms.is_none();
        let values = [
            Some(self.duplicates.update_mode().to_owned()),
            duration(self.declared_ttl_ms(), "none"),
            duration(self.segment_duration_ms, ""),
            self.comment.clone(),
            (all || !enabled).then(|| enabled.to_string()),
            (all || !is_default(&files.storage_format)).then(|| files.storage_format.name().to_owned()),
            (all || !is_default(&files.compression)).then(|| files.compression.name().to_owned()),
            files.row_group_rows.map(|rows| rows.to_string()),
        ];
        let inert = INERT.iter().map(|option| {
            let value = self.inert.get(option.name).map(String::as_str).or(option.default.filter(|_| all));
            (option.name, value.map(String::from))
        });
        let pairs = Self::NAMES.into_iter().zip(values).chain(inert);
        let mut pairs: Vec<_> = pairs.filter_map(|(name, value)| Some((name, value?))).collect();
        if all {
            pairs.sort();
        }
        pairs
    }
}

fn unknown(name: &str) -> Error {
    let hint = names::suggestion(name, TableOptions::NAMES.into_iter().chain(INERT.iter().map(|option| option.name)));
    let known = TableOptions::NAMES.join(", ");
    Error::invalid(format!("unknown table option '{name}' (the options are {known}){hint}"))
}

pub(crate) fn is_default<T: Default + PartialEq>(value: &T) -> bool {
    *value == T::default()
}

fn one_of<T: Copy, const N: usize>(text: &str, all: [T; N], name: fn(T) -> &'static str) -> Result<T> {
    let found = all.into_iter().find(|choice| name(*choice).eq_ignore_ascii_case(text.trim()));
    found.ok_or_else(|| Error::invalid(format!("'{text}' is not one of {}", all.map(name).join(", "))))
}

fn parse_switch(text: &str) -> Result<bool> {
    one_of(text, [true, false], |on| if on { "true" } else { "false" })
}

fn optional_duration_ms(text: &str) -> Result<Option<u64>> {
    if ["", "none", "forever", "auto"].contains(&text.trim().to_ascii_lowercase().as_str()) {
        return Ok(None);
    }
    Ok(Some(parse_duration(text)?.as_millis() as u64).filter(|ms| *ms > 0))
}
