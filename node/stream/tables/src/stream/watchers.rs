//! A stream's subscribers on this node. It keeps their unread rows, and its writers wait for those that lag.

use std::ops::Range;
use std::sync::Arc;

use tickwell_script_value::{Result, cancel};

use super::Stream;
use crate::subscription::Lane;

pub(super) struct Watcher {
    id: u64,
    lane: Arc<Lane>,
    /// The next offset that it reads.
    pub position: u64,
    max_lag: u64,
    /// The least lag that it has had. One that starts far back slows writers to its own pace, but does not stop them
    /// until it has caught up.
    backlog: u64,
}

impl Watcher {
    pub(super) fn wake(&self, added: Range<u64>) {
        self.lane.wake(self.id, added);
    }

    fn is_full(&self, end: u64) -> bool {
        end.saturating_sub(self.position) >= self.backlog + self.max_lag
    }
}

impl Stream {
    /// Adds a subscriber, or moves it to another start.
    pub(crate) fn watch(&self, id: u64, lane: &Arc<Lane>, position: u64, max_lag: u64) {
        let watchers = &mut self.shared.state.lock().watchers;
        let backlog = self.in_memory().end.saturating_sub(position);
        watchers.retain(|watcher| watcher.id != id);
        watchers.push(Watcher { id, lane: Arc::clone(lane), position, max_lag, backlog });
    }

    pub(crate) fn advance(&self, id: u64, position: u64) {
        let watchers = &mut self.shared.state.lock().watchers;
        if let Some(watcher) = watchers.iter_mut().find(|watcher| watcher.id == id) {
            watcher.position = position;
            watcher.backlog = watcher.backlog.min(self.in_memory().end.saturating_sub(position));
            self.shared.drained.notify_all();
        }
    }

    pub(crate) fn unwatch(&self, id: u64) {
        self.shared.state.lock().watchers.retain(|watcher| watcher.id != id);
        self.shared.drained.notify_all();
    }

    /// Returns once no subscriber lags too far, except those that cannot move until this thread does.
    pub(crate) fn wait_for_subscribers(&self) -> Result<()> {
        let mut state = self.shared.state.lock();
        while !state.watchers.is_empty() {
            let end = self.in_memory().end;
            let mut laggards = state.watchers.iter().filter(|watcher| watcher.is_full(end));
            let awaited = laggards.find_map(|watcher| watcher.lane.party().filter(|party| !party.needs_this_thread()));
            let Some(party) = awaited else { break };
            cancel::check()?;
            let _waiting = party.awaited();
            self.shared.drained.wait_for(&mut state, cancel::CHECK_PERIOD);
        }
        Ok(())
    }
}
