//! Turns a reader's failure or panic into an error that blames the file.

use tickwell_model::{Error, ErrorKind, Result};

use crate::catch_quietly;
use crate::import::report::printable;
use crate::import::source::Content;

pub(super) fn guarded<T>(content: Content, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let outcome = catch_quietly(work).unwrap_or_else(|message| Err(Error::invalid(message)));
    outcome.map_err(|error| match error.kind() {
        ErrorKind::Invalid | ErrorKind::Io => {
            let format = if content == Content::Parquet { "Parquet" } else { "Arrow" };
            let cause: String = error.message().chars().take(300).collect();
            Error::invalid(format!(
                "the {format} file is truncated, damaged or of an unknown kind ({})",
                printable(&cause)
            ))
        }
        _ => error,
    })
}
