//! The functions that create, find and change data views.

use std::any::Any;
use std::sync::Arc;

use tickwell_script_language::Interpreter;
use tickwell_script_value::report::Report;
use tickwell_script_value::{Call, Error, ErrorKind, Library, Result, Table, TableKind, Type, Value, ensure, invalid};
use tickwell_stream_core::{Gate, Handle, Nameplate, Registry, Status, Streams, Worker, checked_name, handle_of};

use super::{DataView, Writer};
use crate::engine::{CepEngine, engine_argument};
use crate::listener::timing;
use crate::monitor::Place;

const CREATE: &str = "createDataViewEngine(name, outputTable, keyColumns, timeColumn, [useSystemTime=true], \
    [throttle], [includeOperationType=false])";
/// Those of [`DataView::stat`], for a table that may have no rows.
const STATUS_COLUMNS: [(&str, Type); 11] = [
    ("name", Type::String),
    ("user", Type::String),
    ("status", Type::String),
    ("lastErrorMessage", Type::String),
    ("lastErrorTimestamp", Type::Timestamp),
    ("keyColumns", Type::String),
    ("outputTableName", Type::String),
    ("useSystemTime", Type::Bool),
    ("throttle", Type::Long),
    ("numItems", Type::Long),
    ("memoryUsed", Type::Long),
];

pub fn register(library: &mut Library) {
    library.add(CREATE, create);
    library.add("getDataViewEngine([CEPEngine], [dataViewEngineName])", |call| {
        let name = call.text(usize::from(call.given(1) || call.arg(0).as_str().is_none()))?;
        let views = if call.given(0) && call.given(1) {
            Some(Arc::clone(&engine_argument(call, 0)?.views))
        } else {
            own_views(call)
        };
        let views =
            views.ok_or_else(|| invalid!("outside a monitor, give the CEP engine too, or use getStreamEngine"))?;
        views.get(&name).map(Value::from).ok_or_else(|| unknown(&name))
    });
    library.add("dropDataViewEngine(name)", |call| {
        let (name, views) = (call.text(0)?, Arc::clone(&Place::of(call)?.sub_engine.engine.views));
        views.remove(&name).then_some(Value::Nothing).ok_or_else(|| unknown(&name))
    });
    library.add("updateDataViewItems(engine, keys, valueNames, newValues)", |call| {
        view_argument(call)?.update(call.arg(1), &call.texts(2)?, call.arg(3)).map(|()| Value::Nothing)
    });
    library.add("deleteDataViewItems(engine, keys)", |call| {
        view_argument(call)?.remove(call.arg(1)).map(|()| Value::Nothing)
    });
    library.wrap("getStreamEngine", |call, inner| match inner(call) {
        Err(error) if error.kind() == ErrorKind::NotFound => only_view_named(call)?.ok_or(error),
        found => found,
    });
}

fn unknown(name: &str) -> Error {
    Error::not_found(format!("the CEP engine has no data view '{name}'"))
}

/// Those of the CEP engine whose monitor is calling.
fn own_views(call: &mut Call) -> Option<Arc<Registry>> {
    Place::find(call).map(|place| Arc::clone(&place.sub_engine.engine.views))
}

/// A name is looked up in the caller's CEP engine, if it has one, and then outside all CEP engines.
fn view_argument(call: &mut Call) -> Result<Arc<DataView>> {
    let own = own_views(call).and_then(|views| views.get(call.arg(0).as_str()?));
    let table = own.map_or_else(|| tickwell_stream_core::engine_argument(call, 0), Ok)?;
    handle_of(&table).ok_or_else(|| call.wrong(0, "a data view of this node"))
}

/// The view of that name, if exactly one CEP engine has one.
fn only_view_named(call: &mut Call) -> Result<Option<Value>> {
    let (name, engines) = (call.text(0)?, Streams::of(Interpreter::of(call)?).engines());
    let engines = engines.iter().filter_map(|engine| (&**engine as &dyn Any).downcast_ref::<CepEngine>());
    let mut views: Vec<_> = engines.filter_map(|engine| engine.views.get(&name)).collect();
    ensure!(views.len() <= 1, "several CEP engines have a data view '{name}'; use getDataViewEngine");
    Ok(views.pop().map(Value::from))
}

fn create(call: &mut Call) -> Result<Value> {
    let (name, output, has_operations) = (checked_name(call)?, call.table(1)?, call.flag(6, false)?);
    let whole = output.layout()?;
    let has_letters = whole.columns().first().is_some_and(|first| first.declared() == Type::Char.into());
    ensure!(
        has_letters || !has_operations,
        "with includeOperationType, the first column of outputTable must be a CHAR"
    );
    let layout = whole.select(&Vec::from_iter(usize::from(has_operations)..whole.columns().len()))?;
    let items = Table::keyed(&layout, TableKind::Keyed, &call.texts(2)?, None)?;
    let keys = items.key_names().iter().map(|key| layout.position(key)).collect::<Result<Vec<_>>>()?;
    let time = layout.position(&call.text(3)?)?;
    ensure!(layout.columns()[time].ty().is_temporal() && layout.columns()[time].is_flat(), "timeColumn must be a time");
    let (stamped, throttle_ms) = (call.flag(4, true)?.then_some(time), call.optional(5, milliseconds)?);
    ensure!(stamped.is_none_or(|at| !keys.contains(&at)), "with useSystemTime, timeColumn cannot be a key");
    let own_views = own_views(call);
    let creator = Interpreter::of(call)?;
    let streams = Streams::of(creator);
    let (stop, registry) = (streams.new_stop(), own_views.unwrap_or_else(|| streams.registry()));
    let worker = Worker::new(creator, &stop)?;
    let view = Arc::new_cyclic(|itself| DataView {
        plate: Nameplate { name, kind: "DataViewEngine", user: worker.user() },
        itself: itself.clone(),
        streams,
        items,
        layout,
        keys,
        stamped,
        output,
        has_operations,
        throttle_ms,
        writer: Gate::new(Writer::new(worker)),
        stop,
        status: Status::default(),
    });
    registry.add(view).map(Value::from)
}

fn milliseconds(call: &Call, at: usize) -> Result<i64> {
    timing::span(call, at).map(|span| (span / timing::MILLISECOND).max(1) as i64)
}

pub fn statuses(views: &[Arc<dyn Handle>]) -> Result<Value> {
    let stats: Vec<_> = views.iter().map(|view| view.stat()).collect();
    let columns = STATUS_COLUMNS.into_iter().enumerate();
    columns
        .fold(Report::new(&stats), |report, (at, (name, ty))| report.column(name, ty, &|stat| stat[at].1.clone()))
        .finish()
}
