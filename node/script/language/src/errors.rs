//! Messages that several parts of the language share. Clients match on the wording of some.

use std::fmt::Display;

use tickwell_script_value::{Error, ErrorKind, invalid};

pub fn syntax(line: u32, message: impl Display) -> Error {
    invalid!("Syntax Error: [line #{line}] {message}")
}

pub fn constant_text(name: &str) -> String {
    format!("Constant variable [{name}] can't be modified")
}

/// Whether the error must end the request, whatever `try` is around it.
pub fn is_final(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Cancelled | ErrorKind::TimedOut)
}
