//! `select roll(...), ... context by`: a row for each step of a window, whose length each item sets for itself.

use std::ops::Range;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_value::{
    Context, NO_ROW, NULL_INT, Result, Scalar, Text, Type, Value, Vector, bail, cancel, ensure, invalid, memory,
    temporal,
};

use super::interval::{Fill, is_right, origin_of};
use super::{Output, Query, context};
use crate::bind::{Binder, call_of, positional};
use crate::naming::{name_of, unaliased};
use crate::rows::Rows;
use crate::term::{Op, Term};
use crate::{arrange, contexts, measure};

const PARAMS: [&str; 8] = ["X", "step", "stepType", "fill", "closed", "origin", "exclude", "label"];

#[derive(Clone, Copy, PartialEq, Eq)]
enum Along {
    Time,
    Row,
    Volume,
    CumulativeVolume,
    /// Windows whose starts and ends are listed.
    Listed,
}

pub struct Roll {
    pub name: Text,
    subject: Term,
    step: Value,
    along: Along,
    fill: Fill,
    closed_right: bool,
    origin: Value,
    exclude: Value,
    labels: Value,
}

/// The steps of all groups. Each reaches from a position up to before another.
struct Steps {
    /// Of each arranged row. They rise within a group.
    positions: Vec<i64>,
    width: i64,
    bounds: Vec<Range<i64>>,
    /// The arranged rows of each step's group.
    sources: Vec<Range<usize>>,
    /// Which steps each group has.
    groups: Vec<Range<usize>>,
}

impl Steps {
    /// The rows of each step, or of the `length` that ends with it.
    fn ranges(&self, length: Option<i64>) -> Vec<Range<usize>> {
        let rows = |(bounds, group): (&Range<i64>, &Range<usize>)| {
            let first = |at: i64| group.start + self.positions[group.clone()].partition_point(|held| *held < at);
            first(length.map_or(bounds.start, |length| bounds.end.saturating_sub(length)))..first(bounds.end)
        };
        self.bounds.iter().zip(&self.sources).map(rows).collect()
    }
}

impl Roll {
    /// Removes and binds the first item, if it calls `roll`.
    pub fn take(items: &mut Vec<Expr>, binder: &mut Binder) -> Result<Option<Self>> {
        let Some(call) = items.first().and_then(|first| call_of(unaliased(first), "roll")) else { return Ok(None) };
        let mut args = positional(call, "roll", &PARAMS)?;
        let complete = (2..=PARAMS.len()).contains(&args.len()) && args[0].is_some();
        ensure!(complete, "roll takes X and step, and then {}", PARAMS[2..].join(", "));
        args.resize(PARAMS.len(), None);
        let subject = binder.bind_all(args[0])?.remove(0);
        let mut fixed = |at: usize| binder.fixed(args[at], "roll");
        let along = match fixed(2)?.as_str().unwrap_or(if args[2].is_none() { "time" } else { "" }) {
            "time" => Along::Time,
            "row" => Along::Row,
            "volume" => Along::Volume,
            "cumvol" => Along::CumulativeVolume,
            "window" => Along::Listed,
            _ => bail!("roll: stepType must be 'time', 'row', 'volume', 'cumvol' or 'window'"),
        };
        let fill = if args[3].is_some() { Fill::of(fixed(3)?)? } else { Fill::None };
        let (name, closed_right) = (name_of(&items[0])?, is_right(&fixed(4)?, "roll: closed")?);
        let (step, origin, exclude, labels) = (fixed(1)?, fixed(5)?, fixed(6)?, fixed(7)?);
        items.remove(0);
        Ok(Some(Self { name, subject, step, along, fill, closed_right, origin, exclude, labels }))
    }

    /// A duration in the unit of the times, or an integer of `unit`s.
    fn length(&self, value: &Value, ty: Type, unit: i64) -> Result<i64> {
        let length = match value.as_scalar().and_then(Scalar::as_duration) {
            Some(duration) if self.along == Along::Time => Some(temporal::steps(duration, ty)?),
            _ => value.as_int().map(|count| count.saturating_mul(unit)),
        };
        length
            .filter(|length| *length > 0)
            .ok_or_else(|| invalid!("roll: a step or a window must be a positive integer or, for times, duration"))
    }

