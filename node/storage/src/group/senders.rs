//! Lets a node send a record again after a failover, without knowing whether the first copy was stored.
//!
//! Each node numbers its records, and says with each which is the oldest that it still waits for. A group remembers the
//! numbers that it has logged from that one on, so it holds no more than a node sends while one write is in flight.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use parking_lot::Mutex;
use serde::{Deserialize, Serialize};
use tickwell_model::Error;

use crate::log::Applied;

/// The node that has been silent the longest is forgotten beyond this. It must exceed the size of any cluster.
const MAX_SENDERS: usize = 1024;

#[derive(Clone, Serialize, Deserialize)]
pub(crate) struct Stamp {
    node: String,
    number: u64,
    oldest: u64,
}

impl fmt::Display for Stamp {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}/{}", self.node, self.number)
    }
}

/// The sending side: the next number, and those in flight.
#[derive(Default)]
pub(crate) struct Stamps(Mutex<(u64, BTreeSet<u64>)>);

/// Held for as long as its record may be sent.
pub(crate) struct InFlight<'a> {
    stamps: &'a Stamps,
    number: u64,
}

impl Stamps {
    pub fn issue(&self, node: &str) -> (Stamp, InFlight<'_>) {
        let (next, in_flight) = &mut *self.0.lock();
        let number = std::mem::replace(next, *next + 1);
        in_flight.insert(number);
        let oldest = in_flight.first().copied().unwrap_or(number);
        (Stamp { node: node.to_owned(), number, oldest }, InFlight { stamps: self, number })
    }
}

impl Drop for InFlight<'_> {
    fn drop(&mut self) {
        self.stamps.0.lock().1.remove(&self.number);
    }
}

/// The receiving side, by node.
#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
pub(crate) struct Senders(BTreeMap<String, Sender>);

#[derive(Clone, Default, PartialEq, Serialize, Deserialize)]
struct Sender {
    oldest: u64,
    logged: BTreeSet<u64>,
    last_seq: u64,
}

impl Senders {
    pub fn is_empty(&self) -> bool {
        self.0.is_empty()
    }

    /// The outcome of a copy that must not be logged.
    pub fn screen(&self, stamp: &Stamp) -> Option<Applied> {
        let sender = self.0.get(&stamp.node)?;
        if stamp.number < sender.oldest {
            return Some(Applied::Refused(Error::unavailable("the write's sender no longer waits for it")));
        }
        sender.logged.contains(&stamp.number).then_some(Applied::Fresh)
    }

    pub fn note(&mut self, stamp: &Stamp, seq: u64) {
        let sender = self.0.entry(stamp.node.clone()).or_default();
        (sender.oldest, sender.last_seq) = (sender.oldest.max(stamp.oldest), seq);
        sender.logged.insert(stamp.number);
        sender.logged = sender.logged.split_off(&sender.oldest);
        if self.0.len() > MAX_SENDERS {
            let silent = self.0.iter().min_by_key(|(_, sender)| sender.last_seq).map(|(node, _)| node.clone());
            silent.and_then(|node| self.0.remove(&node));
        }
    }
}
