//! Functions on dates and times.

mod anchors;
mod arithmetic;
mod bars;
mod bins;
mod days;
mod literal;
mod markets;
mod parts;
mod pattern;
mod periods;
mod resample;
mod zones;

pub(crate) use literal::Written;
pub use markets::open_calendars;
pub(crate) use pattern::{Pattern, format_temporals};
use tickwell_script_value::Library;

pub fn register(library: &mut Library) {
    arithmetic::register(library);
    bars::register(library);
    markets::register(library);
    parts::register(library);
    pattern::register(library);
    periods::register(library);
    resample::register(library);
    zones::register(library);
}
