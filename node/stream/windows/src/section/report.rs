//! The metrics over a cross-section.

use std::sync::Arc;
use std::time::Instant;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_value::{Call, Frame, Groups, Result, Scalar, Type, Value, Vector, cancel, ensure, sort};
use tickwell_stream_core::{KeyIndex, Metric, Setup, Turn};

/// What is computed at each trigger.
pub(super) struct Report {
    pub metrics: Vec<Metric>,
    key_filter: Option<Expr>,
    /// The output's columns for the metrics.
    results: Frame,
    /// The type of the events' time, or `None` to stamp results with the system's.
    event_time: Option<Type>,
    /// The context groups that have had rows since the last trigger.
    pub updated: KeyIndex,
    only_updated: bool,
    with_elapsed: bool,
}

impl Report {
    pub(super) fn read(call: &mut Call, setup: &Setup, layout: &Frame, event_time: Option<Type>) -> Result<Self> {
        let metrics = Metric::read(call, call.at("metrics"))?;
        let filter_at = call.at("keyFilter");
        let key_filter = call.given(filter_at).then(|| Metric::read(call, filter_at)).transpose()?.unwrap_or_default();
        ensure!(key_filter.len() <= 1, "keyFilter must be one condition");
        let updated = KeyIndex::read(call, call.at("contextByColumn"), layout)?;
        let only_updated = call.flag(call.at("updatedContextGroupsOnly"), false)?;
        ensure!(!only_updated || !updated.positions().is_empty(), "updatedContextGroupsOnly needs a contextByColumn");
        let with_elapsed = call.flag(call.at("outputElapsedMicroseconds"), false)?;
        let (output, first, after) =
            (setup.output_layout()?, 1 + updated.positions().len(), 2 * usize::from(with_elapsed));
        let (columns, least) = (output.columns().len(), first + metrics.len() + after);
        ensure!(columns >= least, "outputTable needs {least} columns, of which the first is the time, not {columns}");
        let results = output.select(&(first..columns - after).collect::<Vec<_>>())?;
        let key_filter = key_filter.into_iter().next().map(|filter| filter.expression);
        Ok(Self { metrics, key_filter, results, event_time, updated, only_updated, with_elapsed })
    }

    pub(super) fn compute(
        &self,
        mut rows: Frame,
        time: i64,
        (started, batch_rows): (Instant, usize),
        turn: &mut Turn,
    ) -> Result<()> {
        if let Some(filter) = &self.key_filter {
            let kept = turn.interpreter.evaluate_in(filter, Arc::new(rows.clone()))?.to_vector()?;
            ensure!(kept.ty() == Type::Bool && kept.len() == rows.rows(), "keyFilter must give a BOOL for each key");
            rows = rows.take(&kept.true_rows()?);
        }
        let time = self.event_time.map_or(Scalar::Int(Type::Timestamp, turn.now_ms), |ty| Scalar::Int(ty, time));
        let mut compute = |context: Vec<Scalar>, rows: Frame| {
            let results = self.results.conform_values(&self.values(rows, turn.interpreter)?)?;
            let elapsed = [Scalar::from(started.elapsed().as_micros() as i64), batch_rows.into()];
            let filled = |cell: &Scalar| Vector::filled(&cell.clone().into(), results.rows());
            let front = std::iter::once(&time).chain(&context).map(filled);
            let back = elapsed.iter().filter(|_| self.with_elapsed).map(filled);
            turn.emit(&front.chain(results.columns().iter().cloned().map(Ok)).chain(back).collect::<Result<Vec<_>>>()?)
        };
        // A group that fails must not cost the later ones their results.
        let mut outcome = Ok(());
        for (context, rows) in self.groups(rows)? {
            cancel::check()?;
            outcome = outcome.and(compute(context, rows));
        }
        outcome
    }

    /// The context groups that are due, in rising order of their keys.
    fn groups(&self, rows: Frame) -> Result<Vec<(Vec<Scalar>, Frame)>> {
        let keys: Vec<Vector> = self.updated.positions().iter().map(|at| rows.columns()[*at].clone()).collect();
        if keys.is_empty() {
            return Ok(vec![(Vec::new(), rows)]);
        }
        let groups = Groups::of(&keys)?;
        let firsts: Vec<_> = keys.iter().map(|key| sort::Key::new(key.take(&groups.firsts), true)).collect();
        let partition = groups.renumbered(&sort::order(&firsts)?).partition();
        let keyed =
            partition.iter().map(|group| (keys.iter().map(|key| key.scalar(group[0] as usize)).collect(), group));
        let due = keyed.filter(|(key, _): &(Vec<_>, _)| !self.only_updated || self.updated.find(key).is_some());
        Ok(due.map(|(key, group)| (key, rows.take(group))).collect())
    }

    /// One for each column of the results.
    fn values(&self, rows: Frame, interpreter: &mut Interpreter) -> Result<Vec<Value>> {
        let (rows, mut values) = (Arc::new(rows), Vec::new());
        let some_are_several = self.metrics.len() < self.results.columns().len();
        for metric in &self.metrics {
            match interpreter.evaluate_in(&metric.expression, Arc::clone(&rows) as _)? {
                Value::Vector(several) if some_are_several && (several.ty() == Type::Any || metric.names.len() > 1) => {
                    values.extend(several.iter());
                }
                value => values.push(value),
            }
        }
        let (given, wanted) = (values.len(), self.results.columns().len());
        ensure!(given == wanted, "the metrics give {given} columns, but outputTable has {wanted} for them");
        Ok(values)
    }
}
