//! The passes over a text file.

use std::sync::Arc;

use rayon::prelude::*;
use tickwell_formats::ImportSource;
use tickwell_formats::rows::{ColumnSurvey, Family, Finding, RowBlock, RowOptions, Rows};
use tickwell_script_value::{Error, Frame, Result, Vector, cancel, ensure, invalid};

use super::infer::{Tally, column_names};
use super::plan::{Accepts, ColumnPlan};
use crate::files::Place;
use crate::time::Written;

#[derive(Clone)]
pub struct Request {
    pub place: Place,
    pub options: RowOptions,
    pub schema: Option<Vec<ColumnPlan>>,
}

/// A file, and how to read it.
pub struct TextFile {
    request: Request,
    pub plans: Vec<ColumnPlan>,
    /// What was skipped or guessed.
    pub warnings: Vec<String>,
    /// For each block of rows, about how much of the file it takes. Filled by [`Self::settle`].
    pub block_bytes: Vec<usize>,
}

pub struct Pass {
    rows: Rows,
    /// The rows that are read and not yet converted, and a spare buffer.
    blocks: [RowBlock; 2],
    has_rows: bool,
}

/// Why a pass ended early.
enum Stop {
    Misfit(Error),
    Failure(Error),
}

impl From<Error> for Stop {
    fn from(error: Error) -> Self {
        Self::Failure(error)
    }
}

impl From<Stop> for Error {
    fn from((Stop::Misfit(error) | Stop::Failure(error)): Stop) -> Self {
        error
    }
}

type Sink<'a> = &'a mut dyn FnMut(&mut Option<Frame>, Frame) -> Result<()>;

impl Request {
    fn open(&self) -> Result<Rows> {
        let open = |options: &RowOptions| {
            let source = ImportSource { path: self.place.path.clone(), display_name: self.place.name.to_string() };
            Rows::open(source, options, &std::env::temp_dir(), Arc::new(|_, _| cancel::check()))
        };
        let rows = open(&self.options)?;
        // An import does not know `09:30m` and `2024.01M`, and so may take a row of them for names.
        let is_data = |name: &String| name.ends_with(['m', 'M']) && Written::parse(name).is_some();
        if self.options.header.is_none() && rows.names().iter().any(is_data) {
            return open(&RowOptions { header: Some(false), ..self.options.clone() });
        }
        Ok(rows)
    }

    /// Shows `observe` each column of the first `blocks` blocks.
    fn scan(
        &self,
        tallies: &mut [Tally],
        blocks: usize,
        observe: &(dyn Fn(&mut Tally, &RowBlock, usize) + Sync),
    ) -> Result<()> {
        let (mut rows, mut block) = (self.open()?, RowBlock::default());
        for _ in 0..blocks {
            if !rows.next_block(&mut block)? {
                break;
            }
            tallies.par_iter_mut().enumerate().for_each(|(column, tally)| observe(tally, &block, column));
        }
        Ok(())
    }

    /// The schema's columns with their positions, which must be in a file of `width` columns.
    fn placed_schema(&self, schema: &[ColumnPlan], width: usize) -> Result<Vec<ColumnPlan>> {
        let (name, count) = (&self.place.name, schema.len());
        let is_whole = schema[0].position.is_none();
        ensure!(
            !is_whole || count == width,
            "{name} has {width} columns and schema has {count}; its column col can choose some"
        );
        let place = |(at, plan): (usize, &ColumnPlan)| {
            let position = plan.position.unwrap_or(at);
            ensure!(position < width, "col is {position} in schema, but {name} has {width} columns");
            Ok(ColumnPlan { position: Some(position), ..plan.clone() })
        };
        schema.iter().enumerate().map(place).collect()
    }
}

