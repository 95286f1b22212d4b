//! The functions that list the nodes, and call a function on one or on many.

use tickwell_script_language::Interpreter;
use tickwell_script_value::{
    Call, Context, Dict, Error, Frame, Library, Matrix, Result, Scalar, Text, Type, Value, Vector, suggestion,
};

use super::lanes;
use super::parcel::{Handles, pack_all};
use super::remote::{Request, ask, exchange};
use crate::{Caller, Engine, NodeKind, Peer, PeerRole};

/// What a node says of itself, as columns of `getClusterPerf`.
const STATUS: [(&str, Type); 13] = [
    ("host", Type::String),
    ("port", Type::Int),
    ("site", Type::String),
    ("publicName", Type::String),
    ("maxConnections", Type::Int),
    ("connectionNum", Type::Int),
    ("workerNum", Type::Int),
    ("executorNum", Type::Int),
    ("maxMemSize", Type::Double),
    ("memoryUsed", Type::Long),
    ("memoryAlloc", Type::Long),
    ("runningJobs", Type::Int),
    ("queuedJobs", Type::Int),
];

pub(super) fn register(library: &mut Library) {
    library.add("rpc(nodeAlias, func, args...)", |call| {
        let peer = named(&peers(call)?, &call.text(0)?)?;
        let (arguments, interpreter) = (call.rest(1).to_vec(), Interpreter::of(call)?);
        call_on(interpreter, &peer, arguments)
    });
    library.add("pnodeRun(function, [nodes], [addNodeAlias=true])", run_on_nodes);
    library.add("getControllerAlias|getActiveMaster()", |call| {
        let leader = peers(call)?.into_iter().find(|peer| peer.is_leader);
        Ok(leader.ok_or_else(|| Error::unavailable("no controller leads the cluster"))?.name.into())
    });
    library.add("getDataNodes()", |call| {
        let holds_data = |peer: &Peer| matches!(peer.role, PeerRole::Data | PeerRole::Standalone);
        Ok(Vector::from_texts(peers(call)?.into_iter().filter(holds_data).map(|peer| peer.name)).into())
    });
    library.add("getClusterPerf([includeMaster=false])", performance);
}

fn peers(call: &mut Call) -> Result<Vec<Peer>> {
    Caller::of(call)?.host().peers()
}

/// A node that has restarted may still be listed as lost.
pub(crate) fn named(peers: &[Peer], name: &str) -> Result<Peer> {
    let hint = || suggestion(name, peers.iter().map(|peer| peer.name.as_str()));
    let found = peers.iter().filter(|peer| peer.name == name).max_by_key(|peer| peer.is_serving);
    found.cloned().ok_or_else(|| Error::not_found(format!("there is no node '{name}'{}", hint())))
}

/// `values` are a function, or its name, and its arguments.
fn call_on(interpreter: &mut Interpreter, peer: &Peer, mut values: Vec<Value>) -> Result<Value> {
    if peer.is_self
        && let [Value::Function(function), arguments @ ..] = &mut values[..]
    {
        return interpreter.call(function, arguments);
    }
    if !values.first().is_some_and(|first| matches!(first, Value::Function(_)) || first.as_str().is_some()) {
        return Err(Error::invalid("func must be a function"));
    }
    let parcels = pack_all(&values, Handles::Copy, interpreter)?;
    ask(interpreter, peer, Request::Call, parcels)
}

fn run_on_nodes(call: &mut Call) -> Result<Value> {
    let (all, function, adds_alias) = (peers(call)?, call.function(0)?, call.flag(2, true)?);
    let chosen: Vec<Peer> = match call.optional(1, Call::texts)? {
        Some(names) => names.iter().map(|name| named(&all, name)).collect::<Result<_>>()?,
        None => all.into_iter().filter(|peer| peer.role != PeerRole::Controller && peer.is_serving).collect(),
    };
    let run =
        |_, at: usize, interpreter: &mut Interpreter| call_on(interpreter, &chosen[at], vec![function.clone().into()]);
    let results = lanes::run(Interpreter::of(call)?, chosen.len(), chosen.len(), &run)?;
    merge(&Vector::from_texts(chosen.iter().map(|peer| &peer.name)), results, adds_alias)
}

