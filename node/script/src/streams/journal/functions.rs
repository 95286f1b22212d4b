//! The script functions of persistence, and what it adds to those of stream tables.

use std::sync::Arc;

use tickwell_script_language::{Interpreter, is_plain_name};
use tickwell_script_value::{Call, Dict, Error, ErrorKind, Library, Result, Text, Value, Vector, ensure};
use tickwell_stream_tables::{Age, Cache, Journal, Stream};

use super::definition::{CacheAge, Definition, Options};
use super::open::OpenStream;
use super::registry::{Registry, check_alike, check_unused, not_persisted};
use super::stored::Stored;
use super::{DATABASE, RESERVED, stored_names};
use crate::Caller;
use crate::stored::access;

const MIN_CACHE_ROWS: usize = 1000;
/// Without a `cacheSize`, a stream keeps this many rows in memory, or as many as make this many bytes.
const DEFAULT_CACHE: (usize, usize) = (1_000_000, 64 << 20);
const MAX_RETENTION_MINUTES: f64 = 1e9;

/// After the functions of stream tables.
pub(crate) fn register(library: &mut Library) {
    library.add(
        "enableTableShareAndPersistence(table, tableName, [asynWrite=false], [compress=true], [cacheSize], \
         [retentionMinutes], [flushMode=1], [preCache], [cachePurgeTimeColumn], [cachePurgeInterval], \
         [cacheRetentionTime])",
        |call| enable(call, &call.text(1)?),
    );
    library.add(
        "enableTablePersistence(table, [asynWrite=false], [compress=true], [cacheSize], [retentionMinutes], \
         [flushMode=1], [cachePurgeTimeColumn], [cachePurgeInterval], [cacheRetentionTime], [preCache])",
        |call| {
            let (stream, name) = (stream(call)?, call.table(0)?.name());
            let is_shared = stream.is_shared_as(Interpreter::of(call)?.environment(), &name);
            ensure!(is_shared, "the stream table must be shared; enableTableShareAndPersistence does both");
            enable(call, &name)
        },
    );
    for (signature, clears) in [("disableTablePersistence(table)", false), ("clearTablePersistence(table)", true)] {
        library.add(signature, move |call| registry(call)?.disable(&stream(call)?, clears).map(|()| Value::Nothing));
    }
    library.add("getPersistenceMeta(table)", meta);
    library.wrap("getStreamTables", list_streams);
    for name in ["setStreamTableFilterColumn", "setStreamTableTimestamp"] {
        library.wrap(name, |call, set| {
            let result = set(call)?;
            registry(call)?.note_columns(&stream(call)?).map(|()| result)
        });
    }
}

fn registry(call: &mut Call) -> Result<Arc<Registry>> {
    Ok(Registry::of(Interpreter::of(call)?.environment()))
}

fn stream(call: &Call) -> Result<Stream> {
    Stream::of(&call.table(0)?)
}

fn enable(call: &mut Call, name: &str) -> Result<Value> {
    ensure!(is_plain_name(name) && !name.starts_with(RESERVED), "'{name}' cannot name a shared table");
    let (stream, registry) = (stream(call)?, registry(call)?);
    let options = options(call, &stream)?;
    let is_named = call.label(0).is_some();
    let enabled = registry.enable(Interpreter::of(call)?, name, (stream, is_named), options);
    enabled.map(|()| Value::Nothing).map_err(|error| error.context(format_args!("stream '{name}'")))
}

/// Checks a call that enables a stored stream as if it were to be opened here, and changes nothing.
pub(crate) fn check_joinable(call: &mut Call, name: &str) -> Result<Stream> {
    let (stream, caller) = (stream(call)?, Caller::of(call)?);
    let given = Definition::new(&stream, options(call, &stream)?);
    let check = || {
        check_unused(&stream, name)?;
        let schema = Stored::schema(&**caller.host(), name)?.ok_or_else(|| Error::not_found("it has been dropped"))?;
        check_alike(&schema, name, &stream.table().layout()?, &given)
    };
    check().map(|()| stream).map_err(|error| error.context(format_args!("stream '{name}'")))
}

