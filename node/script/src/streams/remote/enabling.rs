//! Enables persistence through any node. A stream that has an owner stays there, so its writers are not disturbed.

use std::sync::Arc;
use std::time::{Duration, Instant};

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Call, ErrorKind, Library, Result, Value, cancel, ensure};
use tickwell_stream_core::handle_of;
use tickwell_stream_tables::Stream;

use super::answer::shared_table;
use super::functions::Inner;
use super::link::{Link, PATIENCE, RETRY_PAUSE};
use super::message::Step;
use super::owner;
use super::proxy::Proxy;
use crate::Caller;
use crate::streams::journal;

/// How long another node's claim to a stream that does not exist is taken to mean that it is being created.
const CREATION_TIME: Duration = Duration::from_secs(2);

pub(super) fn register(library: &mut Library) {
    library.wrap("enableTableShareAndPersistence", |call, inner| {
        enable(call, inner, "enableTableShareAndPersistence", &call.text(1)?)
    });
    library.wrap("enableTablePersistence", |call, inner| match call.table(0)?.name() {
        name if name.is_empty() => inner(call),
        name => enable(call, inner, "enableTablePersistence", &name),
    });
}

fn enable(call: &mut Call, inner: Inner, function: &str, name: &str) -> Result<Value> {
    let (caller, again) = (Caller::of(call)?, Step::Call { function: function.to_owned() });
    if let Some(proxy) = handle_of::<Proxy>(&call.table(0)?) {
        let link = &proxy.link;
        ensure!(
            link.is_persisted(),
            "'{}' is on {}; enable its persistence there, with rpc",
            link.target.name,
            link.node().name
        );
        ensure!(link.target.name == name, "the table is already persisted as '{}'", link.target.name);
        return link.ask(&again, call.rest(1)).map(|_| Value::Nothing);
    }
    let (host, started) = (&**caller.host(), Instant::now());
    loop {
        match (owner::other_owner(host, name)?, journal::stream_id(host, name)?) {
            (Some(node), Some(id)) => return join(call, Link::persisted(&caller, node, name, id), &again),
            (Some(_), None) if started.elapsed() < CREATION_TIME => {}
            _ => match owner::with_claim(&caller, name, &mut || inner(call)) {
                // Another node's claim got in first.
                Err(error)
                    if error.kind() == ErrorKind::Unavailable
                        && started.elapsed() < PATIENCE
                        && owner::other_owner(host, name)?.is_some() => {}
                outcome => return outcome,
            },
        }
        std::thread::sleep(RETRY_PAUSE);
        cancel::check()?;
    }
}

/// Has the owner take the call's options, and makes what leads to the call's table lead to the stream.
fn join(call: &mut Call, link: Link, again: &Step) -> Result<Value> {
    let (caller, name) = (Caller::of(call)?, link.target.name.clone());
    owner::give_up_lost(&caller)?;
    let (given, environment) = (journal::check_joinable(call, &name)?, &caller.engine().environment);
    let columns =
        [("setStreamTableFilterColumn", given.filter_column()), ("setStreamTableTimestamp", given.stamp_column())];
    given.close(Some(Arc::new(link.to(link.target.clone()))));
    // Whatever else this node shares under the name would hide the stream.
    if Stream::shared(environment, &name).ok().and_then(|shared| shared.journal()).is_none() {
        environment.unshare(&name);
    }
    link.ask(again, call.rest(1))?;
    for (function, column) in columns {
        if let Some(column) = column {
            link.ask(&Step::Call { function: function.to_owned() }, &[column.into()])?;
        }
    }
    let proxy = Proxy::open(link)?;
    // Those requests may have made this node the owner.
    let table = shared_table(caller.engine(), &name).unwrap_or_else(|| proxy.into_table());
    Interpreter::of(call)?.replace_table(given.table(), &table).map(|()| Value::Nothing)
}
