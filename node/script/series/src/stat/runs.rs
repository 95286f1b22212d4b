//! Statistics of the path that a series takes: how long since it was higher or lower, and how far it has fallen.

use tickwell_script_value::{NULL_INT, NULL_REAL, Result, Type, Vector, sort};

use super::ordered::window_of;
use crate::input::is_valid;
use crate::over::{Over, Parts, ranges};

/// A null is the smallest value, but a moving window of nothing else gives null.
pub(super) fn range(below: bool, x: &Vector, over: Over) -> Result<Vector> {
    let (keys, window, moving) = (sort::ordinals(x)?, window_of(over)?, matches!(over, Over::Moving(_)));
    // The rows that no later one has yet passed.
    let mut barriers: Vec<u32> = Vec::new();
    let mut last_valid = None;
    let counts = keys.iter().enumerate().map(|(row, key)| {
        let passed = |other: i64| if below { other < *key } else { other > *key };
        while barriers.pop_if(|other| passed(keys[*other as usize])).is_some() {}
        let start = barriers.last().map_or(0, |barrier| *barrier as usize + 1).max(window.start(row));
        barriers.push(row as u32);
        if *key != NULL_INT {
            last_valid = Some(row);
        }
        if moving && last_valid < Some(window.start(row)) { i32::MIN } else { (row - start) as i32 }
    });
    Ok(Vector::new(Type::Int, counts.collect()))
}

fn drawdowns(ratio: bool, values: &[f64]) -> impl Iterator<Item = f64> {
    let (mut peak, mut deepest) = (NULL_REAL, NULL_REAL);
    values.iter().map(move |x| {
        if is_valid(*x) {
            peak = peak.max(*x);
            let fall = if ratio { (peak - x) / peak } else { peak - x };
            deepest = deepest.max(if fall.is_finite() { fall } else { 0.0 });
        }
        deepest
    })
}

pub(super) fn drawdown(ratio: bool, x: &Vector, over: Over) -> Result<Vector> {
    match over {
        Over::Running(Parts::Whole) => Ok(Vector::from_reals(drawdowns(ratio, &x.reals()?).collect())),
        Over::Each(parts) => {
            let (order, ends) = parts.arranged(x.len());
            let x = order.map_or(x.clone(), |order| x.take(&order));
            let values = x.reals()?;
            let deepest = ranges(&ends).map(|rows| drawdowns(ratio, &values[rows]).last().unwrap_or(NULL_REAL));
            Ok(Vector::from_reals(deepest.collect()))
        }
        _ => Err(super::unsupported_window()),
    }
}
