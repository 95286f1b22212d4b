//! Chooses the files to compact next.
//!
//! Files fall into *groups* that share no time with one another, and a group's files into *generations* that share no
//! version. Three rules keep every answer the same before and after a compaction:
//!
//! - Its inputs are consecutive generations of one group, so no version of a key lies between two that are merged.
//! - Tombstones are inputs only together with every older generation. They are then spent, and not written again.
//! - Expired rows are dropped only from a whole group, or a longer TTL could bring back the versions that they hid.

use hashbrown::HashSet;
use tickwell_model::TimeRange;

use crate::manifest::{FileMeta, Kind};

/// Unasked, fewer generations than this are not worth merging.
const MIN_MERGED: usize = 4;
const MAX_MERGED: usize = 32;
/// A generation this small joins any merge of later ones.
const SMALL_ROWS: u64 = 32 << 10;
const MAX_TOMBSTONE_FILES: usize = 8;

#[derive(Clone, Copy, PartialEq, Eq, serde::Serialize, serde::Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Goal {
    /// Keep reads fast and space bounded, while rewriting each row only a few times.
    Upkeep,
    /// Leave nothing that a rewrite would remove.
    Tidy,
}

pub(super) struct Planner<'a> {
    pub goal: Goal,
    /// Rows before this have expired.
    pub live_from: i64,
    /// In steps of the time column.
    pub ttl: Option<i64>,
    pub window: Option<i64>,
    pub span_rows: u64,
    pub reader_bytes: usize,
    pub columns_crc: u32,
    /// Runs that this compaction has made from whole groups. Another pass would not improve them.
    pub finished: &'a HashSet<String>,
}

pub(super) struct Job {
    /// Positions in the list of files.
    pub inputs: Vec<usize>,
    pub whole_group: bool,
}

struct Group {
    files: Vec<usize>,
    time: TimeRange,
    rows: u64,
}

#[derive(Default)]
struct Generation {
    files: Vec<usize>,
    rows: u64,
    tombstones: u64,
    block_bytes: u64,
}