impl TextFile {
    /// Decides from the first `blocks` blocks. Each column's finding is returned too.
    fn planned(request: Request, blocks: usize) -> Result<(Self, Vec<Finding>)> {
        let rows = request.open()?;
        let mut tallies: Vec<Tally> = rows.surveys().into_iter().map(Tally::new).collect();
        request.scan(&mut tallies, blocks, &|tally, block, column| tally.observe(block, column))?;
        let findings = ColumnSurvey::conclude(&tallies.iter().map(|tally| &tally.survey).collect::<Vec<_>>());
        let plans: Vec<ColumnPlan> = match &request.schema {
            Some(schema) => request.placed_schema(schema, findings.len())?,
            None => {
                if tallies.iter().zip(&findings).any(|(tally, finding)| tally.needs_times(finding)) {
                    request.scan(&mut tallies, blocks, &|tally, block, column| {
                        if tally.needs_times(&findings[column]) {
                            tally.observe_times(block, column, &findings[column].spelling);
                        }
                    })?;
                }
                let plan = |(at, name): (usize, &String)| ColumnPlan {
                    position: Some(at),
                    has_compact_dates: tallies[at].has_compact_dates(name, &findings[at]),
                    ..ColumnPlan::new(name, tallies[at].choose_type(name, &findings[at]).into())
                };
                column_names(rows.names()).iter().enumerate().map(plan).collect()
            }
        };
        let findings = plans.iter().map(|plan: &ColumnPlan| findings[plan.position.unwrap_or(0)].clone()).collect();
        let with_errors = plans
            .iter()
            .filter(|plan| tallies[plan.position.unwrap_or(0)].has_sheet_errors && !plan.declared.ty.is_text());
        let warn = |plan: &ColumnPlan| {
            format!("{}: column '{}' has spreadsheet errors, read as nulls", request.place.name, plan.name)
        };
        let warnings = with_errors.map(warn).collect();
        Ok((Self { request, plans, warnings, block_bytes: Vec::new() }, findings))
    }

    /// `None` if the first rows already show that the whole file must be surveyed.
    fn guessed(request: Request) -> Result<Option<Self>> {
        let (mut file, findings) = Self::planned(request, 1)?;
        let accepts = if file.request.schema.is_some() { Accepts::Plain } else { Accepts::Guessed };
        file.plans.iter_mut().for_each(|plan| plan.accepts = accepts.clone());
        file.add_remarks(&findings);
        let is_clear = |(plan, finding): (&ColumnPlan, &Finding)| {
            !plan.declared.ty.is_numeric() || (finding.doubt.is_none() && !finding.spelling.has_decimal_comma())
        };
        Ok(file.plans.iter().zip(&findings).all(is_clear).then_some(file))
    }

    /// The columns that [`Self::settle`] would find, even if some cell of theirs cannot be read.
    pub fn columns(request: Request) -> Result<Vec<ColumnPlan>> {
        let confirmed = Self::guessed(request.clone())?
            .and_then(|mut file| file.read_all(&mut |_, _| Ok(())).is_ok().then_some(file));
        Ok(confirmed.map_or_else(|| Self::surveyed(request), Ok)?.plans)
    }

    fn surveyed(request: Request) -> Result<Self> {
        let (mut file, findings) = Self::planned(request, usize::MAX)?;
        file.add_remarks(&findings);
        let is_inferred = file.request.schema.is_none();
        for (plan, finding) in file.plans.iter_mut().zip(findings).filter(|(plan, _)| !plan.declared.array) {
            plan.spelling = finding.spelling;
            if let Some((_, doubt)) = finding.doubt {
                // A guessed type makes no promise that 1.234 has a fraction.
                let is_open = is_inferred && plan.declared.ty.is_numeric();
                (plan.accepts, plan.doubt) =
                    (if is_open { Accepts::Unpunctuated } else { Accepts::Plain }, Some(doubt));
            }
        }
        Ok(file)
    }

    fn add_remarks(&mut self, findings: &[Finding]) {
        for (plan, finding) in self.plans.iter().zip(findings) {
            let is_chosen = self.request.schema.is_none() && plan.declared.ty.is_text();
            let is_ordered = plan.declared.ty.is_temporal() && plan.pattern.is_none() && finding.family == Family::Date;
            let remark = finding.remark.as_ref().filter(|_| is_chosen || is_ordered);
            self.warnings
                .extend(remark.map(|remark| format!("{}: column '{}' {remark}", self.request.place.name, plan.name)));
        }
    }