fn merge(nodes: &Vector, results: Vec<Value>, adds_alias: bool) -> Result<Value> {
    if results.iter().all(|result| matches!(result, Value::Nothing)) {
        return Ok(Value::Nothing);
    }
    let vectors: Option<Vec<Vector>> =
        results.iter().map(|result| result.as_vector().filter(|vector| vector.is_flat()).cloned()).collect();
    if let Some(Ok(matrix)) = vectors.map(|columns| Matrix::from_columns(&columns)) {
        return Ok(matrix.with_labels(None, adds_alias.then(|| nodes.clone()))?.into());
    }
    let rows = |result: &Value| match result {
        Value::Scalar(scalar) => Frame::new([("value", Vector::from(scalar.clone()))]).ok(),
        Value::Table(table) => table.frame().ok(),
        Value::Dict(dict) if dict.key_type().is_text() => {
            let cell = |(key, value): (Scalar, Value)| {
                (Text::from(key.as_str().unwrap_or_default()), Vector::from_values(vec![value]))
            };
            Frame::new(dict.keys().scalars().zip(dict.values().iter()).map(cell)).ok()
        }
        _ => None,
    };
    let frames: Option<Vec<Frame>> = results.iter().map(rows).collect();
    let Some(frames) = frames.filter(|frames| frames.iter().all(|frame| frame.names() == frames[0].names())) else {
        return Ok(Dict::from_vectors(nodes, &Vector::tuple(results), true)?.into());
    };
    let owners: Vec<u32> =
        frames.iter().zip(0..).flat_map(|(frame, node)| std::iter::repeat_n(node, frame.rows())).collect();
    let alias = (adds_alias && frames[0].find("node").is_none()).then(|| Ok((Text::from("node"), nodes.take(&owners))));
    let column = |(at, name): (usize, &Text)| {
        Ok((name.clone(), Vector::concat(&frames.iter().map(|frame| frame.columns()[at].clone()).collect::<Vec<_>>())?))
    };
    let columns = alias.into_iter().chain(frames[0].names().iter().enumerate().map(column));
    Ok(Frame::new(columns.collect::<Result<Vec<_>>>()?)?.into())
}

/// The values of [`STATUS`].
pub(super) fn status(engine: &Engine) -> Value {
    let (host, port) = engine.address().map_or(("", 0), |(host, port)| (host.as_str(), i32::from(*port)));
    let (load, memory) = (engine.load(), &engine.config.memory);
    let cores = std::thread::available_parallelism().map_or(1, usize::from);
    Value::tuple([
        host.into(),
        port.into(),
        format!("{host}:{port}:{}", engine.system.name()).into(),
        host.into(),
        crate::engine::MAX_SESSIONS.into(),
        load.sessions.into(),
        cores.into(),
        cores.into(),
        (memory.limit() as f64 / f64::from(1 << 30)).into(),
        memory.total_used().into(),
        memory.limit().into(),
        load.running_jobs.into(),
        load.queued_jobs.into(),
    ])
}

fn performance(call: &mut Call) -> Result<Value> {
    let (caller, with_controllers) = (Caller::of(call)?, call.flag(0, false)?);
    let mut nodes = caller.host().peers()?;
    nodes.retain(|peer| with_controllers || peer.role != PeerRole::Controller);
    let ask = |_, at: usize, _: &mut Interpreter| {
        let asked = nodes[at]
            .is_serving
            .then(|| exchange(&**caller.host(), &caller.user(), &nodes[at], Request::Status, Vec::new()));
        Ok(asked.and_then(|status| status.ok()?.to_vector().ok()))
    };
    let statuses = lanes::run(Interpreter::of(call)?, nodes.len(), nodes.len(), &ask)?;
    let mode = |peer: &Peer| match peer.role {
        PeerRole::Standalone => NodeKind::Standalone,
        PeerRole::Controller => NodeKind::Controller,
        PeerRole::Data => NodeKind::Data,
        PeerRole::Compute => NodeKind::Compute,
    };
    let mut columns = vec![
        ("name", Vector::from_texts(nodes.iter().map(|peer| &peer.name))),
        ("mode", Vector::from_ints(Type::Int, nodes.iter().map(|peer| mode(peer) as i64).collect())),
        ("state", Vector::from_ints(Type::Int, statuses.iter().map(|status| status.is_some().into()).collect())),
        ("isLeader", Vector::from_bools(nodes.iter().map(|peer| peer.is_leader))),
    ];
    for (at, (name, ty)) in STATUS.into_iter().enumerate() {
        let cells = statuses.iter().map(|status| status.as_ref().map_or(Scalar::Void, |status| status.scalar(at)));
        columns.push((name, Vector::from_scalars(ty, cells)?));
    }
    Ok(Frame::new(columns)?.into())
}