    fn positions(&self, subject: &Vector, groups: &[Range<usize>]) -> Result<Vec<i64>> {
        if self.along == Along::Row {
            return Ok(groups.iter().flat_map(|group| 0..group.len() as i64).collect());
        }
        let mut positions =
            if subject.ty().is_counted() { subject.clone() } else { subject.cast(Type::Long)? }.ints()?.into_owned();
        for group in groups {
            let positions = &mut positions[group.clone()];
            if self.along == Along::Volume {
                positions.iter_mut().fold(0i64, |sum, volume| {
                    *volume = sum.saturating_add(if *volume == NULL_INT { 0 } else { *volume });
                    *volume
                });
            }
            ensure!(
                positions.is_sorted() && positions.first() != Some(&NULL_INT),
                "roll: X must rise in each group, without nulls"
            );
        }
        Ok(positions)
    }

    /// The periods of each day in which no step starts.
    fn pauses(&self, ty: Type) -> Result<Vec<Range<i64>>> {
        let pairs = self.exclude.as_tuple().map_or_else(|| vec![self.exclude.clone()], <[Value]>::to_vec);
        let pause = |pair: &Value| match pair {
            Value::Pair(ends) if temporal::is_time_of_day(ends.ty()) && !ends.has_nulls() && ty.is_temporal() => {
                let ends: Vec<i64> = ends.ints()?.iter().map(|end| temporal::split(ends.ty(), *end).1).collect();
                Ok(ends[0]..ends[1])
            }
            _ => bail!("roll: exclude must hold pairs of times of day"),
        };
        pairs.iter().filter(|pair| !pair.is_void()).map(pause).collect()
    }

    fn steps(&self, subject: &Vector, groups: &[Range<usize>]) -> Result<Steps> {
        let (ty, shift) = (subject.ty(), i64::from(self.closed_right && self.along != Along::Row));
        let (positions, listed, pauses) = (self.positions(subject, groups)?, self.listed(ty)?, self.pauses(ty)?);
        let width = if self.along == Along::Listed { 1 } else { self.length(&self.step, ty, 1)? };
        let mut steps = Steps { positions, width, bounds: Vec::new(), sources: Vec::new(), groups: Vec::new() };
        let (first, last) = (steps.positions.iter().min(), steps.positions.iter().max());
        let data = first.copied().zip(last.copied()).unwrap_or_default();
        let origin =
            if self.along == Along::Time { origin_of(&self.origin, ty, data)? } else { 0 }.saturating_add(shift);
        for group in groups {
            let (positions, first) = (&steps.positions[group.clone()], steps.bounds.len());
            let start_of = |at: i64| at.saturating_sub(at.saturating_sub(origin).rem_euclid(width));
            let mut next = positions.first().map(|first| start_of(*first)).filter(|_| self.along != Along::Listed);
            while let Some(start) = next {
                cancel::check()?;
                memory::admit(steps.bounds.len() * usize::from(steps.bounds.len().is_power_of_two()), 64)?;
                let end = start.checked_add(width).ok_or_else(|| invalid!("roll: the step is too long"))?;
                let paused = pauses.iter().any(|pause| pause.contains(&temporal::split(ty, start - shift).1));
                let (before, through) =
                    (positions.partition_point(|at| *at < start), positions.partition_point(|at| *at < end));
                ensure!(
                    !paused || before == through,
                    "roll: there are rows in an excluded period; leave them out with where"
                );
                let complete = self.along != Along::Row || end <= positions.len() as i64;
                steps.bounds.extend((complete && !paused).then_some(start..end));
                next =
                    positions.get(through).map(|at| if matches!(self.fill, Fill::None) { start_of(*at) } else { end });
            }
            steps
                .bounds
                .extend(listed.iter().map(|(start, end)| start.saturating_add(shift)..end.saturating_add(shift)));
            steps.sources.resize(steps.bounds.len(), group.clone());
            steps.groups.push(first..steps.bounds.len());
        }
        Ok(steps)
    }

    fn listed(&self, ty: Type) -> Result<Vec<(i64, i64)>> {
        if self.along != Along::Listed {
            return Ok(Vec::new());
        }
        let Some([starts, ends]) = self.step.as_tuple() else {
            bail!("roll: step must be a tuple of the windows' starts and ends")
        };
        let (starts, ends) = (starts.to_vector()?.cast(ty)?, ends.to_vector()?.cast(ty)?);
        let windows: Vec<_> = starts.ints()?.iter().copied().zip(ends.ints()?.iter().copied()).collect();
        ensure!(
            starts.len() == ends.len() && windows.iter().all(|(start, end)| start < end),
            "roll: each window needs an end after its start"
        );
        Ok(windows)
    }

