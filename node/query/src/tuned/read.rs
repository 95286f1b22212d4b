//! The scan operator: the selected series one after another, each in time order.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::compute::SortOptions;
use arrow::datatypes::{Schema, SchemaRef};
use datafusion::catalog::Session;
use datafusion::common::{DFSchema, Result};
use datafusion::logical_expr::Expr;
use datafusion::physical_expr::PhysicalExpr;
use tickwell_model::{ColumnId, TimeRange};
use tickwell_storage::SeriesSet;

use super::batch::{batch, row_bytes};
use super::newest::{self, End};
use super::row_expr::{compile, place};
use super::rules::Wish;
use super::scan::{FILTER_REDUCTION, tag};
use super::selection::SEEK_ROWS;
use super::source::{column_expr, list};
use super::table::Stored;
use super::{
    BatchBuilder, Cursor, Env, Job, Operator, Piece, Reads, Scan, Selection, Source, Task, TunedNode, Work, task,
};

/// Shorter morsels would have two threads decode the same block.
const MIN_MORSEL_ROWS: usize = 65_536;

#[derive(Debug)]
pub(super) struct Read {
    name: &'static str,
    source: Source,
    /// Expressions over tags that the series are read in the order of.
    series_order: Vec<(Expr, SortOptions)>,
    extent: Extent,
}

#[derive(Clone, Copy, Debug)]
enum Extent {
    All,
    /// Rows past these are probably not asked for.
    First(usize),
    /// Only this many rows at one end of time, and those that tie with them, are needed.
    End(End, usize),
}

impl Read {
    pub(super) fn plain(source: Source) -> Self {
        Self { name: "FullScan", source, series_order: Vec::new(), extent: Extent::All }
    }

    pub(super) fn node(source: Source, wish: &Wish) -> TunedNode {
        let granted = wish.whole_order().and_then(|order| series_order(&source, order));
        let order = if granted.is_some() { wish.order.clone() } else { Vec::new() };
        let extent = match (wish.limit.filter(|_| !wish.filtered), wish.order.first()) {
            (Some(rows), first) if granted.is_some() || (first.is_none() && !wish.more_keys) => Extent::First(rows),
            (Some(rows @ 1..=newest::MAX_ROWS), Some((column, options)))
                if source.is_time(&source.outputs[*column]) =>
            {
                Extent::End(if options.descending { End::Newest } else { End::Oldest }, rows)
            }
            _ => Extent::All,
        };
        let schema = source.schema.clone();
        let read = Self { name: "SeriesScan", source, series_order: granted.unwrap_or_default(), extent };
        TunedNode { order, ..TunedNode::new(read, schema) }
    }
}

/// The order of series that gives `order`: tags, and then perhaps ascending time if those tags leave one series.
fn series_order(source: &Source, order: &[(usize, SortOptions)]) -> Option<Vec<(Expr, SortOptions)>> {
    let mut keys: Vec<_> = order.iter().map(|(column, options)| (source.outputs[*column].clone(), *options)).collect();
    let by_time = keys.pop_if(|(key, options)| source.is_time(key) && !options.descending).is_some();
    let exprs: Vec<_> = keys.iter().map(|(key, _)| key.clone()).collect();
    // Groups hold 0.0 and -0.0 equal, and a sort does not.
    let is_key = |(index, _): &(usize, SortOptions)| {
        let data_type = source.schema.field(*index).data_type();
        source.reads(&source.outputs[*index]) == Reads::Tags && !data_type.is_nested() && !data_type.is_floating()
    };
    (order[..keys.len()].iter().all(is_key) && (!by_time || source.identifies_series(&exprs))).then_some(keys)
}

impl fmt::Display for Read {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(f, "{}, columns=[{}]", self.source, list(&self.source.outputs))?;
        if !self.series_order.is_empty() {
            write!(f, ", order=[{}]", list(self.series_order.iter().map(|(key, options)| format!("{key} {options}"))))?;
        }
        match self.extent {
            Extent::All => Ok(()),
            Extent::First(rows) => write!(f, ", limit={rows}"),
            Extent::End(End::Newest, rows) => write!(f, ", newest={rows}"),
            Extent::End(End::Oldest, rows) => write!(f, ", oldest={rows}"),
        }
    }
}

impl Operator for Read {
    fn name(&self) -> &'static str {
        self.name
    }

    fn bind(&self, session: &dyn Session) -> Result<Arc<dyn Job>> {
        let source = &self.source;
        let mut names = Vec::new();
        for column in source.outputs.iter().flat_map(Expr::column_refs) {
            place(&mut names, column.name.as_str());
        }
        let (stored, fields): (Vec<_>, Vec<_>) =
            names.iter().map(|name| source.table.lookup(name)).collect::<Result<_>>()?;
        let tags: Vec<_> =
            stored.iter().map(|stored| if let Stored::Tag(id) = stored { Some(*id) } else { None }).collect();
        let pushed = names.iter().zip(&tags).filter(|(_, tag)| tag.is_none());
        let values: Vec<_> = pushed.map(|(name, _)| column_expr(name)).collect();
        let stored_schema = DFSchema::try_from(Schema::new(fields))?;
        let (keys, order): (Vec<_>, Vec<_>) = self.series_order.iter().cloned().unzip();
        let is_end = matches!(self.extent, Extent::End(..));
        Ok(Arc::new(ReadJob {
            scan: Scan::bind(source, &keys, &values, false, session)?,
            times: is_end.then(|| Scan::bind(source, &[], &[], true, session)).transpose()?,
            outputs: source.outputs.iter().map(|expr| compile(expr, &stored_schema, session)).collect::<Result<_>>()?,
            stored_schema: stored_schema.inner().clone(),
            schema: source.schema.inner().clone(),
            extent: self.extent,
            tags,
            order,
        }))
    }
}

