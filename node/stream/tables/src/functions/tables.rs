//! The settings of stream tables, and listing and dropping them.

use std::sync::Arc;

use tickwell_script_language::Interpreter;
use tickwell_script_value::report::Report;
use tickwell_script_value::{Call, ErrorKind, Frame, Library, Result, Type, Value, Vector, bail, ensure};

use super::hub_of;
use crate::{Cache, Stream};

const CACHE: &str = "[cacheSize], [cachePurgeTimeColumn], [cachePurgeInterval], [cacheRetentionTime]";

pub(super) fn register(library: &mut Library) {
    library.add("setStreamTableFilterColumn(streamTable, columnName)", |call| {
        stream(call)?.set_filter_column(&call.text(1)?).map(|()| Value::Nothing)
    });
    library.add("getStreamTableFilterColumn(streamTable)", |call| {
        Ok(stream(call)?.filter_column().unwrap_or_default().into())
    });
    library.add("setStreamTableTimestamp(streamTable, columnName)", |call| {
        stream(call)?.set_stamp_column(&call.text(1)?).map(|()| Value::Nothing)
    });
    library.add("getStreamTableTimestamp(streamTable)", |call| {
        Ok(stream(call)?.stamp_column().unwrap_or_default().into())
    });
    library.add(&format!("enableTableCachePurge(table, {CACHE})"), |call| {
        let (stream, cache) = cache(call)?;
        stream.set_cache(cache);
        Ok(Value::Nothing)
    });
    library.add(&format!("enableTableShareAndCachePurge(table, tableName, {CACHE})"), |call| {
        let ((stream, cache), name) = (cache(call)?, call.text(1)?);
        call.invoke("share", [stream.table().clone().into(), name.into()]).inspect(|_| stream.set_cache(cache))
    });
    library.add("getStreamTableCacheOffset(streamTable)", |call| {
        let stream = stream(call)?;
        stream.table().rows()?;
        Ok((stream.in_memory().start as i64).into())
    });
    library.add("existsStreamTable(tableName)", exists);
    library.add("getStreamTables([option=0])", list);
    library.add("dropStreamTable(tableName, [force=false])", drop_table);
}

fn stream(call: &Call) -> Result<Stream> {
    Stream::in_value(call.arg(0)).ok_or_else(|| call.wrong(0, "a stream table"))
}

fn cache(call: &Call) -> Result<(Stream, Cache)> {
    let (stream, at) = (stream(call)?, call.at("cacheSize"));
    ensure!(stream.journal().is_none(), "a persisted stream table has the cache that it was enabled with");
    let cache = Cache::from_call(call, &stream.table().layout()?, at, at + 1)?;
    ensure!(cache != Cache::default(), "give a positive cacheSize, or cachePurgeTimeColumn and its two durations");
    Ok((stream, cache))
}

fn exists(call: &mut Call) -> Result<Value> {
    let (name, hub, interpreter) = (call.text(0)?, hub_of(call)?, Interpreter::of(call)?);
    if interpreter.variable(&name).as_ref().and_then(Stream::in_value).is_some() {
        return Ok(true.into());
    }
    match hub.feed(interpreter, &Value::Nothing, &name) {
        Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Invalid) => Ok(false.into()),
        found => found.map(|_| true.into()),
    }
}

/// Whoever provides journals wraps this, to delete the stored rows.
fn drop_table(call: &mut Call) -> Result<Value> {
    let (name, hub) = (call.text(0)?, hub_of(call)?);
    let interpreter = Interpreter::of(call)?;
    let environment = Arc::clone(interpreter.environment());
    let stream = match Stream::shared(&environment, &name) {
        Ok(stream) => stream,
        Err(_) if interpreter.variable(&name).as_ref().and_then(Stream::in_value).is_some() => {
            interpreter.remove_variable(&name);
            return Ok(Value::Nothing);
        }
        Err(error) => return Err(error),
    };
    let mut subscriptions = hub.subscriptions().into_iter();
    if let Some(reader) = subscriptions.find(|one| one.feed.stream().is_some_and(|read| read.id() == stream.id())) {
        let topic = hub.topic(&reader.terms.table, &reader.terms.action);
        bail!("'{name}' still has the subscription {topic}; end it with unsubscribeTable first");
    }
    environment.unshare(&name);
    stream.wake_readers();
    Ok(Value::Nothing)
}

struct Listed {
    name: Arc<str>,
    is_shared: bool,
    is_persisted: bool,
    stream: Stream,
    rows: Frame,
}

fn list(call: &mut Call) -> Result<Value> {
    let wants_persisted = match call.optional(0, Call::int)?.unwrap_or(0) {
        0 => None,
        option @ (1 | 2) => Some(option == 1),
        _ => return Err(call.wrong(0, "0 for all, 1 for the persisted or 2 for the others")),
    };
    let interpreter = Interpreter::of(call)?;
    let own = interpreter.variables().into_iter().map(|variable| (variable, false));
    let shared = interpreter.environment().shared_variables().into_iter().map(|variable| (variable, true));
    let mut tables = Vec::new();
    for ((name, value), is_shared) in own.chain(shared) {
        let Some(stream) = Stream::in_value(&value) else { continue };
        let (rows, is_persisted) = (stream.table().frame()?, stream.journal().is_some());
        if wants_persisted.is_none_or(|wanted| is_persisted == wanted) {
            tables.push(Listed { name, is_shared, is_persisted, stream, rows });
        }
    }
    let is_purged = |table: &Listed| !table.is_persisted && table.stream.cache() != Cache::default();
    let bytes = |table: &Listed| {
        (table.rows.columns().iter().map(Vector::bytes).sum::<usize>() + table.stream.table().index_bytes()) as i64
    };
    Report::new(&tables)
        .column("name", Type::String, &|table| (*table.name).into())
        .column("shared", Type::Bool, &|table| table.is_shared.into())
        .column("persisted", Type::Bool, &|table| table.is_persisted.into())
        .column("cachePurgeEnabled", Type::Bool, &|table| is_purged(table).into())
        .column("loaded", Type::Bool, &|_| true.into())
        .column("columns", Type::Int, &|table| table.rows.names().len().into())
        .column("rowsInMemory", Type::Long, &|table| table.rows.rows().into())
        .column("totalRows", Type::Long, &|table| (table.stream.in_memory().end as i64).into())
        .column("memoryUsed", Type::Long, &|table| bytes(table).into())
        .finish()
}