impl Planner<'_> {
    pub fn next(&self, files: &[&FileMeta]) -> Option<Job> {
        self.groups(files).into_iter().find_map(|group| self.job_for(files, group))
    }

    fn groups(&self, files: &[&FileMeta]) -> Vec<Group> {
        let mut order: Vec<usize> = (0..files.len()).collect();
        order.sort_by_key(|file| files[*file].summary.time.min);
        let singles = order.into_iter().map(|file| Group {
            files: vec![file],
            time: files[file].summary.time,
            rows: files[file].summary.rows,
        });
        let overlapping = join(singles, |a, b| self.window_of(b.time.min) <= self.window_of(a.time.max));
        // Without windows, neighbours are joined until they are large, but never so that old rows wait long to expire.
        join(overlapping.into_iter(), |a, b| {
            let brief = self
                .ttl
                .is_none_or(|ttl| a.time.min >= self.live_from && b.time.max.abs_diff(a.time.min) <= ttl as u64 / 4);
            self.window.is_none() && brief && a.rows.max(b.rows) < self.span_rows / 2
        })
    }

    fn window_of(&self, time: i64) -> i64 {
        time.div_euclid(self.window.unwrap_or(1))
    }

    fn job_for(&self, files: &[&FileMeta], group: Group) -> Option<Job> {
        let metas = || group.files.iter().map(|file| files[*file]);
        if group.time.max < self.live_from {
            return Some(Job { inputs: group.files, whole_group: true });
        }
        let generations = generations(files, &group.files);
        let from =
            if self.needs_whole(&metas().collect::<Vec<_>>(), &group) { 0 } else { self.tier_start(&generations)? };

        let all = self.affordable(&generations, from);
        let merged = if all.len() == generations.len() - from {
            all
        } else {
            let windows = (from..generations.len()).map(|start| self.affordable(&generations, start));
            let rows = |window: &[Generation]| window.iter().map(|generation| generation.rows).sum::<u64>();
            windows.filter(|window| window.len() > 1).min_by_key(|window| rows(window) / (window.len() as u64 - 1))?
        };
        let inputs = merged.iter().flat_map(|generation| generation.files.iter().copied()).collect();
        Some(Job { inputs, whole_group: merged.len() == generations.len() })
    }

    /// The most generations from `start` on that one job may merge. It holds a decoded block of each.
    fn affordable<'g>(&self, generations: &'g [Generation], start: usize) -> &'g [Generation] {
        let (rest, mut bytes) = (&generations[start..], 0);
        let fits = |(count, generation): &(usize, &Generation)| {
            bytes += generation.block_bytes;
            (*count < 2 || bytes <= self.reader_bytes as u64) && (start == 0 || generation.tombstones == 0)
        };
        &rest[..rest.iter().take(MAX_MERGED).enumerate().take_while(fits).count()]
    }

    fn needs_whole(&self, metas: &[&FileMeta], group: &Group) -> bool {
        let one_run = metas.iter().all(|meta| meta.run == metas[0].run);
        if one_run && self.finished.contains(&metas[0].run) {
            return false;
        }
        let tombstones = || metas.iter().filter(|meta| meta.summary.kind == Kind::Deletes);
        match self.goal {
            Goal::Tidy => {
                let crosses =
                    |time: TimeRange| self.window.is_some() && self.window_of(time.min) != self.window_of(time.max);
                let untidy = |meta: &&FileMeta| {
                    meta.summary.unmerged || meta.columns_crc != self.columns_crc || crosses(meta.summary.time)
                };
                !one_run || tombstones().next().is_some() || group.time.min < self.live_from || metas.iter().any(untidy)
            }
            Goal::Upkeep => {
                let long_expired = self.ttl.is_some_and(|ttl| group.time.min < self.live_from.saturating_sub(ttl / 4));
                let deleted: u64 = tombstones().map(|meta| meta.summary.rows).sum();
                long_expired || deleted * 10 > group.rows || tombstones().count() >= MAX_TOMBSTONE_FILES
            }
        }
    }

    /// The oldest generation that is no larger than all later ones together. Merging from there at least doubles each
    /// row's file, so a row is rewritten a logarithmic number of times.
    fn tier_start(&self, generations: &[Generation]) -> Option<usize> {
        let after_tombstones =
            generations.iter().rposition(|generation| generation.tombstones > 0).map_or(0, |last| last + 1);
        let worthwhile = |start: &usize| {
            let later: u64 = generations[*start + 1..].iter().map(|generation| generation.rows).sum();
            (*start == 0 || *start >= after_tombstones) && generations[*start].rows <= later.max(SMALL_ROWS)
        };
        (0..(generations.len() + 1).saturating_sub(MIN_MERGED)).find(worthwhile).filter(|_| self.goal == Goal::Upkeep)
    }
}

fn join(groups: impl Iterator<Item = Group>, belong_together: impl Fn(&Group, &Group) -> bool) -> Vec<Group> {
    let mut joined: Vec<Group> = Vec::new();
    for mut group in groups {
        match joined.last_mut().filter(|last| belong_together(last, &group)) {
            Some(last) => {
                last.files.append(&mut group.files);
                (last.time, last.rows) = (last.time.union(group.time), last.rows + group.rows);
            }
            None => joined.push(group),
        }
    }
    joined
}

/// Oldest first.
fn generations(files: &[&FileMeta], group: &[usize]) -> Vec<Generation> {
    let mut order = group.to_vec();
    order.sort_by_key(|file| files[*file].summary.oldest);
    let (mut generations, mut newest) = (Vec::<Generation>::new(), None);
    for file in order {
        let summary = &files[file].summary;
        if newest < Some(summary.oldest) {
            generations.push(Generation::default());
        }
        newest = newest.max(Some(summary.newest));
        let last = generations.len() - 1;
        generations[last].files.push(file);
        generations[last].rows += summary.rows;
        generations[last].block_bytes = generations[last].block_bytes.max(files[file].block_bytes);
        generations[last].tombstones += if summary.kind == Kind::Deletes { summary.rows } else { 0 };
    }
    generations
}
