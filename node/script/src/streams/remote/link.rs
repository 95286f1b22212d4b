//! The way to one table or engine of another node, and what is sent again when that node fails.

use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tickwell_model::TableName;
use tickwell_model::streams::DATABASE;
use tickwell_script_value::{Error, ErrorKind, Frame, Result, Value, cancel, invalid};

use super::message::{self, Identity, Space, Step, Target};
use super::owner;
use crate::spread::{Request, exchange};
use crate::stored::Connection;
use crate::{Caller, Peer};

/// How long a request waits for a persisted stream to get a new owner.
pub(super) const PATIENCE: Duration = Duration::from_secs(20);
pub(super) const RETRY_PAUSE: Duration = Duration::from_millis(50);

pub(super) struct Link {
    connection: Connection,
    pub target: Target,
    /// Only that of a persisted stream ever changes.
    node: Mutex<Peer>,
}

impl Link {
    pub fn new(caller: &Caller, node: Peer, target: Target) -> Self {
        Self { connection: Connection::for_caller(caller), target, node: Mutex::new(node) }
    }

    pub fn persisted(caller: &Caller, node: Peer, name: &str, id: String) -> Self {
        let target = Target { space: Space::Tables, name: name.to_owned(), identity: Identity::Persisted(id) };
        Self::new(caller, node, target)
    }

    /// The way to something else on the same node.
    pub fn to(&self, target: Target) -> Self {
        Self { connection: self.connection.clone(), target, node: Mutex::new(self.node()) }
    }

    pub fn node(&self) -> Peer {
        self.node.lock().clone()
    }

    pub fn is_persisted(&self) -> bool {
        matches!(self.target.identity, Identity::Persisted(_))
    }

    /// For a step that may safely be done twice.
    pub fn ask(&self, step: &Step, values: &[Value]) -> Result<Value> {
        if self.is_persisted() {
            return self.ask_owner(step, values);
        }
        self.send(&self.holder()?, step, values)?
    }

    /// For a step that must be done at most once. An error that may pass means that it was not done, unless the target
    /// is a persisted stream, which knows a second copy by its key.
    pub fn change(&self, step: &Step, values: &[Value]) -> Result<Value> {
        const UNKNOWN: &str = "the write may or may not have been made";
        let is_lost = |error: &Error| matches!(error.kind(), ErrorKind::Unavailable | ErrorKind::TimedOut);
        if self.is_persisted() {
            return self
                .ask_owner(step, values)
                .map_err(|error| if is_lost(&error) { error.context(UNKNOWN) } else { error });
        }
        self.send(&self.holder()?, step, values).map_err(|error| {
            if is_lost(&error) { invalid!("{UNKNOWN}, and is not sent again: {error}") } else { error }
        })?
    }

    /// Returns how many were added.
    pub fn send_rows(&self, rows: Frame) -> Result<usize> {
        // The caller's own key if it has one, so that its retries are stored once too.
        let key = self.is_persisted().then(|| {
            let table = TableName::new(DATABASE, &self.target.name);
            let own = Caller::current().and_then(|caller| caller.write_key(&table));
            own.unwrap_or_else(|| format!("forwarded-{:032x}", rand::random::<u128>()))
        });
        message::from_json(&self.change(&Step::Append { key }, &[rows.into()])?)
    }

    /// Follows a persisted stream through a failover.
    fn ask_owner(&self, step: &Step, values: &[Value]) -> Result<Value> {
        let mut first_failure = None;
        loop {
            match self.send(&self.node(), step, values).and_then(|outcome| outcome) {
                Err(error) if error.kind() == ErrorKind::Unavailable => {
                    if first_failure.get_or_insert_with(Instant::now).elapsed() > PATIENCE {
                        return Err(error);
                    }
                }
                outcome => return outcome,
            }
            std::thread::sleep(RETRY_PAUSE);
            cancel::check()?;
            let owner = owner::locate(&*self.connection.host, &self.target.name)?;
            *self.node.lock() = owner;
        }
    }

    /// The process that has the target in its memory.
    fn holder(&self) -> Result<Peer> {
        let (node, name, peers) = (self.node(), &self.target.name, self.connection.host.peers()?);
        if peers.iter().any(|peer| peer.id == node.id) {
            return Ok(node);
        }
        // A node that was only paused comes back with all that it had.
        Err(match peers.iter().any(|peer| peer.name == node.name) {
            true => Error::not_found(format!("'{name}' was lost when {} restarted", node.name)),
            false => Error::unavailable(format!("'{name}' is on {}, which has left the cluster", node.name)),
        })
    }

    /// The inner error is the node's own.
    fn send(&self, node: &Peer, step: &Step, values: &[Value]) -> Result<Result<Value>> {
        let parts = [&[message::to_json(&(&self.target, step))?], values].concat();
        let reply = exchange(&*self.connection.host, &self.connection.access().user, node, Request::ByName, parts);
        match reply.and_then(|reply| message::outcome(&reply)) {
            // A node that stops cancels its work wherever that has got to.
            Err(error) | Ok(Err(error)) if error.kind() == ErrorKind::Cancelled => {
                cancel::check()?;
                Err(Error::unavailable(format!("{} cancelled the request, as it does when it stops", node.name)))
            }
            outcome => Ok(outcome?.map_err(|error| error.context(format_args!("on {}", node.name)))),
        }
    }
}
