//! A reader outside the node. It pulls rows by offset, so it holds no memory and never delays a writer.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering::Relaxed};
use std::time::{Duration, Instant};

use tickwell_script_language::Interpreter;
use tickwell_script_value::{Data, Frame, Result, Value, Vector, cancel};
use tickwell_stream_core::{RETRY_PERIOD, is_passing};

use crate::feed::{SharedFeed, start_of};
use crate::filter::Filter;
use crate::{Batch, Hub, Outline, PATIENCE, pause};

pub struct Follow {
    pub table: String,
    pub action: String,
    /// As for `subscribeTable`, and so is `filter`.
    pub offset: i64,
    pub filter: Value,
    /// Who reads, for the status.
    pub peer: String,
}

/// What the status shows of a follower, for as long as it lives.
pub(crate) struct Following {
    pub table: String,
    pub action: String,
    pub peer: String,
    pub feed: SharedFeed,
    pub position: AtomicU64,
}

pub struct Follower {
    following: Arc<Following>,
    outline: Outline,
    filter: Option<(Filter, Interpreter)>,
    /// Reading many more rows than were last found to fit would be wasted.
    fitting_rows: usize,
    failing_since: Option<Instant>,
}

impl Follower {
    pub fn open(interpreter: &mut Interpreter, follow: Follow) -> Result<Self> {
        let (hub, Follow { table, action, offset, filter, peer }) = (Hub::of(interpreter.environment()), follow);
        let feed = hub.feed(interpreter, &Value::Nothing, &table)?;
        let outline = feed.outline()?;
        let position = start_of(&*feed, &outline.offsets, &action, offset)?.into();
        let filter = Filter::of(&filter, &outline, interpreter)?.map(|filter| (filter, interpreter.worker()));
        let following = Arc::new(Following { table, action, peer, feed, position });
        hub.add_follower(&following);
        Ok(Self { following, outline, filter, fitting_rows: usize::MAX, failing_since: None })
    }

    /// The columns when it was opened. Later rows may have more.
    pub fn layout(&self) -> &Frame {
        &self.outline.layout
    }

    /// The next offset that it reads.
    pub fn position(&self) -> u64 {
        self.following.position.load(Relaxed)
    }

    /// The next rows, as soon as there are any, or `None` after about `wait`. One row may exceed `max_bytes`.
    pub fn next(&mut self, max_rows: usize, max_bytes: usize, wait: Duration) -> Result<Option<Batch>> {
        let position = self.position();
        let rows = match self.following.feed.read(position, max_rows.min(self.fitting_rows).max(1), wait) {
            Err(error) if is_passing(&error) && self.failing_since.is_none_or(|since| since.elapsed() < PATIENCE) => {
                self.failing_since.get_or_insert_with(Instant::now);
                return pause(wait.min(RETRY_PERIOD)).map(|()| None);
            }
            read => read?,
        };
        self.failing_since = None;
        if rows.rows() == 0 {
            return Ok(None);
        }
        let fitting = rows_within(&rows, max_bytes);
        let expected = if fitting < rows.rows() { fitting } else { self.fitting_rows };
        self.fitting_rows = expected.saturating_add(expected / 4 + 1);
        let mut batch = Batch::whole(position, rows.slice(0..fitting));
        if let Some((filter, interpreter)) = &mut self.filter {
            interpreter.set_cancel_flag(cancel::current().unwrap_or_default());
            batch = filter.apply(batch, interpreter)?;
        }
        self.following.position.store(batch.scanned.end, Relaxed);
        Ok(Some(batch))
    }
}

/// How many of the first rows take about `max_bytes` at most. At least one.
fn rows_within(rows: &Frame, max_bytes: usize) -> usize {
    let width: usize = rows.columns().iter().map(Vector::width).sum();
    let is_fixed = |column: &&Vector| column.is_flat() && column.ty().width().is_some() && !column.ty().is_text();
    let varying: Vec<_> = rows.columns().iter().filter(|column| !is_fixed(column)).collect();
    let mut bytes = 0;
    let fits = |row: &usize| {
        bytes += width + varying.iter().map(|column| bytes_beyond_width(column, *row)).sum::<usize>();
        bytes <= max_bytes
    };
    (0..rows.rows()).take_while(fits).count().max(1)
}

fn bytes_beyond_width(column: &Vector, row: usize) -> usize {
    match column.data() {
        Data::Symbol(symbols) => symbols.text(symbols.codes()[row]).len(),
        Data::Ragged(ragged) => ragged.range(row).len() * ragged.values().width(),
        Data::Any(items) => items[row].as_vector().map_or(0, Vector::bytes),
        _ => column.text_bytes(row..row + 1),
    }
}
