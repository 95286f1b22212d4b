//! A [`Flow`] that gives its rows.

use std::fmt;
use std::sync::Arc;

use arrow::array::RecordBatch;
use arrow::datatypes::SchemaRef;
use datafusion::catalog::Session;
use datafusion::common::Result as DfResult;
use tickwell_model::ColumnId;

use super::pipeline::{Pipeline, Started};
use super::{Chunks, Flow, Formula};
use crate::tuned::{BatchBuilder, Env, Job, Operator, Piece, Premise, Work, task};

/// A task that is ahead of the reader stops after a few megabytes, so only short ones run side by side.
const MORSEL_ROWS: usize = 1 << 17;

#[derive(Debug)]
pub(super) struct Rows(pub(super) Flow);

impl fmt::Display for Rows {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(f)
    }
}

impl Operator for Rows {
    fn name(&self) -> &'static str {
        self.0.names()[0]
    }

    fn premises(&self) -> &[Premise] {
        &self.0.premises
    }

    fn bind(&self, session: &dyn Session) -> DfResult<Arc<dyn Job>> {
        let source = &self.0.source;
        let tag = |output| source.column(output).filter(|column| column.tag).map(|column| column.id);
        let tags: Vec<_> = source.outputs.iter().map(tag).collect();
        let others: Vec<_> = source.outputs.iter().filter(|output| tag(output).is_none()).cloned().collect();
        let (pipeline, scope) = Pipeline::bind(&self.0, &[], &others, session)?;
        let others = others.iter().map(|output| scope.compile(output)).collect::<DfResult<_>>()?;
        Ok(Arc::new(RowsJob { pipeline, schema: Arc::clone(source.schema.inner()), tags, others }))
    }
}

struct RowsJob {
    pipeline: Pipeline,
    schema: SchemaRef,
    /// For each output, the tag that it is. Those are repeated only when a batch is made.
    tags: Vec<Option<ColumnId>>,
    others: Vec<Formula>,
}

impl Job for RowsJob {
    fn start(self: Arc<Self>, env: &Env) -> DfResult<Work> {
        let started = Arc::new(self.pipeline.start(self.pipeline.scan.select(env)?, env)?);
        let tags: Vec<_> = self.tags.iter().map(|tag| started.selection.set.tag((*tag)?).cloned()).collect();
        let tasks = started.morsels(&started.selection.series, MORSEL_ROWS).into_iter().map(|pieces| {
            let builder = BatchBuilder::new(Arc::clone(&self.schema), tags.clone(), env);
            let (job, started, pieces) = (Arc::clone(&self), Arc::clone(&started), pieces.into_iter());
            let mut morsel = Morsel { job, started, pieces, builder, reader: None, series: None };
            task(move || morsel.next_batch())
        });
        Ok(Work { ordered: started.splits(), ..Work::new(tasks.collect(), started.values) })
    }

    fn estimate_rows(&self, env: &Env) -> DfResult<usize> {
        self.pipeline.scan.estimate_rows(env)
    }
}

struct Morsel {
    job: Arc<RowsJob>,
    started: Arc<Started>,
    pieces: std::vec::IntoIter<Piece>,
    builder: BatchBuilder,
    reader: Option<Box<dyn Chunks>>,
    /// The series that `reader` is in the middle of.
    series: Option<usize>,
}

impl Morsel {
    fn next_batch(&mut self) -> DfResult<Option<RecordBatch>> {
        let reader = match &mut self.reader {
            Some(reader) => reader,
            unopened => unopened.insert(self.started.open()?),
        };
        while !self.builder.is_full() {
            let Some(series) = self.series else {
                let Some(piece) = self.pieces.next() else { break };
                reader.seek(piece)?;
                self.series = Some(piece.series);
                continue;
            };
            let Some(chunk) = reader.next_chunk()? else {
                self.series = None;
                continue;
            };
            let columns = self.job.others.iter().map(|output| output.evaluate(&chunk)).collect::<DfResult<_>>()?;
            self.builder.push(columns, series, chunk.rows);
        }
        self.builder.pop()
    }
}
