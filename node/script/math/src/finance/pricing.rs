//! The value of a call or a put: by Black and Scholes's formula, on a grid, and under Heston's stochastic volatility.

use std::f64::consts::PI;

use nalgebra::{Complex, ComplexField};

use crate::numeric::quadrature::integrate;
use crate::numeric::special::{normal_density, normal_tails};
use crate::{Result, admit, check};

/// The grid reaches this many standard deviations beyond the spot and the strike.
const GRID_REACH: f64 = 5.0;

#[derive(Clone, Copy)]
pub struct Contract {
    pub spot: f64,
    pub strike: f64,
    pub years: f64,
    pub rate: f64,
    pub dividend: f64,
    pub volatility: f64,
    /// 1 for a call, -1 for a put.
    pub side: f64,
    pub american: bool,
}

/// The value, then delta, gamma, theta, vega and rho.
pub type Greeks = [f64; 6];

#[derive(Clone, Copy)]
pub struct Grid {
    pub places: usize,
    pub steps: usize,
    pub damping_steps: usize,
}

/// How the variance moves until a time.
pub struct Regime {
    pub until: f64,
    pub level: f64,
    pub reversion: f64,
    pub correlation: f64,
    pub noise: f64,
}

impl Contract {
    /// Today's worth of the asset and of the strike, both delivered after some years.
    fn discounted(&self, spot: f64, years: f64) -> (f64, f64) {
        (spot * (-self.dividend * years).exp(), self.strike * (-self.rate * years).exp())
    }

    pub fn black_scholes(&self) -> Greeks {
        let ((asset, cash), deviation) = (self.discounted(self.spot, self.years), self.volatility * self.years.sqrt());
        let score = (asset / cash).ln() / deviation + deviation / 2.0;
        let held = self.side * asset * normal_tails(self.side * score).below;
        let owed = self.side * cash * normal_tails(self.side * (score - deviation)).below;
        let density = asset * normal_density(score);
        let theta = self.dividend * held - self.rate * owed - density * deviation / (2.0 * self.years);
        let gamma = density / (self.spot * self.spot * deviation);
        [held - owed, held / self.spot, gamma, theta, density * self.years.sqrt(), owed * self.years]
    }

    /// The value, delta and gamma, by Crank-Nicolson steps in the logarithm of the price.
    pub fn on_grid(&self, grid: Grid) -> Result<[f64; 3]> {
        admit(4 * grid.places)?;
        let middle = (grid.places / 2).max(1);
        let reach = (self.strike / self.spot).ln().abs() + GRID_REACH * self.volatility * self.years.sqrt();
        let width = reach / middle as f64;
        // The places run towards exercise, which lets one sweep back from that end solve an American option too.
        let prices: Vec<f64> =
            (0..=2 * middle).map(|at| self.spot * (self.side * width * (at as f64 - middle as f64)).exp()).collect();
        let payoff = |price: f64| (self.side * (price - self.strike)).max(0.0);
        let floor = |at: usize| if self.american { payoff(prices[at]) } else { f64::NEG_INFINITY };
        // Averaging the payoff over each cell keeps the result smooth as the strike moves between the places.
        let averaged = |price: &f64| {
            let depth = self.side * (price / self.strike).ln() + width / 2.0;
            if (0.0..width).contains(&depth) { self.strike * depth * depth / (2.0 * width) } else { payoff(*price) }
        };
        let mut values: Vec<f64> = prices.iter().map(averaged).collect();
        let spread = self.volatility.powi(2) / (2.0 * width * width);
        let drift = self.side * (self.rate - self.dividend - self.volatility.powi(2) / 2.0) / (2.0 * width);
        let (below, own, above) = (spread - drift, -2.0 * spread - self.rate, spread + drift);
        let (steps, last) = (grid.steps + grid.damping_steps, 2 * middle);
        for step in 1..=steps {
            check()?;
            let duration = self.years / steps as f64;
            let implicit = if step <= grid.damping_steps { duration } else { duration / 2.0 };
            let (mut uppers, mut rights) = (vec![0.0; last], vec![0.0; last]);
            for at in 1..last {
                let change = below * values[at - 1] + own * values[at] + above * values[at + 1];
                let pivot = 1.0 - implicit * own + implicit * below * uppers[at - 1];
                uppers[at] = -implicit * above / pivot;
                rights[at] = (values[at] + (duration - implicit) * change + implicit * below * rights[at - 1]) / pivot;
            }
            let (asset, cash) = self.discounted(prices[last], duration * step as f64);
            values[last] = (self.side * (asset - cash)).max(0.0).max(floor(last));
            (0..last).rev().for_each(|at| values[at] = (rights[at] - uppers[at] * values[at + 1]).max(floor(at)));
        }
        let slope = self.side * (values[middle + 1] - values[middle - 1]) / (2.0 * width);
        let bend = (values[middle + 1] - 2.0 * values[middle] + values[middle - 1]) / (width * width);
        Ok([values[middle], slope / self.spot, (bend - slope) / self.spot.powi(2)])
    }

    /// Lewis's integral of the characteristic function. The last regime goes on for ever.
    pub fn heston(&self, regimes: &[Regime]) -> Result<f64> {
        let (asset, cash) = self.discounted(self.spot, self.years);
        let integrand = |u: f64| {
            let (z, size) = (Complex::new(0.5, u), u * u + 0.25);
            let (mut constant, mut factor, mut end) = (Complex::new(0.0, 0.0), Complex::new(0.0, 0.0), self.years);
            for (at, regime) in regimes.iter().enumerate().rev() {
                let start = if at == 0 { 0.0 } else { regimes[at - 1].until.min(end) };
                let (pull, noise) = (regime.reversion - z * regime.correlation * regime.noise, regime.noise.powi(2));
                let root = ComplexField::sqrt(pull * pull + noise * size);
                let (low, high) = (-size / (pull + root), (pull + root) / noise);
                let before = (factor - low) / (factor - high);
                let after = before * ComplexField::exp(-root * (end - start));
                let growth = low * (end - start) - ComplexField::ln((1.0 - after) / (1.0 - before)) * 2.0 / noise;
                constant += growth * regime.reversion * regime.level;
                (factor, end) = ((low - high * after) / (1.0 - after), start);
            }
            let exponent = constant + factor * self.volatility.powi(2) + Complex::new(0.0, u * (asset / cash).ln());
            Ok(ComplexField::exp(exponent).re / size)
        };
        let lesser = (asset * cash).sqrt() / PI * integrate(&integrand, 0.0, f64::INFINITY)?;
        Ok(if self.side > 0.0 { asset } else { cash } - lesser)
    }

    /// Central differences of a pricer that has no formulas for them.
    pub fn bumped(&self, price: &dyn Fn(&Self) -> Result<f64>) -> Result<Greeks> {
        let around = |step: f64, field: fn(&mut Self) -> &mut f64| -> Result<(f64, f64)> {
            let [up, down] = [step, -step].map(|step| {
                let mut bumped = *self;
                *field(&mut bumped) += step;
                price(&bumped)
            });
            let (up, down) = (up?, down?);
            Ok(((up - down) / (2.0 * step), up + down))
        };
        let (value, step) = (price(self)?, 1e-3 * self.spot);
        let (delta, both) = around(step, |contract| &mut contract.spot)?;
        Ok([
            value,
            delta,
            (both - 2.0 * value) / (step * step),
            -around(1e-3 * self.years, |contract| &mut contract.years)?.0,
            around(1e-3 * self.volatility, |contract| &mut contract.volatility)?.0,
            around(1e-4, |contract| &mut contract.rate)?.0,
        ])
    }
}
