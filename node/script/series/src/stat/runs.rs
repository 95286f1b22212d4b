//! Statistics of the path that a series takes: how long since it was higher or lower, and how far it has fallen.

use std::collections::VecDeque;

use tickwell_script_value::{NULL_INT, NULL_REAL, Result, Type, Vector};

use super::ordered::window_of;
use crate::input::is_valid;
use crate::kernel::stored;
use crate::live::Walk;
use crate::over::{Over, Parts, ranges};

#[derive(Clone, Default)]
struct Path {
    rows: usize,
    /// The key and the position of each row that no later one has yet passed.
    barriers: VecDeque<(i64, usize)>,
    last_valid: Option<usize>,
}

stored!([] Path: rows, barriers, last_valid);

/// A null is the smallest value, but a moving window of nothing else gives null.
pub(super) fn range(below: bool, x: &Vector, over: Over) -> Result<Vector> {
    let (keys, window) = (over.walk().ordinals(x)?, window_of(over)?);
    let counts = over.walk().scan(Path::default(), keys.iter().enumerate(), |path, (at, key)| {
        let (row, first) = (path.rows, (path.rows + 1).saturating_sub(window.size(at)));
        path.rows += 1;
        while path.barriers.pop_back_if(|(other, _)| if below { *other < *key } else { *other > *key }).is_some() {}
        while path.barriers.pop_front_if(|(_, barrier)| *barrier < first).is_some() {}
        let start = path.barriers.back().map_or(first, |(_, barrier)| barrier + 1);
        path.barriers.push_back((*key, row));
        if *key != NULL_INT {
            path.last_valid = Some(row);
        }
        if over.is_moving() && path.last_valid < Some(first) { i32::MIN } else { (row - start) as i32 }
    });
    Ok(Vector::new(Type::Int, counts))
}

fn drawdowns(ratio: bool, values: &[f64], walk: Walk) -> Vec<f64> {
    walk.scan((NULL_REAL, NULL_REAL), values.iter(), |(peak, deepest), x| {
        if is_valid(*x) {
            *peak = peak.max(*x);
            let fall = if ratio { (*peak - x) / *peak } else { *peak - x };
            *deepest = deepest.max(if fall.is_finite() { fall } else { 0.0 });
        }
        *deepest
    })
}

pub(super) fn drawdown(ratio: bool, x: &Vector, over: Over) -> Result<Vector> {
    match over {
        Over::Running(Parts::Whole) | Over::Live(_, None) => {
            Ok(Vector::from_reals(drawdowns(ratio, &x.reals()?, over.walk())))
        }
        Over::Each(parts) => {
            let (order, ends) = parts.arranged(x.len());
            let x = order.map_or(x.clone(), |order| x.take(&order));
            let values = x.reals()?;
            let deepest =
                ranges(&ends).map(|rows| drawdowns(ratio, &values[rows], Walk::Whole).pop().unwrap_or(NULL_REAL));
            Ok(Vector::from_reals(deepest.collect()))
        }
        _ => Err(super::unsupported_window()),
    }
}
