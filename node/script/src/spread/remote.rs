//! A script's request to another node, on both sides. The cluster authenticates the node, which vouches for the user.
//!
//! ```text
//! request   (version, kind, user, depth, parcels...)
//! reply     (parcel, warnings, what was printed)
//! ```

use std::cell::Cell;
use std::sync::Arc;

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Context, Error, Result, Value, Vector, ensure};

use super::parcel::{Handles, malformed, pack, unpack, unpack_all};
use super::{holder, map_reduce, nodes};
use crate::{Caller, Engine, Origin, Peer, Task, Transcript, wire};

const VERSION: i32 = 1;
/// Each call that makes another holds a thread on its node.
const MAX_DEPTH: usize = 8;

thread_local! {
    static DEPTH: Cell<usize> = const { Cell::new(0) };
}

#[derive(Clone, Copy)]
pub(crate) enum Request {
    /// A function and its arguments.
    Call,
    /// A data source, a function and its further arguments.
    Map,
    Status,
    /// Concerns the node's share of a distributed table.
    Share,
    /// Concerns one of the node's shared tables or engines.
    ByName,
}

const REQUESTS: [Request; 5] = [Request::Call, Request::Map, Request::Status, Request::Share, Request::ByName];

pub(super) fn depth() -> usize {
    DEPTH.get()
}

pub(super) fn at_depth<T>(depth: usize, work: impl FnOnce() -> T) -> T {
    struct Restore(usize);
    impl Drop for Restore {
        fn drop(&mut self) {
            DEPTH.set(self.0);
        }
    }
    let _restore = Restore(DEPTH.replace(depth));
    work()
}

fn encoded(items: Vec<Value>) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    wire::encode(&Value::tuple(items), &mut bytes).map(|()| bytes)
}

/// Sends parcels and returns one. Its errors name the node.
pub(crate) fn exchange(
    host: &dyn crate::Host,
    user: &str,
    peer: &Peer,
    request: Request,
    parcels: Vec<Value>,
) -> Result<Value> {
    ensure!(depth() < MAX_DEPTH, "calls between nodes are nested more than {MAX_DEPTH} deep");
    let head = vec![VERSION.into(), (request as i32).into(), user.into(), (depth() + 1).into()];
    let reply = host.call(&peer.id, encoded([head, parcels].concat())?);
    let reply = wire::decode(&mut &reply.map_err(|error| error.context(format_args!("on {}", peer.name)))?[..])?;
    let Some([parcel, warnings, printed]) = reply.as_tuple() else { return Err(malformed()) };
    crate::stored::report(warnings.to_vector()?.texts()?.iter().map(String::from).collect());
    if let Some(printer) = Caller::current().and_then(|caller| caller.run()?.task.printer.clone()) {
        printed.as_str().unwrap_or_default().lines().for_each(|line| printer(line));
    }
    Ok(parcel.clone())
}

pub(super) fn ask(interpreter: &mut Interpreter, peer: &Peer, request: Request, parcels: Vec<Value>) -> Result<Value> {
    let caller = Caller::behind(interpreter)?;
    unpack(&exchange(&**caller.host(), &caller.user(), peer, request, parcels)?, interpreter)
}

/// Answers [`crate::Host::call`] in a session of its own. Dropping the future cancels the work.
pub async fn answer_peer(engine: &Arc<Engine>, request: Vec<u8>) -> Result<Vec<u8>> {
    let (transcript, mut task) = (Transcript::default(), Task::new("rpc"));
    task.printer = Some(transcript.printer());
    // Until the request has been read, on the session's thread.
    let session = engine.open(Origin::internal(""))?;
    let work = move |interpreter: &mut Interpreter| {
        let (caller, request) = (Caller::behind(interpreter)?, wire::decode(&mut &request[..])?);
        let Some([version, kind, user, depth, parcels @ ..]) = request.as_tuple() else { return Err(malformed()) };
        if version.as_int() != Some(VERSION.into()) {
            return Err(Error::unsupported("the calling node runs a release whose requests this one does not know"));
        }
        let kind = kind.as_int().and_then(|kind| REQUESTS.get(kind as usize)).ok_or_else(malformed)?;
        caller.set_origin(Origin::internal(user.as_str().ok_or_else(malformed)?));
        let parcel = at_depth(depth.as_int().unwrap_or(0) as usize, || answer(*kind, parcels, interpreter))?;
        encoded(vec![parcel, Vector::from_texts(caller.take_warnings()).into(), transcript.text().into()])
    };
    session.submit(task, work).await
}

fn answer(request: Request, parcels: &[Value], interpreter: &mut Interpreter) -> Result<Value> {
    let caller = Caller::behind(interpreter)?;
    let result = match request {
        Request::Share => return holder::answer(caller.engine(), parcels),
        Request::ByName => return crate::streams::remote::answer(interpreter, parcels),
        Request::Status => return Ok(nodes::status(caller.engine())),
        Request::Call => match &mut unpack_all(parcels, interpreter)?[..] {
            [Value::Function(function), arguments @ ..] => interpreter.call(function, arguments)?,
            [name, arguments @ ..] => {
                let function = interpreter.function(name.as_str().ok_or_else(malformed)?)?;
                interpreter.call(&function, arguments)?
            }
            _ => return Err(malformed()),
        },
        Request::Map => match &unpack_all(parcels, interpreter)?[..] {
            [source, Value::Function(function), more @ ..] => map_reduce::map_one(interpreter, source, function, more)?,
            _ => return Err(malformed()),
        },
    };
    pack(&result, Handles::Copy, interpreter)
}
