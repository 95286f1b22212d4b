//! What makes a stream durable.
//!
//! A stream with a journal stores rows before it adds them to memory, so queries and subscribers see only durable
//! rows. No lock that a reader needs is held meanwhile. Rows that have left memory are read from the journal.

use std::any::Any;
use std::ops::Range;

use tickwell_script_value::{Frame, Result};

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Appended {
    Stored,
    /// A client sent this write again, and nothing was stored.
    Repeated,
}

pub trait Journal: Any + Send + Sync {
    /// The stored offsets, as far as this node knows. It does not block.
    fn span(&self) -> Range<u64>;

    /// Exactly these rows, with the stream's columns. Any thread may call it at any time.
    fn read(&self, offsets: Range<u64>) -> Result<Frame>;

    /// Keeps all other writers out, brings the span up to date, and durably stores the rows that `next` then gives with
    /// their first offset. So another node that keeps writing cannot starve this one. A stream makes one call at a time.
    fn append(&self, next: &mut dyn FnMut() -> Result<(u64, Frame)>) -> Result<Appended>;

    /// Whether this thread's write has an idempotency key. Such a write is stored alone, and by its own thread. Others
    /// that wait together are stored by one of their threads, in one call.
    fn is_write_keyed(&self) -> bool;

    /// Offers a write's rows, after any wait for subscribers. `true` takes them, to hand to [`crate::Stream::store`] later.
    fn defer(&self, _rows: &Frame) -> Result<bool> {
        Ok(false)
    }

    /// Waits until the rows deferred so far are stored, so that a script reads its own writes.
    fn settle(&self) -> Result<()> {
        Ok(())
    }

    /// The bytes of the deferred rows, and the most that there may be. `None` if it defers none.
    fn queue(&self) -> Option<(usize, usize)> {
        None
    }

    /// `added` has only the new columns, which are null in the rows so far. No append is under way.
    fn add_columns(&self, added: &Frame) -> Result<()>;

    /// The offset of the last row that a subscription has handled.
    fn saved_offset(&self, action: &str) -> Result<Option<u64>>;

    /// Called after each message. `None` removes the offset.
    fn save_offset(&self, action: &str, offset: Option<u64>) -> Result<()>;
}
