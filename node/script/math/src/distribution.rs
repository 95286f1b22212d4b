//! The `cdf`, `inv`, `pdf` and `rand` function of each distribution.

use std::fmt::Display;

use rand::distr::{Distribution, Open01};
use rand::rngs::StdRng;

use crate::elementwise::map_costly;
use crate::input::Arguments;
use crate::input::Domain::{self, Any, Natural, NotNegative, Positive, Share};
use crate::numeric::law::Law;
use crate::numeric::special::kolmogorov_above;
use crate::random::Size;
use crate::{Call, Library, Result, Value, Vector, admit, check, ensure, invalid};

struct Family {
    name: &'static str,
    parameters: &'static [(&'static str, Domain)],
    law: fn(&[f64]) -> Law,
}

const fn family(name: &'static str, parameters: &'static [(&'static str, Domain)], law: fn(&[f64]) -> Law) -> Family {
    Family { name, parameters, law }
}

static FAMILIES: [Family; 12] = [
    family("Beta", &[("alpha", Positive), ("beta", Positive)], |p| Law::Beta { alpha: p[0], beta: p[1] }),
    family("Binomial", &[("trials", Natural), ("p", Share)], |p| Law::Binomial { trials: p[0], p: p[1] }),
    family("ChiSquare", &[("df", Positive)], |p| Law::chi_square(p[0])),
    family("Exp", &[("mean", Positive)], |p| Law::Weibull { shape: 1.0, scale: p[0] }),
    family("F", &[("numeratorDF", Positive), ("denominatorDF", Positive)], |p| Law::F {
        numerator: p[0],
        denominator: p[1],
    }),
    family("Gamma", &[("shape", Positive), ("scale", Positive)], |p| Law::Gamma { shape: p[0], scale: p[1] }),
    family("Logistic", &[("mean", Any), ("s", Positive)], |p| Law::Logistic { mean: p[0], scale: p[1] }),
    family("Normal", &[("mean", Any), ("stdev", Positive)], |p| Law::Normal { mean: p[0], deviation: p[1] }),
    family("Poisson", &[("mean", Positive)], |p| Law::Poisson { mean: p[0] }),
    family("Student", &[("df", Positive)], |p| Law::Student { df: p[0] }),
    family("Uniform", &[("lower", Any), ("upper", Any)], |p| Law::Uniform { lower: p[0], upper: p[1] }),
    family("Weibull", &[("alpha", Positive), ("beta", Positive)], |p| Law::Weibull { shape: p[0], scale: p[1] }),
];

pub fn register(library: &mut Library) {
    type Curve = fn(Law, f64) -> f64;
    let curves: [(&str, Curve); 3] =
        [("cdf", |law, x| law.tails(x).below), ("inv", Law::quantile), ("pdf", Law::density)];
    for family in &FAMILIES {
        let (name, last) = (family.name, family.parameters.len());
        let parameters = family.parameters.iter().map(|(name, _)| *name).collect::<Vec<_>>().join(", ");
        let count = if matches!(name, "ChiSquare" | "F" | "Normal") { 3 } else { 2 };
        for &(prefix, curve) in &curves[..count] {
            let body = move |call: &mut Call| {
                let law = family.read(call)?;
                map_costly(call.take(last), &|x| curve(law, x))
            };
            library.add(&format!("{prefix}{name}({parameters}, X)"), body).elementwise();
        }
        library.add(&format!("rand{name}({parameters}, count)"), move |call| draw(family.read(call)?, call, last));
    }
    library.add("norm|normal(mean, std, count)", |call| {
        draw(Law::Normal { mean: call.number(0, Any)?, deviation: call.number(1, NotNegative)? }, call, 2)
    });
    library.add("cdfKolmogorov(X)", |call| map_costly(call.take(0), &kolmogorov_above)).elementwise();
    library.add("cdfZipf(num, exponent, X)", zipf).elementwise();
}

impl Family {
    fn read(&self, call: &Call) -> Result<Law> {
        let values = self.parameters.iter().enumerate().map(|(at, (_, domain))| call.number(at, *domain));
        let law = (self.law)(&values.collect::<Result<Vec<_>>>()?);
        if let Law::Uniform { lower, upper } = law {
            ensure!(lower < upper, "lower must be less than upper, not {lower} and {upper}");
        }
        Ok(law)
    }
}

type Sampler = Box<dyn Fn(&mut StdRng) -> f64>;

fn sampler<D: Distribution<f64> + 'static>(made: std::result::Result<D, impl Display>) -> Result<Sampler> {
    let distribution = made.map_err(|error| invalid!("the parameters are out of range: {error}"))?;
    Ok(Box::new(move |random| distribution.sample(random)))
}

fn draw(law: Law, call: &mut Call, size_at: usize) -> Result<Value> {
    let sample: Sampler = match law {
        Law::Beta { alpha, beta } => sampler(rand_distr::Beta::new(alpha, beta))?,
        Law::Binomial { trials, p } => {
            sampler(rand_distr::Binomial::new(trials as u64, p).map(|counts| counts.map(|count| count as f64)))?
        }
        Law::F { numerator, denominator } => {
            sampler(rand_distr::FisherF::new(numerator.max(1e-300), denominator.max(1e-300)))?
        }
        Law::Gamma { shape, scale } => sampler(rand_distr::Gamma::new(shape, scale))?,
        Law::Normal { mean, deviation } => sampler(rand_distr::Normal::new(mean, deviation))?,
        Law::Poisson { mean } => sampler(rand_distr::Poisson::new(mean))?,
        Law::Student { df } => sampler(rand_distr::StudentT::new(df.max(1e-300)))?,
        Law::Logistic { .. } | Law::Uniform { .. } | Law::Weibull { .. } => {
            Box::new(move |random| law.quantile(Open01.sample(random)))
        }
    };
    let size = Size::read(call, size_at)?;
    let random = call.context.random()?;
    size.shape(Vector::from_reals(size.draw(|| sample(random))?))
}

fn zipf(call: &mut Call) -> Result<Value> {
    let (count, exponent) = (call.natural(0)?, call.number(1, NotNegative)?);
    admit(count)?;
    let mut sums = vec![0.0; count + 1];
    for rank in 1..=count {
        check()?;
        sums[rank] = sums[rank - 1] + (rank as f64).powf(-exponent);
    }
    map_costly(call.take(2), &|x| if x.is_nan() { x } else { sums[(x as usize).min(count)] / sums[count] })
}
