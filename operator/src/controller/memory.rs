//! What is kept of a resource between passes. Losing it costs at most a needless write.

use std::collections::{HashMap, HashSet};
use std::sync::Arc;
use std::time::Duration;

use parking_lot::Mutex;

use super::api::Kind;
use crate::metrics::Metrics;
use crate::resource::Phase;

/// A namespace and a name.
pub(super) type Key = (String, String);

pub(super) struct Memory {
    entries: Mutex<HashMap<Key, Entry>>,
    metrics: Arc<Metrics>,
}

#[derive(Default)]
struct Entry {
    secrets: Vec<String>,
    retries: u32,
    has_rival: bool,
    phase: Option<Phase>,
    /// For each child, a digest of what was last applied together with what the server made of it.
    applied: HashMap<(Kind, String), String>,
}

impl Memory {
    pub fn new(metrics: Arc<Metrics>) -> Self {
        Self { entries: Mutex::default(), metrics }
    }

    pub fn retain(&self, keys: HashSet<Key>) {
        self.entries.lock().retain(|key, _| keys.contains(key));
        self.count_phases();
    }

    pub fn set_secrets(&self, key: &Key, secrets: Vec<String>) {
        self.with(key, |entry| entry.secrets = secrets);
    }

    /// The names of the resources that use a Secret.
    pub fn readers_of(&self, namespace: &str, secret: &str) -> Vec<String> {
        let entries = self.entries.lock();
        let readers =
            entries.iter().filter(|(key, entry)| key.0 == namespace && entry.secrets.iter().any(|s| s == secret));
        readers.map(|(key, _)| key.1.clone()).collect()
    }

    /// A wait between the bounds that doubles with each call, until one without bounds.
    pub fn back_off(&self, key: &Key, bounds: Option<(Duration, Duration)>) -> Option<Duration> {
        self.with(key, |entry| {
            let wait = bounds.map(|(first, longest)| (first * (1 << entry.retries)).min(longest));
            entry.retries = if wait.is_some() { (entry.retries + 1).min(10) } else { 0 };
            wait
        })
    }

    pub fn set_phase(&self, key: &Key, phase: Option<Phase>) {
        if self.with(key, |entry| std::mem::replace(&mut entry.phase, phase)) != phase {
            self.count_phases();
        }
    }

    /// Returns the earlier value.
    pub fn set_rival(&self, key: &Key, has_rival: bool) -> bool {
        self.with(key, |entry| std::mem::replace(&mut entry.has_rival, has_rival))
    }

    pub fn set_applied(&self, key: &Key, kind: Kind, name: &str, digest: String) {
        self.with(key, |entry| entry.applied.insert((kind, name.to_owned()), digest));
    }

    pub fn applied(&self, key: &Key, kind: Kind, name: &str) -> Option<String> {
        self.with(key, |entry| entry.applied.get(&(kind, name.to_owned())).cloned())
    }

    fn with<T>(&self, key: &Key, change: impl FnOnce(&mut Entry) -> T) -> T {
        change(self.entries.lock().entry(key.clone()).or_default())
    }

    fn count_phases(&self) {
        let entries = self.entries.lock();
        for phase in Phase::ALL {
            self.metrics.set_clusters(phase, entries.values().filter(|entry| entry.phase == Some(phase)).count());
        }
    }
}

/// A standby reports no clusters, so that a sum over all operators is right.
impl Drop for Memory {
    fn drop(&mut self) {
        self.retain(HashSet::new());
    }
}
