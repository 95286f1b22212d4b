//! Script functions for strings, time, JSON and files.

mod apply;
mod files;
mod json;
mod strings;
mod time;

use tickwell_script_value::Library;
pub use time::open_calendars;

pub fn register(library: &mut Library) {
    strings::register(library);
    time::register(library);
    json::register(library);
    files::register(library);
}
