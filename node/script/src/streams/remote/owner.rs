//! Which node has a persisted stream open. The catalog names one process, and another takes over once that has been
//! expelled from the cluster.
//!
//! The rows do not depend on this: a stream's journal stores each offset once, even if two nodes write for a moment.

use std::collections::HashMap;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tickwell_script_language::Interpreter;
use tickwell_script_value::{Error, ErrorKind, Result, Table};
use tickwell_stream_core::Gate;
use tickwell_stream_tables::Stream;

use super::link::Link;
use super::message::Step;
use crate::streams::journal;
use crate::{Caller, Host, NodeKind, Peer, PeerRole};

const KIND: &str = "stream owner";
const VERSION: u32 = 1;
const WATCH_PERIOD: Duration = Duration::from_millis(200);

#[derive(Serialize, Deserialize)]
struct Record {
    version: u32,
    /// The id of the owner's process.
    node: String,
}

impl Record {
    fn owner_in(name: &str, text: &str) -> Result<String> {
        let record = serde_json::from_str::<Self>(text).ok().filter(|record| record.version == VERSION);
        let unreadable = || format!("the record of who owns the stream '{name}' is damaged or of a newer format");
        record.map(|record| record.node).ok_or_else(|| Error::new(ErrorKind::Corrupt, unreadable()))
    }

    fn text(node: &str) -> Result<String> {
        let record = Self { version: VERSION, node: node.to_owned() };
        serde_json::to_string(&record).map_err(|error| Error::internal(error.to_string()))
    }
}

/// The persisted streams that this node has opened in a cluster.
struct Owned {
    /// Held from a claim until its stream is open. It says whether the thread that watches has started.
    opening: Gate<bool>,
    streams: Mutex<HashMap<String, Claim>>,
}

#[derive(Clone)]
struct Claim {
    /// Of the stream.
    id: String,
    /// As it is in the catalog while the stream is this node's.
    record: String,
}

impl Default for Owned {
    fn default() -> Self {
        Self { opening: Gate::new(false), streams: Mutex::default() }
    }
}

fn record_of(host: &dyn Host, name: &str) -> Result<Option<String>> {
    Ok(host.definitions(KIND)?.into_iter().find(|(stream, _)| stream == name).map(|(_, text)| text))
}

fn owner_id(host: &dyn Host, name: &str) -> Result<Option<String>> {
    record_of(host, name)?.map(|text| Record::owner_in(name, &text)).transpose()
}

/// The stream's owner, or else the node that should take it over: this one if it holds data, or another that does.
pub(super) fn locate(host: &dyn Host, name: &str) -> Result<Peer> {
    let (owner, peers) = (owner_id(host, name)?, host.peers()?);
    let heirs: Vec<_> = peers.iter().filter(|peer| peer.role == PeerRole::Data && peer.is_serving).collect();
    let spread = BuildHasherDefault::<DefaultHasher>::new().hash_one(name) as usize;
    let found = (peers.iter().find(|peer| Some(&peer.id) == owner.as_ref()))
        .or_else(|| heirs.iter().copied().find(|peer| peer.is_self))
        .or_else(|| heirs.get(spread % heirs.len().max(1)).copied())
        .or_else(|| peers.iter().find(|peer| peer.is_self));
    found.cloned().ok_or_else(not_admitted)
}

fn not_admitted() -> Error {
    Error::unavailable("this node is not a member of the cluster")
}

/// The owner, if that is another member of the cluster.
pub(super) fn other_owner(host: &dyn Host, name: &str) -> Result<Option<Peer>> {
    // In this order, so that an owner which has only just joined is not taken for gone.
    let (owner, peers) = (owner_id(host, name)?, host.peers()?);
    Ok(peers.into_iter().find(|peer| !peer.is_self && Some(&peer.id) == owner.as_ref()))
}

/// Opens and shares a persisted stream, unless another member owns it.
pub(super) fn open(interpreter: &mut Interpreter, name: &str) -> Result<Table> {
    let table = with_claim(&Caller::behind(interpreter)?, name, &mut || journal::reopen(interpreter, name))?;
    table.ok_or_else(|| Error::not_found(format!("the stream '{name}' has been dropped")))
}

