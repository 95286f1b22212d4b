//! Sends the functions of streams and engines to the node that has their subject.

use std::sync::Arc;

use tickwell_script_language::{Instance, Interpreter};
use tickwell_script_value::{Call, Dict, Library, Result, TableKind, Value, memory};
use tickwell_stream_core::{engine_argument, handle_of};

use super::link::Link;
use super::message::{Space, Step};
use super::proxy::Proxy;
use super::{enabling, lookup, owner};
use crate::Caller;
use crate::streams::journal;

pub(super) type Inner<'a> = &'a dyn Fn(&mut Call) -> Result<Value>;
type Delivery = fn(&Link, &Step, &[Value]) -> Result<Value>;

/// Those whose first argument is a stream or an engine.
const FORWARDED: [(&str, Space, Delivery); 14] = [
    ("setStreamTableFilterColumn", Space::Tables, Link::ask),
    ("getStreamTableFilterColumn", Space::Tables, Link::ask),
    ("setStreamTableTimestamp", Space::Tables, Link::ask),
    ("getStreamTableTimestamp", Space::Tables, Link::ask),
    ("getStreamTableCacheOffset", Space::Tables, Link::ask),
    ("getPersistenceMeta", Space::Tables, Link::ask),
    ("disableTablePersistence", Space::Tables, Link::change),
    ("clearTablePersistence", Space::Tables, Link::change),
    ("appendEvent", Space::Engines, Link::change),
    ("appendMsg", Space::Engines, Link::change),
    ("appendForJoin", Space::Engines, Link::change),
    ("warmupStreamEngine", Space::Engines, Link::change),
    ("getSnapshotMsgId", Space::Engines, Link::ask),
    ("getCEPEngineStat", Space::Engines, Link::ask),
];

/// After the functions themselves.
pub(crate) fn register(library: &mut Library) {
    for (function, space, send) in FORWARDED {
        library.wrap(function, move |call, inner| {
            let Some(proxy) = subject(call, space)? else { return inner(call) };
            let values = call.rest(1).iter().map(as_data).collect::<Result<Vec<_>>>()?;
            send(&proxy.link, &Step::Call { function: function.to_owned() }, &values)
        });
    }
    for (function, input) in [("getLeftStream", Space::LeftInputs), ("getRightStream", Space::RightInputs)] {
        library.wrap(function, move |call, inner| match subject(call, Space::Engines)? {
            Some(engine) => Ok(engine.input(input)?.into_table().into()),
            None => inner(call),
        });
    }
    library.wrap("existsStreamTable", exists);
    library.wrap("dropStreamTable", drop_stream);
    enabling::register(library);
}

/// The first argument, if it is on another node.
fn subject(call: &mut Call, space: Space) -> Result<Option<Arc<Proxy>>> {
    if space == Space::Engines && call.arg(0).as_str().is_some() {
        call.args[0] = engine_argument(call, 0)?.into();
    }
    Ok(if let Value::Table(table) = call.arg(0) { handle_of(table) } else { None })
}

/// An event travels as a dictionary, since the other node has its own copy of the class.
fn as_data(value: &Value) -> Result<Value> {
    if let Some(event) = value.as_object::<Instance>() {
        let class = (Arc::from("eventType"), event.class_name().into());
        return Ok(Dict::record(event.attributes().into_iter().chain([class])).into());
    }
    match (value, value.as_tuple()) {
        (Value::Table(table), _) => table.frame().map(Value::from),
        (_, Some(items)) => memory::descend(|| items.iter().map(as_data).collect::<Result<Vec<_>>>()).map(Value::tuple),
        _ => Ok(value.clone()),
    }
}

fn exists(call: &mut Call, inner: Inner) -> Result<Value> {
    let Ok(caller) = Caller::of(call) else { return inner(call) };
    let name = call.text(0)?;
    if is_here(call, &name)? {
        return inner(call);
    }
    let is_persisted = journal::stream_id(&**caller.host(), &name)?.is_some();
    Ok((is_persisted || lookup::find_all(&caller, Space::Tables, &name)?.iter().any(Proxy::is_stream)).into())
}

fn drop_stream(call: &mut Call, inner: Inner) -> Result<Value> {
    let Ok(caller) = Caller::of(call) else { return journal::drop_stream(call, inner) };
    let name = call.text(0)?;
    let link = match journal::stream_id(&**caller.host(), &name)? {
        _ if is_here(call, &name)? => None,
        Some(id) => owner::other_owner(&**caller.host(), &name)?.map(|node| Link::persisted(&caller, node, &name, id)),
        None => lookup::find(&caller, Space::Tables, &name)?.map(|proxy| proxy.link),
    };
    match link {
        Some(link) => {
            link.change(&Step::CallByName { function: "dropStreamTable".to_owned() }, call.rest(1)).map(drop)?
        }
        None => journal::drop_stream(call, inner).map(|_| owner::release(&caller, &name))?,
    }
    Ok(Value::Nothing)
}

/// Whether this node shares the name, or the session has a stream table of its own under it.
fn is_here(call: &mut Call, name: &str) -> Result<bool> {
    let interpreter = Interpreter::of(call)?;
    let is_private =
        matches!(interpreter.variable(name), Some(Value::Table(table)) if table.kind() == TableKind::Stream);
    Ok(is_private || interpreter.environment().shared(name).is_some())
}

/// Whether another node had it.
pub(crate) fn drop_engine(interpreter: &mut Interpreter, name: &str) -> Result<bool> {
    let Some(engine) = lookup::find(&Caller::behind(interpreter)?, Space::Engines, name)? else { return Ok(false) };
    engine.link.change(&Step::CallByName { function: "dropStreamEngine".to_owned() }, &[]).map(|_| true)
}