fn options(call: &Call, stream: &Stream) -> Result<Options> {
    let (retention, flush_mode) = (call.at("retentionMinutes"), call.at("flushMode"));
    call.flag(call.at("compress"), true)?;
    if call.optional(flush_mode, Call::int)?.is_some_and(|mode| !(0..=1).contains(&mode)) {
        return Err(call.wrong(flush_mode, "0 or 1"));
    }
    let minutes = call.optional(retention, Call::real)?.unwrap_or(0.0);
    if !(0.0..=MAX_RETENTION_MINUTES).contains(&minutes) {
        return Err(call.wrong(retention, "a positive number"));
    }
    let layout = stream.table().layout()?;
    let Cache { rows, age } = Cache::from_call(call, &layout, call.at("cacheSize"), call.at("cachePurgeTimeColumn"))?;
    let row_bytes = layout.columns().iter().map(Vector::width).sum::<usize>().max(1);
    let kept_rows = rows.unwrap_or(DEFAULT_CACHE.0.min(DEFAULT_CACHE.1 / row_bytes)).max(MIN_CACHE_ROWS);
    // A keyed stream refuses only the keys that are in memory, so it loads all that it may keep there.
    let preload = call.optional(call.at("preCache"), Call::count)?.filter(|_| stream.table().key_names().is_empty());
    Ok(Options {
        is_asynchronous: call.flag(call.at("asynWrite"), false)?,
        retention_ms: (minutes > 0.0).then(|| (minutes * 60_000.0).ceil() as i64),
        cache_rows: (rows.is_some() || age.is_none()).then_some(kept_rows),
        cache_age: age.map(|Age { column, interval, retention }| CacheAge { column, interval, retention }),
        preload_rows: preload.map_or(kept_rows, |rows| rows.min(kept_rows)),
    })
}

fn meta(call: &mut Call) -> Result<Value> {
    let stream = stream(call)?;
    let open = OpenStream::of(&stream).ok_or_else(not_persisted)?;
    open.settle()?;
    let (in_memory, stored, options) = (stream.in_memory(), open.span(), open.definition().options);
    let count = |count: u64| Value::from(count as i64);
    let minutes = |ms: i64| if ms % 60_000 == 0 { Value::from(ms / 60_000) } else { (ms as f64 / 60_000.0).into() };
    let fields = [
        ("lastLogSeqNum", Value::from(-1_i64)),
        ("sizeInMemory", count(in_memory.end - in_memory.start)),
        ("asynWrite", options.is_asynchronous.into()),
        ("totalSize", count(in_memory.end)),
        ("raftGroup", Value::from(-1)),
        ("compress", true.into()),
        ("memoryOffset", count(in_memory.start)),
        ("retentionMinutes", options.retention_ms.map_or(Value::from(-1_i64), minutes)),
        ("sizeOnDisk", count(stored.end - stored.start)),
        ("persistenceDir", format!("dfs://{DATABASE}/{}", open.stored.name.table).into()),
        ("hashValue", Value::from(0)),
        ("diskOffset", count(stored.start)),
    ];
    Ok(Dict::record(fields).into())
}

/// Adds the persisted streams that are not open here, of which only the names are known.
fn list_streams(call: &mut Call, list_open: &dyn Fn(&mut Call) -> Result<Value>) -> Result<Value> {
    let (listed, wants_persisted) = (list_open(call)?, call.arg(0).as_int() != Some(2));
    let (Value::Table(table), Ok(caller), true) = (&listed, Caller::of(call), wants_persisted) else {
        return Ok(listed);
    };
    let layout = table.layout()?;
    for name in stored_names(&**caller.host())? {
        if Stream::shared(&caller.engine().environment, &name).ok().and_then(|stream| stream.journal()).is_none() {
            let cell = |column: &Text| match column.as_str() {
                "name" => name.as_str().into(),
                "persisted" => true.into(),
                "loaded" => false.into(),
                _ => Value::NULL,
            };
            table.append(&layout.conform_values(&layout.names().iter().map(cell).collect::<Vec<_>>())?)?;
        }
    }
    Ok(listed)
}

/// The stream goes first, since that may be refused.
pub(crate) fn drop_stream(call: &mut Call, drop_shared: &dyn Fn(&mut Call) -> Result<Value>) -> Result<Value> {
    let (name, is_forced) = (call.text(0)?, call.flag(1, false)?);
    let Ok(caller) = Caller::of(call) else { return drop_shared(call) };
    let (environment, registry) = (&caller.engine().environment, registry(call)?);
    let open = Stream::shared(environment, &name).ok().and_then(|stream| registry.journal_of(&stream));
    let dropped = drop_shared(call);
    let is_unknown = dropped.as_ref().is_err_and(|error| error.kind() == ErrorKind::NotFound);
    if let (Some(open), Ok(_)) = (open, &dropped) {
        return registry.delete(environment, &open.stored).and(dropped);
    }
    if dropped.is_err() && !is_unknown {
        return dropped;
    }
    let Some(schema) = Stored::schema(&**caller.host(), &name)? else { return dropped };
    ensure!(is_forced || !is_unknown, "the persisted stream '{name}' is not open; force=true deletes its stored rows");
    if is_forced {
        registry.delete(environment, &Stored::new(Arc::clone(caller.host()), access(&caller), &name, &schema))?;
    }
    Ok(Value::Nothing)
}
