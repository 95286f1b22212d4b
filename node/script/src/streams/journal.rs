//! Persisted streams. The rows of the stream `s` are the stored table `__streams.s`, ordered by their offsets.
//!
//! That table's entry in the catalog also holds the stream's definition, so one change creates or drops both.

mod definition;
mod functions;
mod offsets;
mod open;
mod queue;
mod registry;
mod stored;

use std::sync::Arc;

use tickwell_model::streams::{self, DATABASE};
use tickwell_model::{DatabaseOptions, names};
use tickwell_script_language::{Environment, Interpreter};
use tickwell_script_value::{Result, Table};
use tickwell_stream_tables::{Feed, Stream};

use self::definition::Definition;
pub(crate) use self::functions::{check_joinable, drop_stream, register};
use self::open::OpenStream;
use self::registry::Registry;
use self::stored::Stored;
use crate::Host;
use crate::stored::found;

/// Starts the names that are not a user's: of the hidden columns, and of the table of saved offsets.
const RESERVED: &str = "__";

/// Opens and shares a persisted stream as it was last defined, unless it is open. `None` if there is no such stream.
pub(crate) fn reopen(interpreter: &mut Interpreter, name: &str) -> Result<Option<Table>> {
    Registry::of(interpreter.environment()).reopen(interpreter, name)
}

/// Unshares an open stream and fails its writes, deleting nothing. Its readers go on at `successor`.
pub(crate) fn close(environment: &Environment, name: &str, successor: Option<Arc<dyn Feed>>) {
    Registry::of(environment).close(environment, name, successor);
}

/// Takes in the rows that another node has stored for an open stream.
pub(crate) fn catch_up(stream: &Stream) -> Result<()> {
    OpenStream::of(stream).map_or(Ok(()), |open| open.hold_and_refresh()).and_then(|()| stream.catch_up())
}

/// What tells a persisted stream from others that had or will have its name, if it can be reopened.
pub(crate) fn stream_id(host: &dyn Host, name: &str) -> Result<Option<String>> {
    let Some(schema) = Stored::schema(host, name)? else { return Ok(None) };
    let is_enabled = Definition::of(&schema, name)?.is_enabled;
    Ok(streams::id_of(&schema).filter(|_| is_enabled).map(str::to_owned))
}

/// The same of a stream that is open here.
pub(crate) fn id_of(stream: &Stream) -> Option<String> {
    OpenStream::of(stream).map(|open| open.stored.id.clone())
}

/// The streams' database, unless a user made it. One that a user makes has properties, or no options at all.
pub(crate) fn own_database(host: &dyn Host) -> Result<Option<String>> {
    let is_bare = |options: &DatabaseOptions| *options == DatabaseOptions::default();
    Ok(found(host.database(DATABASE))?
        .filter(|(_, options)| options.as_deref().is_some_and(is_bare))
        .map(|(name, _)| name))
}

/// Of all streams that have stored rows, open or not.
fn stored_names(host: &dyn Host) -> Result<Vec<String>> {
    let tables = host.tables()?.into_iter().filter(|name| names::same_ignoring_case(&name.database, DATABASE));
    let if_stream = |name: String| Ok(Stored::schema(host, &name)?.map(|_| name));
    tables.filter_map(|name| if_stream(name.table).transpose()).collect()
}
