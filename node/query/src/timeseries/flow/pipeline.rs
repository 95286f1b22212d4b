//! A [`Flow`] bound to its snapshots, and its division into work.

use std::collections::BTreeSet;
use std::sync::Arc;

use arrow::array::{ArrayRef, AsArray, Int64Array, RecordBatch, RecordBatchOptions};
use arrow::compute::FilterBuilder;
use arrow::datatypes::{Field, Int64Type, Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{Column, DFSchema, Result as DfResult, internal_datafusion_err};
use datafusion::logical_expr::Expr;
use datafusion::logical_expr::physical_planning_context::PhysicalPlanningContext;
use datafusion::physical_expr::window::WindowExpr;
use datafusion::physical_expr::{PhysicalExpr, create_physical_expr};
use datafusion::physical_planner::create_window_expr;

use super::{Flow, Step};
use crate::timeseries::asof::{BoundLookup, Partners};
use crate::timeseries::window::{BoundCall, Windows};
use crate::tuned::{Chunk, Cursor, Env, Piece, Scan, Selection};

/// Estimates are rough, and a look-up's cost follows the other table, so each thread gets many small shares.
const MORSELS_PER_THREAD: usize = 8;

/// The rows of one piece of a series at a time, in time order.
pub(crate) trait Chunks: Send {
    fn seek(&mut self, piece: Piece) -> DfResult<()>;

    fn next_chunk(&mut self) -> DfResult<Option<Chunk>>;
}

impl Chunks for Cursor {
    fn seek(&mut self, piece: Piece) -> DfResult<()> {
        Cursor::seek(self, piece)
    }

    fn next_chunk(&mut self) -> DfResult<Option<Chunk>> {
        Cursor::next_chunk(self)
    }
}

/// The columns that chunks have at some point of a pipeline.
pub(crate) struct Scope<'a> {
    pub(super) schema: DFSchema,
    session: &'a dyn Session,
}

impl Scope<'_> {
    pub(crate) fn compile(&self, expr: &Expr) -> DfResult<Formula> {
        let props = self.session.execution_props();
        let expr = create_physical_expr(expr, &self.schema, props, &PhysicalPlanningContext::default())?;
        Ok(Formula { expr, schema: Arc::clone(self.schema.inner()) })
    }

    pub(crate) fn compile_window(&self, call: &Expr) -> DfResult<(Arc<dyn WindowExpr>, SchemaRef)> {
        let props = self.session.execution_props();
        let call = create_window_expr(call, &self.schema, props, &PhysicalPlanningContext::default())?;
        Ok((call, Arc::clone(self.schema.inner())))
    }

    fn add<'f>(&mut self, added: impl IntoIterator<Item = &'f Field>) -> DfResult<()> {
        let present = self.schema.fields().iter().map(|field| field.as_ref().clone());
        self.schema = Schema::new(present.chain(added.into_iter().cloned()).collect::<Vec<_>>()).try_into()?;
        Ok(())
    }
}

#[derive(Clone)]
pub(crate) struct Formula {
    expr: Arc<dyn PhysicalExpr>,
    schema: SchemaRef,
}

impl Formula {
    pub(super) fn expr(&self) -> Arc<dyn PhysicalExpr> {
        Arc::clone(&self.expr)
    }

    pub(crate) fn evaluate(&self, chunk: &Chunk) -> DfResult<ArrayRef> {
        self.expr.evaluate(&batch_of(chunk, &self.schema)?)?.into_array(chunk.rows)
    }
}

pub(crate) fn batch_of(chunk: &Chunk, schema: &SchemaRef) -> DfResult<RecordBatch> {
    let options = RecordBatchOptions::new().with_row_count(Some(chunk.rows));
    Ok(RecordBatch::try_new_with_options(Arc::clone(schema), chunk.columns.clone(), &options)?)
}

pub(super) struct Pipeline {
    pub(super) scan: Arc<Scan>,
    stages: Vec<Stage<BoundLookup>>,
}

enum Stage<L> {
    Filter(Formula),
    Lookup(L),
    Window(Vec<BoundCall>),
}

