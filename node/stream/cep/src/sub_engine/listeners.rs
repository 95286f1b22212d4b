//! A sub-engine's listeners: by id, by monitor and name, by the events that they match, and by when they are due.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::sync::atomic::Ordering::Relaxed;

use hashbrown::HashMap;
use tickwell_script_language::Instance;
use tickwell_script_value::Text;

use super::index::{Candidate, Index};
use crate::listener::timing::{Clock, Moment, Timing};
use crate::listener::{Listener, ListenerId};
use crate::monitor::MonitorId;

#[derive(Default)]
pub struct Listeners {
    entries: HashMap<ListenerId, Entry>,
    names: BTreeMap<(MonitorId, Text), ListenerId>,
    /// On event time, timers are due at `None` until the first event starts them.
    timers: BTreeSet<(Option<Moment>, ListenerId)>,
    index: Index,
}

struct Entry {
    listener: Arc<Listener>,
    calls: u64,
    due: Option<Moment>,
}

impl Listeners {
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    pub fn timers(&self) -> usize {
        self.timers.len()
    }

    pub fn insert(&mut self, listener: Arc<Listener>, now: Option<Moment>, clock: Clock) {
        let due = listener.timing.zip(now).map(|(timing, now)| timing.due(now, clock));
        if listener.timing.is_some() {
            self.timers.insert((due, listener.id));
        }
        self.index.insert(&listener);
        self.names.insert((listener.monitor, listener.name.clone()), listener.id);
        self.entries.insert(listener.id, Entry { listener, calls: 0, due });
    }

    pub fn remove(&mut self, id: ListenerId) {
        let Some(Entry { listener, due, .. }) = self.entries.remove(&id) else { return };
        listener.has_ended.store(true, Relaxed);
        self.timers.remove(&(due, id));
        self.names.remove(&(listener.monitor, listener.name.clone()));
        self.index.remove(id);
    }

    pub fn named(&self, monitor: MonitorId, name: &Text) -> Option<Arc<Listener>> {
        self.entries.get(self.names.get(&(monitor, name.clone()))?).map(|entry| Arc::clone(&entry.listener))
    }

    /// In the order in which they were added.
    pub fn of(&self, monitor: MonitorId) -> Vec<Arc<Listener>> {
        let ids: BTreeSet<_> =
            self.names.range((monitor, Text::new())..(monitor + 1, Text::new())).map(|(_, id)| id).collect();
        ids.into_iter().filter_map(|id| self.entries.get(id)).map(|entry| Arc::clone(&entry.listener)).collect()
    }

    pub fn candidates(&mut self, event: &Instance) -> Vec<Candidate> {
        self.index.candidates(event)
    }

    /// Takes account of an event that a listener matched. Returns whether its handler is to run.
    pub fn matched(&mut self, listener: &Listener) -> bool {
        if let Some(Timing::Exceed(_)) = listener.timing {
            self.remove(listener.id);
            return false;
        }
        if listener.times.is_some() { self.count_call(listener.id) } else { !listener.has_ended.load(Relaxed) }
    }

    /// False if the listener has gone.
    fn count_call(&mut self, id: ListenerId) -> bool {
        let Some(entry) = self.entries.get_mut(&id) else { return false };
        entry.calls += 1;
        if Some(entry.calls) == entry.listener.times {
            self.remove(id);
        }
        true
    }

    fn set_due(&mut self, id: ListenerId, due: impl FnOnce(Timing) -> Moment) {
        let Some(entry) = self.entries.get_mut(&id) else { return };
        self.timers.remove(&(entry.due, id));
        entry.due = entry.listener.timing.map(due);
        self.timers.insert((entry.due, id));
    }

    /// Starts the timers that were added before there was a time.
    pub fn start_timers(&mut self, now: Moment) {
        while let Some((None, id)) = self.timers.first().copied() {
            self.set_due(id, |timing| timing.due(now, Clock::Events));
        }
    }

    pub fn next_due(&self) -> Option<Moment> {
        self.timers.first()?.0
    }

    /// The next timer up to `horizon` whose handler is to run, and when it was due.
    pub fn take_due(&mut self, horizon: Moment, clock: Clock) -> Option<(Arc<Listener>, Moment)> {
        loop {
            let (due, id) = self.timers.first().copied()?;
            let due = due.filter(|due| *due <= horizon)?;
            let listener = Arc::clone(&self.entries.get(&id)?.listener);
            if let Some(Timing::Within(_)) = listener.timing {
                self.remove(id);
                continue;
            }
            self.count_call(id);
            // On system time, a timer that has fallen a whole period behind does not make up for it.
            let now = if clock == Clock::System { Clock::system_now() } else { due };
            self.set_due(id, |timing| {
                Some(timing.due(due, clock)).filter(|next| *next > now).unwrap_or_else(|| timing.due(now, clock))
            });
            return Some((listener, due));
        }
    }
}
