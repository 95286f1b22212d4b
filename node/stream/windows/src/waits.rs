//! The keys for which a timer runs. All wait equally long, so the first to start is the first that is due.

use std::collections::BTreeMap;

const NOT_WAITING: u64 = 0;

#[derive(Default)]
pub struct Waits {
    /// Each key and the time of its start, by a rising ticket.
    queue: BTreeMap<u64, (u32, i64)>,
    tickets: Vec<u64>,
    issued: u64,
}

impl Waits {
    fn ticket(&self, key: u32) -> u64 {
        self.tickets.get(key as usize).copied().unwrap_or(NOT_WAITING)
    }

    pub fn contains(&self, key: u32) -> bool {
        self.ticket(key) != NOT_WAITING
    }

    /// Does nothing if the key already waits.
    pub fn start(&mut self, key: u32, now_ms: i64) {
        if !self.contains(key) {
            self.issued += 1;
            self.tickets.resize(self.tickets.len().max(key as usize + 1), NOT_WAITING);
            self.tickets[key as usize] = self.issued;
            self.queue.insert(self.issued, (key, now_ms));
        }
    }

    pub fn restart(&mut self, key: u32, now_ms: i64) {
        if self.queue.get(&self.ticket(key)).is_some_and(|(_, since_ms)| *since_ms != now_ms) {
            self.stop(key);
        }
        self.start(key, now_ms);
    }

    /// Whether the key was waiting.
    pub fn stop(&mut self, key: u32) -> bool {
        let ticket = self.tickets.get_mut(key as usize).map_or(NOT_WAITING, std::mem::take);
        self.queue.remove(&ticket).is_some()
    }

    pub fn deadline(&self, wait_ms: i64) -> Option<i64> {
        self.queue.first_key_value().map(|(_, (_, since_ms))| since_ms + wait_ms)
    }

    /// A key that has waited that long. It waits until it is stopped.
    pub fn due(&self, wait_ms: i64, now_ms: i64) -> Option<u32> {
        self.queue.values().next().filter(|(_, since_ms)| since_ms + wait_ms <= now_ms).map(|(key, _)| *key)
    }

    /// From the longest wait to the shortest.
    pub fn keys(&self) -> impl Iterator<Item = u32> {
        self.queue.values().map(|(key, _)| *key)
    }

    /// Gives each key another number.
    pub fn renumber(&mut self, new_id: impl Fn(u32) -> u32) {
        std::mem::take(self).queue.into_values().for_each(|(key, since_ms)| self.start(new_id(key), since_ms));
    }

    /// Timers that start now, for the keys of a snapshot.
    pub fn resumed(keys: &[u32]) -> Self {
        let (mut waits, now_ms) = (Self::default(), tickwell_stream_core::now_ms());
        keys.iter().for_each(|key| waits.start(*key, now_ms));
        waits
    }
}
