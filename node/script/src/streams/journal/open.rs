//! A persisted stream while it is open on this node: the [`Journal`] of its table in memory.
//!
//! An append holds the stored table, and the stream first takes in any rows that it lacks. So whatever became of an
//! earlier write, and whoever else believes that it owns the stream, an offset never gets a second row.

use std::any::Any;
use std::ops::Range;
use std::sync::atomic::{AtomicBool, Ordering::SeqCst};
use std::sync::{Arc, Weak};
use std::time::{Duration, Instant};

use parking_lot::Mutex;
use tickwell_script_value::{Error, ErrorKind, Frame, Result, cancel};
use tickwell_stream_core::Streams;
use tickwell_stream_tables::{Appended, Journal, Stream, WeakStream};

use super::definition::Definition;
use super::queue::{self, Queue};
use super::stored::{Stored, check_values};
use crate::{Caller, NodeKind};

/// Expiry changes the catalog, so it runs ten times in a retention period, and no less often than this.
const LONGEST_EXPIRY_PERIOD: Duration = Duration::from_secs(600);

pub(super) struct OpenStream {
    pub stored: Stored,
    pub stream: WeakStream,
    streams: Weak<Streams>,
    is_clustered: bool,
    definition: Mutex<Definition>,
    layout: Mutex<Frame>,
    span: Mutex<Range<u64>>,
    /// Set from a commit that failed until it is known what became of it.
    is_in_doubt: AtomicBool,
    /// Once it is set, every write is synchronous.
    is_finishing: AtomicBool,
    is_closed: AtomicBool,
    queue: Arc<Queue>,
    last_expiry: Mutex<Option<Instant>>,
}

impl OpenStream {
    pub(super) fn new(caller: &Caller, stored: Stored, stream: &Stream, definition: Definition) -> Result<Arc<Self>> {
        let span = stored.hold().and_then(|_held| stored.span())?;
        Ok(Arc::new(Self {
            stored,
            stream: stream.downgrade(),
            streams: Arc::downgrade(&caller.engine().streams()),
            is_clustered: caller.engine().system.kind() != NodeKind::Standalone,
            definition: Mutex::new(definition),
            layout: Mutex::new(stream.table().layout()?),
            span: Mutex::new(span),
            is_in_doubt: AtomicBool::new(false),
            is_finishing: AtomicBool::new(false),
            is_closed: AtomicBool::new(false),
            queue: Arc::default(),
            last_expiry: Mutex::default(),
        }))
    }

    pub(super) fn of(stream: &Stream) -> Option<Arc<Self>> {
        (stream.journal()? as Arc<dyn Any + Send + Sync>).downcast().ok()
    }

    pub(super) fn definition(&self) -> Definition {
        self.definition.lock().clone()
    }

    pub(super) fn redefine(&self, definition: Definition) -> Result<()> {
        self.stored.define(&definition).map(|()| *self.definition.lock() = definition)
    }

    /// Stores the queued rows, and queues no more.
    pub(super) fn finish(&self) -> Result<()> {
        self.is_finishing.store(true, SeqCst);
        self.queue.flush()
    }

    /// Fails all later appends, and returns the number of queued rows that are lost.
    pub(super) fn close(&self) -> usize {
        self.is_closed.store(true, SeqCst);
        self.is_finishing.store(true, SeqCst);
        self.queue.discard()
    }

    /// Expires all rows.
    pub(super) fn clear(&self) -> Result<()> {
        self.hold_and_refresh()?;
        self.stored.raise_floor(self.span().end).and_then(|()| self.stored.compact())
    }

    /// Publishes a write that failed and was stored all the same, and expires rows.
    pub(super) fn upkeep(&self) -> Result<()> {
        if self.is_in_doubt.load(SeqCst) {
            self.hold_and_refresh()?;
        }
        if let Some(stream) = self.stream.upgrade().filter(|stream| stream.in_memory().end < self.span().end) {
            stream.catch_up()?;
        }
        let Some(retention_ms) = self.definition.lock().options.retention_ms else { return Ok(()) };
        let period = Duration::from_millis(retention_ms as u64 / 10).min(LONGEST_EXPIRY_PERIOD);
        let span = self.span();
        if span.is_empty() || self.last_expiry.lock().is_some_and(|last| last.elapsed() < period) {
            return Ok(());
        }
        *self.last_expiry.lock() = Some(Instant::now());
        let floor =
            self.stored.first_since(crate::now_ms() - retention_ms)?.map_or(span.end, |first| first.min(span.end));
        if floor > span.start {
            self.stored.raise_floor(floor)?;
            self.widen(floor..floor);
        }
        Ok(())
    }

    pub(super) fn hold_and_refresh(&self) -> Result<()> {
        self.stored.hold().and_then(|_held| self.refresh())
    }

