//! A stream as a reader sees it, on this node or another.

use std::ops::Range;
use std::sync::Arc;
use std::time::Duration;

use tickwell_script_value::{Error, Frame, Result, Text, bail, invalid};

use crate::Stream;

/// A stream at one moment.
#[derive(Clone, Debug)]
pub struct Outline {
    /// The columns, with no rows.
    pub layout: Frame,
    /// From the oldest row that can still be read to the next that will be written.
    pub offsets: Range<u64>,
    pub filter_column: Option<Text>,
}

/// Always the same stream, never a later one of its name. Every call gives up once `cancel::check` fails.
pub trait Feed: Send + Sync {
    fn outline(&self) -> Result<Outline>;

    /// Up to `max_rows` rows, the first of which has the offset `from`. If there is none yet it waits, and returns as
    /// soon as there is one, or with none after `wait`.
    ///
    /// An offset that the stream does not hold is `Invalid`, and the end of a dropped stream `NotFound`. After an error
    /// that may pass, such as `Unavailable`, the reader asks again for the same offset.
    fn read(&self, from: u64, max_rows: usize, wait: Duration) -> Result<Frame>;

    /// The offset of the last row that a subscription has handled.
    fn saved_offset(&self, action: &str) -> Result<Option<u64>>;

    /// `None` removes the offset.
    fn save_offset(&self, action: &str, offset: Option<u64>) -> Result<()>;

    /// Takes the rows that are written to a table whose stream has moved here.
    fn append(&self, _rows: Frame) -> Result<usize> {
        Err(moved())
    }

    /// The name of the node that has the stream, unless it is this one.
    fn publisher(&self) -> Option<String> {
        None
    }

    /// The stream, if it is on this node.
    fn stream(&self) -> Option<&Stream> {
        None
    }
}

/// Of a table whose stream another table has taken over.
pub fn moved() -> Error {
    Error::unavailable("the stream has moved since this handle was taken; use its name")
}

pub(crate) type SharedFeed = Arc<dyn Feed>;

/// Where a reader starts: -1 is the next new row, -2 the one after its saved offset, and -3 the oldest.
pub(crate) fn start_of(feed: &dyn Feed, held: &Range<u64>, action: &str, offset: i64) -> Result<u64> {
    let start = match offset {
        -1 => held.end,
        -2 => feed.saved_offset(action)?.map_or(held.start, |saved| saved + 1),
        -3 => held.start,
        0.. => offset as u64,
        _ => bail!("offset must be -1, -2, -3 or the number of a row, not {offset}"),
    };
    if (held.start..=held.end).contains(&start) { Ok(start) } else { Err(not_held(start, held)) }
}

pub(crate) fn not_held(offset: u64, held: &Range<u64>) -> Error {
    let (Range { start, end }, problem) = (held, if offset < held.start { "is gone" } else { "is past the end" });
    invalid!("offset {offset} {problem}: the stream table can be read from offsets {start} to {end}")
}
