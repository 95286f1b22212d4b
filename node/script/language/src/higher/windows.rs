//! A call for each window of rows: `moving`, `rolling`, `window`, `tmoving` and `twindow`.

use std::ops::Range;

use tickwell_script_value::{
    Call, Function, Library, NULL_INT, Result, Scalar, Type, Value, Vector, bail, ensure, memory, temporal,
};

use super::assemble::{self, room_for};
use super::columns::Arguments;

pub fn register(library: &mut Library) {
    library.add("moving(func, funcArgs, window, [minPeriods])", moving);
    library.add("rolling(func, funcArgs, window, [step=1])", rolling);
    library.add("window(func, funcArgs, range)", |call| {
        let (arguments, range) = (Arguments::of(call, 1)?, range(call, 2)?);
        let positions = || Vector::from_ints(Type::Long, (0..arguments.rows as i64).collect());
        let axis = Axis::new(&arguments.index().cloned().unwrap_or_else(positions), None)?;
        slide(call, &arguments, &axis.around(&range, Edges::All)?, 0)
    });
    library.add("tmoving(func, T, funcArgs, window, [excludedPeriod])", |call| {
        let (arguments, axis) = (Arguments::of(call, 2)?, Axis::new(&call.vector(1)?, excluded(call, 4)?)?);
        slide(call, &arguments, &axis.behind(&length(call, 3)?)?, 0)
    });
    library.add("twindow(func, funcArgs, T, range, [prevailing=false], [excludedPeriod])", |call| {
        let (arguments, range) = (Arguments::of(call, 1)?, range(call, 3)?);
        let edges = match call.optional(4, Call::int)?.unwrap_or(0) {
            0 => Edges::All,
            1 => Edges::Prevailing,
            2 => Edges::Current,
            _ => return Err(call.wrong(4, "0, 1 or 2")),
        };
        if edges == Edges::Current {
            ensure!(
                is_zero(&range[0]) != is_zero(&range[1]),
                "exactly one end of range must be zero when prevailing is 2"
            );
            ensure!(!call.given(5), "excludedPeriod can't be given when prevailing is 2");
        }
        slide(call, &arguments, &Axis::new(&call.vector(2)?, excluded(call, 5)?)?.around(&range, edges)?, 0)
    });
}

fn count_of(offset: &Scalar) -> Option<i64> {
    let whole = || offset.as_int().filter(|_| offset.ty().is_integral());
    offset.as_duration().map(|duration| duration.count.into()).or_else(whole)
}

fn is_zero(offset: &Scalar) -> bool {
    count_of(offset) == Some(0)
}

fn length(call: &Call, at: usize) -> Result<Scalar> {
    let positive = |length: &Scalar| count_of(length).is_some_and(|count| count > 0);
    call.scalar(at).ok().filter(positive).ok_or_else(|| call.wrong(at, "a positive integer or duration"))
}

fn range(call: &Call, at: usize) -> Result<[Scalar; 2]> {
    let ends = if let Value::Pair(ends) = call.arg(at) { Some([ends.scalar(0), ends.scalar(1)]) } else { None };
    ends.filter(|ends| ends.iter().all(|end| count_of(end).is_some()))
        .ok_or_else(|| call.wrong(at, "a pair of integers or durations"))
}

/// The nanoseconds of the day at which a pause starts and ends.
fn excluded(call: &Call, at: usize) -> Result<Option<Range<i64>>> {
    call.optional(at, |call, at| {
        let ends = if let Value::Pair(ends) = call.arg(at) { Some(ends) } else { None };
        let ends = ends.filter(|ends| temporal::is_time_of_day(ends.ty()) && !ends.has_nulls());
        let end = |at: usize| ends.and_then(|ends| Some(temporal::split(ends.ty(), ends.get(at).as_int()?).1));
        end(0)
            .zip(end(1))
            .filter(|(from, to)| from < to)
            .map(|(from, to)| from..to)
            .ok_or_else(|| call.wrong(at, "a rising pair of times of day"))
    })
}

#[derive(Clone, Copy, PartialEq, Eq)]
enum Edges {
    /// Every row at either edge is inside.
    All,
    /// The window opens with the last row at or before its left edge.
    Prevailing,
    /// An edge at zero is the current row itself.
    Current,
}

/// The rising times or numbers that windows are measured along.
struct Axis {
    ty: Type,
    points: Vec<i64>,
    /// Whether a pause has been cut out of each day, after which only a fixed number of steps has a meaning.
    shortened: bool,
}

impl Axis {
    fn new(points: &Vector, pause: Option<Range<i64>>) -> Result<Self> {
        let ty = points.ty();
        ensure!(ty.is_counted() && points.is_flat(), "windows need integers or times to be measured along, not {ty}");
        let mut points = points.ints()?.into_owned();
        ensure!(
            points.is_sorted() && points.first() != Some(&NULL_INT),
            "the times must not fall, and must not be null"
        );
        if let Some(pause) = &pause {
            let Some(unit) = temporal::unit_ns(ty).filter(|unit| *unit < temporal::DAY_NS) else {
                bail!("excludedPeriod needs times of day, not {ty}");
            };
            let steps = (pause.end - pause.start) / unit;
            for point in &mut points {
                let (day, time) = temporal::split(ty, *point);
                ensure!(time <= pause.start || time >= pause.end, "T must have no time inside excludedPeriod");
                *point -= (day + i64::from(time >= pause.end)) * steps;
            }
        }
        Ok(Self { ty, points, shortened: pause.is_some() })
    }