    /// Learns where the table ends, which the caller holds.
    fn refresh(&self) -> Result<()> {
        self.widen(self.stored.span()?);
        self.is_in_doubt.store(false, SeqCst);
        Ok(())
    }

    /// Neither end of the span ever falls.
    fn widen(&self, to: Range<u64>) {
        let mut span = self.span.lock();
        *span = span.start.max(to.start)..span.end.max(to.end);
    }

    /// A stream with keys needs none, and must have none: it drops a repeated write before it gets here, so the next
    /// write of that request would be given its key.
    fn next_write_key(&self) -> Option<String> {
        let key = || queue::write_key().or_else(|| Caller::current()?.write_key(&self.stored.name));
        self.is_write_keyed().then(key).flatten()
    }

    fn check_open(&self) -> Result<()> {
        let closed = || Error::unavailable(format!("the stream '{}' has been closed here", self.stored.name.table));
        if self.is_closed.load(SeqCst) { Err(closed()) } else { Ok(()) }
    }
}

fn is_request_keyed() -> bool {
    Caller::current().and_then(|caller| caller.run()).is_some_and(|run| run.task.write_key.is_some())
}

impl Journal for OpenStream {
    fn span(&self) -> Range<u64> {
        self.span.lock().clone()
    }

    fn read(&self, offsets: Range<u64>) -> Result<Frame> {
        let layout = self.layout.lock().clone();
        if offsets.is_empty() { Ok(layout) } else { self.stored.read(&layout, offsets) }
    }

    fn append(&self, next: &mut dyn FnMut() -> Result<(u64, Frame)>) -> Result<Appended> {
        let mut write = self.stored.hold()?;
        self.check_open()?;
        // Alone, nothing else moves the end.
        if self.is_clustered || self.is_in_doubt.load(SeqCst) {
            self.refresh()?;
        }
        let ((at, rows), end) = (next()?, self.span().end);
        if at != end {
            return Err(Error::internal(format!("the stream is at {at}, and its journal at {end}")));
        }
        if rows.rows() == 0 {
            return Ok(Appended::Stored);
        }
        self.next_write_key().into_iter().try_for_each(|key| write.set_key(key))?;
        write.insert(Stored::batch(at, &rows)?)?;
        // A commit is short, and giving it up would only hide its outcome.
        let written = cancel::scope(None, || write.commit()).inspect_err(|_| self.is_in_doubt.store(true, SeqCst))?;
        if written.is_repeat {
            return Ok(Appended::Repeated);
        }
        self.widen(0..at + rows.rows() as u64);
        Ok(Appended::Stored)
    }

    fn is_write_keyed(&self) -> bool {
        !self.definition.lock().has_keys() && (queue::write_key().is_some() || is_request_keyed())
    }

    fn defer(&self, rows: &Frame) -> Result<bool> {
        // Here it fails only its own writer, and not those that it would be stored with.
        check_values(rows)?;
        // In a cluster, a write with a key may be sent again to a node that has never seen this queue.
        let may_wait = self.definition.lock().options.is_asynchronous && !self.is_finishing.load(SeqCst);
        let bytes = (may_wait && !(self.is_clustered && is_request_keyed())).then(|| queue::size_of(rows));
        match (bytes.filter(|bytes| *bytes <= queue::LIMIT_BYTES), self.streams.upgrade().zip(self.stream.upgrade())) {
            (Some(bytes), Some((streams, stream))) => {
                self.queue.push((&streams, stream), (rows, bytes), self.next_write_key())?;
                // Whoever began to finish meanwhile may not have waited for this write.
                if self.is_finishing.load(SeqCst) {
                    self.queue.flush()?;
                }
                Ok(true)
            }
            _ => self.queue.flush().map(|()| false),
        }
    }

    /// While rows cannot be stored, a reader sees those that are.
    fn settle(&self) -> Result<()> {
        self.queue.flush().or_else(|error| if error.kind() == ErrorKind::Cancelled { Err(error) } else { Ok(()) })
    }

    fn queue(&self) -> Option<(usize, usize)> {
        self.definition.lock().options.is_asynchronous.then(|| (self.queue.bytes(), queue::LIMIT_BYTES))
    }

    fn add_columns(&self, added: &Frame) -> Result<()> {
        cancel::scope(None, || self.stored.add_columns(added))?;
        let mut layout = self.layout.lock();
        added.iter().try_for_each(|(name, column)| layout.set(name, column.slice(0..0)))
    }

    fn saved_offset(&self, action: &str) -> Result<Option<u64>> {
        self.stored.saved_offset(action)
    }

    fn save_offset(&self, action: &str, offset: Option<u64>) -> Result<()> {
        // An offset is still saved for the message that a subscription was handling when it was ended.
        self.check_open().and_then(|()| cancel::scope(None, || self.stored.save_offset(action, offset)))
    }
}
