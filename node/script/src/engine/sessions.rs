//! The sessions of a node. A connection holds its own; a named one is held here, until it has been idle for too long.

use std::collections::HashMap;
use std::sync::{Arc, Weak};
use std::time::Duration;

use parking_lot::Mutex;
use tickwell_script_value::{Error, Result, ensure};

use crate::Session;
use crate::session::State;

pub(crate) const MAX_SESSIONS: usize = 16_384;
const MAX_NAMED: usize = 4096;
const MAX_NAME_BYTES: usize = 255;

/// A session that is dropped locks `all`, so none may be dropped under that lock.
#[derive(Default)]
pub(crate) struct Sessions {
    all: Mutex<HashMap<i64, Weak<State>>>,
    /// By user and name.
    named: Mutex<HashMap<(String, String), Session>>,
}

impl Sessions {
    /// `make` gets the new session's id.
    pub(crate) fn open(&self, make: impl FnOnce(i64) -> Session) -> Result<Session> {
        let mut all = self.all.lock();
        if all.len() >= MAX_SESSIONS {
            return Err(Error::unavailable(format!("the node has {MAX_SESSIONS} script sessions, which is the most")));
        }
        // Random, since a client pastes its id into scripts that may reach another node, or this one after a restart.
        let mut ids = std::iter::repeat_with(|| rand::random_range(1..i64::from(i32::MAX)));
        let session = make(ids.find(|id| !all.contains_key(id)).unwrap_or_default());
        all.insert(session.id(), Arc::downgrade(&session.0));
        Ok(session)
    }

    pub(crate) fn named(&self, user: String, name: &str, open: impl FnOnce() -> Result<Session>) -> Result<Session> {
        ensure!(name.len() <= MAX_NAME_BYTES, "a session's name has at most {MAX_NAME_BYTES} bytes");
        let (mut named, key) = (self.named.lock(), (user, name.to_owned()));
        if let Some(session) = named.get(&key) {
            return Ok(session.clone());
        }
        if named.len() >= MAX_NAMED {
            let remedy = "end some with closeSessions, or shorten --session-timeout";
            return Err(Error::unavailable(format!(
                "the node has {MAX_NAMED} named sessions, which is the most; {remedy}"
            )));
        }
        Ok(named.entry(key).insert_entry(open()?).get().clone())
    }

    pub(crate) fn forget(&self, id: i64) {
        self.all.lock().remove(&id);
    }

    pub(crate) fn count(&self) -> usize {
        self.all.lock().len()
    }

    /// The oldest first.
    pub(crate) fn list(&self) -> Vec<Session> {
        let mut sessions: Vec<_> = self.all.lock().values().filter_map(Weak::upgrade).map(Session).collect();
        sessions.sort_by_key(|session| (session.0.created_ms, session.id()));
        sessions
    }

    pub(crate) fn close(&self, session: &Session) {
        session.close();
        self.evict(|held| held.id() == session.id());
    }

    pub(crate) fn evict_idle(&self, timeout: Duration) {
        self.evict(|session| session.idle_time().is_some_and(|idle| idle >= timeout));
    }

    fn evict(&self, is_due: impl Fn(&Session) -> bool) {
        // Their variables are freed after the lock is.
        let _evicted: Vec<_> = self.named.lock().extract_if(|_, session| is_due(session)).collect();
    }
}
