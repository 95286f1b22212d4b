//! Averages whose weights decay exponentially.

use tickwell_script_value::NULL_REAL;

use super::{Mean, Statistic, real_if, stored};

/// TA-Lib's exponential average: it starts, as their mean, once a window of rows has followed the leading nulls.
#[derive(Clone, Copy, Debug)]
pub struct Ema {
    alpha: f64,
    rows_missing: usize,
    seed: (i64, f64),
    value: f64,
}

stored!([] Ema: rows_missing, seed, value);

impl Ema {
    pub fn new(window: usize, alpha: f64) -> Self {
        Self { alpha, rows_missing: window.max(1), seed: (0, 0.0), value: NULL_REAL }
    }

    /// Gives the average up to this row. A null leaves it as it was.
    #[inline]
    pub fn add(&mut self, x: f64) -> f64 {
        if self.rows_missing > 0 {
            self.seed = Mean.add(self.seed, x);
            self.rows_missing -= usize::from(self.seed.0 > 0);
            if self.rows_missing == 0 {
                self.value = self.seed.1 / self.seed.0 as f64;
            }
        } else if x != NULL_REAL {
            self.value += self.alpha * (x - self.value);
        }
        real_if(true, self.value)
    }
}

/// How the `ewm` functions weigh their rows.
#[derive(Clone, Copy, Debug)]
pub struct Decay {
    pub alpha: f64,
    /// Divides by the sum of the weights so far, rather than giving the first row all the weight of the past.
    pub adjust: bool,
    /// A null does not age the rows before it.
    pub ignore_nulls: bool,
}

/// Weighted means, and if `SPREAD` variances and the covariance, of two series. One series is given as both.
#[derive(Clone, Copy, Debug)]
pub struct Ewm<const SPREAD: bool> {
    decay: Decay,
    count: usize,
    weight: f64,
    /// Of the products of the weights of all pairs of different rows, for the correction of the bias.
    pair_weight: f64,
    /// The means are relative to the first row, so that a large offset does not swallow their changes.
    origin: [f64; 2],
    means: [f64; 2],
    variances: [f64; 2],
    covariance: f64,
}

stored!([const SPREAD: bool] Ewm<SPREAD>: count, weight, pair_weight, origin, means, variances, covariance);

impl<const SPREAD: bool> Ewm<SPREAD> {
    pub fn new(decay: Decay) -> Self {
        let zeros = [0.0; 2];
        let (weight, pair_weight, covariance) = (1.0, 0.0, 0.0);
        Self { decay, count: 0, weight, pair_weight, origin: zeros, means: zeros, variances: zeros, covariance }
    }

    #[inline]
    pub fn add(&mut self, row: [f64; 2]) {
        self.add_after(row, 1.0 - self.decay.alpha);
    }

    /// Adds a row, by whose time the earlier ones keep the share `kept` of their weight.
    #[inline]
    pub fn add_after(&mut self, row: [f64; 2], kept: f64) {
        let valid = row[0] != NULL_REAL && row[1] != NULL_REAL;
        if self.count > 0 && (valid || !self.decay.ignore_nulls) {
            self.weight *= kept;
            if SPREAD {
                self.pair_weight *= kept * kept;
            }
        }
        if !valid {
            return;
        }
        self.count += 1;
        if self.count == 1 {
            (self.origin, self.means) = if SPREAD { (row, [0.0; 2]) } else { ([0.0; 2], row) };
            return;
        }
        let fresh = if self.decay.adjust { 1.0 } else { self.decay.alpha };
        let total = self.weight + fresh;
        let share = fresh / total;
        let distance = [0, 1].map(|i| if SPREAD { row[i] - self.origin[i] } else { row[i] } - self.means[i]);
        self.means = [0, 1].map(|i| self.means[i] + share * distance[i]);
        if SPREAD {
            let old_share = self.weight / total;
            self.variances = [0, 1].map(|i| old_share * (self.variances[i] + share * distance[i] * distance[i]));
            self.covariance = old_share * (self.covariance + share * distance[0] * distance[1]);
            self.pair_weight += 2.0 * self.weight * fresh;
            if !self.decay.adjust {
                self.pair_weight /= total * total;
            }
        }
        self.weight = if self.decay.adjust { total } else { 1.0 };
    }

    /// The rows that were not null.
    pub fn count(&self) -> usize {
        self.count
    }

    #[inline]
    pub fn mean(&self) -> f64 {
        real_if(self.count > 0, self.origin[0] + self.means[0])
    }
}

impl Ewm<true> {
    #[inline]
    pub fn covariance(&self, biased: bool) -> f64 {
        let correction = if biased { 1.0 } else { self.weight * self.weight / self.pair_weight };
        real_if(self.count > 0, self.covariance * correction)
    }

    #[inline]
    pub fn correlation(&self) -> f64 {
        real_if(true, (self.covariance / (self.variances[0].sqrt() * self.variances[1].sqrt())).clamp(-1.0, 1.0))
    }
}
