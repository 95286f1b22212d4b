//! `group by interval(...)`: a row for every window of time, with those that have no data filled in.

mod axis;
mod fill;

use std::ops::Range;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::CallExpr;
use tickwell_script_value::sort::Key;
use tickwell_script_value::{NO_ROW, NULL_INT, Result, Type, Value, Vector, cancel, ensure, invalid, memory, temporal};

use self::axis::Axis;
pub use self::axis::origin_of;
pub use self::fill::Fill;
use super::group::Split;
use super::{Output, Query};
use crate::arrange::{self, Arrangement};
use crate::bind::{Binder, positional};
use crate::measure;
use crate::rows::Rows;
use crate::term::Term;

const PARAMS: [&str; 8] = ["X", "duration", "fill", "step", "explicitOffset", "closed", "label", "origin"];

pub struct Interval {
    time: Term,
    duration: Value,
    fill: Fill,
    step: Value,
    explicit_offset: bool,
    closed_right: bool,
    label_right: bool,
    origin: Value,
}

/// Reads 'left' or 'right', of which the first is the default.
pub fn is_right(side: &Value, what: &str) -> Result<bool> {
    match side.as_str().map(str::to_lowercase).as_deref() {
        _ if side.is_void() => Ok(false),
        Some(side @ ("left" | "right")) => Ok(side == "right"),
        _ => Err(invalid!("{what} must be 'left' or 'right'")),
    }
}

impl Interval {
    pub fn bind(call: &CallExpr, binder: &mut Binder) -> Result<Self> {
        let mut args = positional(call, "interval", &PARAMS)?;
        let complete = (3..=PARAMS.len()).contains(&args.len()) && args[..3].iter().all(Option::is_some);
        ensure!(complete, "interval takes X, duration and fill, and then {}", PARAMS[3..].join(", "));
        args.resize(PARAMS.len(), None);
        let time = binder.bind_all(args[0])?.remove(0);
        let mut fixed = |at: usize| binder.fixed(args[at], "interval");
        let interval = Self {
            time,
            duration: fixed(1)?,
            fill: Fill::of(fixed(2)?)?,
            step: fixed(if args[3].is_some() { 3 } else { 1 })?,
            explicit_offset: fixed(4)?.is_true()?,
            closed_right: is_right(&fixed(5)?, "interval: closed")?,
            label_right: is_right(&fixed(6)?, "interval: label")?,
            origin: fixed(7)?,
        };
        ensure!(
            !interval.explicit_offset || interval.origin.is_void(),
            "interval: origin cannot go with explicitOffset"
        );
        Ok(interval)
    }

    /// Outside an aggregate, the time stands for its window's label.
    pub fn key(&self) -> Term {
        self.time.clone()
    }

    /// The least and the greatest time that the conditions allow, where they say.
    fn bounds(&self, conditions: &[Term], ty: Type) -> [Option<i64>; 2] {
        let point = |value: Value| {
            let (from, number) = (value.ty(), value.as_int()?);
            let comparable = from.is_temporal() && ty.is_temporal() && temporal::finer(from, ty).is_some();
            if comparable { Some(temporal::convert(number, from, ty)) } else { (!ty.is_temporal()).then_some(number) }
        };
        let (mut low, mut high) = (None, None);
        for condition in conditions.iter().flat_map(Term::conjuncts) {
            let (function, constant, mirrored) = match condition.as_named_call() {
                Some((function, [time, Term::Constant(constant)])) if time.same(&self.time) => {
                    (function, constant, false)
                }
                Some((function, [Term::Constant(constant), time])) if time.same(&self.time) => {
                    (function, constant, true)
                }
                _ => continue,
            };
            let at = point(constant.clone()).filter(|at| *at != NULL_INT);
            let (least, most) = match (function, mirrored, constant) {
                ("between", false, Value::Pair(ends)) => (point(ends.get(0)), point(ends.get(1))),
                ("ge" | "gt", false, _) | ("le" | "lt", true, _) => (at, None),
                ("le", false, _) | ("ge", true, _) => (None, at),
                ("lt", false, _) | ("gt", true, _) => (None, at.map(|at| at - 1)),
                _ => continue,
            };
            (low, high) = (low.max(least), high.into_iter().chain(most).min());
        }
        [low, high]
    }
}

/// The windows of all groups.
#[derive(Default)]
struct Windows {
    numbers: Vec<i64>,
    /// The arranged rows of each.
    ranges: Vec<Range<usize>>,
    /// Which windows each group has.
    groups: Vec<Range<usize>>,
}

