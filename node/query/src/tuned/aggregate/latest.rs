//! Answers `last_value(.. ORDER BY time)` from storage's cache of each series' last row.

use std::sync::Arc;

use arrow::array::{ArrayRef, RecordBatch, UInt64Array};
use arrow::compute::take;
use datafusion::common::{Result, internal_datafusion_err};
use tickwell_storage::time_values;

use super::Key;
use super::units::Run;
use crate::error::to_df;
use crate::tuned::batch::batch;
use crate::tuned::row_expr::Input;
use crate::tuned::scan::tag;
use crate::tuned::{Work, task};

/// Each series' last row, in the scan's columns, and for each group that has rows the series with the last of them.
struct Latest {
    columns: Vec<ArrayRef>,
    winners: Vec<(usize, usize)>,
}

pub(super) fn work(run: Arc<Run>) -> Work {
    let values = run.selection.set.len() * run.scan.width();
    let (mut latest, mut done) = (None, 0);
    let next = move || {
        let latest = match &latest {
            Some(latest) => latest,
            None => latest.insert(Latest::load(&run)?),
        };
        let winners = &latest.winners[done.min(latest.winners.len())..];
        let winners = &winners[..winners.len().min(run.env.batch_rows)];
        let is_first = done == 0;
        done += run.env.batch_rows;
        match winners {
            [] => (is_first && run.shape.layout.is_empty()).then(|| run.empty_row()).transpose(),
            _ => latest.batch(&run, winners).map(Some),
        }
    };
    Work::new(vec![task(next)], values)
}

impl Latest {
    fn load(run: &Run) -> Result<Self> {
        let (present, columns) = run.selection.set.latest(&run.scan.columns).map_err(to_df)?;
        let times =
            time_values(&columns[run.scan.times.ok_or_else(|| internal_datafusion_err!("the last row of no time"))?]);
        let winner = |group| {
            let candidates = run.groups.members(group).iter().filter(|series| present.value(**series));
            Some((group, *candidates.max_by_key(|series| times[**series])?))
        };
        Ok(Self { winners: (0..run.groups.len()).filter_map(winner).collect(), columns })
    }

    fn batch(&self, run: &Run, winners: &[(usize, usize)]) -> Result<RecordBatch> {
        let groups = UInt64Array::from_iter_values(winners.iter().map(|(group, _)| *group as u64));
        let series = UInt64Array::from_iter_values(winners.iter().map(|(_, series)| *series as u64));
        let mut input = |input| match input {
            Input::Column(index) => Ok(take(&self.columns[index], &series, None)?),
            Input::Tag(id) => Ok(take(tag(&run.selection.set, id)?, &series, None)?),
        };
        let keys = run.shape.layout.iter().map(|key| match key {
            Key::Tags(index) => Ok(take(&run.groups.keys[*index], &groups, None)?),
            Key::Bucket => Err(internal_datafusion_err!("the last row of a bucket is not cached")),
        });
        let arguments = run.shape.measures.iter().filter_map(|measure| measure.input);
        let measures = arguments.map(|index| run.scan.values[index].evaluate(winners.len(), &mut input));
        batch(run.shape.schema.clone(), keys.chain(measures).collect::<Result<_>>()?, winners.len())
    }
}
