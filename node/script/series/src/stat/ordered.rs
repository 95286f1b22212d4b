//! Quantiles and absolute deviations, which need a part's values rather than a summary of them.

use std::collections::VecDeque;

use rayon::prelude::*;
use tickwell_script_value::parallel::{self, CHUNK, MIN_PARALLEL_LEN};
use tickwell_script_value::{NULL_REAL, Result, Type, Vector, cancel, memory};

use super::unsupported_window;
use crate::drive::MAX_SHORT_WINDOW;
use crate::input::is_valid;
use crate::kernel::{Quantile, Sorted, Stored};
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
        Over::Moving(window) | Over::Live(_, Some(window)) => Ok(window),
        Over::Running(Parts::Whole) | Over::Live(_, None) => Ok(&Window::Rows(usize::MAX)),
        _ => Err(unsupported_window()),
    }
}

/// `result` of each row and the values in its window that are `kept`.
pub(super) fn slide_sorted<T: Stored + Copy + Default + PartialOrd + Sync>(
    values: &[T],
    over: Over,
    kept: impl Fn(T) -> bool + Sync,
    result: impl Fn(T, &Sorted<T>) -> f64 + Sync,
) -> Result<Vector> {
    let window = window_of(over)?;
    if let Over::Live(pass, _) = over {
        let step = |(sorted, recent): &mut (Sorted<T>, VecDeque<T>), (row, value): (usize, &T)| {
            recent.extend(over.is_moving().then_some(*value));
            let left = recent.drain(..recent.len().saturating_sub(window.size(row)));
            left.filter(|old| kept(*old)).for_each(|old| sorted.remove(old));
            if kept(*value) {
                sorted.add(*value);
            }
            result(*value, sorted)
        };
        return Ok(Vector::new(Type::Double, pass.scan(Default::default(), values.iter().enumerate(), step)));
    }
    let longest = window.longest(values.len());
    memory::admit(values.len() + 2 * longest, size_of::<f64>())?;
    // On entry `sorted` has the window of the row before `first`.
    let slide = |sorted: &mut Sorted<T>, first: usize, out: &mut [f64]| {
        for (row, out) in (first..).zip(out) {
            let left = &values[window.start(row.saturating_sub(1))..window.start(row)];
            left.iter().filter(|old| kept(**old)).for_each(|old| sorted.remove(*old));
            if kept(values[row]) {
                sorted.add(values[row]);
            }
            *out = result(values[row], sorted);
        }
    };
    if longest <= MAX_SHORT_WINDOW {
        return Ok(Vector::new(
            Type::Double,
            parallel::fill(values.len(), &|first, out| {
                let (mut sorted, before) = (Sorted::default(), &values[window.start(first.saturating_sub(1))..first]);
                before.iter().filter(|value| kept(**value)).for_each(|value| sorted.add(*value));
                slide(&mut sorted, first, out);
            }),
        ));
    }
    let (mut sorted, mut results) = (Sorted::default(), vec![0.0; values.len()]);
    for (chunk, out) in results.chunks_mut(CHUNK).enumerate() {
        cancel::check()?;
        slide(&mut sorted, chunk * CHUNK, out);
    }
    Ok(Vector::new(Type::Double, results))
}

pub(super) fn quantile(quantile: Quantile, x: &Vector, over: Over) -> Result<Vector> {
    match over {
        Over::Each(Parts::Whole)
            if x.len() >= MIN_PARALLEL_LEN
                && let Some(found) = bracketed(quantile, &x.reals()?) =>
        {
            Ok(Vector::from_reals(vec![found]))
        }
        Over::Each(parts) => of_parts(x, parts, &|values| quantile.select(values)),
        _ => slide_sorted(&x.reals()?, over, is_valid, |_, sorted| quantile.of_sorted(sorted)),
    }
}

/// The exact quantile of many values, copying only those that a sample puts near it. `None` if the sample misled.
fn bracketed(quantile: Quantile, values: &[f64]) -> Option<f64> {
    const SAMPLE_LEN: usize = 1 << 15;
    let mut sample: Vec<f64> =
        values.iter().step_by((values.len() / SAMPLE_LEN) | 1).copied().filter(|x| is_valid(*x)).collect();
    sample.sort_unstable_by(f64::total_cmp);
    // At least four standard deviations of the quantile's rank in a random sample.
    let (middle, margin) = ((quantile.level * sample.len() as f64) as usize, 2 * sample.len().isqrt() + 1);
    let low = middle.checked_sub(margin).map_or(NULL_REAL.next_up(), |at| sample[at]);
    let high = sample.get(middle + margin).copied().unwrap_or(f64::INFINITY);
    let sift = |chunk: &[f64]| {
        let (mut near, mut found) = ([0.0; 1024], 0);
        for x in chunk {
            near[found % near.len()] = *x;
            found += usize::from((*x >= low) & (*x <= high));
        }
        let count = |wanted: fn(f64, f64) -> bool, bound: f64| chunk.iter().filter(|x| wanted(**x, bound)).count();
        (count(|x, low| (x < low) & (x != NULL_REAL), low), count(|x, high| x > high, high), near[..found].to_vec())
    };
    let sifted: Vec<_> = values.par_chunks(1024).map(sift).collect();
    let (below, above) = sifted.iter().fold((0, 0), |(below, above), chunk| (below + chunk.0, above + chunk.1));
    let mut near: Vec<f64> = sifted.into_iter().flat_map(|chunk| chunk.2).collect();
    let len = below + near.len() + above;
    quantile.select_within(&mut near, below, len)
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
    let mut of_window = |values: &[f64]| {
        scratch.clear();
        scratch.extend(values.iter().filter(|x| is_valid(**x)));
        deviation(&mut scratch)
    };
    if let Over::Live(pass, _) = over {
        return pass.of_windows(&values, window, &mut of_window).map(Vector::from_reals);
    }
    let results = (0..values.len()).map(|row| {
        if row % 64 == 0 {
            cancel::check()?;
        }
        Ok(of_window(&values[window.start(row)..=row]))
    });
    results.collect::<Result<_>>().map(Vector::from_reals)
}
