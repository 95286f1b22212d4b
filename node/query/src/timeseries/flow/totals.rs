//! A [`Flow`] under an aggregate whose keys are tags.
//!
//! Every chunk then belongs to one group, so it goes to DataFusion's accumulators whole, and no row is hashed.

use std::cmp::Reverse;
use std::fmt;
use std::sync::Arc;

use arrow::array::ArrayRef;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::{Result as DfResult, ScalarValue};
use datafusion::execution::memory_pool::MemoryReservation;
use datafusion::logical_expr::{Accumulator, Aggregate, AggregateUDF, Expr};
use datafusion::physical_expr::aggregate::{AggregateExprBuilder, AggregateFunctionExpr};
use hashbrown::HashMap;

use super::pipeline::{Pipeline, Started};
use super::{Chunks, Flow, Formula, list};
use crate::distributed::whole_name;
use crate::tuned::{BatchBuilder, Env, Groups, Job, Operator, Piece, Premise, Reads, Work, repeat, task};

/// Aggregates whose state has a fixed size. The others are left to an operator that can spill.
const FUNCTIONS: &[&str] = &[
    "count",
    "sum",
    crate::planning::sum::PARTIAL,
    "avg",
    "min",
    "max",
    "stddev",
    "stddev_pop",
    "var",
    "var_pop",
    "corr",
    "covar_samp",
    "covar_pop",
    "bool_and",
    "bool_or",
];

#[derive(Debug)]
pub(super) struct Totals {
    flow: Flow,
    keys: Vec<Expr>,
    calls: Vec<(Arc<AggregateUDF>, Vec<Expr>)>,
    schema: SchemaRef,
}

impl Totals {
    pub(super) fn of(aggregate: &Aggregate, flow: Flow) -> Option<Self> {
        let source = &flow.source;
        let key = |key| source.resolve(key).filter(|key| source.reads(key) != Reads::Rows);
        let call = |call: &Expr| {
            let Expr::AggregateFunction(call) = call.clone().unalias_nested().data else { return None };
            let plain = !call.params.distinct && call.params.filter.is_none() && call.params.order_by.is_empty();
            let args = call.params.args.iter().map(|arg| source.resolve(arg)).collect::<Option<_>>()?;
            (plain && FUNCTIONS.contains(&whole_name(&call.func))).then_some((call.func, args))
        };
        let keys = aggregate.group_expr.iter().map(key).collect::<Option<_>>()?;
        let calls = aggregate.aggr_expr.iter().map(call).collect::<Option<_>>()?;
        Some(Self { flow, keys, calls, schema: Arc::clone(aggregate.schema.inner()) })
    }
}

impl fmt::Display for Totals {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        let calls: Vec<_> = self.calls.iter().map(|(func, args)| format!("{}({})", func.name(), list(args))).collect();
        write!(f, "{}, then group=[{}], aggregates=[{}]", self.flow, list(&self.keys), list(&calls))
    }
}

impl Operator for Totals {
    fn name(&self) -> &'static str {
        self.flow.names()[1]
    }

    fn premises(&self) -> &[Premise] {
        &self.flow.premises
    }

    fn bind(&self, session: &dyn Session) -> DfResult<Arc<dyn Job>> {
        let wanted: Vec<_> = self.calls.iter().flat_map(|(_, args)| args).cloned().collect();
        let (pipeline, scope) = Pipeline::bind(&self.flow, &self.keys, &wanted, session)?;
        let mut calls = Vec::new();
        for (func, args) in &self.calls {
            let args = args.iter().map(|arg| scope.compile(arg)).collect::<DfResult<Vec<_>>>()?;
            let call = AggregateExprBuilder::new(Arc::clone(func), args.iter().map(Formula::expr).collect());
            calls.push((call.schema(Arc::clone(scope.schema.inner())).alias(func.name()).build()?, args));
        }
        Ok(Arc::new(TotalsJob { pipeline, calls, schema: Arc::clone(&self.schema) }))
    }
}

struct TotalsJob {
    pipeline: Pipeline,
    calls: Vec<(AggregateFunctionExpr, Vec<Formula>)>,
    schema: SchemaRef,
}

/// The aggregates of some of a group's rows; never of none.
struct Partial {
    group: usize,
    morsel: usize,
    accumulators: Vec<Box<dyn Accumulator>>,
}

