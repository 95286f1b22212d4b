//! Analytic functions: `f(...) over (partition by ... order by ... rows between ...)`.

use std::ops::Range;
use std::sync::Arc;

use tickwell_script_language::Interpreter;
use tickwell_script_language::ast::Expr;
use tickwell_script_language::sql::{Bound, Over};
use tickwell_script_value::sort::{self, Key};
use tickwell_script_value::{
    Duration, NO_ROW, NULL_INT, Result, Type, Unit, Value, Vector, bail, ensure, invalid, memory, temporal,
};

use crate::arrange::{self, Arrangement};
use crate::bind::{Binder, Sorting, positional};
use crate::measure;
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

/// A distance along a column of integers or times.
pub enum Offset {
    Steps(i64),
    /// One whose length varies, such as a month.
    Calendar(Type, Duration),
}

impl Offset {
    pub fn of(distance: &Value, ty: Type) -> Result<Self> {
        match distance.as_scalar().and_then(|scalar| scalar.as_duration()) {
            Some(duration)
                if ty != Type::Month && matches!(duration.unit, Unit::Month | Unit::Year | Unit::BusinessDay) =>
            {
                ensure!(ty.is_temporal() && !temporal::is_time_of_day(ty), "{duration} cannot be added to {ty}");
                Ok(Self::Calendar(ty, duration))
            }
            Some(duration) => temporal::steps(duration, ty).map(Self::Steps),
            None => (distance.as_int().map(Self::Steps)).ok_or_else(|| {
                invalid!("the edge of a window must be an integer or a duration, not {}", distance.type_name())
            }),
        }
    }

    fn reversed(self) -> Self {
        match self {
            Self::Steps(steps) => Self::Steps(-steps),
            Self::Calendar(ty, Duration { count, unit }) => {
                Self::Calendar(ty, Duration { count: count.saturating_neg(), unit })
            }
        }
    }

    /// Never null, and never wrapped around midnight.
    pub fn shift(&self, value: i64) -> Result<i64> {
        Ok(match self {
            Self::Steps(steps) => value.saturating_add(*steps),
            Self::Calendar(ty, duration) => match temporal::add(*ty, value, *duration)? {
                NULL_INT if duration.count > 0 => i64::MAX,
                shifted => shifted,
            },
        }
        .max(NULL_INT + 1))
    }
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

/// Where an arranged row stands.
struct Place {
    row: usize,
    partition: Range<usize>,
    /// The rows that the order does not tell from it.
    peers: Range<usize>,
    /// How many sets of peers come before them.
    earlier: usize,
}

fn places(partitions: &[Range<usize>], order: &[Key]) -> Result<impl Iterator<Item = Place>> {
    let ordinals = order.iter().map(|key| Ok(sort::ordinals(&key.values)?.into_owned())).collect::<Result<Vec<_>>>()?;
    let rows = partitions.iter().flat_map(|partition| partition.clone().map(move |row| (row, partition.clone())));
    Ok(rows.scan((0..0, 0), move |(peers, earlier), (row, partition)| {
        if row >= peers.end {
            let end = (row..partition.end).find(|other| ordinals.iter().any(|keys| keys[*other] != keys[row]));
            (*peers, *earlier) =
                (row..end.unwrap_or(partition.end), if row == partition.start { 0 } else { *earlier + 1 });
        }
        Some(Place { row, partition, peers: peers.clone(), earlier: *earlier })
    }))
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

fn positive(value: &Value, function: &str) -> Result<usize> {
    let number = value.as_int().and_then(|number| usize::try_from(number).ok()).filter(|number| *number > 0);
    number.ok_or_else(|| invalid!("{function}: n must be a positive integer"))
}

fn neighbours(args: Vec<Value>, ahead: bool, places: impl Iterator<Item = Place>, count: usize) -> Result<Vector> {
    let offset = args.get(1).filter(|offset| !offset.is_void()).map_or(Some(1), Value::as_int);
    let offset = offset.ok_or_else(|| invalid!("the offset of lead or lag must be an integer"))?;
    let values = column_of(args[0].clone(), count)?;
    let defaults = column_of(args.get(2).cloned().unwrap_or_default(), count)?;
    ensure!(values.ty().common(defaults.ty()).is_some(), "the default of lead or lag must be of type {}", values.ty());
    let pick = |Place { row, partition, .. }| {
        let other = row.checked_add_signed(if ahead { offset } else { -offset } as isize);
        other.filter(|other| partition.contains(other)).unwrap_or(count + row) as u32
    };
    Ok(Vector::concat(&[values, defaults])?.take(&places.map(pick).collect::<Vec<_>>()))
}

fn ranking(function: &str, args: &[Value], places: impl Iterator<Item = Place>) -> Result<Vector> {
    let tiles = if function == "ntile" { positive(&args[0], function)? } else { 1 };
    let rank: &dyn Fn(Place) -> f64 = match function {
        "row_number" => &|place| (place.row - place.partition.start + 1) as f64,
        "rank" => &|place| (place.peers.start - place.partition.start + 1) as f64,
        "dense_rank" => &|place| (place.earlier + 1) as f64,
        "percent_rank" => {
            &|place| (place.peers.start - place.partition.start) as f64 / (place.partition.len() - 1).max(1) as f64
        }
        "cume_dist" => &|place| (place.peers.end - place.partition.start) as f64 / place.partition.len() as f64,
        _ => &|place| {
            // The first `larger` tiles have one row more than the rest.
            let (at, size) = (place.row - place.partition.start, place.partition.len() / tiles);
            let larger = place.partition.len() % tiles;
            (if at < larger * (size + 1) { at / (size + 1) } else { (at - larger) / size } + 1) as f64
        },
    };
    let ranks = Vector::from_reals(places.map(rank).collect());
    if matches!(function, "percent_rank" | "cume_dist") { Ok(ranks) } else { ranks.cast(Type::Int) }
}
