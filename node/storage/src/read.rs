//! Reading a table as runs: consecutive rows of one series, in time order, borrowed from decoded blocks.
//!
//! Everything here blocks the calling thread.

mod blocks;
mod latest;
mod layout;
mod merge;
mod reader;

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::sync::Arc;

use arrow::array::ArrayRef;
use tickwell_model::{ColumnId, Error, Result, TableSchema, TimeRange};

pub use self::blocks::BlockTest;
use self::layout::Layout;
pub use self::reader::{Reader, Run};
use crate::batch::find;
use crate::cache::{Item, Key};
use crate::context::Context;
use crate::file::{Caching, DataFile};
use crate::manifest::Kind;
use crate::memtable::Layer;
use crate::segment::Segment;
use crate::series::SeriesKeys;

/// While a table's files list no more series than this, all queries share one layout whatever their time range.
const SHARED_LAYOUT_SERIES: u64 = 200_000;
/// A table caches this many layouts of files, and as many that include its memtable.
const LAYOUT_SLOTS: u8 = 16;

/// A table, or some of its shards, as it was at one moment. It keeps that moment's files from being deleted.
#[derive(Clone)]
pub struct Snapshot {
    pub(crate) context: Arc<Context>,
    pub(crate) table_uid: u64,
    /// A hash of the shards that it covers.
    pub(crate) shards: u32,
    pub(crate) schema: Arc<TableSchema>,
    pub(crate) files: Arc<Vec<Arc<DataFile>>>,
    pub(crate) layers: Vec<Arc<Layer>>,
    pub(crate) memtable_rows: u64,
    /// The times that have not expired.
    pub(crate) live: TimeRange,
}

impl Snapshot {
    pub fn schema(&self) -> &Arc<TableSchema> {
        &self.schema
    }

    /// An upper bound, found without blocking.
    pub fn row_estimate(&self) -> u64 {
        let files = self.files.iter().map(|file| &file.meta.summary);
        self.memtable_rows + files.filter(|file| file.kind == Kind::Rows).map(|file| file.rows).sum::<u64>()
    }

    /// The series that may have rows in `time`.
    pub fn series(&self, time: TimeRange) -> Result<Arc<SeriesSet>> {
        let range = time.intersect(self.live);
        let shared = self.files.iter().map(|file| file.meta.summary.series).sum::<u64>() <= SHARED_LAYOUT_SERIES;
        let files = self.files.iter().filter(|file| shared || file.meta.summary.time.overlaps(range));
        let mut segments = files.map(Segment::open).collect::<Result<Vec<_>>>()?;
        let uids: Vec<u64> = segments.iter().map(Segment::uid).collect();
        let hash = BuildHasherDefault::<DefaultHasher>::default().hash_one(uids);
        let slot = if shared { 0 } else { hash as u8 % LAYOUT_SLOTS };
        let mut layout = self.layout(slot, None, &segments)?;
        if !self.layers.is_empty() {
            for layer in &self.layers {
                segments.push(Segment::Memory(layer.sorted(&self.context)?));
            }
            layout = self.layout(LAYOUT_SLOTS + slot, Some(&layout), &segments)?;
        }
        let (context, schema) = (Arc::clone(&self.context), Arc::clone(&self.schema));
        Ok(Arc::new(SeriesSet { context, schema, segments, layout, range }))
    }

    fn layout(&self, slot: u8, base: Option<&Layout>, segments: &[Segment]) -> Result<Arc<Layout>> {
        let key = Key { owner: self.table_uid, item: Item::Layout { shards: self.shards, slot } };
        if let Some(layout) =
            self.context.cache.get::<Layout>(key).filter(|layout| layout.describes(&self.schema, segments))
        {
            return Ok(layout);
        }
        let layout = Arc::new(Layout::new(&self.schema, base, segments)?);
        self.context.cache.put(key, Arc::clone(&layout), layout.bytes());
        Ok(layout)
    }
}

/// Distinct series, sorted by their tags (ascending, NULLs first), and limited to a range of time.
///
/// A table without tags has one series, and in a table without a time column every time is 0. A series that is listed
/// may turn out to have no rows: they may be deleted, or outside the range.
#[derive(Clone)]
pub struct SeriesSet {
    context: Arc<Context>,
    schema: Arc<TableSchema>,
    segments: Vec<Segment>,
    layout: Arc<Layout>,
    range: TimeRange,
}

impl SeriesSet {
    pub(crate) fn over(
        context: &Arc<Context>,
        schema: &Arc<TableSchema>,
        segments: Vec<Segment>,
        range: TimeRange,
    ) -> Result<Arc<Self>> {
        let layout = Arc::new(Layout::new(schema, None, &segments)?);
        Ok(Arc::new(Self { context: Arc::clone(context), schema: Arc::clone(schema), segments, layout, range }))
    }

    pub(crate) fn keys(&self) -> &SeriesKeys {
        &self.layout.keys
    }

    pub(crate) fn bytes(&self) -> usize {
        self.layout.bytes()
    }

    pub fn len(&self) -> usize {
        self.layout.keys.len()
    }

    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// A tag's value in each series.
    pub fn tag(&self, id: ColumnId) -> Option<&ArrayRef> {
        find(self.layout.keys.tags(), id)
    }

    /// A range that covers the series' rows. It may be empty.
    pub fn time_bounds(&self, series: usize) -> TimeRange {
        self.row_pieces(series).fold(TimeRange::EMPTY, |all, piece| all.union(piece.time.intersect(self.range)))
    }

    /// About how many rows the series has; 0 only if it certainly has none.
    pub fn row_estimate(&self, series: usize) -> usize {
        let span = |time: TimeRange| time.max.abs_diff(time.min) as f64 + 1.0;
        let rows = |piece: &layout::Piece| {
            piece.rows().len() as f64 * (span(piece.time.intersect(self.range)) / span(piece.time))
        };
        self.row_pieces(series).map(|piece| rows(piece).ceil() as usize).sum()
    }

    fn row_pieces(&self, series: usize) -> impl Iterator<Item = &layout::Piece> {
        self.layout.pieces(series).iter().filter(|piece| piece.kind == Kind::Rows && piece.time.overlaps(self.range))
    }

    /// A reader for one thread, to be used for series after series. `columns` are any but the tags, and may include
    /// [`ColumnId::SEQ`] and [`ColumnId::ORD`]. Runs have their `times` only if asked.
    pub fn reader(self: &Arc<Self>, columns: &[ColumnId], times: bool) -> Result<Reader> {
        self.check_readable(columns)?;
        Ok(Reader::new(self, columns, times, Caching::Keep))
    }

    fn check_readable(&self, columns: &[ColumnId]) -> Result<()> {
        let readable = |id: ColumnId| {
            [ColumnId::SEQ, ColumnId::ORD].contains(&id) || self.schema.by_id(id).is_some_and(|column| !column.tag)
        };
        match columns.iter().find(|id| !readable(**id)) {
            Some(_) => Err(Error::new(
                tickwell_model::ErrorKind::Unavailable,
                "the table's columns changed while the query was planned; run it again",
            )),
            None => Ok(()),
        }
    }
}
