//! The part of the store through which a cluster's nodes find each other and agree on who does what. Every call blocks.

use std::sync::Arc;

use serde::de::DeserializeOwned;
use serde::{Deserialize, Serialize};
use tickwell_model::Result;

use crate::context::Context;
use crate::envelope::{Format, from_json, to_json};
use crate::journal::{Journal, Journaled};
use crate::parallel;

const HEARTBEATS: &str = "cluster/nodes";
const PLACEMENT: &str = "cluster/placement";
const HEARTBEAT: Format = Format { kind: "heartbeat", version: 1 };

#[derive(Clone)]
pub struct Board(pub(crate) Arc<Context>);

impl Board {
    /// Overwrites a node's heartbeat: the one kind of object that changes.
    pub fn post(&self, node: &str, heartbeat: &impl Serialize) -> Result<()> {
        self.0.store.replace(&key(node), &HEARTBEAT.wrap(&[&to_json(heartbeat)?, b"\n"]))
    }

    pub fn read<T: DeserializeOwned>(&self, node: &str) -> Result<Option<T>> {
        let Some(object) = self.0.store.try_read(&key(node))? else { return Ok(None) };
        let heartbeat = HEARTBEAT.unwrap(&object).and_then(|body| from_json(&body));
        heartbeat.map_err(|error| self.0.store.blame(&key(node), error))
    }

    pub fn read_all<T: DeserializeOwned + Send>(&self, nodes: &[String]) -> Vec<Result<Option<T>>> {
        parallel::each(nodes, parallel::AT_ONCE, |node| self.read(node))
    }

    /// The nodes that have a heartbeat.
    pub fn nodes(&self) -> Result<Vec<String>> {
        let node = |key: &String| Some(key.strip_prefix(HEARTBEATS)?.strip_prefix('/')?.to_owned());
        Ok(self.0.store.list(HEARTBEATS)?.iter().filter_map(node).collect())
    }

    pub fn remove(&self, node: &str) -> Result<()> {
        self.0.store.delete(&key(node))
    }

    /// The placement, as yet unread.
    pub fn placement<T: Clone + Default + Serialize + DeserializeOwned>(&self) -> Register<T> {
        let journal = Journal::empty(&self.0, PLACEMENT.to_owned(), Whole(T::default()));
        Register { context: Arc::clone(&self.0), journal }
    }
}

fn key(node: &str) -> String {
    format!("{HEARTBEATS}/{node}")
}

/// A value with numbered versions, each of which only one node can set.
pub struct Register<T> {
    context: Arc<Context>,
    journal: Journal<Whole<T>>,
}

#[derive(Clone, Serialize, Deserialize)]
#[serde(transparent)]
struct Whole<T>(T);

impl<T: Clone + Serialize + DeserializeOwned> Journaled for Whole<T> {
    type Edit = T;
    const FORMAT: Format = Format { kind: "placement", version: 1 };
    const EDITS_PER_CHECKPOINT: u64 = 1;

    fn apply(&mut self, value: &T) {
        self.0.clone_from(value);
    }
}

impl<T: Clone + Serialize + DeserializeOwned> Register<T> {
    pub fn value(&self) -> &T {
        &self.journal.value().0
    }

    /// 0 before the first version.
    pub fn number(&self) -> u64 {
        self.journal.number()
    }

    /// Takes in every version that was set before the call, and returns whether there was any.
    pub fn refresh(&mut self) -> Result<bool> {
        self.journal.refresh()
    }

    /// Sets the version after the one last read, unless another node has. The value here changes only with a refresh.
    pub fn try_set(&self, value: &T) -> Result<bool> {
        let (number, proposal) = self.journal.propose(value)?;
        Journal::<Whole<T>>::decide(&self.context, PLACEMENT, number, &proposal)
    }
}