    /// Finds a way to read every cell, giving `sink` the rows on the way. Its frame is emptied if a pass is given up.
    pub fn settle(request: Request, sink: Sink) -> Result<(Self, Option<Frame>)> {
        if let Some(mut file) = Self::guessed(request.clone())? {
            match file.read_all(sink) {
                Ok(all) => return Ok((file, all)),
                Err(Stop::Failure(error)) => return Err(error),
                Err(Stop::Misfit(_)) => {}
            }
        }
        let mut file = Self::surveyed(request)?;
        let all = file.read_all(sink)?;
        Ok((file, all))
    }

    fn read_all(&mut self, sink: Sink) -> Result<Option<Frame>, Stop> {
        let (mut pass, mut all) = (self.start()?, None);
        while pass.has_rows {
            self.block_bytes.push(pass.blocks[0].bytes());
            sink(&mut all, pass.next_block(self)?)?;
        }
        self.warnings.extend(pass.rows.warnings());
        Ok(all)
    }

    pub fn start(&self) -> Result<Pass> {
        let (mut rows, mut blocks) = (self.request.open()?, <[RowBlock; 2]>::default());
        let has_rows = rows.next_block(&mut blocks[0])?;
        Ok(Pass { rows, blocks, has_rows })
    }

    fn frame(&self, columns: Vec<Vector>) -> Result<Frame> {
        Frame::from_parts(self.plans.iter().map(|plan| plan.name.clone()).collect(), columns)
    }

    /// The columns, with no rows.
    pub fn layout(&self) -> Result<Frame> {
        self.frame(self.plans.iter().map(|plan| Vector::empty(plan.declared)).collect())
    }

    fn convert(&self, block: &RowBlock) -> Result<Frame, Stop> {
        let read = |plan: &ColumnPlan| plan.read(&mut block.column(plan.position.unwrap_or(0)));
        let columns: Vec<_> = self.plans.par_iter().map(read).collect();
        let misfits = self.plans.iter().zip(&columns).filter_map(|(plan, read)| Some((plan, read.as_ref().err()?)));
        if let Some((plan, misfit)) = misfits.min_by_key(|(_, misfit)| misfit.row) {
            let (file, line) = (&self.request.place.name, block.line(misfit.row));
            return Err(Stop::Misfit(invalid!(
                "{file}, line {line}, column '{}': {}",
                plan.name,
                misfit.describe(plan)
            )));
        }
        Ok(self.frame(columns.into_iter().flatten().collect())?)
    }
}

impl Pass {
    /// Converts one block while the next is read.
    fn next_block(&mut self, file: &TextFile) -> Result<Frame, Stop> {
        cancel::check()?;
        let [current, next] = &mut self.blocks;
        let (has_rows, frame) = rayon::join(|| self.rows.next_block(next), || file.convert(current));
        self.blocks.swap(0, 1);
        let frame = frame?;
        self.has_rows = has_rows?;
        Ok(frame)
    }

    /// Whole blocks that take at least `bytes` of the file, or all the rest.
    pub fn next_chunk(&mut self, file: &TextFile, bytes: usize) -> Result<Option<Frame>> {
        let (mut chunk, mut taken) = (None, 0);
        while self.has_rows && taken < bytes {
            taken += self.blocks[0].bytes();
            super::gather(&mut chunk, self.next_block(file)?)?;
        }
        Ok(chunk)
    }

    /// Passes the rows that [`Self::next_chunk`] would give.
    pub fn skip_chunk(&mut self, bytes: usize) -> Result<()> {
        let mut taken = 0;
        while self.has_rows && taken < bytes {
            taken += self.blocks[0].bytes();
            self.has_rows = self.rows.next_block(&mut self.blocks[0])?;
        }
        Ok(())
    }
}
