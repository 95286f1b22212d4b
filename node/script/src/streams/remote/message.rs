//! What one node asks of another's tables and engines.
//!
//! ```text
//! request   (a Target and a Step in JSON, the step's values...)
//! reply     (an error in JSON or "", the result)
//! ```
//!
//! So an error in the reply is the holder's own word, and any other leaves open what the holder did.

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tickwell_script_value::{Error, Frame, Result, Value};

use crate::spread::{frame, malformed};

#[derive(Clone, Copy, PartialEq, Eq, Hash, Serialize, Deserialize)]
pub(super) enum Space {
    Tables,
    Engines,
    /// The inputs of join engines.
    LeftInputs,
    RightInputs,
}

/// Which of the things that ever had a name is meant.
#[derive(Clone, PartialEq, Eq, Serialize, Deserialize)]
pub(super) enum Identity {
    /// Whichever has it now.
    Any,
    /// The serial number of a table in the holder's process.
    InMemory(u64),
    /// The id of a persisted stream, which is the same on every owner.
    Persisted(String),
}

#[derive(Clone, Serialize, Deserialize)]
pub(super) struct Target {
    pub space: Space,
    pub name: String,
    pub identity: Identity,
}

#[derive(Serialize, Deserialize)]
pub(super) enum Step {
    /// Gives a [`Description`] and the columns.
    Describe,
    /// Takes filters.
    Count,
    /// Takes filters.
    Scan {
        columns: Option<Vec<String>>,
        limit: Option<usize>,
    },
    /// Takes rows. A persisted stream stores them once, however often they come with one key.
    Append {
        key: Option<String>,
    },
    /// Calls a built-in function with the target and then the values.
    Call {
        function: String,
    },
    /// The same with the target's name.
    CallByName {
        function: String,
    },
    /// Gives the offsets and the filter column, and the columns.
    Outline,
    Read {
        from: u64,
        max_rows: usize,
        wait_ms: u64,
    },
    SavedOffset {
        action: String,
    },
    SaveOffset {
        action: String,
        offset: Option<u64>,
    },
    /// Has a persisted stream take in the rows that its former owner stored late.
    CatchUp,
}

#[derive(Serialize, Deserialize)]
pub(super) struct Description {
    pub identity: Identity,
    pub type_name: String,
    pub is_stream: bool,
    pub omissible_columns: usize,
    pub filled_column: Option<usize>,
}

pub(super) fn to_json(facts: &impl Serialize) -> Result<Value> {
    serde_json::to_string(facts).map(Value::from).map_err(|error| Error::internal(error.to_string()))
}

pub(super) fn from_json<T: DeserializeOwned>(text: &Value) -> Result<T> {
    text.as_str().and_then(|text| serde_json::from_str(text).ok()).ok_or_else(malformed)
}

pub(super) fn with_columns(facts: &impl Serialize, layout: Frame) -> Result<Value> {
    Ok(Value::tuple([to_json(facts)?, layout.into()]))
}

/// The reverse of [`with_columns`].
pub(super) fn and_columns<T: DeserializeOwned>(both: &Value) -> Result<(T, Frame)> {
    let Some([facts, layout]) = both.as_tuple() else { return Err(malformed()) };
    Ok((from_json(facts)?, frame(layout)?))
}

pub(super) fn reply(outcome: Result<Value>) -> Result<Value> {
    Ok(match outcome {
        Ok(result) => Value::tuple(["".into(), result]),
        Err(error) => Value::tuple([to_json(&error)?, Value::NULL]),
    })
}

/// The reverse of [`reply`].
pub(super) fn outcome(reply: &Value) -> Result<Result<Value>> {
    let Some([error, result]) = reply.as_tuple() else { return Err(malformed()) };
    Ok(if error.as_str() == Some("") { Ok(result.clone()) } else { Err(from_json(error)?) })
}