impl Pipeline {
    /// `keys` are for [`Scan::groups`]. Only the columns that the steps or `wanted` name are read or looked up.
    pub(super) fn bind<'a>(
        flow: &Flow,
        keys: &[Expr],
        wanted: &[Expr],
        session: &'a dyn Session,
    ) -> DfResult<(Self, Scope<'a>)> {
        let (mut read, mut times): (Vec<_>, _) = (wanted.iter().collect(), false);
        for step in &flow.steps {
            match step {
                Step::Filter(condition) => read.push(condition),
                Step::Lookup(..) => times = true,
                Step::Window(calls, _) => {
                    read.extend(calls.iter().filter_map(|call| call.reads()));
                    times |= calls.iter().any(|call| call.needs_times());
                }
            }
        }
        let names: BTreeSet<_> = read.iter().flat_map(|expr| expr.column_refs()).map(|column| &column.name).collect();
        let stored = |name: &&String| Some(Field::new(*name, flow.stored_type(name)?, true));
        let stored: Vec<_> = names.iter().filter_map(stored).collect();
        let values: Vec<_> = stored.iter().map(|field| Column::new_unqualified(field.name()).into()).collect();
        let scan = Scan::bind(&flow.source, keys, &values, times, session)?;

        let mut scope = Scope { schema: Schema::new(stored).try_into()?, session };
        let mut stages = Vec::new();
        for step in &flow.steps {
            stages.push(match step {
                Step::Filter(condition) => Stage::Filter(scope.compile(condition)?),
                Step::Lookup(lookup, added) => {
                    let used: Vec<_> =
                        (0..added.len()).filter(|column| names.contains(added[*column].name())).collect();
                    scope.add(used.iter().map(|column| &added[*column]))?;
                    Stage::Lookup(lookup.bind(&flow.source, &used, session)?)
                }
                Step::Window(calls, added) => {
                    let calls = calls.iter().map(|call| call.bind(&scope)).collect::<DfResult<_>>()?;
                    scope.add(added)?;
                    Stage::Window(calls)
                }
            });
        }
        Ok((Self { scan, stages }, scope))
    }

    /// Pairs the selected series with those of each look-up's table. Blocks.
    pub(super) fn start(&self, mut selection: Selection, env: &Env) -> DfResult<Started> {
        let (mut stages, mut values) = (Vec::new(), selection.values(self.scan.width() + self.stages.len()));
        for stage in &self.stages {
            stages.push(match stage {
                Stage::Filter(condition) => Stage::Filter(condition.clone()),
                Stage::Window(calls) => Stage::Window(calls.clone()),
                Stage::Lookup(lookup) => {
                    let partners = lookup.pair(&mut selection, env)?;
                    values = values.saturating_add(partners.values());
                    Stage::Lookup(Arc::new(partners))
                }
            });
        }
        Ok(Started { scan: Arc::clone(&self.scan), selection, stages, values, env: env.clone() })
    }
}

/// One execution of a pipeline.
pub(super) struct Started {
    scan: Arc<Scan>,
    stages: Vec<Stage<Arc<Partners>>>,
    pub(super) selection: Selection,
    /// About how many values are read.
    pub(super) values: usize,
    pub(super) env: Env,
}

impl Started {
    /// Whether a series may be cut by time. A window's frames would cross the cuts.
    pub(super) fn splits(&self) -> bool {
        !self.stages.iter().any(|stage| matches!(stage, Stage::Window(_)))
    }

    /// Divides `series`, in their order, into shares of at most about `max_rows` rows.
    pub(super) fn morsels(&self, series: &[usize], max_rows: usize) -> Vec<Vec<Piece>> {
        let rows = match self.env.threads_for(self.values) {
            1 => usize::MAX,
            threads => self.selection.values(1).div_ceil(threads * MORSELS_PER_THREAD).min(max_rows),
        };
        self.selection.morsels(series, self.selection.time, rows, self.splits())
    }

    /// A reader for one thread.
    pub(super) fn open(&self) -> DfResult<Box<dyn Chunks>> {
        let cursor: Box<dyn Chunks> = Box::new(self.scan.cursor(&self.selection.set, &self.env)?);
        self.stages.iter().try_fold(cursor, |input, stage| {
            Ok(match stage {
                Stage::Filter(condition) => {
                    Box::new(Filtered { input, condition: condition.clone() }) as Box<dyn Chunks>
                }
                Stage::Lookup(partners) => Box::new(partners.join(input, &self.env)?),
                Stage::Window(calls) => Box::new(Windows::new(input, calls.clone(), &self.env)),
            })
        })
    }
}

struct Filtered {
    input: Box<dyn Chunks>,
    condition: Formula,
}

impl Chunks for Filtered {
    fn seek(&mut self, piece: Piece) -> DfResult<()> {
        self.input.seek(piece)
    }

    fn next_chunk(&mut self) -> DfResult<Option<Chunk>> {
        while let Some(chunk) = self.input.next_chunk()? {
            let passes = self.condition.evaluate(&chunk)?;
            let passes = passes.as_boolean_opt().ok_or_else(|| internal_datafusion_err!("a filter is not boolean"))?;
            let rows = passes.true_count();
            if rows == passes.len() {
                return Ok(Some(chunk));
            }
            if rows > 0 {
                let filter = FilterBuilder::new(passes).optimize().build();
                let columns = chunk.columns.iter().map(|column| filter.filter(column)).collect::<Result<_, _>>()?;
                let mut times = chunk.times;
                if !times.is_empty() {
                    times = filter.filter(&Int64Array::new(times, None))?.as_primitive::<Int64Type>().values().clone();
                }
                return Ok(Some(Chunk { columns, times, rows }));
            }
        }
        Ok(None)
    }
}