    fn labels(&self, subject: &Vector, steps: &Steps, lasts: &[u32]) -> Result<Vector> {
        let ends = steps.bounds.iter().map(|bounds| bounds.end - i64::from(self.closed_right));
        match self.along {
            Along::Listed if !self.labels.is_void() => {
                let labels = self.labels.to_vector()?;
                ensure!(
                    steps.groups.iter().all(|group| group.len() == labels.len()),
                    "roll: label needs a name for each window"
                );
                Ok(labels.take(&(0..labels.len() as u32).cycle().take(lasts.len()).collect::<Vec<_>>()))
            }
            Along::Time | Along::Listed => Ok(Vector::from_ints(subject.ty(), ends.collect())),
            _ => Ok(subject.take(lasts)),
        }
    }

    /// The aggregate that a moving function stands for, and the length of its window.
    fn moving(&self, term: &Term, ty: Type, width: i64, interpreter: &mut Interpreter) -> Result<Option<(Term, i64)>> {
        let Some((function, args)) = term.as_call() else { return Ok(None) };
        let Some(at) = function.params().iter().position(|param| param.name == "window") else { return Ok(None) };
        let timed = function.name().strip_prefix("tm");
        let name = timed.or(function.name().strip_prefix('m')).filter(|_| self.along != Along::Listed);
        let aggregate = name.and_then(|name| Context::function(interpreter, name).ok());
        let (Some(aggregate), Some(Term::Constant(window))) = (aggregate, args.get(at)) else {
            bail!("{} cannot go with this roll", function.name());
        };
        let length = self.length(window, ty, if timed.is_some() || self.along == Along::Row { 1 } else { width })?;
        Ok(Some((Term::new(Op::Call(aggregate), args[usize::from(timed.is_some())..at].to_vec()), length)))
    }
}

pub fn run(query: &Query, interpreter: &mut Interpreter) -> Result<Output> {
    let (plan, keys) = (query.plan, query.plan.key_terms());
    let Some(roll) = &plan.roll else { return Ok(Output::default()) };
    ensure!(plan.having.is_empty(), "having cannot go with roll");
    let used = plan.terms().chain(&keys).chain(plan.csort.iter().map(|by| &by.key)).chain([&roll.subject]);
    let rows = query.load(used, interpreter)?;
    let arrangement = contexts::arrange(&keys, &plan.csort, &rows, interpreter)?;
    let rows = arrangement.rows(rows)?;
    let subject = roll.subject.column(&rows, interpreter)?;
    let steps = roll.steps(&subject, &arrangement.ranges)?;
    let ranges = steps.ranges(None);
    let lasts: Vec<u32> =
        ranges.iter().map(|range| range.clone().next_back().map_or(NO_ROW, |row| row as u32)).collect();
    let firsts: Vec<u32> =
        arrange::owners(&steps.groups).iter().map(|group| arrangement.ranges[*group as usize].start as u32).collect();
    let mut output = Output::default();
    output.add(&roll.name, roll.labels(&subject, &steps, &lasts)?);
    for item in &plan.items {
        let mut measured = Rows::new(ranges.len(), 0);
        let term = item.term.rewrite(&mut |part| {
            let values = match (part, roll.moving(part, subject.ty(), steps.width, interpreter)?) {
                (Term::Constant(_), _) => return Ok(None),
                _ if keys.iter().any(|key| key.same(part)) => part.column(&rows, interpreter)?.take(&firsts),
                _ if part.is_row_wise() => part.column(&rows, interpreter)?.take(&lasts),
                (_, Some((aggregate, length))) => {
                    measure::by_ranges(&aggregate, &rows, &steps.ranges(Some(length)), interpreter)?
                }
                (Term::Apply(apply), _) if apply.op.is_elementwise(&apply.args) => return Ok(None),
                _ => measure::by_ranges(part, &rows, &ranges, interpreter)?,
            };
            Ok(Some(measured.add(values)))
        })?;
        let columns = measure::parts_of_rows(&term.column(&measured, interpreter)?, item.names.len())?;
        output.add_item(
            item,
            columns.into_iter().map(|column| roll.fill.apply(column, &steps.groups)).collect::<Result<_>>()?,
        );
    }
    let occupied = || (0..lasts.len() as u32).filter(|at| lasts[*at as usize] != NO_ROW).collect();
    let kept = matches!(roll.fill, Fill::None).then(occupied);
    let kept = if let Some(limit) = plan.limit { Some(context::limited(kept, &steps.groups, limit)) } else { kept };
    output.pick(kept.as_deref())
}
