//! Quantiles and absolute deviations, which need a part's values rather than a summary of them.

use rayon::prelude::*;
use tickwell_script_value::parallel::{CHUNK, MIN_PARALLEL_LEN};
use tickwell_script_value::{NULL_REAL, Result, Vector, cancel, memory};

use super::unsupported_window;
use crate::input::is_valid;
use crate::kernel::{Quantile, Sorted};
use crate::over::{Over, Parts, range};
use crate::window::Window;

pub(crate) fn valid_reals(x: &Vector) -> Result<Vec<f64>> {
    Ok(x.reals()?.iter().copied().filter(|x| is_valid(*x)).collect())
}

/// `f` of the values of each part that are not null. It may overwrite them.
fn of_parts(x: &Vector, parts: Parts, f: &(dyn Fn(&mut [f64]) -> f64 + Sync)) -> Result<Vector> {
    memory::admit(x.len(), size_of::<f64>())?;
    let (order, ends) = parts.arranged(x.len());
    let x = order.map_or(x.clone(), |order| x.take(&order));
    let values = x.reals()?;
    let of_part = |scratch: &mut Vec<f64>, part: usize| {
        let values = &values[range(&ends, part)];
        scratch.clear();
        scratch.reserve(values.len());
        scratch.extend(values.iter().filter(|x| is_valid(**x)));
        f(scratch)
    };
    Ok(Vector::from_reals(if values.len() < MIN_PARALLEL_LEN || ends.len() == 1 {
        let mut scratch = Vec::new();
        (0..ends.len()).map(|part| of_part(&mut scratch, part)).collect()
    } else {
        (0..ends.len()).into_par_iter().map_init(Vec::new, of_part).collect()
    }))
}

/// The window of a statistic that is taken for each row of one series.
pub(super) fn window_of<'a>(over: Over<'a>) -> Result<&'a Window> {
    match over {
        Over::Moving(window) => Ok(window),
        Over::Running(Parts::Whole) => Ok(&Window::Rows(usize::MAX)),
        _ => Err(unsupported_window()),
    }
}

/// `result` of each row and the values in its window that are `kept`.
pub(super) fn slide_sorted<T: Copy + PartialOrd, R>(
    values: &[T],
    window: &Window,
    kept: impl Fn(T) -> bool,
    mut result: impl FnMut(T, &Sorted<T>) -> R,
) -> Result<Vec<R>> {
    memory::admit(values.len() + 2 * window.longest(values.len()), size_of::<T>())?;
    let (mut sorted, mut start, mut results) = (Sorted::default(), 0, Vec::with_capacity(values.len()));
    for (row, value) in values.iter().enumerate() {
        if row % CHUNK == 0 {
            cancel::check()?;
        }
        values[start..window.start(row)].iter().filter(|old| kept(**old)).for_each(|old| sorted.remove(*old));
        start = window.start(row);
        if kept(*value) {
            sorted.add(*value);
        }
        results.push(result(*value, &sorted));
    }
    Ok(results)
}

pub(super) fn quantile(quantile: Quantile, x: &Vector, over: Over) -> Result<Vector> {
    if let Over::Each(parts) = over {
        return of_parts(x, parts, &|values| quantile.select(values));
    }
    slide_sorted(&x.reals()?, window_of(over)?, is_valid, |_, sorted| quantile.of_sorted(sorted))
        .map(Vector::from_reals)
}

/// The mean distance from the mean, or the median distance from the median.
pub(super) fn deviation(median: bool, x: &Vector, over: Over) -> Result<Vector> {
    let centre = move |values: &mut [f64]| match values.first().copied() {
        Some(_) if median => Quantile::MEDIAN.select(values),
        Some(origin) => origin + values.iter().map(|x| x - origin).sum::<f64>() / values.len() as f64,
        None => NULL_REAL,
    };
    let deviation = move |values: &mut [f64]| {
        let middle = centre(values);
        values.iter_mut().for_each(|x| *x = (*x - middle).abs());
        centre(values)
    };
    if let Over::Each(parts) = over {
        return of_parts(x, parts, &deviation);
    }
    let (values, window, mut scratch) = (x.reals()?, window_of(over)?, Vec::new());
    let results = (0..values.len()).map(|row| {
        if row % 64 == 0 {
            cancel::check()?;
        }
        scratch.clear();
        scratch.extend(values[window.start(row)..=row].iter().filter(|x| is_valid(**x)));
        Ok(deviation(&mut scratch))
    });
    results.collect::<Result<_>>().map(Vector::from_reals)
}