struct ReadJob {
    scan: Arc<Scan>,
    /// Reads only the times that pass, to find where an [`Extent::End`] starts.
    times: Option<Arc<Scan>>,
    /// The stored columns that `outputs` read, and which of them are tags.
    stored_schema: SchemaRef,
    tags: Vec<Option<ColumnId>>,
    /// Evaluated on whole batches, since a series may have only a few rows.
    outputs: Vec<Arc<dyn PhysicalExpr>>,
    schema: SchemaRef,
    order: Vec<SortOptions>,
    extent: Extent,
}

impl Job for ReadJob {
    fn start(self: Arc<Self>, env: &Env) -> Result<Work> {
        let mut selection = self.scan.select(env)?;
        if !self.order.is_empty() {
            selection.series = self.scan.groups(&mut selection, &self.order, env)?.series;
        }
        let width = self.scan.width() + self.tags.iter().flatten().count();
        // Without a row filter, a limit bounds what is read.
        let values = |rows: usize| match self.scan.filter {
            Some(_) => selection.values(width),
            None => selection.values(width).min(rows.saturating_mul(width)),
        };
        match (self.extent, self.times.clone()) {
            (Extent::End(end, rows), Some(times)) => {
                let (values, env) = (values(rows + selection.series.len() * SEEK_ROWS), env.clone());
                let narrowed = std::iter::once_with(move || -> Task {
                    match newest::range(&times, &selection, end, rows, env.threads_for(values), &env) {
                        Ok(time) => Box::new(self.tasks(&selection, time, usize::MAX, &env).into_iter().flatten()),
                        Err(error) => Box::new(std::iter::once(Err(error))),
                    }
                });
                Ok(Work::new(vec![Box::new(narrowed.flatten())], values))
            }
            (extent, _) => {
                let limit = if let Extent::First(rows) = extent { Some(rows) } else { None };
                let reduction = if self.scan.filter.is_some() { FILTER_REDUCTION } else { 1 };
                let step_rows = env.step_bytes() / row_bytes(&self.schema) * reduction;
                let rows = selection.morsel_rows(width, env).min(step_rows).max(MIN_MORSEL_ROWS);
                let tasks = self.tasks(&selection, selection.time, rows, env);
                Ok(Work { limit, ..Work::new(tasks, values(limit.unwrap_or(usize::MAX))) })
            }
        }
    }

    fn estimate_rows(&self, env: &Env) -> Result<usize> {
        let rows = self.scan.estimate_rows(env)?;
        Ok(if let Extent::End(_, wanted) = self.extent { rows.min(wanted) } else { rows })
    }
}

impl ReadJob {
    fn tasks(self: &Arc<Self>, selection: &Selection, time: TimeRange, morsel_rows: usize, env: &Env) -> Vec<Task> {
        let mut env = env.clone();
        if let Extent::First(rows) = self.extent {
            env.batch_rows = env.batch_rows.min(rows.max(SEEK_ROWS));
        }
        let read = |pieces: Vec<Piece>| {
            let (job, set, env) = (self.clone(), selection.set.clone(), env.clone());
            let (mut pieces, mut reading) = (pieces.into_iter(), None);
            task(move || {
                let reading = match &mut reading {
                    Some(reading) => reading,
                    None => reading.insert(Reading::new(&job, &set, &env)?),
                };
                reading.next_batch(&mut pieces)?.map(|stored| job.project(&stored)).transpose()
            })
        };
        selection.morsels(&selection.series, time, morsel_rows, true).into_iter().map(read).collect()
    }

    fn project(&self, stored: &RecordBatch) -> Result<RecordBatch> {
        let columns = self.outputs.iter().map(|output| output.evaluate(stored)?.into_array(stored.num_rows()));
        batch(self.schema.clone(), columns.collect::<Result<_>>()?, stored.num_rows())
    }
}

/// A morsel that is being read.
struct Reading {
    cursor: Cursor,
    builder: BatchBuilder,
    /// The series that the cursor is in.
    series: Option<usize>,
}

impl Reading {
    fn new(job: &ReadJob, set: &Arc<SeriesSet>, env: &Env) -> Result<Self> {
        let tags = job.tags.iter().map(|id| id.map(|id| tag(set, id).cloned()).transpose()).collect::<Result<_>>()?;
        let builder = BatchBuilder::new(job.stored_schema.clone(), tags, env);
        Ok(Self { cursor: job.scan.cursor(set, env)?, builder, series: None })
    }

    fn next_batch(&mut self, pieces: &mut impl Iterator<Item = Piece>) -> Result<Option<RecordBatch>> {
        while !self.builder.is_full() {
            if let Some(series) = self.series
                && let Some(chunk) = self.cursor.next_chunk()?
            {
                self.builder.push(chunk.columns, series, chunk.rows);
                continue;
            }
            let piece = pieces.next();
            self.series = piece.map(|piece| piece.series);
            let Some(piece) = piece else { break };
            self.cursor.seek(piece)?;
        }
        self.builder.pop()
    }
}
