//! The script functions of stream tables and subscriptions.

mod status;
mod subscribe;
mod tables;

use std::sync::Arc;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Call, Library, Result};

use crate::Hub;

pub(crate) fn register(library: &mut Library) {
    status::register(library);
    subscribe::register(library);
    tables::register(library);
}

fn hub_of(call: &mut Call) -> Result<Arc<Hub>> {
    Ok(Hub::of(Interpreter::of(call)?.environment()))
}
