//! The keys by which a client cancels what one of its connections is running, from another.

use std::collections::HashMap;
use std::collections::hash_map::Entry;

use parking_lot::Mutex;
use tokio_util::sync::CancellationToken;

/// A process id and its secret. Both are random, so that a request that reaches the wrong node matches nothing.
pub(super) type Key = (i32, i32);

#[derive(Default)]
pub(crate) struct Backends(Mutex<HashMap<Key, CancellationToken>>);

/// A connection's place among the [`Backends`].
pub(super) struct Backend<'a> {
    all: &'a Backends,
    pub key: Key,
    pub cancel: CancellationToken,
}

impl Backends {
    pub(super) fn register(&self) -> Backend<'_> {
        loop {
            let key = (rand::random_range(1..i32::MAX), rand::random());
            if let Entry::Vacant(place) = self.0.lock().entry(key) {
                return Backend { all: self, key, cancel: place.insert(CancellationToken::new()).clone() };
            }
        }
    }

    pub(super) fn cancel(&self, key: Key) {
        self.0.lock().get(&key).inspect(|token| token.cancel());
    }
}

impl Backend<'_> {
    /// Before each request: an order to cancel that came earlier was meant for another.
    pub fn renew(&mut self) {
        if self.cancel.is_cancelled() {
            self.cancel = CancellationToken::new();
            self.all.0.lock().insert(self.key, self.cancel.clone());
        }
    }
}

impl Drop for Backend<'_> {
    fn drop(&mut self) {
        self.all.0.lock().remove(&self.key);
    }
}
