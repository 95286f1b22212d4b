//! Probability distributions: their tails, quantiles and densities.

use statrs::function::gamma::ln_gamma;

use super::special::{self, Tails, beta_tails, gamma_tails};

#[derive(Clone, Copy)]
pub enum Law {
    Beta { alpha: f64, beta: f64 },
    Binomial { trials: f64, p: f64 },
    F { numerator: f64, denominator: f64 },
    Gamma { shape: f64, scale: f64 },
    Logistic { mean: f64, scale: f64 },
    Normal { mean: f64, deviation: f64 },
    Poisson { mean: f64 },
    Student { df: f64 },
    Uniform { lower: f64, upper: f64 },
    Weibull { shape: f64, scale: f64 },
}

impl Law {
    pub const STANDARD_NORMAL: Self = Self::Normal { mean: 0.0, deviation: 1.0 };

    pub fn chi_square(df: f64) -> Self {
        Self::Gamma { shape: df / 2.0, scale: 2.0 }
    }

    pub fn tails(self, x: f64) -> Tails {
        if x.is_nan() {
            return Tails::below(f64::NAN);
        }
        let shares = |a: f64, b: f64, ratio: f64| beta_tails(a, b, 1.0 / (1.0 + 1.0 / ratio), 1.0 / (1.0 + ratio));
        match self {
            Self::Binomial { .. } | Self::Poisson { .. } if x < 0.0 => Tails::below(0.0),
            Self::F { .. } | Self::Weibull { .. } if x <= 0.0 => Tails::below(0.0),
            Self::Binomial { trials, .. } if x >= trials => Tails::below(1.0),
            _ if x == f64::INFINITY => Tails::below(1.0),
            Self::Beta { alpha, beta } => beta_tails(alpha, beta, x, 1.0 - x),
            Self::Binomial { trials, p } => beta_tails(trials - x.floor(), x.floor() + 1.0, 1.0 - p, p),
            Self::F { numerator, denominator } => {
                shares(numerator / 2.0, denominator / 2.0, numerator * x / denominator)
            }
            Self::Gamma { shape, scale } => gamma_tails(shape, x / scale),
            Self::Logistic { mean, scale } => {
                let z = (x - mean) / scale;
                Tails { below: 1.0 / (1.0 + (-z).exp()), above: 1.0 / (1.0 + z.exp()) }
            }
            Self::Normal { mean, deviation } => special::normal_tails((x - mean) / deviation),
            Self::Poisson { mean } => gamma_tails(x.floor() + 1.0, mean).flipped(),
            Self::Student { df } => {
                let outer = Tails::above(shares(0.5, df / 2.0, x * x / df).above / 2.0);
                if x < 0.0 { outer.flipped() } else { outer }
            }
            Self::Uniform { lower, upper } => Tails::below(((x - lower) / (upper - lower)).clamp(0.0, 1.0)),
            Self::Weibull { shape, scale } => {
                let hazard = (x / scale).powf(shape);
                Tails { below: -(-hazard).exp_m1(), above: (-hazard).exp() }
            }
        }
    }

    /// The smallest value whose lower tail reaches the probability; NaN outside 0 to 1.
    pub fn quantile(self, probability: f64) -> f64 {
        if !(0.0..=1.0).contains(&probability) {
            return f64::NAN;
        }
        match self {
            Self::Logistic { mean, scale } => mean + scale * (probability / (1.0 - probability)).ln(),
            Self::Normal { mean, deviation } => mean + deviation * special::normal_quantile(probability),
            Self::Uniform { lower, upper } => lower + probability * (upper - lower),
            Self::Weibull { shape, scale } => scale * (-(-probability).ln_1p()).powf(1.0 / shape),
            Self::Student { .. } if probability < 0.5 => -self.search(Tails::above(probability), f64::INFINITY),
            Self::Beta { .. } => self.search(Tails::below(probability), 1.0),
            Self::Binomial { trials, .. } => self.search(Tails::below(probability), trials),
            _ => self.search(Tails::below(probability), f64::INFINITY),
        }
    }

    /// Bisects the bit patterns of the numbers from 0 to `end`, which are ordered as the numbers are.
    /// That takes at most 63 steps, needs no starting guess, and lands exactly on a discrete law's steps.
    fn search(self, wanted: Tails, end: f64) -> f64 {
        if wanted.above == 0.0 {
            return end;
        }
        // Rounding must not carry a probability that is exactly on a step over to the next one.
        let slack = if matches!(self, Self::Binomial { .. } | Self::Poisson { .. }) { 1e-12 } else { 0.0 };
        let (mut low, mut high) = (0, end.to_bits());
        while low < high {
            let middle = low + (high - low) / 2;
            let tails = self.tails(f64::from_bits(middle));
            let short = match wanted.below <= 0.5 {
                true => tails.below < wanted.below * (1.0 - slack),
                false => tails.above > wanted.above * (1.0 + slack),
            };
            if short { low = middle + 1 } else { high = middle }
        }
        let found = f64::from_bits(low);
        if self.tails(found).below.is_nan() { f64::NAN } else { found }
    }

    /// Only the laws that have a `pdf` function in the language have a density here.
    pub fn density(self, x: f64) -> f64 {
        let ln_power = |base: f64, exponent: f64| if exponent == 0.0 { 0.0 } else { exponent * base.ln() };
        match self {
            Self::Normal { mean, deviation } => special::normal_density((x - mean) / deviation) / deviation,
            Self::Gamma { .. } | Self::F { .. } if x < 0.0 => 0.0,
            Self::Gamma { shape, scale } => {
                (ln_power(x / scale, shape - 1.0) - x / scale - ln_gamma(shape)).exp() / scale
            }
            Self::F { numerator, denominator } => {
                let (a, b, ratio) = (numerator / 2.0, denominator / 2.0, numerator / denominator);
                ratio * (ln_power(ratio * x, a - 1.0) - (a + b) * (ratio * x).ln_1p() - special::ln_beta(a, b)).exp()
            }
            _ => f64::NAN,
        }
    }
}