/// Makes this node the owner, and then does `open`.
pub(super) fn with_claim<T>(caller: &Arc<Caller>, name: &str, open: &mut dyn FnMut() -> Result<T>) -> Result<T> {
    if caller.engine().system.kind() == NodeKind::Standalone {
        return open();
    }
    let owned = caller.engine().environment.extension::<Owned>();
    owned.opening.enter(|is_watched| {
        if !*is_watched {
            watch(caller)?;
            *is_watched = true;
        }
        // Rows in memory from an earlier time as the owner may be out of date.
        owned.give_up_if_lost(caller, name)?;
        let record = claim(&**caller.host(), name)?;
        let opened = open();
        match Stream::shared(&caller.engine().environment, name).ok().and_then(|stream| journal::id_of(&stream)) {
            Some(id) => drop(owned.streams.lock().insert(name.to_owned(), Claim { id, record })),
            None => release(caller, name),
        }
        opened
    })
}

/// Returns the record. Another member is deposed only from a stream that is not being persisted.
fn claim(host: &dyn Host, name: &str) -> Result<String> {
    let seen = record_of(host, name)?;
    if let (Some(owner), Some(_)) = (other_owner(host, name)?, journal::stream_id(host, name)?) {
        return Err(Error::unavailable(format!("the stream '{name}' has moved to {}", owner.name)));
    }
    let own = host.peers()?.into_iter().find(|peer| peer.is_self).ok_or_else(not_admitted)?;
    let record = Record::text(&own.id)?;
    if seen.as_ref() != Some(&record) {
        replace(host, name, seen, Some(record.clone()))?;
    }
    Ok(record)
}

/// Removes the record of a stream that is no longer persisted. One that is left behind only takes up room.
pub(super) fn release(caller: &Caller, name: &str) {
    let host = &**caller.host();
    // Another member's record may be for a stream that it is about to create.
    if let Ok(seen @ Some(_)) = record_of(host, name)
        && let (Ok(None), Ok(None)) = (other_owner(host, name), journal::stream_id(host, name))
    {
        _ = replace(host, name, seen, None);
    }
}

fn replace(host: &dyn Host, name: &str, seen: Option<String>, next: Option<String>) -> Result<()> {
    let overtaken = Error::unavailable(format!("another node has just opened the stream '{name}'"));
    let change = move |before: Option<&str>| match before == seen.as_deref() || before == next.as_deref() {
        true => Ok(next.clone()),
        false => Err(overtaken.clone()),
    };
    host.change_definition(KIND, name, Box::new(change))
}

/// Sees that subscriptions go on at a stream's new owner even if no script runs here.
fn watch(caller: &Arc<Caller>) -> Result<()> {
    let (caller, streams) = (Arc::clone(caller), caller.engine().streams());
    let stop = streams.new_stop();
    streams.spawn("stream-owner", move || {
        while !stop.is_set() {
            // It fails while the node has no lease.
            _ = give_up_lost(&caller);
            std::thread::sleep(WATCH_PERIOD);
        }
    })
}

/// Closes the streams that another node took over while this one was paused or cut off. It is done before every
/// script, so that none is answered from a stream's old rows.
pub(crate) fn give_up_lost(caller: &Arc<Caller>) -> Result<()> {
    let owned = caller.engine().environment.extension::<Owned>();
    if owned.streams.lock().is_empty() {
        return Ok(());
    }
    let records: HashMap<_, _> = caller.host().definitions(KIND)?.into_iter().collect();
    let is_lost = |(name, claim): &(&String, &Claim)| records.get(*name) != Some(&claim.record);
    let lost: Vec<_> = owned.streams.lock().iter().filter(is_lost).map(|(name, _)| name.clone()).collect();
    lost.iter().try_for_each(|name| owned.opening.enter(|_| owned.give_up_if_lost(caller, name)))
}

impl Owned {
    fn give_up_if_lost(&self, caller: &Arc<Caller>, name: &str) -> Result<()> {
        let (host, claim) = (&**caller.host(), self.streams.lock().get(name).cloned());
        let Some(Claim { id, record }) = claim else { return Ok(()) };
        if record_of(host, name)? == Some(record) {
            return Ok(());
        }
        // An owner of a later release cannot be followed, but that must not fail every script here.
        let successor = match locate(host, name) {
            Err(error) if error.kind() == ErrorKind::Corrupt => None,
            node => Some(Arc::new(Link::persisted(caller, node?, name, id))),
        };
        journal::close(&caller.engine().environment, name, successor.clone().map(|link| link as _));
        self.streams.lock().remove(name);
        // Rows that this node stored late would otherwise wait there for the next write.
        successor.map_or(Ok(()), |link| caller.engine().spawn_apart(move || _ = link.ask(&Step::CatchUp, &[])))
    }
}
