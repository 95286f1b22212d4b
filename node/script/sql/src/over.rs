//! Analytic functions: `f(...) over (partition by ... order by ... rows between ...)`.

mod ranking;

use std::ops::Range;
use std::sync::Arc;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_language::sql::{Bound, Over};
use tickwell_script_value::sort::Key;
use tickwell_script_value::{NO_ROW, NULL_INT, Result, Type, Value, Vector, bail, ensure, invalid, memory};

use self::ranking::{Place, neighbours, places, positive, ranking};
use crate::arrange::{self, Arrangement};
use crate::bind::{Binder, Sorting, positional};
use crate::measure;
use crate::offset::Offset;
use crate::rows::{Rows, column_of};
use crate::term::{Op, Term};

/// The functions that exist only here, with their parameters and how many of those are needed.
const ANALYTIC: [(&str, &[&str], usize); 11] = [
    ("row_number", &[], 0),
    ("rank", &[], 0),
    ("dense_rank", &[], 0),
    ("percent_rank", &[], 0),
    ("cume_dist", &[], 0),
    ("ntile", &["n"], 1),
    ("lead", &["expr", "offset", "default"], 1),
    ("lag", &["expr", "offset", "default"], 1),
    ("first_value", &["expr"], 1),
    ("last_value", &["expr"], 1),
    ("nth_value", &["expr", "n"], 2),
];

/// The arguments of its term are those of the function, then the keys of the partitions, then those of the order.
pub struct Window {
    function: Windowed,
    partition_keys: usize,
    order: Vec<Sorting>,
    by_value: bool,
    bounds: [Edge; 2],
}

enum Windowed {
    Analytic(&'static str),
    Aggregate(Op),
}

enum Edge {
    Unbounded,
    Current,
    /// The distance, and whether it lies ahead.
    At(Value, bool),
}

pub fn bind(over: &Over, binder: &mut Binder) -> Result<Term> {
    let Expr::Call(call) = &over.call else { bail!("over must follow a call") };
    let name = over.call.function_name().unwrap_or_default();
    let (function, mut args) = match ANALYTIC.iter().find(|(known, ..)| known.eq_ignore_ascii_case(name)) {
        Some((name, params, least)) => {
            let given = positional(call, name, params)?;
            let fits = (*least..=params.len()).contains(&given.len());
            ensure!(fits, "the analytic function is called as {name}({})", params.join(", "));
            (Windowed::Analytic(name), binder.bind_all(given.into_iter().map(|arg| arg.unwrap_or(&Expr::Empty)))?)
        }
        None if matches!(call.arguments.first(), Some(first) if matches!(first.value, Expr::Star)) => {
            ensure!(name.eq_ignore_ascii_case("count"), "only count takes *");
            (Windowed::Aggregate(Op::RowCount), Vec::new())
        }
        None => {
            let function = binder.function(call).ok_or_else(|| invalid!("unknown analytic function '{name}'"))?;
            let args = binder.arguments(call, &function)?;
            (Windowed::Aggregate(Op::Call(function)), args)
        }
    };
    args.extend(binder.bind_all(&over.partition)?);
    let order = binder.sorting(&over.order)?;
    args.extend(order.iter().map(|sorting| sorting.key.clone()));
    let mut edge = |bound: &Bound| match bound {
        Bound::Current => Ok(Edge::Current),
        Bound::Preceding(None) | Bound::Following(None) => Ok(Edge::Unbounded),
        Bound::Preceding(distance) | Bound::Following(distance) => {
            binder.fixed(distance.as_ref(), "over").map(|value| Edge::At(value, matches!(bound, Bound::Following(_))))
        }
    };
    let (by_value, bounds) = match &over.frame {
        Some(frame) => (frame.by_value, [edge(&frame.bounds[0])?, edge(&frame.bounds[1])?]),
        // Without an order all rows of a partition are peers, so this frame is the whole of it.
        None => (true, [Edge::Unbounded, Edge::Current]),
    };
    let window = Window { function, partition_keys: over.partition.len(), order, by_value, bounds };
    Ok(Term::new(Op::Over(Arc::new(window)), args))
}

impl Window {
    pub fn evaluate(&self, mut args: Vec<Value>, count: usize, interpreter: &mut Interpreter) -> Result<Vector> {
        memory::admit(count, 64)?;
        let mut last = |len: usize| {
            args.split_off(args.len() - len).into_iter().map(|key| column_of(key, count)).collect::<Result<Vec<_>>>()
        };
        let mut order: Vec<Key> = self.order.iter().zip(last(self.order.len())?).map(|(by, key)| by.by(key)).collect();
        let arrangement = Arrangement::new(arrange::groups(&last(self.partition_keys)?, count)?, &order)?;
        order.iter_mut().for_each(|key| key.values = arrangement.column(&key.values));
        for arg in args.iter_mut().filter(|arg| arg.as_vector().is_some_and(|column| column.len() == count)) {
            *arg = arrangement.column(&arg.to_vector()?).into();
        }
        let places = places(&arrangement.ranges, &order)?;
        let arranged = match &self.function {
            Windowed::Aggregate(op) => {
                let mut rows = Rows::new(count, 0);
                let terms = args.into_iter().enumerate().map(|(at, arg)| match arg {
                    Value::Vector(column) if column.len() == count => Ok(rows.add(column)),
                    Value::Scalar(_) if at == 0 => Ok(rows.add(column_of(arg, count)?)),
                    other => Ok(Term::Constant(other)),
                });
                let measure = Term::new(op.clone(), terms.collect::<Result<_>>()?);
                measure::by_ranges(&measure, &rows, &self.frames(places, &order)?, interpreter)?
            }
            Windowed::Analytic(name @ ("first_value" | "last_value" | "nth_value")) => {
                let skipped = if *name == "nth_value" { positive(&args[1], name)? - 1 } else { 0 };
                let pick = |mut frame: Range<usize>| {
                    if *name == "last_value" { frame.next_back() } else { frame.nth(skipped) }
                };
                let picks =
                    self.frames(places, &order)?.into_iter().map(|frame| pick(frame).map_or(NO_ROW, |row| row as u32));
                column_of(args.swap_remove(0), count)?.take(&picks.collect::<Vec<_>>())
            }
            Windowed::Analytic(name @ ("lead" | "lag")) => neighbours(args, *name == "lead", places, count)?,
            Windowed::Analytic(name) => ranking(name, &args, places)?,
        };
        Ok(arranged.take(&arrangement.destinations()))
    }

