//! Filling nulls with values worked out from their neighbours.

use tickwell_script_value::{Call, Library, Result, Value, Vector, cancel, ensure};

use crate::forms::{by_column, in_place, positions_where, positive};

pub fn register(library: &mut Library) {
    let linear = |call: &mut Call| {
        let table = matches!(call.arg(0), Value::Table(_));
        by_column(call.arg(0), &|values| {
            if table && !values.ty().is_numeric() { Ok(values.clone()) } else { lfill(values) }
        })
    };
    library.add("lfill(obj)", linear).sequence();
    library.add("lfill!(mutable obj)", move |call| in_place(call, &linear));
    let signature = "interpolate(mutable X, [method='linear'], [limit], [inplace=false], [limitDirection='forward'], \
                     [limitArea], [index])";
    library
        .add(signature, |call| if call.flag(3, false)? { in_place(call, &interpolate) } else { interpolate(call) })
        .sequence();
}

/// A null, with the nearest rows on each side that have a value.
#[derive(Clone, Copy)]
struct Gap {
    row: usize,
    before: Option<usize>,
    after: Option<usize>,
}

fn gaps(values: &Vector) -> Vec<Gap> {
    let (mut gaps, mut start) = (Vec::new(), 0);
    for run in values.null_mask().chunk_by(|a, b| a == b) {
        let end = start + run.len();
        if run[0] {
            let (before, after) = (start.checked_sub(1), Some(end).filter(|end| *end < values.len()));
            gaps.extend((start..end).map(|row| Gap { row, before, after }));
        }
        start = end;
    }
    gaps
}

/// The points to interpolate between: `y` has NaN for nulls.
struct Points {
    x: Vec<f64>,
    y: Vec<f64>,
}

impl Points {
    fn new(values: &Vector, index: Option<&Vector>) -> Result<Self> {
        let x = match index {
            // Counting from the first keeps the nanoseconds of a timestamp, which a float cannot hold.
            Some(index) if index.ty().is_counted() => {
                let index = index.ints()?;
                index.iter().map(|at| (i128::from(*at) - i128::from(index[0])) as f64).collect()
            }
            Some(index) => index.nans()?,
            None => (0..values.len()).map(|row| row as f64).collect(),
        };
        Ok(Self { x, y: values.nans()? })
    }

    /// Beyond the ends, the nearest value.
    fn linear(&self, gap: Gap) -> f64 {
        let Some((a, b)) = gap.before.zip(gap.after) else { return self.nearest(gap) };
        self.y[a] + (self.y[b] - self.y[a]) / (self.x[b] - self.x[a]) * (self.x[gap.row] - self.x[a])
    }

    fn nearest(&self, gap: Gap) -> f64 {
        let distance = |row: &usize| (self.x[*row] - self.x[gap.row]).abs();
        let nearest = gap.before.into_iter().chain(gap.after).min_by(|a, b| distance(a).total_cmp(&distance(b)));
        nearest.map_or(f64::NAN, |row| self.y[row])
    }

    /// The polynomial through all known points, in Newton's form: each point's `x` and its coefficient.
    fn polynomial(&self) -> Result<Vec<(f64, f64)>> {
        let known = positions_where(self.y.len(), |row| !self.y[row].is_nan());
        let mut terms: Vec<(f64, f64)> =
            known.iter().map(|row| (self.x[*row as usize], self.y[*row as usize])).collect();
        for order in 1..terms.len() {
            cancel::check()?;
            for at in (order..terms.len()).rev() {
                terms[at].1 = (terms[at].1 - terms[at - 1].1) / (terms[at].0 - terms[at - order].0);
            }
        }
        Ok(terms)
    }
}

/// Fills only between two values, and keeps the type.
fn lfill(values: &Vector) -> Result<Vector> {
    let points = Points::new(values, None)?;
    let inside = gaps(values).into_iter().filter(|gap| gap.before.and(gap.after).is_some());
    let (rows, fills): (Vec<u32>, Vec<f64>) = inside.map(|gap| (gap.row as u32, points.linear(gap))).unzip();
    let mut filled = values.clone();
    if !rows.is_empty() {
        filled.scatter(&rows, &Vector::from_reals(fills).cast(values.ty())?)?;
    }
    Ok(filled)
}

fn interpolate(call: &mut Call) -> Result<Value> {
    let method = call.choice(1, &["linear", "pad", "nearest", "krogh"])?;
    let limit = call.optional(2, positive)?.unwrap_or(usize::MAX);
    let direction = call.choice(4, &["forward", "backward", "both"])?;
    let (area, index) = (call.choice(5, &["", "inside", "outside"])?, call.optional(6, Call::vector)?);
    ensure!(!index.as_ref().is_some_and(Vector::has_nulls), "index cannot hold nulls");
    let wanted = |gap: &Gap| {
        let near = |side: Option<usize>| side.is_some_and(|row| row.abs_diff(gap.row) <= limit);
        let reached = (direction != "backward" && near(gap.before)) || (direction != "forward" && near(gap.after));
        reached && area != if gap.before.and(gap.after).is_some() { "outside" } else { "inside" }
    };
    by_column(call.arg(0), &|values| {
        index.iter().try_for_each(|index| index.check_len(values.len()))?;
        let points = Points::new(values, index.as_ref())?;
        let terms = if method == "krogh" { points.polynomial()? } else { Vec::new() };
        let mut filled = points.y.clone();
        for gap in gaps(values).into_iter().filter(wanted) {
            cancel::check()?;
            filled[gap.row] = match method {
                "linear" => points.linear(gap),
                "nearest" => points.nearest(gap),
                "pad" => if direction == "backward" { gap.after } else { gap.before.or(gap.after) }
                    .map_or(f64::NAN, |row| points.y[row]),
                _ => terms.iter().rev().fold(0.0, |sum, (x, coefficient)| sum * (points.x[gap.row] - x) + coefficient),
            };
        }
        Ok(Vector::from_reals(filled))
    })
}
