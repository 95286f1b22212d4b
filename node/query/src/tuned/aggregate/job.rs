//! Starts an aggregate: selects and groups the series, and picks the way to compute them.

use std::sync::Arc;

use datafusion::common::Result;

use super::units::Run;
use super::{Sequence, Shape, by_bucket, latest, span};
use crate::tuned::{Env, Job, Scan, Work};

/// The latest-value cache is filled for all series at once, so it serves a query that wants one in this many or more.
const LATEST_SHARE: usize = 4;

pub(super) struct AggregateJob {
    pub(super) scan: Arc<Scan>,
    /// A scan of no columns, if the aggregate is a [`span`].
    pub(super) counter: Option<Arc<Scan>>,
    pub(super) shape: Arc<Shape>,
    pub(super) wants_latest: bool,
}

impl AggregateJob {
    fn run(&self, env: &Env) -> Result<Run> {
        let mut selection = self.scan.select(env)?;
        let groups = self.scan.groups(&mut selection, &self.shape.key_order, env)?;
        Ok(Run { scan: self.scan.clone(), shape: self.shape.clone(), selection, groups, env: env.clone() })
    }
}

impl Job for AggregateJob {
    fn start(self: Arc<Self>, env: &Env) -> Result<Work> {
        let run = Arc::new(self.run(env)?);
        if run.groups.len() == 0 {
            let row = self.shape.layout.is_empty().then(|| run.empty_row());
            return Ok(Work::new(vec![Box::new(row.into_iter())], 0));
        }
        if let Some(counter) = &self.counter {
            return Ok(span::work(run, counter.clone()));
        }
        let work = match (self.shape.sequence, &self.shape.buckets) {
            (Sequence::ByBucket { descending }, Some(buckets)) => by_bucket::work(run, buckets.clone(), descending)?,
            _ if self.wants_latest && run.selection.series.len() * LATEST_SHARE >= run.selection.set.len() => {
                latest::work(run)
            }
            _ => {
                let schedule = run.schedule(run.selection.time)?;
                Work::new(schedule.morsels.into_iter().map(|units| run.task(units)).collect(), schedule.values)
            }
        };
        Ok(Work { limit: self.shape.limit, ..work })
    }

    fn estimate_rows(&self, env: &Env) -> Result<usize> {
        let Run { selection, groups, .. } = self.run(env)?;
        let Some(buckets) = &self.shape.buckets else { return Ok(groups.len().max(1)) };
        Ok(groups.len().saturating_mul(buckets.count(selection.bounds(&selection.series))?).min(selection.rows()))
    }
}
