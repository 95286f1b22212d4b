//! Which segments hold which series. It names segments only by position, so caching it keeps no file alive.

use std::ops::Range;

use tickwell_model::{Duplicates, Result, TableSchema, TimeRange};

use crate::manifest::Kind;
use crate::segment::Segment;
use crate::series::SeriesKeys;

/// The order in which versions are merged: time, `__seq`, `__ord`.
pub(super) type RowKey = (i64, u64, u64);

/// One series' rows in one segment.
#[derive(Clone, Copy)]
pub(super) struct Piece {
    pub segment: u32,
    /// The series' place in the segment's own index.
    pub series: u32,
    start: u32,
    end: u32,
    pub time: TimeRange,
    pub kind: Kind,
    pub unmerged: bool,
}

impl Piece {
    pub fn rows(&self) -> Range<usize> {
        self.start as usize..self.end as usize
    }

    /// No row of the piece sorts before this.
    pub fn lower(&self, segments: &[Segment], policy: Duplicates) -> RowKey {
        let oldest = segments[self.segment as usize].summary().oldest;
        match (self.kind, policy) {
            // These tombstones sort with the older rows that they name.
            (Kind::Deletes, Duplicates::All) => (self.time.min, 0, 0),
            _ => (self.time.min, oldest.seq, oldest.first_ord()),
        }
    }

    /// A piece whose [`Self::lower`] is above this shares no key with this one, and follows it.
    pub fn upper(&self, segments: &[Segment], policy: Duplicates) -> RowKey {
        let newest = segments[self.segment as usize].summary().newest;
        match policy {
            Duplicates::All => (self.time.max, newest.seq, newest.last_ord()),
            _ => (self.time.max, u64::MAX, u64::MAX),
        }
    }
}

pub(super) struct Layout {
    uids: Vec<u64>,
    pub keys: SeriesKeys,
    /// Where each series' pieces start, and then their number.
    starts: Vec<usize>,
    pieces: Vec<Piece>,
}

impl Layout {
    /// `base`, if given, is the layout of the first of `segments`.
    pub fn new(schema: &TableSchema, base: Option<&Self>, segments: &[Segment]) -> Result<Self> {
        let added = base.map_or(0, |base| base.uids.len())..segments.len();
        let lists =
            segments[added.clone()].iter().map(|segment| &segment.index().keys).chain(base.map(|base| &base.keys));
        let (keys, places) = SeriesKeys::union(schema, &lists.collect::<Vec<_>>())?;
        let mut placed: Vec<(u32, Piece)> = Vec::new();
        if let Some((base, places)) = base.zip(places.last()) {
            for (series, place) in places.iter().enumerate() {
                placed.extend(base.pieces(series).iter().map(|piece| (*place, *piece)));
            }
        }
        for (segment, places) in added.zip(&places) {
            let (index, summary) = (segments[segment].index(), segments[segment].summary());
            placed.extend(places.iter().enumerate().map(|(series, place)| {
                let (start, end, time) = (index.offsets[series], index.offsets[series + 1], index.times[series]);
                (
                    *place,
                    Piece {
                        segment: segment as u32,
                        series: series as u32,
                        start,
                        end,
                        time,
                        kind: summary.kind,
                        unmerged: summary.unmerged,
                    },
                )
            }));
        }
        let policy = schema.options().duplicates;
        placed
            .sort_by(|a, b| a.0.cmp(&b.0).then_with(|| a.1.lower(segments, policy).cmp(&b.1.lower(segments, policy))));
        let mut starts = vec![0; keys.len() + 1];
        placed.iter().for_each(|(place, _)| starts[*place as usize + 1] += 1);
        (0..keys.len()).for_each(|series| starts[series + 1] += starts[series]);
        let (uids, pieces) =
            (segments.iter().map(Segment::uid).collect(), placed.into_iter().map(|(_, piece)| piece).collect());
        Ok(Self { uids, keys, starts, pieces })
    }

    pub fn describes(&self, schema: &TableSchema, segments: &[Segment]) -> bool {
        self.uids.iter().copied().eq(segments.iter().map(Segment::uid))
            && self.keys.tags().len() == schema.tags().count()
    }

    /// In the order of [`Piece::lower`].
    pub fn pieces(&self, series: usize) -> &[Piece] {
        &self.pieces[self.starts[series]..self.starts[series + 1]]
    }

    pub fn bytes(&self) -> usize {
        self.keys.bytes() + self.starts.len() * size_of::<usize>() + self.pieces.len() * size_of::<Piece>()
    }
}
