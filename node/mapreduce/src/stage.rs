//! A step of a job, as `driver.js` describes it.

use std::sync::Arc;

use serde::{Deserialize, Serialize};
use tickwell_model::Error;

use crate::cache::{Digest, digest};
use crate::part::Part;
use crate::sandbox::at_line;

#[derive(Deserialize)]
pub(crate) struct Stage {
    pub id: String,
    /// Where the script defines it.
    pub line: u32,
    pub operation: Operation,
    pub code: Code,
    pub cache: bool,
    /// Stands for the code.
    pub cache_key: Option<String>,
}

#[derive(Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Operation {
    Map(Input),
    Reduce { sources: Vec<String>, shards: Option<usize> },
}

#[derive(Deserialize)]
pub(crate) struct Input {
    pub table: String,
    /// Empty for all.
    pub columns: Vec<String>,
    pub bounds: Vec<Bound>,
}

#[derive(Deserialize)]
pub(crate) struct Bound {
    pub option: BoundOption,
    pub value: String,
}

#[derive(Clone, Copy, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum BoundOption {
    From,
    Until,
    Begin,
    End,
}

/// A function with its broadcasts and parameters, as `task.js` reads them.
#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Code {
    pub closure: String,
    /// Where each of the closure's functions begins in the script. Moving one changes no result, so these lie apart.
    pub lines: Vec<u32>,
}

/// A stage's pairs.
#[derive(Clone)]
pub(crate) struct Output {
    pub parts: Vec<Arc<Part>>,
    /// The same for the same code over the same data. `None` if it, or one of its sources, is not cached.
    pub key: Option<Digest>,
}

impl Stage {
    pub fn identity(&self) -> Digest {
        match &self.cache_key {
            Some(key) => digest(&[b"key", key.as_bytes()]),
            None => digest(&[b"code", self.code.closure.as_bytes()]),
        }
    }

    /// Names the stage's line, if the error has none of its own.
    pub fn blame(&self, error: Error) -> Error {
        at_line(error, Some(self.line))
    }
}

impl Code {
    /// That of the function which is called.
    pub fn line(&self) -> Option<u32> {
        self.lines.first().copied()
    }
}
