//! What this node opens for a slot that it holds: once, at the first need, and anew for each tenure.

use std::hash::Hash;
use std::sync::Arc;
use std::time::{Duration, Instant};

use hashbrown::HashMap;
use parking_lot::Mutex;
use tickwell_model::{Error, ErrorKind, Result};

use crate::context::blocking;

/// How long a failure answers for those who waited behind it.
const FAILURE_KEPT: Duration = Duration::from_millis(200);
/// Damage does not pass, and each takeover leaves a seal for ever.
const DAMAGE_KEPT: Duration = Duration::from_secs(30);

pub(super) struct Seats<K, T>(Mutex<HashMap<K, Arc<Seat<T>>>>);

struct Seat<T> {
    tenure: u64,
    value: Mutex<Option<Arc<T>>>,
    /// Locked while opening. It has the last failure, and until when that stands.
    opening: Arc<tokio::sync::Mutex<Option<(Error, Instant)>>>,
}

impl<K, T> Default for Seats<K, T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<K: Copy + Eq + Hash, T: Send + Sync + 'static> Seats<K, T> {
    /// `open` blocks, and runs to its end even if the caller stops waiting.
    pub async fn get(
        &self,
        key: K,
        tenure: u64,
        is_sound: impl Fn(&T) -> bool,
        open: impl FnOnce() -> Result<Arc<T>> + Send + 'static,
    ) -> Result<Arc<T>> {
        let seat = self.seat(key, tenure)?;
        let current = || seat.value.lock().clone().filter(|value| is_sound(value));
        if let Some(value) = current() {
            return Ok(value);
        }
        let mut failure = Arc::clone(&seat.opening).lock_owned().await;
        match (current(), &*failure) {
            (Some(value), _) => return Ok(value),
            (None, Some((error, until))) if Instant::now() < *until => return Err(error.clone()),
            (None, _) => {}
        }
        let seat = Arc::clone(&seat);
        blocking(move || {
            drop(seat.value.lock().take());
            let outcome = open();
            let kept = |error: &Error| if error.kind() == ErrorKind::Corrupt { DAMAGE_KEPT } else { FAILURE_KEPT };
            *failure = outcome.as_ref().err().map(|error| (error.clone(), Instant::now() + kept(error)));
            *seat.value.lock() = outcome.as_ref().ok().cloned();
            outcome
        })
        .await
    }

    fn seat(&self, key: K, tenure: u64) -> Result<Arc<Seat<T>>> {
        let mut seats = self.0.lock();
        match seats.get(&key) {
            Some(seat) if seat.tenure == tenure => Ok(Arc::clone(seat)),
            Some(seat) if seat.tenure > tenure => Err(Error::unavailable("the shard has just moved")),
            _ => {
                let seat = Arc::new(Seat { tenure, value: Mutex::default(), opening: Arc::default() });
                seats.insert(key, Arc::clone(&seat));
                Ok(seat)
            }
        }
    }

    pub fn has(&self, key: K) -> bool {
        self.0.lock().contains_key(&key)
    }

    /// All that are open.
    pub fn open(&self) -> Vec<Arc<T>> {
        self.0.lock().values().filter_map(|seat| seat.value.lock().clone()).collect()
    }

    /// Lets go of the values that would be opened anew at their next use.
    pub fn drop_unsound(&self, is_sound: impl Fn(&T) -> bool) {
        let unsound = |seat: &Arc<Seat<T>>| seat.value.lock().take_if(|value| !is_sound(value));
        let gone: Vec<_> = self.0.lock().values().filter_map(unsound).collect();
        drop(gone);
    }

    /// Keeps those whose key and tenure pass.
    pub fn retain(&self, keep: impl Fn(K, u64) -> bool) {
        let gone: Vec<_> = self.0.lock().extract_if(|key, seat| !keep(*key, seat.tenure)).collect();
        drop(gone);
    }
}
