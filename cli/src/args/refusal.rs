//! How a malformed command line is reported. What starts a node is often a program, such as Kubernetes, that shows
//! only the last line of the output, so for `serve` that line is the whole cause.

use std::env;

use clap::error::{ContextKind, ErrorKind};
use tickwell_model::Error;

use crate::terminal;

pub fn is_for_a_node() -> bool {
    env::args_os().nth(1).is_some_and(|command| command == "serve")
}

pub(super) fn exit(error: &clap::Error) -> ! {
    if !error.use_stderr() || !is_for_a_node() {
        error.exit();
    }
    match variable_at_fault(error) {
        Some(variable) => terminal::last_line(cause(error).context(format!("in {variable}"))),
        None => terminal::last_line(cause(error)),
    }
    std::process::exit(error.exit_code())
}

/// clap's message without its label and its advice on usage.
pub(super) fn cause(error: &clap::Error) -> Error {
    let text = error.to_string();
    let is_cause = |part: &&str| !part.starts_with("Usage:") && !part.starts_with("For more information");
    let parts = text.trim_start_matches("error: ").split("\n\n").take_while(is_cause).map(str::trim);
    Error::invalid(parts.collect::<Vec<_>>().join("; "))
}

/// clap names the flag even where the value came from its variable.
fn variable_at_fault(error: &clap::Error) -> Option<String> {
    let usage = error.get(ContextKind::InvalidArg).filter(|_| error.kind() != ErrorKind::UnknownArgument)?.to_string();
    let flag = usage.split(' ').next()?;
    let variable = format!("TICKWELL_{}", flag.strip_prefix("--")?.replace('-', "_").to_uppercase());
    let is_typed = env::args_os().any(|argument| argument.to_string_lossy().split('=').next() == Some(flag));
    (!is_typed && env::var_os(&variable).is_some()).then_some(variable)
}
