//! The rows of the open windows, for the metrics that have no partial state. Only the columns that they read are kept.

use tickwell_script_value::{Frame, Result, Value, Vector, memory};
use tickwell_stream_core::saved::{self, Record};

use super::Slot;

/// Fewer values than this are not worth moving.
pub(super) const MIN_GARBAGE: usize = 1024;

pub(super) struct Held {
    /// The layout's columns. Those that are not kept stay empty.
    columns: Vec<Vector>,
    /// `None` if no metric needs rows.
    kept: Option<Vec<usize>>,
    len: usize,
    batch_start: usize,
    /// The rows of each slot.
    lists: Vec<Vec<u32>>,
    listed: usize,
}

impl Held {
    /// `needs` has the columns of each metric that needs rows.
    pub fn new(layout: &Frame, needs: impl Iterator<Item = Vec<usize>>) -> Self {
        let mut kept = needs.reduce(|all, more| [all, more].concat());
        if let Some(kept) = &mut kept {
            kept.sort_unstable();
            kept.dedup();
        }
        Self { columns: layout.columns().to_vec(), kept, len: 0, batch_start: 0, lists: Vec::new(), listed: 0 }
    }

    pub fn list_bytes(&self) -> usize {
        self.listed * size_of::<u32>()
    }

    pub fn value_bytes(&self) -> usize {
        self.columns.iter().map(Vector::bytes).sum()
    }

    pub fn load(&mut self, rows: &Frame) -> Result<()> {
        let Some(kept) = &self.kept else { return Ok(()) };
        let len = self.len + rows.rows();
        if len.leading_zeros() < self.len.leading_zeros() {
            memory::admit(len, size_of::<u32>() + self.value_bytes() / self.len.max(1))?;
        }
        let extended = kept.iter().try_for_each(|at| self.columns[*at].extend(&rows.columns()[*at]));
        extended.inspect_err(|_| self.columns.iter_mut().for_each(|column| column.truncate(self.len)))?;
        (self.batch_start, self.len) = (self.len, len);
        Ok(())
    }

    pub fn clear(&mut self, slot: Slot) {
        if self.kept.is_some() {
            self.lists.resize_with(self.lists.len().max(slot as usize + 1), Vec::new);
            self.listed -= std::mem::take(&mut self.lists[slot as usize]).len();
        }
    }

    #[inline]
    pub fn add(&mut self, slot: Slot, row: usize) {
        if let Some(list) = self.lists.get_mut(slot as usize) {
            list.push((self.batch_start + row) as u32);
            self.listed += 1;
        }
    }

    pub fn rows(&self, slot: Slot) -> &[u32] {
        self.lists.get(slot as usize).map_or(&[], Vec::as_slice)
    }

    /// The layout's columns, of which only `wanted` have rows.
    pub fn gather(&self, wanted: &[usize], rows: &[u32]) -> Result<Vec<Vector>> {
        memory::admit(rows.len(), size_of::<u32>() + self.value_bytes() / self.len.max(1))?;
        let column = |(at, column): (usize, &Vector)| column.take(if wanted.contains(&at) { rows } else { &[] });
        Ok(self.columns.iter().enumerate().map(column).collect())
    }

    /// Frees the rows that no slot lists, once they are the greater part.
    pub fn compact(&mut self) {
        if self.len <= 2 * self.listed + self.lists.len() + MIN_GARBAGE {
            return;
        }
        let rows: Vec<u32> =
            self.lists.iter_mut().flatten().zip(0..).map(|(row, new)| std::mem::replace(row, new)).collect();
        self.kept.iter().flatten().for_each(|at| self.columns[*at] = self.columns[*at].take(&rows).with_lean_base());
        self.len = rows.len();
    }

    pub fn save(&self, slots: &[Slot]) -> [(&'static str, Value); 2] {
        let rows: Vec<u32> = slots.iter().flat_map(|slot| self.rows(*slot)).copied().collect();
        let columns = self.kept.iter().flatten().map(|at| self.columns[*at].take(&rows).into());
        let counts = slots.iter().map(|slot| self.rows(*slot).len() as i64);
        [("rowCounts", saved::longs(counts)), ("rows", Value::tuple(columns))]
    }

    pub fn restore(&mut self, record: &Record, slots: usize) -> Result<()> {
        let Some(kept) = &self.kept else { return Ok(()) };
        (self.lists, self.len) = (vec![Vec::new()], 0);
        for count in record.longs("rowCounts", Some(slots))? {
            let count = u32::try_from(count).ok().filter(|count| *count > 0);
            let end = self.len + count.ok_or_else(|| saved::damaged("rowCounts"))? as usize;
            memory::admit(end, size_of::<u32>())?;
            self.lists.push((self.len as u32..end as u32).collect());
            self.len = end;
        }
        for (at, saved) in kept.iter().zip(record.tuple("rows", kept.len())?) {
            self.columns[*at] = saved.to_vector()?.conform(self.columns[*at].declared())?;
            self.columns[*at].check_len(self.len)?;
        }
        self.listed = self.len;
        Ok(())
    }
}
