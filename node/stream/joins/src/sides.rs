//! The state of any join: the keys that both sides share, and a buffer for each side.

use std::cell::Cell;
use std::ops::Range;

use tickwell_script_sql::JoinMetrics;
use tickwell_script_value::{Frame, Result, Value, Vector, memory};
use tickwell_stream_core::saved::{Record, record};
use tickwell_stream_core::{KeyIndex, now_ms};

use crate::arguments::Inputs;
use crate::buffer::{Buffer, Held, text_bytes};

pub const LEFT: usize = 0;
pub const RIGHT: usize = 1;
const NAMES: [&str; 2] = ["left", "right"];

/// Of the snapshot's record, which has `version`, `keys`, `left` and `right`.
const STATE_VERSION: i64 = 1;
/// `memory::admit` reads the process's size once in 4 MiB asked for. It is asked for a whole side, so that would be
/// at every row of a large one.
const ADMISSION_STEP_BYTES: usize = 256 << 10;
/// A side stops growing while this many times its size is still free, so that its rows can be joined and delivered.
const HEADROOM: usize = 3;

/// A row that has just come, with its key.
pub type Arrival = (u32, Held);

pub struct Sides {
    pub keys: KeyIndex,
    pub buffers: [Buffer; 2],
    pub garbage_rows: usize,
    /// Where each input has its keys, its time, and the columns that its buffer stores.
    key_columns: [Vec<usize>; 2],
    time_columns: [Option<usize>; 2],
    stored_columns: [Vec<usize>; 2],
    keys_when_tidied: usize,
    /// Each side's size when the budget was last asked, or the least since.
    admitted_bytes: [Cell<usize>; 2],
}

impl Sides {
    pub fn new(inputs: &Inputs, metrics: &JoinMetrics, garbage_rows: usize) -> Result<Self> {
        let names = inputs.keys[LEFT].iter().map(|at| inputs.layouts[LEFT].names()[*at].clone());
        let key_layout = Frame::new(names.zip(inputs.key_types()?.into_iter().map(Vector::empty)))?;
        let read = |side: usize| -> Result<Vec<usize>> {
            metrics.columns(side).iter().map(|name| inputs.layouts[side].position(name)).collect()
        };
        let stored_columns = [read(LEFT)?, read(RIGHT)?];
        let buffer = |side: usize| inputs.layouts[side].select(&stored_columns[side]).map(Buffer::new);
        Ok(Self {
            keys: KeyIndex::new(&key_layout, key_layout.names())?,
            buffers: [buffer(LEFT)?, buffer(RIGHT)?],
            garbage_rows,
            key_columns: inputs.keys.clone(),
            time_columns: inputs.times,
            stored_columns,
            keys_when_tidied: 0,
            admitted_bytes: Default::default(),
        })
    }

    pub fn key_ids(&self) -> Range<u32> {
        0..self.keys.len() as u32
    }

    /// As in the batch joins, a key that has a null in it matches nothing.
    pub fn is_null(&self, key: u32) -> bool {
        self.keys.columns().iter().any(|column| column.is_null(key as usize))
    }

    pub fn bytes(&self) -> usize {
        self.keys.bytes() + self.buffers.iter().map(Buffer::bytes).sum::<usize>()
    }

    /// Refuses rows for a side that has outgrown its share of the memory. The other side can still come and drain it.
    pub fn admit(&self, side: usize, rows: &Frame) -> Result<()> {
        let (buffer, columns) = (&self.buffers[side], self.stored_columns(side, rows));
        let own_keys = self.keys.bytes() / self.keys.len().max(1) * buffer.held().min(self.keys.len());
        let values = columns.iter().map(Vector::bytes).sum::<usize>() + text_bytes(&columns);
        let needed = buffer.bytes() + own_keys + values + rows.rows() * size_of::<Held>();
        if needed < self.admitted_bytes[side].get() + ADMISSION_STEP_BYTES {
            self.admitted_bytes[side].update(|admitted| admitted.min(needed));
            return Ok(());
        }
        memory::admit(HEADROOM, needed).map_err(|error| {
            let (own, held, other) = (NAMES[side], buffer.held(), NAMES[1 - side]);
            error.context(format_args!("the {own} side already holds {held} rows for {other} rows yet to come"))
        })?;
        self.admitted_bytes[side].set(needed);
        Ok(())
    }

    fn stored_columns(&self, side: usize, rows: &Frame) -> Vec<Vector> {
        self.stored_columns[side].iter().map(|at| rows.columns()[*at].clone()).collect()
    }

    /// Stores the rows' values. It is for the rule to put them into their lanes.
    pub fn store(&mut self, side: usize, rows: &Frame, now_ms: i64) -> Result<Vec<Arrival>> {
        let (columns, count) = (rows.columns(), rows.rows());
        let key = |(at, held): (&usize, &Vector)| match &columns[*at] {
            text if text.ty().is_text() => Ok(text.clone()),
            other => other.conform(held.ty()),
        };
        let keys = self.key_columns[side].iter().zip(self.keys.columns()).map(key).collect::<Result<Vec<_>>>()?;
        let keys = self.keys.ids_of(&keys, count);
        self.buffers.iter_mut().for_each(|buffer| buffer.set_key_count(self.keys.len()));
        // Only now, since the keys that were added before a failure need their lanes too.
        let keys = keys?;
        let times = self.time_columns[side].map(|at| columns[at].ints()).transpose()?;
        let (values, buffer) = (self.stored_columns(side, rows), &mut self.buffers[side]);
        let first = buffer.store(values, count)?;
        // The clock may have been set back since a snapshot.
        let system_time = now_ms.max(buffer.latest());
        let arrival = |(at, key): (usize, u32)| {
            let time = times.as_ref().map_or(system_time, |times| times[at]);
            (key, Held { time, row: first + at as u32, is_matched: false, arrived_ms: now_ms })
        };
        Ok(keys.into_iter().enumerate().map(arrival).collect())
    }

    /// Forgets all other keys, and their rows. `kept[n]` gets the number `n`.
    pub fn retain_keys(&mut self, kept: &[u32]) {
        self.keys.retain(kept);
        self.buffers.iter_mut().for_each(|buffer| buffer.retain_keys(kept));
    }

    /// Forgets the keys that have no rows, each time that the keys have doubled.
    pub fn forget_empty_keys(&mut self) {
        if self.keys.len() <= self.garbage_rows.max(2 * self.keys_when_tidied) {
            return;
        }
        let has_rows = |key: &u32| self.buffers.iter().any(|buffer| !buffer.lane(*key).rows.is_empty());
        let kept: Vec<u32> = self.key_ids().filter(has_rows).collect();
        if kept.len() < self.keys.len() {
            self.retain_keys(&kept);
        }
        self.keys_when_tidied = self.keys.len();
    }

    pub fn compact(&mut self) {
        self.buffers.iter_mut().for_each(|buffer| buffer.compact(self.garbage_rows));
    }

    pub fn save(&self) -> Value {
        let sides = NAMES.into_iter().zip(self.buffers.iter().map(Buffer::save));
        record(STATE_VERSION, [("keys", self.keys.save())].into_iter().chain(sides))
    }

    pub fn restore(&mut self, state: &Value) -> Result<()> {
        let saved = Record::open(state, STATE_VERSION)?;
        self.keys.restore(&saved.value("keys")?)?;
        for (buffer, name) in self.buffers.iter_mut().zip(NAMES) {
            *buffer = buffer.restored(&saved.part(name)?, self.keys.len(), now_ms())?;
        }
        Ok(())
    }
}
