//! Table options: what `WITH (...)` and `ALTER TABLE ... SET` change.

use std::time::Duration;

use serde::{Deserialize, Serialize};

use crate::units::{format_duration, parse_duration};
use crate::{Error, Layout, Partitioning, Result, names};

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
}

impl TableOptions {
    pub const NAMES: [&str; 4] = ["update_mode", "ttl", "segment_duration", "comment"];

    pub fn new(duplicates: Duplicates) -> Self {
        Self { duplicates, ttl_ms: None, segment_duration_ms: None, comment: None, partitioning: None, layout: None }
    }

    pub fn set(&mut self, name: &str, value: &str) -> Result<()> {
        let outcome = match name.to_ascii_lowercase().as_str() {
            "update_mode" => Duplicates::parse(value).map(|policy| self.duplicates = policy),
            "ttl" => optional_duration_ms(value).map(|ms| self.ttl_ms = ms),
            "segment_duration" => optional_duration_ms(value).map(|ms| self.segment_duration_ms = ms),
            "comment" => {
                self.comment = Some(value.to_owned()).filter(|text| !text.is_empty());
                Ok(())
            }
            _ => {
                let hint = names::suggestion(name, Self::NAMES.into_iter());
                let known = Self::NAMES.join(", ");
                return Err(Error::invalid(format!("unknown table option '{name}' (the options are {known}){hint}")));
            }
        };
        outcome.map_err(|error| error.context(format_args!("table option {name}")))
    }

    /// The options that are set, as [`Self::set`] reads them.
    pub fn to_pairs(&self) -> Vec<(&'static str, String)> {
        let duration = |ms: Option<u64>| ms.map(|ms| format_duration(Duration::from_millis(ms)));
        let values = [
            Some(self.duplicates.update_mode().to_owned()),
            duration(self.ttl_ms),
            duration(self.segment_duration_ms),
            self.comment.clone(),
        ];
        Self::NAMES.into_iter().zip(values).filter_map(|(name, value)| Some((name, value?))).collect()
    }
}

fn optional_duration_ms(text: &str) -> Result<Option<u64>> {
    if ["", "none", "forever", "auto"].contains(&text.trim().to_ascii_lowercase().as_str()) {
        return Ok(None);
    }
    Ok(Some(parse_duration(text)?.as_millis() as u64).filter(|ms| *ms > 0))
}
