//! Ranks, which count from 0.

use std::ops::Range;

use tickwell_script_value::{Call, Library, NULL_REAL, Result, Type, Value, Vector, ensure, sort};

use crate::forms::{by_column, positive};

pub fn register(library: &mut Library) {
    let signature =
        "rank(X, [ascending=true], [groupNum], [ignoreNA=true], [tiesMethod='min'], [percent=false], [precision])";
    library.add(signature, rank).sequence();
    library.add("denseRank(X, [ascending=true], [ignoreNA=true], [percent=false])", dense_rank).sequence();
}

/// The rows that take part, in order, and the runs among them that are tied.
struct Standings {
    rows: Vec<u32>,
    ties: Vec<Range<usize>>,
}

impl Standings {
    /// With a tolerance, a value ties with the first of a run if it is no further from it.
    fn of(values: &Vector, ascending: bool, skip_nulls: bool, tolerance: Option<f64>) -> Result<Self> {
        let mut rows = sort::order_by(values, ascending)?;
        if skip_nulls && values.has_nulls() {
            rows.retain(|row| !values.is_null(*row as usize));
        }
        let keys = sort::ordinals(values)?;
        let reals = tolerance.map(|_| values.reals()).transpose()?;
        let tied = |a: usize, b: usize| {
            keys[a] == keys[b] || reals.as_ref().zip(tolerance).is_some_and(|(x, most)| (x[a] - x[b]).abs() <= most)
        };
        let mut ties: Vec<Range<usize>> = Vec::new();
        for (place, row) in rows.iter().enumerate() {
            match ties.last_mut() {
                Some(run) if tied(rows[run.start] as usize, *row as usize) => run.end += 1,
                _ => ties.push(place..place + 1),
            }
        }
        Ok(Self { rows, ties })
    }

    /// `rank` is given the number of a row's run, the run, and the row's place. Rows that take no part are null.
    fn ranks(&self, len: usize, ty: Type, rank: &dyn Fn(usize, &Range<usize>, usize) -> f64) -> Result<Vector> {
        let mut ranks = vec![NULL_REAL; len];
        for (number, run) in self.ties.iter().enumerate() {
            run.clone().for_each(|place| ranks[self.rows[place] as usize] = rank(number, run, place));
        }
        Vector::new(Type::Double, ranks).cast(ty)
    }
}

/// A dictionary gives a vector.
fn each_column(value: &Value, rank: &dyn Fn(&Vector) -> Result<Vector>) -> Result<Value> {
    if let Value::Dict(dict) = value { Ok(rank(&dict.values())?.into()) } else { by_column(value, rank) }
}

/// The group that a place is in, when the first groups take the places that are left over.
fn group_of(place: usize, places: usize, groups: usize) -> usize {
    let (size, larger) = (places / groups, places % groups);
    match place.checked_sub(larger * (size + 1)) {
        Some(after) => larger + after / size.max(1),
        None => place / (size + 1),
    }
}

fn rank(call: &mut Call) -> Result<Value> {
    let (ascending, groups, skip_nulls) = (call.flag(1, true)?, call.optional(2, positive)?, call.flag(3, true)?);
    let (method, percent) = (call.choice(4, &["min", "max", "average", "first"])?, call.flag(5, false)?);
    let digits = call.optional(6, Call::int)?;
    ensure!(digits.is_none_or(|digits| (1..=15).contains(&digits)), "precision must be from 1 to 15");
    ensure!(digits.is_none() || method != "first", "precision cannot be used with tiesMethod 'first'");
    let tolerance = digits.map(|digits| 10f64.powi(-(digits as i32)));
    let place_of: fn(&Range<usize>, usize) -> f64 = match method {
        "min" => |run, _| run.start as f64,
        "max" => |run, _| (run.end - 1) as f64,
        "average" => |run, _| (run.start + run.end - 1) as f64 / 2.0,
        _ => |_, place| place as f64,
    };
    let ty = if percent || (method == "average" && groups.is_none()) { Type::Double } else { Type::Int };
    each_column(call.arg(0), &|values| {
        let standings = Standings::of(values, ascending, skip_nulls, tolerance)?;
        let places = standings.rows.len();
        standings.ranks(values.len(), ty, &|_, run, place| {
            let place = place_of(run, place);
            let rank = groups.map_or(place, |groups| group_of(place as usize, places, groups) as f64);
            if percent { (rank + 1.0) / groups.unwrap_or(places) as f64 } else { rank }
        })
    })
}

fn dense_rank(call: &mut Call) -> Result<Value> {
    let (ascending, skip_nulls, percent) = (call.flag(1, true)?, call.flag(2, true)?, call.flag(3, false)?);
    each_column(call.arg(0), &|values| {
        let standings = Standings::of(values, ascending, skip_nulls, None)?;
        standings.ranks(values.len(), if percent { Type::Double } else { Type::Int }, &|number, _, _| {
            if percent { (number + 1) as f64 / standings.ties.len() as f64 } else { number as f64 }
        })
    })
}
