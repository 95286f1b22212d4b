//! The usual aggregates over ranges that overlap, in constant time for each range.
//!
//! A window is the merge of a stored suffix of older rows with a running summary of newer ones. Nothing is ever
//! subtracted, so a huge value leaves no rounding error behind once it is out of the window.

use std::ops::Range;

use tickwell_script_value::{
    NO_ROW, NULL_INT, NULL_REAL, Ragged, Result, Type, Vector, cancel, memory, parallel, sort,
};

type Ranges<'a> = &'a [Range<usize>];

/// `None` for a function or a type that needs a call for each range.
pub fn aggregate(function: &str, columns: &[&Vector], ranges: Ranges) -> Result<Option<Vector>> {
    let plain = |column: &&Vector| column.is_flat() && column.ty().is_numeric() && !column.ty().is_decimal();
    let end = |pick: fn(&Range<usize>) -> usize| {
        parallel::map(ranges, |range| if range.is_empty() { NO_ROW } else { pick(range) as u32 })
    };
    Ok(Some(match (function, columns) {
        _ if columns.iter().any(|column| !column.is_flat()) => return Ok(None),
        ("first", [x]) => x.take(&end(|range| range.start)),
        ("last", [x]) => x.take(&end(|range| range.end - 1)),
        ("toArray", [x]) => lists(x, ranges)?,
        ("count", [x]) => {
            let nulls = x.null_mask();
            Vector::new(Type::Int, slide(ranges, 0, |row| i32::from(!nulls[row]), |a, b| a + b, |count| count)?)
        }
        ("min" | "max", [x]) => x.take(&extremes(x, function == "max", ranges)?),
        _ if !columns.iter().all(plain) => return Ok(None),
        ("sum", [x]) if x.ty().is_counted() => {
            let x = x.ints()?;
            let add = |a: Option<i64>, b: Option<i64>| a.zip(b).map(|(a, b)| a.wrapping_add(b)).or(a).or(b);
            let leaf = |row: usize| Some(x[row]).filter(|x| *x != NULL_INT);
            Vector::new(Type::Long, slide(ranges, None, leaf, add, |sum| sum.unwrap_or(NULL_INT))?)
        }
        ("sum", [x]) => sums(x, None, false, ranges)?,
        ("avg" | "mean", [x]) => sums(x, None, true, ranges)?,
        ("sum2", [x]) => sums(x, Some(x), false, ranges)?,
        ("wsum" | "wavg", [x, weights]) => sums(x, Some(weights), function == "wavg", ranges)?,
        ("var", [x]) => moments(x, x, ranges, |m| m.xx / (m.count - 1.0))?,
        ("std", [x]) => moments(x, x, ranges, |m| (m.xx / (m.count - 1.0)).sqrt())?,
        ("varp", [x]) => moments(x, x, ranges, |m| m.xx / m.count)?,
        ("stdp", [x]) => moments(x, x, ranges, |m| (m.xx / m.count).sqrt())?,
        ("covar", [x, y]) => moments(x, y, ranges, |m| m.xy / (m.count - 1.0))?,
        ("corr", [x, y]) => moments(x, y, ranges, |m| m.xy / (m.xx * m.yy).sqrt())?,
        ("beta", [y, x]) => moments(x, y, ranges, |m| m.xy / m.xx)?,
        _ => return Ok(None),
    }))
}

/// `merge` is associative, and `empty` changes nothing in it.
fn slide<S: Copy, O: Copy + Default>(
    ranges: Ranges,
    empty: S,
    leaf: impl Fn(usize) -> S,
    merge: impl Fn(S, S) -> S,
    finish: impl Fn(S) -> O,
) -> Result<Vec<O>> {
    let starts = || Vector::from_rows(&parallel::map(ranges, |range| range.start as u32));
    let order = (!ranges.is_sorted_by_key(|range| range.start)).then(|| sort::order_by(&starts(), true)).transpose()?;
    let mut results = vec![O::default(); ranges.len()];
    // `older[n]` summarises the `n + 1` rows before `middle`, and `newer` those from there to `end`.
    let (mut older, mut newer, mut middle, mut end) = (Vec::new(), empty, 0, 0);
    for step in 0..ranges.len() {
        if step % parallel::CHUNK == 0 {
            cancel::check()?;
        }
        let at = order.as_ref().map_or(step, |order| order[step] as usize);
        let range = &ranges[at];
        if range.is_empty() {
            results[at] = finish(empty);
            continue;
        }
        if range.start >= end || range.end < end {
            cancel::check()?;
            (newer, middle, end) = (empty, range.start, range.start);
        } else if range.start > middle {
            memory::admit(end - range.start, size_of::<S>())?;
            older.clear();
            older.extend((range.start..end).rev().scan(empty, |suffix, row| {
                *suffix = merge(leaf(row), *suffix);
                Some(*suffix)
            }));
            (newer, middle) = (empty, end);
        }
        newer = (end..range.end).fold(newer, |summary, row| merge(summary, leaf(row)));
        end = range.end;
        results[at] = finish(if range.start < middle { merge(older[middle - range.start - 1], newer) } else { newer });
    }
    Ok(results)
}

