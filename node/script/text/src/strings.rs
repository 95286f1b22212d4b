//! Functions on strings.

mod classify;
mod digests;
mod edit;
mod encodings;
mod formula;
mod genome;
mod number_format;
mod pack;
mod passages;
mod patterns;
mod pieces;
mod placeholders;
mod radix;
mod search;
mod words;

pub(crate) use search::Wildcards;
use tickwell_script_value::Library;

pub fn register(library: &mut Library) {
    classify::register(library);
    digests::register(library);
    edit::register(library);
    encodings::register(library);
    formula::register(library);
    genome::register(library);
    passages::register(library);
    number_format::register(library);
    pack::register(library);
    patterns::register(library);
    pieces::register(library);
    placeholders::register(library);
    radix::register(library);
    search::register(library);
    words::register(library);
}
