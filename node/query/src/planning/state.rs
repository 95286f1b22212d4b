//! DataFusion's configuration, built once.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use datafusion::common::alias::AliasGenerator;
use datafusion::common::config::ConfigOptions;
use datafusion::common::{DataFusionError, Result as DfResult};
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{FunctionRegistry, SendableRecordBatchStream, SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::ExprPlanner;
use datafusion::optimizer::optimize_projections::OptimizeProjections;
use datafusion::optimizer::push_down_limit::PushDownLimit;
use datafusion::optimizer::{Analyzer, AnalyzerRule, Optimizer, OptimizerConfig};
use datafusion::prelude::SessionConfig;
use futures::{StreamExt, TryStreamExt, stream};
use tickwell_model::{MemoryUse, Result};
use tickwell_storage::Engine;

use super::literals::AdaptLiterals;
use super::rewrite::any_node;
use super::sum;
use crate::error::from_df;
use crate::memory::BudgetPool;
use crate::pacing::PaceJoins;
use crate::tuned::{self, Snapshots, Tuning};
use crate::{BatchStream, QueryConfig, distributed, timeseries};

const FRUGAL_BATCH_ROWS: usize = 1024;

pub(crate) struct States {
    /// Has every function and rule. It is only ever borrowed.
    pub full: SessionState,
    /// Has no functions, which a logical plan carries itself, so it is cheap to copy for each run.
    lean: SessionState,
    pub(super) expr_planners: Vec<Arc<dyn ExprPlanner>>,
    /// DataFusion's analyser, which ends in type coercion.
    pub(super) coercion: Analyzer,
    pub(super) later_rules: Vec<Arc<dyn AnalyzerRule + Send + Sync>>,
    /// The optimiser repeats all its rules until nothing changes, which is half the cost of planning. For a plain query
    /// over one table a single round is enough, with limits and projections tidied once more at its end.
    single_round: (Optimizer, Arc<ConfigOptions>),
}

impl States {
    pub fn new(storage: &Engine, config: &QueryConfig) -> DfResult<Self> {
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(Arc::new(BudgetPool::new(storage.memory())))
            .with_temp_file_path(storage.temp_dir())
            .with_max_temp_directory_size(u64::MAX)
            .with_max_spill_merge_fan_in(spills_per_merge(storage, config))
            .build_arc()?;
        let builder = || {
            SessionStateBuilder::new()
                .with_config(session_config(storage, config))
                .with_runtime_env(Arc::clone(&runtime))
                .with_query_planner(tuned::query_planner())
                .with_physical_optimizer_rule(Arc::new(PaceJoins))
        };
        let mut full = timeseries::install(builder().with_default_features());
        full.relation_planners().get_or_insert_default().push(Arc::new(crate::nested::FlattenPlanner));
        let mut full = full.build();
        full.register_udaf(sum::function())?;
        let mut coercion = full.analyzer().clone();
        let later_rules = coercion.rules.split_off(Analyzer::new().rules.len());
        let mut expr_planners: Vec<Arc<dyn ExprPlanner>> = vec![Arc::new(AdaptLiterals)];
        expr_planners.extend_from_slice(full.expr_planners());
        let (mut optimizer, mut options) = (full.optimizer().clone(), full.config_options().as_ref().clone());
        optimizer.rules.push(Arc::new(PushDownLimit::new()));
        optimizer.rules.push(Arc::new(OptimizeProjections::new()));
        options.optimizer.max_passes = 1;
        let single_round = (optimizer, Arc::new(options));
        Ok(Self { lean: builder().build(), full, expr_planners, coercion, later_rules, single_round })
    }

    pub fn options(&self) -> &Arc<ConfigOptions> {
        self.full.config_options()
    }

    /// The state under which one logical plan is made physical and run.
    pub fn for_run(&self, tuned: bool) -> SessionState {
        let mut state = self.lean.clone();
        state.config_mut().set_extension(Arc::new(Snapshots::default()));
        state.config_mut().set_extension(Arc::new(Tuning(tuned)));
        state
    }

    /// Runs what `open` plans, up to its first rows. If it is out of memory by then, it is tried once more, frugally.
    pub async fn start<F>(&self, tuned: bool, open: impl Fn(SessionState) -> F) -> Result<BatchStream>
    where
        F: Future<Output = DfResult<SendableRecordBatchStream>>,
    {
        let mut batches = open(self.for_run(tuned)).await.map_err(from_df)?;
        let mut first = batches.next().await;
        if let Some(Err(error)) = &first
            && matches!(error.find_root(), DataFusionError::ResourcesExhausted(_))
        {
            drop(batches);
            batches = open(self.for_frugal_run(tuned)).await.map_err(from_df)?;
            first = batches.next().await;
        }
        Ok(match first {
            Some(first) => stream::iter([first]).chain(batches).map_err(from_df).boxed(),
            None => stream::empty().boxed(),
        })
    }

    /// Slower, but in less memory: small batches, few partitions, and merge joins, which unlike hash joins can spill.
    fn for_frugal_run(&self, tuned: bool) -> SessionState {
        let mut state = self.for_run(tuned);
        // DataFusion plans merge joins only when there are at least two partitions.
        let config = state.config().clone().with_batch_size(FRUGAL_BATCH_ROWS).with_target_partitions(2);
        *state.config_mut() = config.set_bool("datafusion.optimizer.prefer_hash_join", false);
        state
    }

    /// Without `now`, no function of the clock can be folded into the plan.
    pub(super) fn optimize(&self, plan: LogicalPlan, now: Option<DateTime<Utc>>) -> DfResult<LogicalPlan> {
        let (optimizer, options) = match &self.single_round {
            (optimizer, options) if is_plain(&plan)? => (optimizer, options),
            _ => (self.full.optimizer(), self.options()),
        };
        optimizer.optimize(plan, &Optimizing { state: &self.full, options, now, aliases: Arc::default() }, |_, _| {})
    }
}

/// One `SELECT` without joins, windows, `DISTINCT` or subqueries.
fn is_plain(plan: &LogicalPlan) -> DfResult<bool> {
    let mut projections = 0;
    let complex = any_node(plan, |node| {
        use LogicalPlan::{Aggregate, EmptyRelation, Filter, Limit, Projection, Sort, SubqueryAlias, TableScan};
        projections += usize::from(matches!(node, Projection(_)));
        Ok(projections > 1
            || !matches!(
                node,
                Aggregate(_)
                    | EmptyRelation(_)
                    | Filter(_)
                    | Limit(_)
                    | Projection(_)
                    | Sort(_)
                    | SubqueryAlias(_)
                    | TableScan(_)
            ))
    });
    complex.map(|complex| !complex)
}

/// A merge takes buffers for as many spill files as it can get, which would leave none for the merges beside it: one
/// for each thread, and twice that under a join.
fn spills_per_merge(storage: &Engine, config: &QueryConfig) -> usize {
    const BYTES_PER_SPILL: usize = 6 << 20;
    (storage.memory().ceiling(MemoryUse::Queries) / (2 * config.threads.max(1)) / BYTES_PER_SPILL).clamp(4, 128)
}

fn session_config(storage: &Engine, config: &QueryConfig) -> SessionConfig {
    let threads = config.threads.max(1);
    let mut session =
        SessionConfig::new().with_target_partitions(threads).with_create_default_catalog_and_schema(false);
    let options = session.options_mut();
    options.sql_parser.enable_ident_normalization = false;
    options.sql_parser.map_string_types_to_utf8view = false;
    // Every partition of every sort sets this much aside before it has seen a row.
    let reserve = &mut options.execution.sort_spill_reservation_bytes;
    *reserve = (*reserve).min(storage.memory().ceiling(MemoryUse::Queries) / 64 / threads);
    if storage.is_clustered() {
        distributed::configure(&mut session, storage);
    }
    session
}

struct Optimizing<'a> {
    state: &'a SessionState,
    options: &'a Arc<ConfigOptions>,
    now: Option<DateTime<Utc>>,
    aliases: Arc<AliasGenerator>,
}

impl OptimizerConfig for Optimizing<'_> {
    fn query_execution_start_time(&self) -> Option<DateTime<Utc>> {
        self.now
    }

    fn alias_generator(&self) -> &Arc<AliasGenerator> {
        &self.aliases
    }

    fn options(&self) -> Arc<ConfigOptions> {
        Arc::clone(self.options)
    }

    fn function_registry(&self) -> Option<&dyn FunctionRegistry> {
        Some(self.state)
    }
}
