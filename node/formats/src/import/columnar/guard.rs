//! Turns a reader's panic into an error that blames the file.
//!
//! The process's panic hook is wrapped once, so that a panic that is caught here prints no backtrace at the user.

use std::cell::Cell;
use std::panic::{self, AssertUnwindSafe};
use std::sync::Once;

use tickwell_model::{Error, ErrorKind, Result};

use crate::import::report::printable;
use crate::import::source::Content;

thread_local! {
    static IS_GUARDED: Cell<bool> = const { Cell::new(false) };
}

pub(super) fn guarded<T>(content: Content, work: impl FnOnce() -> Result<T>) -> Result<T> {
    static WRAP_HOOK: Once = Once::new();
    WRAP_HOOK.call_once(|| {
        let previous = panic::take_hook();
        panic::set_hook(Box::new(move |info| {
            if !IS_GUARDED.get() {
                previous(info);
            }
        }));
    });
    IS_GUARDED.set(true);
    let outcome = panic::catch_unwind(AssertUnwindSafe(work));
    IS_GUARDED.set(false);
    let outcome = outcome.unwrap_or_else(|panic| {
        let message =
            panic.downcast_ref::<String>().map(String::as_str).or_else(|| panic.downcast_ref::<&str>().copied());
        Err(Error::invalid(message.unwrap_or("the reader failed")))
    });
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
