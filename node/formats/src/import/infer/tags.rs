//! Chooses a new table's tags so that its series stay long.
//!
//! What matters is the number of distinct *combinations* of tags, which no count per column gives. So the first pass
//! keeps a uniform sample of rows, with a hash of each text cell, and combinations are estimated from that.

use std::hash::BuildHasher;

use arrow::datatypes::DataType;
use foldhash::quality::FixedState;
use hashbrown::HashMap;
use tickwell_model::ColumnSpec;

use super::naming;

const SAMPLE_ROWS: usize = 32_768;
/// Only columns this far to the left are considered, which bounds the sample at 32 MiB.
const SAMPLE_COLUMNS: usize = 256;
const MAX_TAGS: usize = 8;
const MAX_TAG_BYTES: usize = 128;
const MAX_SERIES: f64 = 100_000.0;
const EMPTY: u32 = 0;

/// A row of a block, and its place in the sample.
pub(crate) struct Pick {
    pub(crate) row: usize,
    place: usize,
}

pub(crate) struct RowSample {
    is_wanted: bool,
    rows_seen: u64,
    /// By slot. A column stays empty until it is found to hold text.
    hashes: Vec<Vec<u32>>,
    has_long_text: Vec<bool>,
}

impl RowSample {
    pub(crate) fn new(is_wanted: bool) -> Self {
        Self {
            is_wanted,
            rows_seen: 0,
            hashes: vec![Vec::new(); SAMPLE_COLUMNS],
            has_long_text: vec![false; SAMPLE_COLUMNS],
        }
    }

    pub(crate) fn wants(&self, slot: usize) -> bool {
        self.is_wanted && slot < SAMPLE_COLUMNS
    }

    /// Reservoir sampling over the next `rows`, seeded so that the same files always get the same tags.
    pub(crate) fn pick(&mut self, rows: usize) -> Vec<Pick> {
        let first = self.rows_seen;
        self.rows_seen += rows as u64;
        let place = |seen: u64| match seen < SAMPLE_ROWS as u64 {
            true => seen as usize,
            false => ((u128::from(FixedState::default().hash_one(seen)) * u128::from(seen + 1)) >> 64) as usize,
        };
        let all = (0..if self.is_wanted { rows } else { 0 }).map(|row| Pick { row, place: place(first + row as u64) });
        let picks: Vec<Pick> = all.filter(|pick| pick.place < SAMPLE_ROWS).collect();
        let length = self.len();
        for column in self.hashes.iter_mut().filter(|column| !column.is_empty()) {
            column.resize(length, EMPTY);
            picks.iter().for_each(|pick| column[pick.place] = EMPTY);
        }
        picks
    }

    /// `cell` gives the text for the nth pick, which is in the given row.
    pub(crate) fn record<'a>(&mut self, slot: usize, picks: &[Pick], cell: impl Fn(usize, usize) -> &'a str) {
        if !self.wants(slot) {
            return;
        }
        let length = self.len();
        self.hashes[slot].resize(length, EMPTY);
        for (nth, pick) in picks.iter().enumerate() {
            let text = cell(nth, pick.row);
            self.has_long_text[slot] |= text.len() > MAX_TAG_BYTES;
            self.hashes[slot][pick.place] =
                if text.is_empty() { EMPTY } else { FixedState::default().hash_one(text) as u32 | 1 };
        }
    }

    fn len(&self) -> usize {
        self.rows_seen.min(SAMPLE_ROWS as u64) as usize
    }

    /// The number of series that these tags would make. Chao's estimator adds those that the sample missed, judging by
    /// how many it met only once or twice.
    fn series(&self, slots: &[usize]) -> f64 {
        let mut counts: HashMap<u64, u32> = HashMap::new();
        for row in 0..self.len() {
            let cells = slots.iter().map(|slot| self.hashes[*slot].get(row).copied().unwrap_or(EMPTY));
            *counts.entry(cells.fold(0, |key, hash| FixedState::default().hash_one((key, hash)))).or_default() += 1;
        }
        let met = |times| counts.values().filter(|count| **count == times).count() as f64;
        let missed = met(1) * (met(1) - 1.0) / (2.0 * (met(2) + 1.0));
        counts.len() as f64 + missed.min(met(1) * (self.rows_seen as f64 / self.len() as f64 - 1.0))
    }
}

/// Columns named like `host` or `symbol` come first. Once one of them is a tag, other columns join it only if they do
/// not split its series: `side` would cut each symbol's trades in two, and every query by symbol would
/// merge them again.
pub(super) fn choose(sample: &RowSample, columns: &[ColumnSpec]) -> Vec<usize> {
    let rows = sample.rows_seen as f64;
    let is_candidate = |slot: &usize| {
        let filled = sample.hashes[*slot].iter().filter(|hash| **hash != EMPTY).count();
        columns[*slot].data_type == DataType::Utf8
            && filled * 2 > sample.len()
            && !sample.has_long_text[*slot]
            && !naming::names_prose(&columns[*slot].name)
    };
    let describe = |slot: usize| (slot, naming::names_a_series(&columns[slot].name), sample.series(&[slot]));
    let mut candidates: Vec<_> = (0..columns.len().min(SAMPLE_COLUMNS)).filter(is_candidate).map(describe).collect();
    candidates.sort_by(|a, b| b.1.cmp(&a.1).then(a.2.total_cmp(&b.2)));
    // A small file is often the first of many, so its series need not be long yet.
    let limit = (2.0 * rows.sqrt()).max(rows / 256.0).min(rows * 2.0 / 3.0).clamp(1.0, MAX_SERIES);
    let named_limit = (rows / 16.0).clamp(1_000.0, MAX_SERIES);
    let (mut tags, mut series, mut is_identified) = (Vec::new(), 1.0, false);
    for (slot, is_named, _) in candidates {
        tags.push(slot);
        let with = sample.series(&tags);
        let allowed = if is_named {
            named_limit
        } else if is_identified {
            series
        } else {
            limit
        };
        if with <= allowed && tags.len() <= MAX_TAGS {
            (series, is_identified) = (with, is_identified || (is_named && with > 1.0));
        } else {
            tags.pop();
        }
    }
    tags
}
