//! Rows that are in the log but not yet in a file.
//!
//! A write only appends its batches. A snapshot seals them into a layer, together with the last layers if those are
//! small, so that a table has few layers; the first reader that needs a layer sorts it.

use std::sync::Arc;

use parking_lot::Mutex;
use tickwell_model::{Result, TableSchema};

use crate::batch::Batch;
use crate::context::Context;
use crate::manifest::{Kind, Version};
use crate::sort::{Input, SortedRows, sort};

/// Larger layers are not sorted again before the flush, which bounds the work that a query can inherit.
const MAX_ABSORBED_ROWS: usize = 128 << 10;

pub(crate) struct Layer {
    kind: Kind,
    pub rows: usize,
    /// The table's columns when the layer was sealed, and so at least those of all its rows.
    schema: Arc<TableSchema>,
    /// Only ever replaced by the same rows in sorted form.
    inputs: Mutex<Vec<Input>>,
    sorting: Mutex<()>,
}

impl Layer {
    pub fn new(kind: Kind, rows: usize, schema: Arc<TableSchema>, inputs: Vec<Input>) -> Arc<Self> {
        Arc::new(Self { kind, rows, schema, inputs: Mutex::new(inputs), sorting: Mutex::default() })
    }

    pub fn inputs(&self) -> Vec<Input> {
        self.inputs.lock().clone()
    }

    pub fn sorted(&self, context: &Context) -> Result<Arc<SortedRows>> {
        let _one_sorts = self.sorting.lock();
        let inputs = self.inputs();
        if let [Input::Sorted(sorted)] = &inputs[..] {
            return Ok(Arc::clone(sorted));
        }
        let sorted = sort(context, &self.schema, self.kind, &inputs)?;
        *self.inputs.lock() = vec![Input::Sorted(Arc::clone(&sorted))];
        Ok(sorted)
    }
}

/// A table has one for rows and one for tombstones.
pub(crate) struct Memtable {
    kind: Kind,
    layers: Vec<Arc<Layer>>,
    /// How many of the first layers a flush is writing.
    frozen: usize,
    /// Counts of layers, ascending. No layer and no file gets rows from both sides of one.
    cuts: Vec<usize>,
    appended: Vec<Input>,
    appended_rows: usize,
}

impl Memtable {
    pub fn new(kind: Kind) -> Self {
        Self { kind, layers: Vec::new(), frozen: 0, cuts: Vec::new(), appended: Vec::new(), appended_rows: 0 }
    }

    pub fn append(&mut self, batch: Arc<Batch>, version: Version) {
        self.appended_rows += batch.rows();
        self.appended.push(Input::Written(batch, version));
    }

    pub fn rows(&self) -> usize {
        self.appended_rows + self.layers.iter().map(|layer| layer.rows).sum::<usize>()
    }

    /// Everything appended so far.
    pub fn seal(&mut self, schema: &Arc<TableSchema>) -> &[Arc<Layer>] {
        if !self.appended.is_empty() {
            let (mut rows, mut keep) = (std::mem::take(&mut self.appended_rows), self.layers.len());
            let closed = self.frozen.max(self.cuts.last().copied().unwrap_or(0));
            while keep > closed && self.layers[keep - 1].rows <= (2 * rows).clamp(256, MAX_ABSORBED_ROWS) {
                keep -= 1;
                rows += self.layers[keep].rows;
            }
            let mut inputs: Vec<Input> = self.layers.drain(keep..).flat_map(|layer| layer.inputs()).collect();
            inputs.append(&mut self.appended);
            self.layers.push(Layer::new(self.kind, rows, Arc::clone(schema), inputs));
        }
        &self.layers
    }

    /// Keeps what has been appended so far apart from later writes.
    pub fn cut(&mut self, schema: &Arc<TableSchema>) {
        let layers = self.seal(schema).len();
        self.cuts.push(layers);
    }

    /// Everything appended so far, as one layer between cuts. It stays apart from later writes until [`Self::thaw`].
    pub fn freeze(&mut self, schema: &Arc<TableSchema>) -> Vec<Arc<Layer>> {
        self.frozen = self.seal(schema).len();
        let join = |layers: &[Arc<Layer>]| {
            let inputs = layers.iter().flat_map(|layer| layer.inputs()).collect();
            Layer::new(self.kind, layers.iter().map(|layer| layer.rows).sum(), Arc::clone(schema), inputs)
        };
        let ends = [&[0], &self.cuts[..], &[self.frozen]].concat();
        ends.windows(2).filter(|ends| ends[0] < ends[1]).map(|ends| join(&self.layers[ends[0]..ends[1]])).collect()
    }

    /// Ends a flush, and forgets the frozen rows if they reached a file.
    pub fn thaw(&mut self, flushed: bool) {
        let frozen = std::mem::take(&mut self.frozen);
        if flushed {
            self.layers.drain(..frozen);
            self.cuts.retain(|cut| *cut > frozen);
            self.cuts.iter_mut().for_each(|cut| *cut -= frozen);
        }
    }
}
