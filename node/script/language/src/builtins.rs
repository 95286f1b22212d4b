//! The built-in functions that work on code, sessions and instances.

mod classes;
mod code;
mod scripts;
mod session;

use tickwell_script_value::{Library, Value};

pub fn register(library: &mut Library) {
    library.add_constant("DFLT", Value::Nothing);
    classes::register(library);
    code::register(library);
    scripts::register(library);
    session::register(library);
}
