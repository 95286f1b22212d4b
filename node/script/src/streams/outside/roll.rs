//! Who subscribes to this node from outside.

use std::net::SocketAddr;
use std::sync::atomic::AtomicBool;
use std::sync::{Arc, Weak};

use parking_lot::Mutex;
use tickwell_script_language::Environment;
use tickwell_script_value::{Error, Result};

const MAX_SUBSCRIBERS: usize = 1024;

/// A subscriber is on the roll for as long as this lives.
pub(super) struct Entry {
    pub peer: Option<SocketAddr>,
    pub table: String,
    pub action: String,
    pub stop: Arc<AtomicBool>,
}

#[derive(Default)]
pub(super) struct Roll(Mutex<Vec<Weak<Entry>>>);

impl Roll {
    pub(super) fn of(environment: &Environment) -> Arc<Self> {
        environment.extension()
    }

    pub(super) fn enter(&self, peer: Option<SocketAddr>, table: &str, action: &str) -> Result<Arc<Entry>> {
        let mut entries = self.0.lock();
        entries.retain(|entry| entry.strong_count() > 0);
        if entries.len() >= MAX_SUBSCRIBERS {
            return Err(Error::unavailable(format!("the node has {MAX_SUBSCRIBERS} subscribers, which is the most")));
        }
        let entry = Arc::new(Entry { peer, table: table.into(), action: action.into(), stop: Arc::default() });
        entries.push(Arc::downgrade(&entry));
        Ok(entry)
    }

    pub(super) fn list(&self) -> Vec<Arc<Entry>> {
        self.0.lock().iter().filter_map(Weak::upgrade).collect()
    }
}
