//! From a query's text to an optimised logical plan.
//!
//! ```text
//! text -> shape -> cached template? ------------------------------------------------------> bind -> plan
//!            \-> parse -> names -> DataFusion's planner -> coercion -> comparisons -> optimiser -/
//! ```
//!
//! All of it is synchronous and borrows one shared `SessionState`: cloning that, with its hundreds of functions, costs
//! more than a small query.

mod cache;
mod comparisons;
mod constants;
mod context;
mod literals;
mod multisets;
mod names;
mod overflow;
mod repairs;
mod rewrite;
mod scalar;
mod shape;
mod shuffles;
mod state;
mod subqueries;
pub(crate) mod sum;
mod template;

use std::sync::Arc;

use arrow::datatypes::{Field, FieldRef, Schema, SchemaRef};
use chrono::{DateTime, Utc};
use datafusion::common::tree_node::{Transformed, TreeNodeRecursion};
use datafusion::common::{Result as DfResult, ScalarValue};
use datafusion::logical_expr::{Expr, LogicalPlan, ScalarUDF};
use datafusion::sql::planner::PlannerContext;
use datafusion::sql::sqlparser::ast::Statement;
use tickwell_model::{Error, ErrorKind, Result};

pub(crate) use cache::PlanCache;
use comparisons::Comparisons;
use constants::Constants;
pub(crate) use constants::{parameter_position, parameter_schema, rows_without_columns};
pub use context::ROW_IDS_CATALOG;
pub(crate) use context::sql_planner;
pub(crate) use scalar::{Scalar, columns_in};
use shape::Shape;
pub(crate) use state::States;
use template::Template;

use crate::error::from_df;
use crate::syntax::{self, ParsedQuery, with_stack_for};
use crate::{Description, QueryEngine, Session, timeseries};

/// Operators run inside each other's `poll`, on an ordinary stack.
const MAX_PLAN_DEPTH: usize = 200;
/// Each use of a CTE copies its plan, so a short query can ask for a vast one.
const MAX_PLAN_NODES: usize = 20_000;

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum CacheUse {
    Hit,
    Stored,
    Unused,
}

pub(crate) struct Planned {
    pub plan: LogicalPlan,
    pub cache: CacheUse,
}

/// Plans for one run of one statement.
#[derive(Clone, Copy)]
pub(crate) struct Planner<'a> {
    pub engine: &'a QueryEngine,
    pub session: &'a Session,
    pub now: DateTime<Utc>,
    /// The values of `$1`, `$2`, ...
    pub parameters: &'a [ScalarValue],
}

