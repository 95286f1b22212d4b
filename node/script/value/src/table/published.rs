//! A stream table whose appends another crate has taken over, to number, store and publish its rows.

use std::any::Any;
use std::ops::Range;
use std::sync::Arc;

use super::{State, Table, TableKind};
use crate::{Frame, Result, ensure};

/// A base with fewer symbols than this is never worth rebuilding.
const SMALL_BASE: usize = 4096;

/// Is shown the table before and after a change of its columns, and may refuse it.
pub type Approve<'a> = &'a dyn Fn(&Frame, &Frame) -> Result<()>;

pub trait Publisher: Any + Send + Sync {
    /// Does the work of [`Table::append`]. The rows have the table's types.
    fn append(&self, table: &Table, rows: Frame) -> Result<usize>;

    /// Waits until the rows that it has accepted are in the table.
    fn settle(&self) -> Result<()>;

    /// Runs `change` while no append is under way.
    fn alter(&self, change: &mut dyn FnMut(Approve) -> Result<()>) -> Result<()>;
}

/// The table as its publisher uses it. A row's offset counts all rows before it, even those that were forgotten.
#[derive(Clone, Copy)]
pub struct Published<'a>(&'a Table);

impl Table {
    /// The publisher of a stream table, which `make` provides if it has none yet.
    pub fn publish(&self, make: &dyn Fn() -> Arc<dyn Publisher>) -> Result<&Arc<dyn Publisher>> {
        if let Some(publisher) = self.publisher() {
            return Ok(publisher);
        }
        ensure!(self.kind() == TableKind::Stream, "expected a stream table, not {}", self.type_name());
        // An append decides under this lock whether it is the publisher's.
        let _state = self.0.state.write();
        Ok(self.0.publisher.get_or_init(make))
    }

    pub fn publisher(&self) -> Option<&Arc<dyn Publisher>> {
        self.0.publisher.get()
    }

    pub fn published(&self) -> Published<'_> {
        Published(self)
    }
}

impl State {
    fn offsets(&self) -> Range<u64> {
        self.forgotten..self.forgotten + self.frame.rows() as u64
    }
}

impl Published<'_> {
    /// Of the rows in memory.
    pub fn offsets(self) -> Range<u64> {
        self.0.0.state.read().offsets()
    }

    /// Up to `max_rows` rows from an offset on, unless that has been forgotten.
    pub fn read(self, from: u64, max_rows: usize) -> Option<Frame> {
        let state = self.0.0.state.read();
        let start = usize::try_from(from.checked_sub(state.forgotten)?).ok()?;
        Some(with_lean_bases(state.frame.slice(start..start.saturating_add(max_rows))))
    }

    /// The rows in memory. An append copies them while this is held.
    pub fn rows(self) -> Frame {
        self.0.0.state.read().frame.clone()
    }

    /// The rows as the table is now, which may have gained columns.
    pub fn conform(self, rows: &Frame) -> Result<Frame> {
        self.0.0.state.read().conform(rows)
    }

    /// Adds the rows that the table's keys allow, and returns their number.
    pub fn append(self, rows: &Frame) -> Result<usize> {
        self.0.0.state.write().append(rows)
    }

    /// The positions of the rows that [`Self::append`] would add. `None` if the table has no keys.
    pub fn allowed(self, rows: &Frame) -> Result<Option<Vec<u32>>> {
        let state = self.0.0.state.read();
        state.keys.as_ref().map(|keys| Ok(keys.new_rows(&state.frame, rows)?.0)).transpose()
    }

    /// Adds all rows, whatever their keys.
    pub fn extend(self, rows: &Frame) -> Result<()> {
        let State { frame, keys, .. } = &mut *self.0.0.state.write();
        let before = frame.rows();
        frame.append(rows)?;
        keys.as_mut().map_or(Ok(()), |keys| keys.index_from(frame, before))
    }

    /// Frees the rows before an offset, with their keys and symbols. Past the end, the next row gets that offset.
    pub fn forget_before(self, offset: u64) {
        let state = &mut *self.0.0.state.write();
        let count = offset.saturating_sub(state.forgotten).min(state.frame.rows() as u64) as usize;
        state.frame = with_lean_bases(state.frame.slice(count..usize::MAX));
        state.keys.iter_mut().for_each(|keys| keys.forget_first(count));
        state.forgotten = state.forgotten.max(offset);
    }

    /// Lets writers leave out the last column.
    pub fn make_last_column_omissible(self) {
        let state = &mut *self.0.0.state.write();
        state.omissible = state.omissible.max(1);
    }
}

/// A slice shares its source's symbols, and a table that goes on sharing them would copy them all to add one.
fn with_lean_bases(mut frame: Frame) -> Frame {
    let most = SMALL_BASE.max(2 * frame.rows());
    frame.columns_mut().iter_mut().for_each(|column| *column = column.clone().rebased_above(most));
    frame
}
