//! DataFusion's configuration, built once.

use std::sync::Arc;

use chrono::{DateTime, Utc};
use datafusion::common::Result as DfResult;
use datafusion::common::alias::AliasGenerator;
use datafusion::common::config::ConfigOptions;
use datafusion::execution::runtime_env::RuntimeEnvBuilder;
use datafusion::execution::{FunctionRegistry, SessionState, SessionStateBuilder};
use datafusion::logical_expr::LogicalPlan;
use datafusion::logical_expr::planner::ExprPlanner;
use datafusion::optimizer::{Analyzer, AnalyzerRule, OptimizerConfig};
use datafusion::prelude::SessionConfig;
use tickwell_model::MemoryUse;
use tickwell_storage::Engine;

use super::literals::AdaptLiterals;
use crate::memory::BudgetPool;
use crate::tuned::{self, Snapshots, Tuning};
use crate::{QueryConfig, timeseries};

pub(crate) struct States {
    /// Has every function and rule. It is only ever borrowed.
    pub full: SessionState,
    /// Has no functions, which a logical plan carries itself, so it is cheap to copy for each run.
    lean: SessionState,
    pub(super) expr_planners: Vec<Arc<dyn ExprPlanner>>,
    /// DataFusion's analyser, which ends in type coercion.
    pub(super) coercion: Analyzer,
    pub(super) later_rules: Vec<Arc<dyn AnalyzerRule + Send + Sync>>,
}

impl States {
    pub fn new(storage: &Engine, config: &QueryConfig) -> DfResult<Self> {
        let runtime = RuntimeEnvBuilder::new()
            .with_memory_pool(Arc::new(BudgetPool::new(storage.memory())))
            .with_temp_file_path(storage.temp_dir())
            .with_max_temp_directory_size(u64::MAX)
            .build_arc()?;
        let builder = || {
            SessionStateBuilder::new()
                .with_config(session_config(storage, config))
                .with_runtime_env(Arc::clone(&runtime))
                .with_query_planner(tuned::query_planner())
        };
        let full = timeseries::install(builder().with_default_features()).build();
        let mut coercion = full.analyzer().clone();
        let later_rules = coercion.rules.split_off(Analyzer::new().rules.len());
        let mut expr_planners: Vec<Arc<dyn ExprPlanner>> = vec![Arc::new(AdaptLiterals)];
        expr_planners.extend_from_slice(full.expr_planners());
        Ok(Self { lean: builder().build(), full, expr_planners, coercion, later_rules })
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

    /// Without `now`, no function of the clock can be folded into the plan.
    pub(super) fn optimize(&self, plan: LogicalPlan, now: Option<DateTime<Utc>>) -> DfResult<LogicalPlan> {
        let config = Optimizing { state: &self.full, now, aliases: Arc::default() };
        self.full.optimizer().optimize(plan, &config, |_, _| {})
    }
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
    session
}

struct Optimizing<'a> {
    state: &'a SessionState,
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
        Arc::clone(self.state.config_options())
    }

    fn function_registry(&self) -> Option<&dyn FunctionRegistry> {
        Some(self.state)
    }
}