impl Job for TotalsJob {
    fn start(self: Arc<Self>, env: &Env) -> DfResult<Work> {
        let mut selection = self.pipeline.scan.select(env)?;
        let groups = self.pipeline.scan.groups(&mut selection, &[], env)?;
        let started = self.pipeline.start(selection, env)?;
        let (values, memory, mut output) = (started.values, env.reservation("SeriesTotals"), None);
        let all = task(move || match &mut output {
            Some(output) => BatchBuilder::pop(output),
            None => output.insert(self.compute(&started, &groups, &memory)?).pop(),
        });
        Ok(Work::new(vec![all], values))
    }

    fn estimate_rows(&self, env: &Env) -> DfResult<usize> {
        Ok(self.pipeline.scan.select(env)?.series.len())
    }
}

impl TotalsJob {
    fn compute(&self, started: &Started, groups: &Groups, memory: &MemoryReservation) -> DfResult<BatchBuilder> {
        let Started { env, selection, values, .. } = started;
        let members =
            (0..groups.len()).flat_map(|group| groups.members(group).iter().map(move |series| (*series, group)));
        let group_of: HashMap<_, _> = members.collect();
        let mut morsels: Vec<_> = started.morsels(&groups.series, usize::MAX).into_iter().enumerate().collect();
        // A long series that cannot be cut must not be the last to start.
        morsels.sort_by_cached_key(|(_, pieces)| {
            Reverse(pieces.iter().map(|piece| selection.rows_in(*piece)).sum::<usize>())
        });
        let shares = env.share(env.threads_for(*values), &morsels, |morsels| {
            let (mut reader, mut partials) = (started.open()?, Vec::new());
            for (morsel, pieces) in morsels {
                for of_group in pieces.chunk_by(|a, b| group_of[&a.series] == group_of[&b.series]) {
                    let Some(accumulators) = self.accumulate(reader.as_mut(), of_group)? else { continue };
                    // Twice, to cover the values that they become.
                    memory
                        .try_grow(2 * (size_of::<Partial>() + accumulators.iter().map(|a| a.size()).sum::<usize>()))?;
                    partials.push(Partial { group: group_of[&of_group[0].series], morsel: *morsel, accumulators });
                }
            }
            Ok(partials)
        })?;
        let mut partials: Vec<_> = shares.into_iter().flatten().collect();
        // Floating-point sums then do not depend on which thread took which morsel.
        partials.sort_unstable_by_key(|partial| (partial.group, partial.morsel));
        if partials.is_empty() && groups.keys.is_empty() {
            partials.push(Partial { group: 0, morsel: 0, accumulators: self.accumulators()? });
        }
        self.finish(&mut partials, groups, env)
    }

    fn accumulators(&self) -> DfResult<Vec<Box<dyn Accumulator>>> {
        self.calls.iter().map(|(call, _)| call.create_accumulator()).collect()
    }

    /// `None` if the pieces have no rows.
    fn accumulate(&self, reader: &mut dyn Chunks, pieces: &[Piece]) -> DfResult<Option<Vec<Box<dyn Accumulator>>>> {
        let (mut accumulators, mut any) = (self.accumulators()?, false);
        for piece in pieces {
            reader.seek(*piece)?;
            while let Some(chunk) = reader.next_chunk()? {
                any = true;
                for (accumulator, (_, args)) in accumulators.iter_mut().zip(&self.calls) {
                    accumulator
                        .update_batch(&args.iter().map(|arg| arg.evaluate(&chunk)).collect::<DfResult<Vec<_>>>()?)?;
                }
            }
        }
        Ok(any.then_some(accumulators))
    }

    fn finish(&self, partials: &mut [Partial], groups: &Groups, env: &Env) -> DfResult<BatchBuilder> {
        let (mut present, mut results) = (Vec::new(), vec![Vec::new(); self.calls.len()]);
        for of_group in partials.chunk_by_mut(|a, b| a.group == b.group) {
            let [whole, rest @ ..] = of_group else { continue };
            present.push((whole.group, 1));
            for (call, accumulator) in whole.accumulators.iter_mut().enumerate() {
                for part in rest.iter_mut() {
                    let state = part.accumulators[call].state()?;
                    accumulator.merge_batch(&state.iter().map(ScalarValue::to_array).collect::<DfResult<Vec<_>>>()?)?;
                }
                results[call].push(accumulator.evaluate()?);
            }
        }
        let mut output = BatchBuilder::new(Arc::clone(&self.schema), vec![None; self.schema.fields().len()], env);
        if !present.is_empty() {
            let keys = groups.keys.iter().map(|key| repeat(key, &present));
            let columns = keys.chain(results.into_iter().map(ScalarValue::iter_to_array));
            output.push(columns.collect::<DfResult<Vec<ArrayRef>>>()?, 0, present.len());
        }
        Ok(output)
    }
}