impl Planner<'_> {
    pub fn query(self, text: &str) -> Result<Planned> {
        if let Some(planned) = self.through_cache(text) {
            return Ok(planned);
        }
        let plan = with_stack_for(text.len(), || self.parsed(syntax::parse_query(text)?))?;
        Ok(Planned { plan, cache: CacheUse::Unused })
    }

    /// Call it under [`with_stack_for`].
    pub fn parsed(self, query: ParsedQuery) -> Result<LogicalPlan> {
        let plan = self.analyze(self.bound(self.translate(query)?)?, &mut Comparisons::evaluated(self.constants()))?;
        self.optimize(plan, Some(self.now))
    }

    /// The result and the parameters of a query that has `count` of them. Their values are not needed.
    pub fn describe(self, text: &str, count: usize) -> Result<Description> {
        if count == 0 {
            let cached = self.template(text).map(|(template, ..)| result_schema(template.plan()));
            let result = cached.map_or_else(|| self.query(text).map(|planned| result_schema(&planned.plan)), Ok)?;
            return Ok(Description { result: Some(result), parameters: Arc::new(Schema::empty()) });
        }
        with_stack_for(text.len(), || self.describe_parsed(syntax::parse_query(text)?, count))
    }

    pub fn describe_parsed(self, query: ParsedQuery, count: usize) -> Result<Description> {
        let plan = self.translate(query)?;
        let parameters = constants::inferred_parameters(&plan, count).map_err(from_df)?;
        let nulls = parameters.fields().iter().map(|field| ScalarValue::try_from(field.data_type()));
        let nulls = nulls.collect::<DfResult<Vec<_>>>().map_err(from_df)?;
        let typed = Planner { parameters: &nulls, ..self };
        // Coercion settles the result's types, but may fail for want of a parameter's.
        let coerced = typed.bound(plan.clone()).and_then(|plan| typed.coerce(plan));
        Ok(Description { result: Some(result_schema(&coerced.unwrap_or(plan))), parameters })
    }

    /// `None` leaves the query, and the reporting of its errors, to the ordinary path.
    fn through_cache(self, text: &str) -> Option<Planned> {
        let (template, values, cache) = self.template(text)?;
        let plan = template.bind(Planner { parameters: &values, ..self }.constants())?;
        Some(Planned { plan, cache })
    }

    fn template(self, text: &str) -> Option<(Arc<Template>, Vec<ScalarValue>, CacheUse)> {
        if !self.session.tuned {
            return None;
        }
        let Shape { text, values } = Shape::of(text, self.parameters)?;
        let version = self.engine.storage.catalog_version();
        let key = cache::Key::new(text, self.session, &values);
        if let Some(known) = self.engine.plans.get(&key, version) {
            return known.map(|template| (template, values, CacheUse::Hit));
        }
        let planner = Planner { parameters: &values, ..self };
        let template =
            with_stack_for(key.text.len(), || planner.build_template(&key.text)).ok().flatten().map(Arc::new);
        self.engine.plans.put(key, version, template.clone());
        template.map(|template| (template, values, CacheUse::Stored))
    }

    fn build_template(self, text: &str) -> Result<Option<Template>> {
        let mut comparisons = Comparisons::deferred(self.constants());
        let analyzed = self.analyze(self.translate(syntax::parse_query(text)?)?, &mut comparisons)?;
        Template::new(analyzed, comparisons.into_slots(), self.parameters.len(), |plan| self.optimize(plan, None))
    }

    fn translate(self, mut query: ParsedQuery) -> Result<LogicalPlan> {
        names::resolve(&mut query, &self)?;
        crate::horaedb::calls::modernize(&mut query)?;
        timeseries::nest_asof_joins(&mut query);
        let plan =
            sql_planner(&self).sql_statement_to_plan_with_context(Statement::Query(query), &mut self.typed_context());
        let plan = plan.map_err(from_df)?;
        check_size(&plan)?;
        let plan = multisets::count_duplicates(plan).map_err(from_df)?;
        subqueries::repair(plan).map_err(from_df).and_then(|plan| check_size(&plan).map(|()| plan))
    }

    /// Parameters have the types of their values, so they are planned just as literals would be.
    fn typed_context(self) -> PlannerContext {
        let field = |value: &ScalarValue| Some(FieldRef::new(Field::new("", value.data_type(), value.is_null())));
        PlannerContext::new().with_prepare_param_data_types(self.parameters.iter().map(field).collect())
    }

    fn bound(self, plan: LogicalPlan) -> Result<LogicalPlan> {
        if self.parameters.is_empty() {
            return Ok(plan);
        }
        let constants = self.constants();
        let is_parameter = |expr: &Expr| matches!(expr, Expr::Placeholder(_));
        rewrite::expressions(plan, is_parameter, |expr, _| constants.substitute(expr).map(Transformed::yes))
            .map_err(from_df)
    }

    fn coerce(self, plan: LogicalPlan) -> Result<LogicalPlan> {
        let states = &self.engine.states;
        let plan = literals::adapt_lists(plan).map_err(from_df)?;
        states.coercion.execute_and_check(plan, states.options(), |_, _| {}).map_err(from_df)
    }

    fn analyze(self, plan: LogicalPlan, comparisons: &mut Comparisons) -> Result<LogicalPlan> {
        let states = &self.engine.states;
        let plan = repairs::repair(self.coerce(plan)?).map_err(from_df)?;
        let plan = comparisons.rewrite(plan).and_then(overflow::check_plan);
        let analyze = |plan, rule: &Arc<_>| {
            datafusion::optimizer::AnalyzerRule::analyze(Arc::as_ref(rule), plan, states.options())
        };
        plan.and_then(|plan| states.later_rules.iter().try_fold(plan, analyze)).map_err(from_df)
    }

    fn optimize(self, plan: LogicalPlan, now: Option<DateTime<Utc>>) -> Result<LogicalPlan> {
        let plan = self.engine.states.optimize(plan, now).and_then(shuffles::repair).map_err(from_df)?;
        if depth(&plan) > MAX_PLAN_DEPTH {
            let message = format!("the query's joins and subqueries are more than {MAX_PLAN_DEPTH} steps deep");
            return Err(Error::new(ErrorKind::TooLarge, message));
        }
        Ok(plan)
    }
}

impl<'a> Planner<'a> {
    fn constants(self) -> Constants<'a> {
        Constants { options: self.engine.states.options(), now: self.now, parameters: self.parameters }
    }
}

/// A function that planning puts into expressions, and that SQL cannot name.
pub(crate) fn hidden_function(name: &str) -> Option<Arc<ScalarUDF>> {
    overflow::function_named(name)
        .or_else(|| repairs::function_named(name))
        .or_else(|| crate::eventql::function_named(name))
}

fn check_size(plan: &LogicalPlan) -> Result<()> {
    let mut nodes = 0;
    let count = |_: &LogicalPlan| {
        nodes += 1;
        Ok(if nodes > MAX_PLAN_NODES { TreeNodeRecursion::Stop } else { TreeNodeRecursion::Continue })
    };
    match plan.apply_with_subqueries(count).map_err(from_df)? {
        TreeNodeRecursion::Stop => {
            Err(Error::new(ErrorKind::TooLarge, format!("the query has more than {MAX_PLAN_NODES} steps")))
        }
        _ => Ok(()),
    }
}

fn depth(plan: &LogicalPlan) -> usize {
    1 + plan.inputs().into_iter().map(depth).max().unwrap_or(0)
}

/// What clients are told. Every column is nullable, because the optimiser may learn otherwise only from a literal, and
/// a prepared statement's schema must hold for all its runs. View types become the layouts that every client reads.
pub(crate) fn result_schema(plan: &LogicalPlan) -> SchemaRef {
    let field = |field: &FieldRef| {
        field.as_ref().clone().with_nullable(true).with_data_type(constants::without_views(field.data_type()))
    };
    Arc::new(Schema::new(plan.schema().fields().iter().map(field).collect::<Vec<_>>()))
}
