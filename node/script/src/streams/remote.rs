//! Shared tables, streams and engines, through nodes other than the one that has them.
//!
//! Each lives on the node that made it, since it may hold that node's private tables and closures. Only a persisted
//! stream can move. A name that this node lacks is looked up on the others, and gives a proxy.

mod answer;
mod enabling;
mod feed;
mod functions;
mod link;
mod lookup;
mod message;
mod owner;
mod proxy;

use std::sync::Arc;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Result, Table, Value};
use tickwell_stream_tables::Hub;

pub(crate) use self::answer::answer;
pub(crate) use self::functions::{drop_engine, register};
use self::message::Space;
pub(crate) use self::owner::give_up_lost;
use self::proxy::Proxy;
use super::journal;
use crate::{Caller, Engine};

pub(crate) fn install(engine: &Engine) {
    engine.environment.set_shared_elsewhere(|interpreter, name| Ok(find_table(interpreter, name)?.map(Value::from)));
    Hub::of(&engine.environment).set_directory(Arc::new(feed::OtherNodes));
}

/// For a name that this node does not share. A persisted stream that nobody owns is opened, perhaps here.
fn find_table(interpreter: &mut Interpreter, name: &str) -> Result<Option<Table>> {
    let caller = Caller::behind(interpreter)?;
    let Some(id) = journal::stream_id(&**caller.host(), name)? else {
        return Ok(lookup::find(&caller, Space::Tables, name)?.map(Proxy::into_table));
    };
    let node = owner::locate(&**caller.host(), name)?;
    let proxy = Proxy::open(link::Link::persisted(&caller, node, name, id))?;
    // That request may have made this node the owner.
    Ok(Some(answer::shared_table(caller.engine(), name).unwrap_or_else(|| proxy.into_table())))
}

pub(crate) fn find_engine(interpreter: &mut Interpreter, name: &str) -> Result<Option<Table>> {
    Ok(lookup::find(&Caller::behind(interpreter)?, Space::Engines, name)?.map(Proxy::into_table))
}
