//! The rows that one side of a join holds: their columns in the order of arrival, and a queue of them for each key.

mod saved;

use std::collections::VecDeque;

use tickwell_script_value::memory::Charge;
use tickwell_script_value::{Data, Frame, NO_ROW, NULL_INT, Result, Vector};

#[derive(Clone, Copy)]
pub struct Held {
    pub time: i64,
    /// Its place in the buffer's columns.
    pub row: u32,
    pub is_matched: bool,
    pub arrived_ms: i64,
}

/// What a side has of one key.
pub struct Lane {
    pub rows: VecDeque<Held>,
    /// The greatest time that it has seen.
    pub latest: i64,
    /// The time of the last row that [`Buffer::pop`] took.
    pub settled: i64,
}

impl Default for Lane {
    fn default() -> Self {
        Self { rows: VecDeque::new(), latest: NULL_INT, settled: NULL_INT }
    }
}

pub struct Buffer {
    /// Only the columns that the metrics read. Rows that no lane holds stay until [`Self::compact`].
    columns: Frame,
    stored: usize,
    lanes: Vec<Lane>,
    held: usize,
    /// How many rows the lanes have room for.
    slots: usize,
    /// The greatest time of any key.
    latest: i64,
    text_bytes: usize,
    /// For the lanes and the texts. Vectors charge for themselves.
    charge: Charge,
}

/// What strings take beyond their places in a vector.
pub fn text_bytes(columns: &[Vector]) -> usize {
    let of = |column: &Vector| match column.data() {
        Data::Any(items) => items.iter().filter_map(|item| item.as_vector()).map(Vector::bytes).sum(),
        _ => column.text_bytes(0..column.len()),
    };
    columns.iter().map(of).sum()
}

impl Buffer {
    pub fn new(columns: Frame) -> Self {
        let (lanes, charge) = (Vec::new(), Charge::default());
        Self { columns, stored: 0, lanes, held: 0, slots: 0, latest: NULL_INT, text_bytes: 0, charge }
    }

    pub fn columns(&self) -> &[Vector] {
        self.columns.columns()
    }

    /// The rows in its lanes.
    pub fn held(&self) -> usize {
        self.held
    }

    pub fn latest(&self) -> i64 {
        self.latest
    }

    pub fn lane(&self, key: u32) -> &Lane {
        &self.lanes[key as usize]
    }

    pub fn bytes(&self) -> usize {
        self.own_bytes() + self.columns().iter().map(Vector::bytes).sum::<usize>()
    }

    fn own_bytes(&self) -> usize {
        self.lanes.len() * size_of::<Lane>() + self.slots * size_of::<Held>() + self.text_bytes
    }

    pub fn set_key_count(&mut self, keys: usize) {
        self.lanes.resize_with(keys, Lane::default);
    }

    /// Stores the values of `count` rows, which no lane holds yet. Returns the place of the first.
    pub fn store(&mut self, columns: Vec<Vector>, count: usize) -> Result<u32> {
        let rows = self.columns.with_columns(columns)?;
        let bytes = text_bytes(rows.columns());
        if self.stored == 0 {
            self.columns = rows;
        } else {
            self.columns.append(&rows)?;
        }
        self.text_bytes += bytes;
        self.stored += count;
        Ok((self.stored - count) as u32)
    }

    /// Notes how far a key has come.
    pub fn advance(&mut self, key: u32, time: i64) {
        let lane = &mut self.lanes[key as usize];
        (lane.latest, self.latest) = (lane.latest.max(time), self.latest.max(time));
    }

    /// Every change to a key's rows goes through here, which keeps their count.
    pub fn edit<T>(&mut self, key: u32, edit: impl FnOnce(&mut VecDeque<Held>) -> T) -> T {
        let rows = &mut self.lanes[key as usize].rows;
        (self.held, self.slots) = (self.held - rows.len(), self.slots - rows.capacity());
        let result = edit(rows);
        (self.held, self.slots) = (self.held + rows.len(), self.slots + rows.capacity());
        result
    }

    pub fn push(&mut self, key: u32, row: Held) {
        self.edit(key, |rows| {
            // A queue would start with room for four, and keys such as the numbers of orders never get a second row.
            if rows.capacity() == 0 {
                rows.reserve_exact(1);
            }
            rows.push_back(row);
        });
    }

    /// Lets go of a key's first rows.
    pub fn pop(&mut self, key: u32, count: usize) {
        if let Some(last) = self.edit(key, |rows| rows.drain(..count).next_back()) {
            self.lanes[key as usize].settled = last.time;
        }
    }

    /// Leaves an empty buffer, which has yet to be told the number of keys.
    pub fn take(&mut self) -> Self {
        std::mem::replace(self, Self::new(self.columns.slice(0..0)))
    }

    /// Keeps the lanes of these keys, which are numbered anew in this order.
    pub fn retain_keys(&mut self, kept: &[u32]) {
        self.lanes = kept.iter().map(|key| std::mem::take(&mut self.lanes[*key as usize])).collect();
        self.held = self.lanes.iter().map(|lane| lane.rows.len()).sum();
        self.slots = self.lanes.iter().map(|lane| lane.rows.capacity()).sum();
    }

    /// Frees the rows that no lane holds, if there are over `garbage_rows` and enough to pay for the pass.
    pub fn compact(&mut self, garbage_rows: usize) {
        if self.stored - self.held > garbage_rows.max(self.held + self.lanes.len()) {
            let (columns, places) = self.live_rows();
            for key in 0..self.lanes.len() as u32 {
                self.edit(key, |rows| {
                    rows.iter_mut().for_each(|held| held.row = places[held.row as usize]);
                    rows.shrink_to(2 * rows.len());
                });
            }
            (self.stored, self.text_bytes) = (self.held, text_bytes(columns.columns()));
            self.columns = columns;
        } else if self.held == 0 && self.stored > 0 {
            (self.columns, self.stored, self.text_bytes) = (self.columns.slice(0..0), 0, 0);
        }
        self.charge.set(self.own_bytes());
    }

    /// The rows that the lanes hold, still in the order of arrival, and the place there of each stored row.
    fn live_rows(&self) -> (Frame, Vec<u32>) {
        let mut places = vec![NO_ROW; self.stored];
        self.lanes.iter().flat_map(|lane| &lane.rows).for_each(|held| places[held.row as usize] = 0);
        let mut kept = Vec::with_capacity(self.held);
        for (place, row) in places.iter_mut().zip(0..).filter(|(place, _)| **place != NO_ROW) {
            *place = kept.len() as u32;
            kept.push(row);
        }
        let mut columns = self.columns.clone();
        columns.columns_mut().iter_mut().for_each(|column| *column = column.take(&kept).with_lean_base());
        (columns, places)
    }
}
