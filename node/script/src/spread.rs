//! Work that is spread over threads and nodes: data sources, map-reduce, remote calls and tables in many memories.

mod holder;
mod lanes;
mod map_reduce;
mod nodes;
mod parcel;
mod remote;
mod source;
mod sources;
mod table;
mod view;

use tickwell_script_value::Library;

pub(crate) use self::holder::frame;
pub(crate) use self::nodes::named;
pub(crate) use self::parcel::{malformed, pack_filters, unpack_filters};
pub use self::remote::answer_peer;
pub(crate) use self::remote::{Request, exchange};

pub(crate) fn register(library: &mut Library) {
    map_reduce::register(library);
    nodes::register(library);
    source::register(library);
    sources::register(library);
    table::register(library);
}
