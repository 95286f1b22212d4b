//! Finds which other node has a name, without waiting long for a node that hangs.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tickwell_script_value::{ErrorKind, Result, bail, cancel};

use super::link::Link;
use super::message::{Identity, Space, Target};
use super::proxy::Proxy;
use crate::{Caller, Peer};

/// For this long after all nodes were asked, only the one that had the name is.
const TRUSTED_FOR: Duration = Duration::from_secs(1);
/// How long a node may owe an answer before lookups go on without it.
const LONGEST_SILENCE: Duration = Duration::from_millis(1500);
/// The same once the name is found, when its answer could only show a clash.
const LONGEST_SILENCE_IF_FOUND: Duration = Duration::from_millis(250);
const MAX_REMEMBERED: usize = 4096;

#[derive(Default)]
struct Lookups {
    /// The id of the node that had each name, and when all were asked.
    holders: Mutex<HashMap<(Space, String), (String, Instant)>>,
    /// Since when each node has owed an answer, by its id.
    debts: Mutex<HashMap<String, Instant>>,
}

pub(super) fn find(caller: &Arc<Caller>, space: Space, name: &str) -> Result<Option<Proxy>> {
    let mut found = find_all(caller, space, name)?;
    if found.len() > 1 {
        let mut nodes: Vec<_> = found.iter().map(|proxy| proxy.link.node().name).collect();
        nodes.sort();
        bail!("'{name}' is on several nodes ({}); choose one with rpc", nodes.join(", "));
    }
    Ok(found.pop())
}

pub(super) fn find_all(caller: &Arc<Caller>, space: Space, name: &str) -> Result<Vec<Proxy>> {
    let (lookups, key) = (caller.engine().environment.extension::<Lookups>(), (space, name.to_owned()));
    let mut others = caller.host().peers()?;
    let last = lookups.holders.lock().get(&key).cloned();
    let mut found = Vec::new();
    if let Some((holder, surveyed)) = &last
        && let Some(at) = others.iter().position(|peer| peer.id == *holder)
    {
        // This node is waited for, or its silence would make the name seem free.
        found.extend(find_on(caller, others.remove(at), space, name)?);
        if !found.is_empty() && surveyed.elapsed() < TRUSTED_FOR {
            return Ok(found);
        }
    }
    others.retain(|peer| !peer.is_self && peer.is_serving);
    lookups.survey(caller, others, space, name, &mut found)?;

    let mut holders = lookups.holders.lock();
    if holders.len() >= MAX_REMEMBERED {
        holders.clear();
    }
    match &found[..] {
        [only] => holders.insert(key, (only.link.node().id, Instant::now())),
        _ => holders.remove(&key),
    };
    Ok(found)
}

pub(super) fn find_on(caller: &Caller, node: Peer, space: Space, name: &str) -> Result<Option<Proxy>> {
    let target = Target { space, name: name.to_owned(), identity: Identity::Any };
    match Proxy::open(Link::new(caller, node, target)) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        found => found.map(Some),
    }
}

impl Lookups {
    /// Asks the nodes all at once. One that gives no answer counts as not having the name, with a warning.
    fn survey(
        self: &Arc<Self>,
        caller: &Arc<Caller>,
        nodes: Vec<Peer>,
        space: Space,
        name: &str,
        found: &mut Vec<Proxy>,
    ) -> Result<()> {
        // A debt is cleared by the call that made it, whatever becomes of that.
        let ((sender, answers), mut awaited, mut silent) = (mpsc::channel(), HashMap::new(), Vec::new());
        for node in nodes {
            let since = *self.debts.lock().entry(node.id.clone()).or_insert_with(Instant::now);
            if since.elapsed() >= LONGEST_SILENCE {
                silent.push(node.name);
                continue;
            }
            awaited.insert(node.id.clone(), (node.name.clone(), since));
            let (lookups, asker, sender, name) =
                (Arc::clone(self), Arc::clone(caller), sender.clone(), name.to_owned());
            let id = node.id.clone();
            let ask = move || {
                let answer = find_on(&asker, node.clone(), space, &name);
                lookups.debts.lock().remove(&node.id);
                _ = sender.send((node, answer));
            };
            caller.engine().spawn(ask).inspect_err(|_| _ = self.debts.lock().remove(&id))?;
        }
        drop(sender);
        let limit = |found: &[Proxy]| if found.is_empty() { LONGEST_SILENCE } else { LONGEST_SILENCE_IF_FOUND };
        while awaited.values().any(|(_, since)| since.elapsed() < limit(found)) {
            cancel::check()?;
            match answers.recv_timeout(cancel::CHECK_PERIOD) {
                Ok((node, answer)) => {
                    awaited.remove(&node.id);
                    answer.map_or_else(|_| silent.push(node.name), |proxy| found.extend(proxy));
                }
                Err(RecvTimeoutError::Timeout) => {}
                Err(RecvTimeoutError::Disconnected) => break,
            }
        }
        silent.extend(awaited.into_values().map(|(node, _)| node));
        if found.is_empty() && !silent.is_empty() {
            caller.warn(format!("'{name}' was not looked for on {}, which gave no answer", silent.join(", ")));
        }
        Ok(())
    }
}
