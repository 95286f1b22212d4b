//! `mr` and `imr`. In a cluster the data nodes share the map calls; otherwise this node's cores do.

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Call, Context, Function, Library, Result, Value, cancel, ensure, invalid};

use super::lanes;
use super::parcel::{Handles, pack, pack_all};
use super::remote::{Request, ask};
use super::source::{self, DataSource};
use crate::{Caller, Peer, PeerRole};

/// So that a node computes while its last result is on its way.
const LANES_PER_NODE: usize = 2;

pub(super) fn register(library: &mut Library) {
    library.add("mr(ds, mapFunc, [reduceFunc], [finalFunc], [parallel=true])", map_reduce);
    library.add("imr(ds, initValue, mapFunc, [reduceFunc], [finalFunc], [terminateFunc], [carryover=false])", iterate);
}

/// `function` of a source's data, and of `more`.
pub(super) fn map_one(context: &mut dyn Context, source: &Value, function: &Function, more: &[Value]) -> Result<Value> {
    let data = source::read(source, context)?;
    context.call(function, &mut [&[data], more].concat())
}

/// `more` has each source's further arguments.
fn map_all(
    call: &mut Call,
    sources: &[Value],
    function: &Function,
    more: &[Vec<Value>],
    parallel: bool,
) -> Result<Vec<Value>> {
    let (caller, interpreter) = (Caller::of(call)?, Interpreter::of(call)?);
    let here = |_, at: usize, interpreter: &mut Interpreter| map_one(interpreter, &sources[at], function, &more[at]);
    if !parallel {
        return lanes::run(interpreter, sources.len(), 1, &here);
    }
    let mut nodes: Vec<Peer> = caller.host().peers()?;
    nodes.retain(|peer| peer.role == PeerRole::Data && peer.is_serving);
    // A copy of a table or a dictionary that the function holds would take its changes with it.
    let travels = |source: &Value| source.as_object::<DataSource>().is_some_and(DataSource::travels);
    let parcels = (!nodes.is_empty() && sources.iter().all(travels)).then(|| {
        let function = pack(&function.clone().into(), Handles::Refuse, interpreter);
        function.ok().zip(pack_all(sources, Handles::Refuse, interpreter).ok())
    });
    let Some((packed_function, packed_sources)) = parcels.flatten() else {
        let cores = std::thread::available_parallelism().map_or(1, usize::from);
        return lanes::run(interpreter, sources.len(), cores, &here);
    };
    lanes::run(interpreter, sources.len(), nodes.len() * LANES_PER_NODE, &|lane, at, interpreter| {
        let more = pack_all(&more[at], Handles::Copy, interpreter)?;
        let parcels = [vec![packed_sources[at].clone(), packed_function.clone()], more].concat();
        ask(interpreter, &nodes[lane % nodes.len()], Request::Map, parcels)
    })
}

/// Without a function, the tuple of the results.
fn reduce(call: &mut Call, at: usize, results: Vec<Value>) -> Result<Value> {
    let Some(function) = call.optional(at, Call::function)? else { return Ok(Value::tuple(results)) };
    let mut results = results.into_iter();
    let first = results.next().unwrap_or(Value::NULL);
    results.try_fold(first, |so_far, next| cancel::check().and_then(|()| call.apply(&function, [so_far, next])))
}

fn map_reduce(call: &mut Call) -> Result<Value> {
    let (sources, function, parallel) = (source::listed(call, 0)?, call.function(1)?, call.flag(4, true)?);
    call.optional(2, Call::function)?;
    let last = call.optional(3, Call::function)?;
    let results = map_all(call, &sources, &function, &vec![Vec::new(); sources.len()], parallel)?;
    let reduced = reduce(call, 2, results)?;
    last.map_or_else(|| Ok(reduced.clone()), |last| call.apply(&last, [reduced.clone()]))
}

fn iterate(call: &mut Call) -> Result<Value> {
    let (sources, function, carries) = (source::listed(call, 0)?, call.function(2)?, call.flag(6, false)?);
    let (last, is_over) = (call.optional(4, Call::function)?, call.function(5).ok());
    let rounds = if is_over.is_some() {
        usize::MAX
    } else {
        call.count(5).map_err(|_| call.wrong(5, "a function or a count"))?
    };
    ensure!(!sources.is_empty(), "ds must have a data source");
    let (mut state, mut carried) = (call.arg(1).clone(), vec![Value::NULL; sources.len()]);
    for _ in 0..rounds {
        cancel::check()?;
        let more = |carried: &Value| [state.clone()].into_iter().chain(carries.then(|| carried.clone())).collect();
        let mut results = map_all(call, &sources, &function, &carried.iter().map(more).collect::<Vec<_>>(), true)?;
        for (result, carried) in results.iter_mut().zip(&mut carried).filter(|_| carries) {
            let items = result.as_tuple().and_then(<[Value]>::split_last).filter(|(_, rest)| !rest.is_empty());
            let (kept, rest) =
                items.ok_or_else(|| invalid!("with carryover, mapFunc must return its result and what to carry"))?;
            (*carried, *result) =
                (kept.clone(), if let [only] = rest { only.clone() } else { Value::tuple(rest.to_vec()) });
        }
        let reduced = reduce(call, 3, results)?;
        let next = last
            .as_ref()
            .map_or_else(|| Ok(reduced.clone()), |last| call.apply(last, [state.copy(), reduced.clone()]))?;
        let before = std::mem::replace(&mut state, next);
        if is_over.as_ref().map(|is_over| call.apply(is_over, [before, state.clone()])?.is_true()).transpose()?
            == Some(true)
        {
            break;
        }
    }
    Ok(state)
}
