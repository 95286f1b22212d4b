//! Variance, skewness and kurtosis.
//!
//! Powers are summed about an origin that is one of the rows, so a large offset cancels before it is squared, and equal
//! rows give exactly zero. Unlike Welford's method this needs no division for each row.

use tickwell_script_value::NULL_REAL;

use super::{Statistic, count_valid, not_negative, real_if, stored, sum_of};

/// An origin that is an outlier costs a factor of the count in precision, so this often it moves to the mean.
pub(super) const RECENTRE_ROWS: i64 = 1024;

/// The sums of the first `N` powers of the rows' distances from `origin`.
#[derive(Clone, Copy, Debug)]
pub struct Moments<const N: usize> {
    count: i64,
    origin: f64,
    sums: [f64; N],
}

stored!([const N: usize] Moments<N>: count, origin, sums);

impl<const N: usize> Default for Moments<N> {
    fn default() -> Self {
        Self { count: 0, origin: 0.0, sums: [0.0; N] }
    }
}

impl<const N: usize> Moments<N> {
    /// The binomial expansion about another origin, by repeated synthetic division.
    #[inline]
    fn about(mut self, origin: f64) -> Self {
        let (shift, count) = (self.origin - origin, self.count as f64);
        for pass in 0..N {
            for power in (pass..N).rev() {
                self.sums[power] += shift * if power == 0 { count } else { self.sums[power - 1] };
            }
        }
        Self { origin, ..self }
    }

    #[inline]
    fn centred(self) -> Self {
        self.about(self.origin + self.sums[0] / self.count as f64)
    }

    #[inline]
    fn add(mut self, x: f64) -> Self {
        if x == NULL_REAL {
            return self;
        }
        if self.count == 0 {
            self.origin = x;
        }
        let (distance, mut power) = (x - self.origin, 1.0);
        for sum in &mut self.sums {
            power *= distance;
            *sum += power;
        }
        self.count += 1;
        if self.count % RECENTRE_ROWS == 0 { self.centred() } else { self }
    }

    #[inline]
    fn merge(self, other: Self) -> Self {
        if self.count == 0 || other.count == 0 {
            return if self.count == 0 { other } else { self };
        }
        let other = other.about(self.origin);
        let sums = std::array::from_fn(|power| self.sums[power] + other.sums[power]);
        Self { count: self.count + other.count, origin: self.origin, sums }
    }

    fn add_all(self, rows: &[f64]) -> Self {
        let Some(&origin) = rows.iter().find(|x| **x != NULL_REAL) else { return self };
        let sums = std::array::from_fn(|power| match power {
            0 => sum_of(rows, |x| x - origin),
            1 => sum_of(rows, |x| (x - origin) * (x - origin)),
            2 => sum_of(rows, |x| (x - origin) * (x - origin) * (x - origin)),
            _ => sum_of(rows, |x| (x - origin) * (x - origin) * (x - origin) * (x - origin)),
        });
        let block = Self { count: count_valid(rows), origin, sums };
        if self.count == 0 { block } else { self.centred().merge(block) }
    }
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Spread {
    Variance,
    PopulationVariance,
    Deviation,
    PopulationDeviation,
    StandardError,
}

impl Statistic for Spread {
    type Row = f64;
    type State = Moments<2>;
    type Out = f64;

    #[inline]
    fn add(self, state: Moments<2>, x: f64) -> Moments<2> {
        state.add(x)
    }

    #[inline]
    fn merge(self, earlier: Moments<2>, later: Moments<2>) -> Moments<2> {
        earlier.merge(later)
    }

    #[inline]
    fn result(self, Moments { count, sums: [first, second], .. }: Moments<2>) -> f64 {
        let n = count as f64;
        let freedom = match self {
            Self::Variance | Self::Deviation => n - 1.0,
            Self::PopulationVariance | Self::PopulationDeviation => n,
            Self::StandardError => n * (n - 1.0),
        };
        let variance = not_negative(n * second - first * first) / (n * freedom);
        real_if(
            true,
            if matches!(self, Self::Variance | Self::PopulationVariance) { variance } else { variance.sqrt() },
        )
    }

    fn add_all(self, state: Moments<2>, rows: &[f64]) -> Moments<2> {
        state.add_all(rows)
    }
}

/// The kurtosis of a normal distribution is 3.
#[derive(Clone, Copy, Debug)]
pub enum Shape {
    Skewness { biased: bool },
    Kurtosis { biased: bool },
}

impl Statistic for Shape {
    type Row = f64;
    type State = Moments<4>;
    type Out = f64;

    #[inline]
    fn add(self, state: Moments<4>, x: f64) -> Moments<4> {
        state.add(x)
    }

    #[inline]
    fn merge(self, earlier: Moments<4>, later: Moments<4>) -> Moments<4> {
        earlier.merge(later)
    }

    #[inline]
    fn result(self, state: Moments<4>) -> f64 {
        let n = state.count as f64;
        // The mean itself may not be representable next to a large origin, so move by its distance.
        let [_, m2, m3, m4] = Moments { origin: 0.0, ..state }.centred().sums.map(|sum| sum / n);
        let (skewness, kurtosis) = (|| if n == 2.0 { 0.0 } else { m3 } / (m2 * m2.sqrt()), || m4 / (m2 * m2));
        match self {
            Self::Skewness { biased: true } => real_if(n >= 2.0, skewness()),
            Self::Skewness { biased: false } => real_if(n >= 3.0, skewness() * (n * (n - 1.0)).sqrt() / (n - 2.0)),
            Self::Kurtosis { biased: true } => real_if(n >= 3.0, kurtosis()),
            Self::Kurtosis { biased: false } => real_if(
                n >= 4.0,
                ((n + 1.0) * kurtosis() - 3.0 * (n - 1.0)) * (n - 1.0) / ((n - 2.0) * (n - 3.0)) + 3.0,
            ),
        }
    }

    fn add_all(self, state: Moments<4>, rows: &[f64]) -> Moments<4> {
        state.add_all(rows)
    }
}
