//! Carries out what the planner chooses: merges files, and swaps the result into the manifest.

use std::sync::Arc;
use std::sync::atomic::Ordering::{Acquire, Relaxed};

use hashbrown::HashSet;
use tickwell_model::{Error, Result, TableSchema, TimeRange};

use super::Shard;
use super::plan::{Goal, Planner};
use super::rewrite::{Mode, rewrite};
use crate::catalog::{self, Catalog};
use crate::file::{DataFile, Origin, columns_crc};
use crate::journal::Journal;
use crate::manifest::{Kind, ManifestEdit};
use crate::read::SeriesSet;
use crate::segment::Segment;
use crate::table::{live_range, ticks};

impl Shard {
    pub fn compact_now(&self, goal: Goal) -> Result<()> {
        let one_compaction = self.compacting.lock();
        // Files that arrive meanwhile are newer than all of these, and can wait: so the work has an end.
        let mut files = self.flushed_files();
        let (mut finished, mut changed) = (HashSet::new(), false);
        loop {
            let schema = self.definition.schema();
            let (live, options, thresholds) = (live_range(&schema), schema.options(), self.context.thresholds);
            // Above a floor, the span of the rows that are kept does what a ttl does.
            let above_floor = || {
                let (floor, newest) = (schema.layout()?.floor()?, files.iter().map(|file| file.meta.summary.time.max));
                Some(newest.max()?.saturating_sub(floor).max(0))
            };
            let planner = Planner {
                goal,
                live_from: live.min,
                ttl: options.ttl_ms.and_then(|ms| ticks(&schema, ms)).or_else(above_floor),
                window: options.segment_duration_ms.and_then(|ms| ticks(&schema, ms)),
                span_rows: thresholds.span_rows,
                reader_bytes: thresholds.reader_bytes,
                columns_crc: columns_crc(&schema),
                finished: &finished,
            };
            let Some(job) = planner.next(&files.iter().map(|file| &file.meta).collect::<Vec<_>>()) else { break };
            let inputs: Vec<Arc<DataFile>> = job.inputs.iter().map(|place| Arc::clone(&files[*place])).collect();
            let outputs = self.replace(&inputs, if job.whole_group { live } else { TimeRange::ALL });
            let outputs =
                outputs.map_err(|error| error.context(format_args!("cannot compact {}", self.definition.name())))?;
            let Some(outputs) = outputs else { continue };
            finished.extend(outputs.first().filter(|_| job.whole_group).map(|file| file.meta.run.clone()));
            let merged: HashSet<u64> = inputs.iter().map(|file| file.uid).collect();
            files.retain(|file| !merged.contains(&file.uid));
            files.extend(outputs);
            changed = true;
        }
        drop(one_compaction);
        if changed {
            self.trim_log();
        }
        Ok(())
    }

    /// The files in the manifest. A staged file that is not there yet may be newer than rows in the memtable.
    fn flushed_files(&self) -> Vec<Arc<DataFile>> {
        let state = self.state.lock();
        let unflushed = state.oldest_unflushed();
        state
            .files
            .iter()
            .filter(|file| unflushed.is_none_or(|seq| file.meta.summary.newest.seq < seq))
            .cloned()
            .collect()
    }

    /// Replaces `inputs` by their rows within `keep`, unless a longer TTL has meanwhile brought back earlier ones.
    fn replace(&self, inputs: &[Arc<DataFile>], keep: TimeRange) -> Result<Option<Vec<Arc<DataFile>>>> {
        let _span = tracing::info_span!("compaction", table = %self.definition.name(), files = inputs.len()).entered();
        // Read after the inputs were chosen, so that it has every column that they have.
        let outputs = self.merge(&self.definition.schema(), inputs, keep)?;
        if self.context.clustered && inputs.iter().any(|file| file.meta.summary.time.min < keep.min) {
            self.check_catalog_is_current()?;
        }
        if live_range(&self.definition.schema()).min < keep.min {
            return Ok(None);
        }
        let add = outputs.iter().map(|file| file.meta.clone()).collect();
        let remove = inputs.iter().map(|file| file.meta.name.clone()).collect();
        self.commit_edit(&ManifestEdit { add, remove, ..ManifestEdit::default() }, &outputs)?;
        self.state.lock().replace_files(inputs, &outputs);
        self.context.counters.compactions.fetch_add(1, Relaxed);
        Ok(Some(outputs))
    }

    /// Compaction needs no lease, so a node that has just woken may not have heard of a longer TTL.
    fn check_catalog_is_current(&self) -> Result<()> {
        let stored = Journal::<Catalog>::last_number(&self.context, catalog::PREFIX)?;
        match stored > self.context.catalog_number.load(Acquire) {
            true => Err(Error::unavailable("the catalog has changed, and the table's ttl may have")),
            false => Ok(()),
        }
    }

    fn merge(
        &self,
        schema: &Arc<TableSchema>,
        inputs: &[Arc<DataFile>],
        keep: TimeRange,
    ) -> Result<Vec<Arc<DataFile>>> {
        let summaries = || inputs.iter().map(|file| file.meta.summary);
        let origin = Origin {
            kind: Kind::Rows,
            oldest: summaries().map(|summary| summary.oldest).min().unwrap_or_default(),
            newest: summaries().map(|summary| summary.newest).max().unwrap_or_default(),
            unmerged: false,
            staged: false,
            rows: summaries().map(|summary| summary.rows).sum(),
        };
        let _blocks = self.context.charge(
            inputs
                .iter()
                .map(|file| file.meta.block_bytes as usize)
                .sum::<usize>()
                .min(self.context.thresholds.reader_bytes),
        );
        let segments = inputs
            .iter()
            .filter(|file| file.meta.summary.time.overlaps(keep))
            .map(Segment::open)
            .collect::<Result<_>>()?;
        let set = SeriesSet::over(&self.context, schema, segments, keep)?;
        rewrite(&self.context, self.id, schema, &set, origin, Mode::Merge { removals: &self.removals })
    }
}