    fn frames(&self, places: impl Iterator<Item = Place>, order: &[Key]) -> Result<Vec<Range<usize>>> {
        let measured = self.by_value && self.bounds.iter().any(|edge| matches!(edge, Edge::At(..)));
        let key = match order {
            [key] if key.values.ty().is_counted() => Some(key).filter(|_| measured),
            _ if measured => bail!("range with a distance needs an order by one integral or temporal column"),
            _ => None,
        };
        let values = key.map(|key| key.values.ints()).transpose()?.unwrap_or_default();
        let (ty, ascending) = key.map_or((Type::Long, true), |key| (key.values.ty(), key.ascending));
        let offset = |edge: &Edge| {
            let Edge::At(distance, ahead) = edge else { return Ok(None) };
            let offset = Offset::of(distance, ty)?;
            ensure!(offset.shift(0)? >= 0, "the distance of a window's edge cannot be negative");
            Ok(Some(if *ahead == ascending { offset } else { offset.reversed() }))
        };
        let offsets = [offset(&self.bounds[0])?, offset(&self.bounds[1])?];
        let find = |place: &Place, is_end: bool| {
            let of = |range: &Range<usize>| if is_end { range.end } else { range.start };
            let Place { row, partition, peers, .. } = place;
            Ok(match (&self.bounds[usize::from(is_end)], &offsets[usize::from(is_end)], key) {
                (Edge::Unbounded, ..) => of(partition),
                (_, Some(offset), None) => {
                    let edge = offset.shift((row + usize::from(is_end)) as i64)?;
                    edge.clamp(partition.start as i64, partition.end as i64) as usize
                }
                (_, Some(offset), Some(key)) if values[*row] != NULL_INT => {
                    let edge = offset.shift(values[*row])?;
                    let before = |value: &i64| match *value {
                        NULL_INT => key.nulls_first,
                        value if value == edge => is_end,
                        value => (value < edge) == ascending,
                    };
                    partition.start + values[partition.clone()].partition_point(before)
                }
                _ if self.by_value => of(peers),
                _ => row + usize::from(is_end),
            })
        };
        let frame = |place: Place| -> Result<_> {
            let (start, end): (Result<usize>, Result<usize>) = (find(&place, false), find(&place, true));
            let end = end?;
            Ok(start?.min(end)..end)
        };
        places.map(frame).collect()
    }
}