fn lists(column: &Vector, ranges: Ranges) -> Result<Vector> {
    memory::admit(ranges.iter().map(Range::len).sum(), column.width() + 4)?;
    if column.ty().width().is_none() {
        return Ok(Vector::tuple(ranges.iter().map(|range| column.slice(range.clone()).into()).collect()));
    }
    let (mut rows, mut ends) = (Vec::new(), Vec::new());
    for range in ranges {
        rows.extend(range.clone().map(|row| row as u32).chain(range.is_empty().then_some(NO_ROW)));
        ends.push(rows.len());
    }
    Ok(Ragged::new(ends, column.take(&rows))?.into())
}

/// The row of each range's greatest or least value.
fn extremes(column: &Vector, greatest: bool, ranges: Ranges) -> Result<Vec<u32>> {
    let ordinals = sort::ordinals(column)?;
    let leaf = |row: usize| match ordinals[row] {
        NULL_INT => (NULL_INT, NO_ROW),
        ordinal => (if greatest { ordinal } else { -ordinal }, row as u32),
    };
    slide(ranges, (NULL_INT, NO_ROW), leaf, |a, b| if b.0 > a.0 { b } else { a }, |(_, row)| row)
}

fn sums(x: &Vector, weights: Option<&Vector>, mean: bool, ranges: Ranges) -> Result<Vector> {
    let (x, weights) = (x.reals()?, weights.map(Vector::reals).transpose()?);
    let leaf = |row: usize| match (x[row], weights.as_ref().map_or(1.0, |weights| weights[row])) {
        (NULL_REAL, _) | (_, NULL_REAL) => (0.0, 0.0, false),
        (x, weight) => (x * weight, weight, true),
    };
    let merge = |a: (f64, f64, bool), b: (f64, f64, bool)| (a.0 + b.0, a.1 + b.1, a.2 | b.2);
    let finish =
        |(sum, weight, any): (f64, f64, bool)| if any { sum / if mean { weight } else { 1.0 } } else { f64::NAN };
    Ok(Vector::from_reals(slide(ranges, (0.0, 0.0, false), leaf, merge, finish)?))
}

/// The means of two series, and the sums of the products of their deviations.
#[derive(Clone, Copy, Default)]
struct Moments {
    count: f64,
    x: f64,
    y: f64,
    xx: f64,
    yy: f64,
    xy: f64,
}

impl Moments {
    fn merge(self, other: Self) -> Self {
        if self.count == 0.0 || other.count == 0.0 {
            return if self.count == 0.0 { other } else { self };
        }
        let (count, dx, dy) = (self.count + other.count, other.x - self.x, other.y - self.y);
        let (share, weight) = (other.count / count, self.count * other.count / count);
        Self {
            count,
            x: self.x + dx * share,
            y: self.y + dy * share,
            xx: self.xx + other.xx + dx * dx * weight,
            yy: self.yy + other.yy + dy * dy * weight,
            xy: self.xy + other.xy + dx * dy * weight,
        }
    }
}

fn moments(x: &Vector, y: &Vector, ranges: Ranges, statistic: fn(Moments) -> f64) -> Result<Vector> {
    let (x, y) = (x.reals()?, y.reals()?);
    let leaf = |row: usize| match (x[row], y[row]) {
        (NULL_REAL, _) | (_, NULL_REAL) => Moments::default(),
        (x, y) => Moments { count: 1.0, x, y, ..Moments::default() },
    };
    let finish = |moments: Moments| if moments.count == 0.0 { f64::NAN } else { statistic(moments) };
    Ok(Vector::from_reals(slide(ranges, Moments::default(), leaf, Moments::merge, finish)?))
}
