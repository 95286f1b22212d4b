//! The rows of `asynWrite=true` that are acknowledged and not yet stored. A thread stores them while there are any.

use std::cell::RefCell;
use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use indexmap::IndexSet;
use parking_lot::{Condvar, Mutex, MutexGuard};
use tickwell_script_value::memory::Charge;
use tickwell_script_value::{Data, Error, Frame, Result, Vector, cancel};
use tickwell_stream_core::{RETRY_PERIOD, Streams};
use tickwell_stream_tables::Stream;

use crate::engine::workers::guarded;

/// It is also the most that one write to storage takes.
pub(super) const LIMIT_BYTES: usize = 16 << 20;
/// What a column costs in each write, whatever its length.
const COLUMN_BYTES: usize = 128;
const REMEMBERED_KEYS: usize = 10_000;
const IDLE_PERIOD: Duration = Duration::from_millis(200);

thread_local! {
    static WRITE_KEY: RefCell<Option<String>> = const { RefCell::new(None) };
}

/// On a queue's thread, the idempotency key that all attempts to store the present rows share.
pub(super) fn write_key() -> Option<String> {
    WRITE_KEY.with_borrow(Clone::clone)
}

#[derive(Default)]
pub(super) struct Queue {
    state: Mutex<State>,
    changed: Condvar,
}

#[derive(Default)]
struct State {
    /// Each write with its size. Those that are being stored stay at the front.
    writes: VecDeque<(Frame, usize)>,
    bytes: usize,
    charge: Charge,
    stored_writes: u64,
    has_thread: bool,
    /// Why the rows at the front are not stored yet.
    failure: Option<Error>,
    /// Of the latest writes, in two generations, since storage sees only the key of a whole group.
    keys: [IndexSet<String>; 2],
}

pub(super) fn size_of(rows: &Frame) -> usize {
    let heap = |values: &Vector| match values.data() {
        Data::Symbol(symbols) => symbols.iter().map(|text| text.len()).sum(),
        _ => values.text_bytes(0..values.len()),
    };
    let beyond = |column: &Vector| heap(column.as_ragged().map_or(column, |ragged| ragged.values()));
    rows.columns().iter().map(|column| COLUMN_BYTES + column.bytes() + beyond(column)).sum()
}

impl Queue {
    pub(super) fn bytes(&self) -> usize {
        self.state.lock().bytes
    }

    /// Waits until `is_done`. While rows cannot be stored it fails instead.
    fn wait(&self, state: &mut MutexGuard<State>, is_done: impl Fn(&State) -> bool) -> Result<()> {
        loop {
            if let Some(failure) = &state.failure {
                return Err(failure.clone().context("earlier rows are not stored yet"));
            }
            if is_done(state) {
                return Ok(());
            }
            cancel::check()?;
            self.changed.wait_for(state, cancel::CHECK_PERIOD);
        }
    }

    /// Takes a write of `bytes`, which are at most the limit, unless one of the latest had its key.
    pub(super) fn push(
        self: &Arc<Self>,
        (streams, stream): (&Streams, Stream),
        (rows, bytes): (&Frame, usize),
        key: Option<String>,
    ) -> Result<()> {
        let mut state = self.state.lock();
        self.wait(&mut state, |state| state.bytes + bytes <= LIMIT_BYTES)?;
        if key.as_ref().is_some_and(|key| state.keys.iter().any(|keys| keys.contains(key))) {
            return Ok(());
        }
        if !state.has_thread {
            // The thread holds the stream, so its rows are stored even if nothing else does.
            let queue = Arc::clone(self);
            streams.spawn("persist", move || queue.drain(&stream))?;
            state.has_thread = true;
        }
        if state.keys[0].len() >= REMEMBERED_KEYS {
            state.keys[1] = std::mem::take(&mut state.keys[0]);
        }
        state.keys[0].extend(key);
        state.writes.push_back((rows.clone(), bytes));
        state.resize(|held| held + bytes);
        self.changed.notify_all();
        Ok(())
    }

    /// Waits until the writes so far are stored.
    pub(super) fn flush(&self) -> Result<()> {
        let mut state = self.state.lock();
        let target = state.stored_writes + state.writes.len() as u64;
        self.wait(&mut state, |state| state.stored_writes >= target)
    }

    /// Gives up the rows that are not stored, and returns their number.
    pub(super) fn discard(&self) -> usize {
        let mut state = self.state.lock();
        let writes = std::mem::take(&mut state.writes);
        (state.stored_writes, state.failure) = (state.stored_writes + writes.len() as u64, None);
        state.resize(|_| 0);
        self.changed.notify_all();
        writes.iter().map(|(rows, _)| rows.rows()).sum()
    }

    fn drain(&self, stream: &Stream) {
        let mut state = self.state.lock();
        loop {
            self.changed.wait_while_for(&mut state, |state| state.writes.is_empty(), IDLE_PERIOD);
            let (group, first): (Vec<Frame>, _) =
                (state.writes.iter().map(|(rows, _)| rows.clone()).collect(), state.stored_writes);
            if group.is_empty() {
                state.has_thread = false;
                return;
            }
            WRITE_KEY.set(Some(format!("queue-{:032x}", rand::random::<u128>())));
            // The count moves on by itself if the rows are discarded.
            while state.stored_writes == first {
                match MutexGuard::unlocked(&mut state, || guarded(|| stream.store(&joined(stream, &group)?))) {
                    _ if state.stored_writes != first => {}
                    Ok(_) => state.remove_stored(group.len()),
                    Err(error) => {
                        if state.failure.replace(error.clone()).is_none() {
                            tracing::error!("cannot persist '{}', and will try again: {error}", stream.table().name());
                        }
                        MutexGuard::unlocked(&mut state, || std::thread::sleep(RETRY_PERIOD));
                    }
                }
            }
            self.changed.notify_all();
        }
    }
}

impl State {
    fn resize(&mut self, bytes: impl FnOnce(usize) -> usize) {
        self.bytes = bytes(self.bytes);
        self.charge.set(self.bytes);
    }

    fn remove_stored(&mut self, writes: usize) {
        let bytes: usize = self.writes.drain(..writes).map(|(_, bytes)| bytes).sum();
        (self.stored_writes, self.failure) = (self.stored_writes + writes as u64, None);
        self.resize(|held| held - bytes);
    }
}

/// The writes as one, with nulls in any columns that the stream has gained since.
fn joined(stream: &Stream, writes: &[Frame]) -> Result<Frame> {
    let layout = stream.table().layout()?;
    let column = |(at, empty): (usize, &Vector)| {
        let part = |rows: &Frame| {
            rows.columns().get(at).cloned().map_or_else(|| Vector::nulls(empty.declared(), rows.rows()), Ok)
        };
        Vector::concat(&writes.iter().map(part).collect::<Result<Vec<_>>>()?)
    };
    layout.with_columns(layout.columns().iter().enumerate().map(column).collect::<Result<_>>()?)
}
