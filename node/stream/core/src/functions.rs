//! The script functions that work on any engine.

use std::sync::Arc;

use indexmap::IndexMap;
use tickwell_script_language::Interpreter;
use tickwell_script_value::report::Report;
use tickwell_script_value::{Call, Dict, Frame, Library, Result, Table, Type, Value, Vector, invalid};

use crate::hosted::{Hosted, Inlet, Intake};
use crate::{Registry, Stat, Streams, handle_of};

pub fn register(library: &mut Library) {
    library.add("getStreamEngine|getAggregator(name)", |call| {
        call.text(0)?;
        engine_argument(call, 0).map(Value::from)
    });
    library.add("dropStreamEngine|dropAggregator(name)", |call| {
        let (name, interpreter) = (call.text(0)?, Interpreter::of(call)?);
        let streams = Streams::of(interpreter);
        if let Some(scope) = Registry::scope() {
            let foreign = || invalid!("a monitor can drop only an engine that it created, and '{name}' is none");
            return scope.remove(&name).then_some(Value::Nothing).ok_or_else(foreign);
        }
        let is_dropped = streams.drop_engine(&name) || streams.host().drop_engine_elsewhere(interpreter, &name)?;
        is_dropped.then_some(Value::Nothing).ok_or_else(|| streams.unknown_engine(&name))
    });
    library.add("getStreamEngineStat|getAggregatorStat()", statuses);
    library.add("getStreamEngineList()", |call| {
        Report::new(&Streams::of(Interpreter::of(call)?).engines())
            .column("engineType", Type::String, &|engine| engine.plate().kind.into())
            .column("engineName", Type::String, &|engine| engine.name().into())
            .column("user", Type::String, &|engine| engine.plate().user.clone().into())
            .finish()
    });
    library
        .add("appendMsg(engine, msgBody, msgId)", |call| {
            let table = engine_argument(call, 0)?;
            append_message(&table, &rows_for(call, 1, &table)?, call.int(2)?).map(|()| Value::Nothing)
        })
        .atomic();
    library.add("warmupStreamEngine(engine, msgs)", |call| {
        let (engine, table) = (hosted(call)?, engine_argument(call, 0)?);
        engine.take(engine.only_input()?, &rows_for(call, 1, &table)?, Intake::WarmUp).map(|()| Value::Nothing)
    });
    library.add("getSnapshotMsgId(engine)", |call| {
        let inlet = handle_of::<Inlet>(&engine_argument(call, 0)?);
        let engine = inlet.as_ref().map_or_else(|| hosted(call), |inlet| Ok(Arc::clone(&inlet.engine)))?;
        let ids = engine.snapshots.as_ref().map(|snapshots| snapshots.message_ids());
        let id = ids.map(|ids| inlet.map_or(ids.last, |inlet| ids.by_input[inlet.input]));
        id.map(Value::from).ok_or_else(|| invalid!("the engine was created without a snapshotDir"))
    });
    library.add("getLeftStream(joinEngine)", |call| side(call, 0).map(Value::from));
    library.add("getRightStream(joinEngine)", |call| side(call, 1).map(Value::from));
    library
        .add("appendForJoin(engine, isLeftTable, data)", |call| {
            let table = side(call, usize::from(!call.flag(1, true)?))?;
            table.append(&rows_for(call, 2, &table)?).map(|_| Value::Nothing)
        })
        .atomic();
}

/// An argument that is a table, or the name of an engine on any node.
pub fn engine_argument(call: &mut Call, at: usize) -> Result<Table> {
    let Some(name) = call.arg(at).as_str().map(str::to_owned) else {
        return call.table(at).map_err(|_| call.wrong(at, "an engine or its name"));
    };
    let interpreter = Interpreter::of(call)?;
    let streams = Streams::of(interpreter);
    match streams.engine(&name) {
        Some(table) => Ok(table),
        None => streams.host().engine_elsewhere(interpreter, &name)?.ok_or_else(|| streams.unknown_engine(&name)),
    }
}

/// Appends to any table. An engine also notes `last_id`, the offset of the last row, for its snapshots.
pub fn append_message(table: &Table, rows: &Frame, last_id: i64) -> Result<()> {
    let Some((engine, input)) = inlet_of(table)? else { return table.append(rows).map(drop) };
    engine.take(input, &engine.inputs[input].conform(rows.columns())?, Intake::Message(last_id))
}

fn inlet_of(table: &Table) -> Result<Option<(Arc<Hosted>, usize)>> {
    match handle_of::<Hosted>(table) {
        Some(engine) => engine.only_input().map(|input| Some((engine, input))),
        None => Ok(handle_of::<Inlet>(table).map(|inlet| (Arc::clone(&inlet.engine), inlet.input))),
    }
}

fn hosted(call: &mut Call) -> Result<Arc<Hosted>> {
    handle_of(&engine_argument(call, 0)?).ok_or_else(|| call.wrong(0, "a streaming engine of this node"))
}

fn side(call: &mut Call, input: usize) -> Result<Table> {
    let engine = hosted(call)?;
    if engine.inputs.len() != 2 {
        return Err(invalid!("the engine '{}' is not a join", engine.definition.name));
    }
    Ok(Table::from_source(Arc::new(Inlet { engine, input })))
}

/// A table or a tuple of columns, in the types of `target`.
fn rows_for(call: &Call, at: usize, target: &Table) -> Result<Frame> {
    match call.arg(at).as_tuple() {
        Some(columns) => target.layout()?.conform_values(columns),
        None => target.layout()?.conform(call.frame(at)?.columns()),
    }
}

fn statuses(call: &mut Call) -> Result<Value> {
    let mut kinds = IndexMap::<&str, Vec<Stat>>::new();
    for engine in Streams::of(Interpreter::of(call)?).engines() {
        kinds.entry(engine.plate().kind).or_default().push(engine.stat());
    }
    let table = |rows: &[Stat]| {
        let column = |at: usize| Vector::from_values(rows.iter().map(|row| row[at].1.clone().into()).collect());
        Frame::new(rows[0].iter().enumerate().map(|(at, (name, _))| (*name, column(at))))
    };
    let tables = kinds.iter().map(|(kind, rows)| Ok((*kind, table(rows)?.into())));
    Ok(Dict::record(tables.collect::<Result<Vec<_>>>()?).into())
}