impl Windows {
    /// `cells` has the step that each arranged row is in. A window is `span` steps long, and starts at one of `starts`.
    fn new(cells: &[i64], groups: &[Range<usize>], starts: Range<i64>, span: i64, only_occupied: bool) -> Result<Self> {
        let mut windows = Self::default();
        if !only_occupied {
            memory::admit((starts.end.abs_diff(starts.start) as usize).saturating_mul(groups.len()), 48)?;
        }
        for group in groups {
            let (cells, first) = (&cells[group.clone()], windows.numbers.len());
            let (mut number, mut start, mut end) = (starts.start, 0, 0);
            while number < starts.end {
                start += cells[start..].iter().take_while(|cell| **cell < number).count();
                if only_occupied {
                    let Some(next) = cells.get(start) else { break };
                    number = number.max(next.saturating_sub(span - 1));
                }
                end += cells[end..].iter().take_while(|cell| **cell < number.saturating_add(span)).count();
                if windows.numbers.len().is_power_of_two() {
                    memory::admit(windows.numbers.len(), 48)?;
                }
                cancel::check()?;
                windows.numbers.push(number);
                windows.ranges.push(group.start + start..group.start + end);
                number += 1;
            }
            windows.groups.push(first..windows.numbers.len());
        }
        Ok(windows)
    }
}

/// The key at `position` is the interval.
pub fn run(query: &Query, position: usize, split: &Split, interpreter: &mut Interpreter) -> Result<Output> {
    let (plan, keys) = (query.plan, query.plan.key_terms());
    let Some(interval) = &plan.keys[position].interval else { return Ok(Output::default()) };
    let rows = query.load(keys.iter().chain(&split.measures), interpreter)?;
    let mut keys = Term::each_column(&keys, &rows, interpreter)?;
    let times = keys.remove(position);
    let ty = times.ty();
    ensure!(
        times.is_flat() && (ty.is_temporal() || ty.is_integral()),
        "interval: X must be temporal or integral, not {}",
        times.declared()
    );
    let times = times.ints()?;
    let [low, high] = interval.bounds(&query.conditions, ty);
    let known = || times.iter().copied().filter(|time| *time != NULL_INT);
    let data = known().min().zip(known().max());
    let (low, high) = (known().min().into_iter().chain(low).min(), known().max().into_iter().chain(high).max());
    let ends = data.and(low.zip(high));
    let axis = Axis::new(interval, ty, ends.unwrap_or_default(), data.unwrap_or_default(), interpreter)?;
    let cells = Vector::new(Type::Long, times.iter().map(|time| axis.cell(*time)).collect());
    let groups = arrange::sorted_groups(&keys, rows.count)?;
    let firsts = groups.firsts.clone();
    let arrangement = Arrangement::new(groups, &[Key::new(cells.clone(), true)])?;
    let starts = ends.map_or(0..0, |(low, high)| axis.cell(low)..axis.cell(high).saturating_add(1));
    let only_occupied = matches!(interval.fill, Fill::None);
    let windows =
        Windows::new(&arrangement.column(&cells).ints()?, &arrangement.ranges, starts, axis.span, only_occupied)?;

    let owners = arrange::owners(&windows.groups);
    let mut columns: Vec<Vector> = keys.iter().map(|key| key.take(&firsts).take(&owners)).collect();
    let shift = if interval.label_right { axis.span } else { 0 };
    columns.insert(
        position,
        Vector::from_ints(ty, windows.numbers.iter().map(|number| axis.edge(number.saturating_add(shift))).collect()),
    );
    let rows = arrangement.rows(rows.keep(&Term::columns_of(&split.measures)))?;
    for measure in &split.measures {
        columns.push(measure::by_ranges(measure, &rows, &windows.ranges, interpreter)?);
    }
    output(query, split, &Rows::of(owners.len(), columns), &windows, &interval.fill, interpreter)
}

fn output(
    query: &Query,
    split: &Split,
    measured: &Rows,
    windows: &Windows,
    fill: &Fill,
    interpreter: &mut Interpreter,
) -> Result<Output> {
    let occupied = windows.ranges.iter().zip(0..).map(|(range, at)| if range.is_empty() { NO_ROW } else { at });
    let (occupied, mut output) = (occupied.collect::<Vec<_>>(), Output::default());
    for (item, term) in query.plan.items.iter().zip(&split.items) {
        let mut columns = measure::parts_of_rows(&term.column(measured, interpreter)?, item.names.len())?;
        if term.columns().last().is_some_and(|id| *id >= query.plan.keys.len()) {
            columns = columns
                .iter()
                .map(|column| fill.apply(column.take(&occupied), &windows.groups))
                .collect::<Result<_>>()?;
        }
        output.add_item(item, columns);
    }
    output.pick(measured.passing(&split.having, interpreter)?.as_deref())
}
