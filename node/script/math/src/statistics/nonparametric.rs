//! Tests on the order of a sample: Kolmogorov-Smirnov, Mann-Whitney and Shapiro-Wilk.

use std::f64::consts::PI;

use super::parametric::alternatives;
use crate::input::Arguments;
use crate::numeric::special::{Tails, kolmogorov_above, normal_quantile, normal_tails};
use crate::numeric::{dot, polynomial, scaled, sorted, spread};
use crate::output::{record, table};
use crate::{Call, Library, Result, Value, ensure};

pub fn register(library: &mut Library) {
    library.add("ksTest(X, Y)", kolmogorov_smirnov);
    library.add("mannWhitneyUTest(X, Y, [correct=true])", mann_whitney);
    library.add("shapiroTest(X)", shapiro_wilk);
}

fn count_up_to(sorted: &[f64], limit: f64) -> f64 {
    sorted.partition_point(|value| *value <= limit) as f64
}

fn kolmogorov_smirnov(call: &mut Call) -> Result<Value> {
    let (x, y) = (sorted(call.sample(0, 1)?), sorted(call.sample(1, 1)?));
    let (n, m) = (x.len() as f64, y.len() as f64);
    let gap = |value: &f64| (count_up_to(&x, *value) / n - count_up_to(&y, *value) / m).abs();
    let widest = x.iter().chain(&y).map(gap).fold(0.0, f64::max);
    // Stephens's correction makes the limiting distribution usable for small samples.
    let root = (n * m / (n + m)).sqrt();
    let statistic = (root + 0.12 + 0.11 / root) * widest;
    Ok(record(vec![
        ("ksValue", statistic.into()),
        ("pValue", kolmogorov_above(statistic).into()),
        ("D", widest.into()),
        ("method", "Two-sample Kolmogorov-Smirnov test".into()),
    ]))
}

/// U counts the pairs in which Y is the greater, so the shift tested is that of Y from X.
fn mann_whitney(call: &mut Call) -> Result<Value> {
    let (x, y, correct) = (sorted(call.sample(0, 1)?), call.sample(1, 1)?, call.flag(2, true)?);
    let u: f64 = y.iter().map(|value| (count_up_to(&x, *value) + count_up_to(&x, value.next_down())) / 2.0).sum();
    let (pairs, total) = (x.len() as f64 * y.len() as f64, (x.len() + y.len()) as f64);
    let all = sorted([x, y].concat());
    let ties: f64 = all.chunk_by(|a, b| a == b).map(|run| (run.len() as f64).powi(3) - run.len() as f64).sum();
    let deviation = (pairs / 12.0 * (total + 1.0 - ties / (total * (total - 1.0)))).sqrt();
    let at = |shift: f64| normal_tails((u - pairs / 2.0 + shift * f64::from(correct)) / deviation);
    let tails = Tails { below: at(0.5).below, above: at(-0.5).above };
    Ok(record(vec![
        ("stat", table(alternatives("true location shift", 0.0, tails))?),
        ("correct", correct.into()),
        ("method", "Mann-Whitney U test".into()),
        ("U", u.into()),
    ]))
}

/// Royston's approximation (1992) to the weights of the sorted values.
fn shapiro_weights(count: usize) -> Vec<f64> {
    const CORRECTIONS: [[f64; 6]; 2] = [
        [0.0, 0.221157, -0.147981, -2.07119, 4.434685, -2.706056],
        [0.0, 0.042981, -0.293762, -1.752461, 5.682633, -3.582633],
    ];
    let n = count as f64;
    let scores: Vec<f64> = (1..=count).map(|rank| normal_quantile((rank as f64 - 0.375) / (n + 0.25))).collect();
    let mut weights = scaled(&scores, 1.0 / dot(&scores, &scores).sqrt());
    let corrected = usize::from(count > 3) + usize::from(count > 5);
    for (at, correction) in CORRECTIONS.iter().enumerate().take(corrected) {
        weights[at] -= polynomial(correction, n.powf(-0.5));
        weights[count - 1 - at] = -weights[at];
    }
    let left = 1.0 - 2.0 * dot(&weights[..corrected], &weights[..corrected]);
    let middle = &mut weights[corrected..count - corrected];
    let factor = (left / dot(middle, middle)).sqrt();
    middle.iter_mut().for_each(|weight| *weight *= factor);
    weights
}

fn shapiro_wilk(call: &mut Call) -> Result<Value> {
    let x = sorted(call.sample(0, 3)?);
    ensure!(x[0] < x[x.len() - 1], "the values of X must not all be equal");
    let (n, x) = (x.len() as f64, super::deviations(x));
    let w = (dot(&shapiro_weights(x.len()), &x).powi(2) / spread(&x)).min(1.0);
    let miss = (1.0 - w).ln();
    let p = match x.len() {
        3 => (6.0 / PI * w.sqrt().asin() - 2.0).max(0.0),
        ..=11 => {
            let score =
                -(0.459 * n - 2.273 - miss).max(0.0).ln() - polynomial(&[0.544, -0.39978, 0.025054, -6.714e-4], n);
            normal_tails(score / polynomial(&[1.3822, -0.77857, 0.062767, -0.0020322], n).exp()).above
        }
        _ => {
            let score = miss - polynomial(&[-1.5861, -0.31082, -0.083751, 0.0038915], n.ln());
            normal_tails(score / polynomial(&[-0.4803, -0.082676, 0.0030302], n.ln()).exp()).above
        }
    };
    Ok(record(vec![("method", "Shapiro-Wilk normality test".into()), ("pValue", p.into()), ("W", w.into())]))
}