    fn moved(&self, point: i64, offset: &Scalar, sign: i32) -> Result<i64> {
        let Some(mut duration) = offset.as_duration() else {
            return Ok(point.saturating_add(offset.as_int().unwrap_or(0).saturating_mul(sign.into())));
        };
        ensure!(self.ty.is_temporal(), "a window of a duration needs times, or a series or matrix indexed by them");
        duration.count = duration.count.saturating_mul(sign);
        // Counting steps keeps a time of day from wrapping around at midnight.
        match temporal::steps(duration, self.ty) {
            Ok(steps) => Ok(point.saturating_add(steps)),
            Err(error) if self.shortened || duration.unit.nanoseconds().is_some() => Err(error),
            Err(_) => temporal::add(self.ty, point, duration),
        }
    }

    /// For each row, the rows up to it that are less than `length` earlier.
    fn behind(&self, length: &Scalar) -> Result<Vec<Range<usize>>> {
        let window = |(row, point): (usize, &i64)| {
            let edge = self.moved(*point, length, -1)?;
            Ok(self.points[..row].partition_point(|earlier| *earlier <= edge)..row + 1)
        };
        self.points.iter().enumerate().map(window).collect()
    }

    fn around(&self, [left, right]: &[Scalar; 2], edges: Edges) -> Result<Vec<Range<usize>>> {
        let window = |(row, point): (usize, &i64)| {
            let (from, to) = (self.moved(*point, left, 1)?, self.moved(*point, right, 1)?);
            ensure!(from <= to, "the left end of range must not be above its right end");
            let start = match edges {
                Edges::Current if is_zero(left) => row,
                Edges::Prevailing => self.points.partition_point(|other| *other <= from).saturating_sub(1),
                _ => self.points.partition_point(|other| *other < from),
            };
            let end = if edges == Edges::Current && is_zero(right) {
                row + 1
            } else {
                self.points.partition_point(|other| *other <= to)
            };
            Ok(start..end.max(start))
        };
        self.points.iter().enumerate().map(window).collect()
    }
}

fn call_on(call: &mut Call, function: &Function, columns: &[Vector], window: &Range<usize>) -> Result<Value> {
    call.apply(function, columns.iter().map(|column| column.slice(window.clone()).into()))
}

/// The function's result for each window. It is null for an empty one, and for one with fewer than `least` rows in
/// which no argument is null.
fn slide(call: &mut Call, arguments: &Arguments, windows: &[Range<usize>], least: usize) -> Result<Value> {
    let function = call.function(0)?;
    ensure!(windows.len() == arguments.rows, "T must be as long as funcArgs");
    arguments.map(call, Type::is_numeric, None, &mut |call, columns| {
        let mut valid_before = vec![0];
        for row in (0..arguments.rows).filter(|_| least > 0) {
            valid_before.push(valid_before[row] + usize::from(columns.iter().all(|column| !column.is_null(row))));
        }
        let mut results = room_for(windows.len())?;
        for window in windows {
            let enough =
                !window.is_empty() && (least == 0 || valid_before[window.end] - valid_before[window.start] >= least);
            results.push(if enough { call_on(call, &function, columns, window)? } else { Value::NULL });
        }
        let results = assemble::column(results)?;
        if results.ty() == Type::Void || results.is_empty() {
            Vector::nulls(Type::Double, results.len())
        } else {
            Ok(results)
        }
    })
}

fn moving(call: &mut Call) -> Result<Value> {
    let (arguments, length, least) = (Arguments::of(call, 1)?, length(call, 2)?, call.optional(3, Call::count)?);
    ensure!(least != Some(0), "minPeriods must be positive");
    memory::admit(arguments.rows, size_of::<Range<usize>>())?;
    let windows = match (arguments.index(), length.as_duration()) {
        (Some(index), _) => Axis::new(index, None)?.behind(&length)?,
        (None, Some(_)) => bail!("a window of a duration needs an indexed series or matrix"),
        (None, None) => {
            let length = call.count(2)?;
            ensure!(least.is_none_or(|least| least <= length), "minPeriods must not be above window");
            (1..=arguments.rows)
                .map(|end| if end < length && least.is_none() { 0..0 } else { end.saturating_sub(length)..end })
                .collect()
        }
    };
    slide(call, &arguments, &windows, least.unwrap_or(0))
}

fn rolling(call: &mut Call) -> Result<Value> {
    let (function, arguments) = (call.function(0)?, Arguments::of(call, 1)?);
    let (length, step) = (call.count(2)?, call.optional(3, Call::count)?.unwrap_or(1));
    ensure!(length > 0 && step > 0, "window and step must be positive");
    let starts: Vec<_> = (0..(arguments.rows + 1).saturating_sub(length) as u32).step_by(step).collect();
    arguments.map(call, Type::is_numeric, Some(&starts), &mut |call, columns| {
        let results =
            starts.iter().map(|start| call_on(call, &function, columns, &(*start as usize..*start as usize + length)));
        let results = results.collect::<Result<Vec<_>>>()?;
        match results.iter().map(|result| result.as_vector().cloned()).collect::<Option<Vec<_>>>() {
            _ if results.is_empty() => Ok(columns[0].slice(0..0)),
            Some(_) if step != length => bail!("step must equal window when func returns a vector"),
            Some(parts) => Vector::concat(&parts),
            None => Ok(Vector::from_values(results)),
        }
    })
}
