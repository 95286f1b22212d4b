//! Generalised linear models, fitted by iteratively reweighted least squares.

use super::report::coefficient_columns;
use crate::input::{Arguments, Domain};
use crate::models::{Model, model};
use crate::numeric::dense::{self, Dense};
use crate::numeric::law::Law;
use crate::numeric::least_squares::{self, LeastSquares};
use crate::numeric::special::{normal_density, normal_quantile, normal_tails};
use crate::numeric::{mean, moved, scaled};
use crate::source::Training;
use crate::{Call, Library, Result, Value, Vector, ensure, invalid, output};

const MAX_HALVINGS: usize = 30;

pub fn register(library: &mut Library) {
    library.add("glm(ds, yColName, xColNames, [family='gaussian'], [link], [tolerance=1e-6], [maxIter=100])", train);
    library.add("glmPredict(model, X)", |call| {
        let model = Model::read(call)?;
        let Value::Table(coefficients) = model.field("coefficients")? else {
            return Err(Model::damaged("coefficients"));
        };
        let (link, beta) = (Link::named(&model.text("link")?)?, coefficients.column("beta")?.nans()?);
        let x = ending_in_ones(&model.features(call, beta.len().saturating_sub(1))?)?;
        Ok(output::reals(dense::apply(&x, &beta).into_iter().map(link.mean).collect()))
    });
}

pub fn ending_in_ones(x: &Dense) -> Result<Dense> {
    dense::build(x.nrows(), x.ncols() + 1, &|row, column| x.get((row, column)).copied().unwrap_or(1.0))
}

pub fn logistic(score: f64) -> f64 {
    1.0 / (1.0 + (-score).exp())
}

/// How the linear score and the mean give each other.
struct Link {
    name: &'static str,
    score: fn(f64) -> f64,
    mean: fn(f64) -> f64,
    /// The derivative of the mean by the score.
    slope: fn(f64) -> f64,
}

static LINKS: [Link; 7] = [
    Link { name: "identity", score: |mean| mean, mean: |score| score, slope: |_| 1.0 },
    Link { name: "log", score: f64::ln, mean: f64::exp, slope: f64::exp },
    Link { name: "sqrt", score: f64::sqrt, mean: |score| score * score, slope: |score| 2.0 * score },
    Link { name: "inverse", score: f64::recip, mean: f64::recip, slope: |score| -score.powi(-2) },
    Link {
        name: "inverseOfSquare",
        score: |mean| mean.powi(-2),
        mean: |score| score.powf(-0.5),
        slope: |score| -0.5 * score.powf(-1.5),
    },
    Link {
        name: "logit",
        score: |mean| (mean / (1.0 - mean)).ln(),
        mean: logistic,
        slope: |score| logistic(score) * logistic(-score),
    },
    Link { name: "probit", score: normal_quantile, mean: |score| normal_tails(score).below, slope: normal_density },
];

impl Link {
    fn named(name: &str) -> Result<&'static Self> {
        LINKS.iter().find(|link| link.name == name).ok_or_else(|| Model::damaged("link"))
    }
}

struct Family {
    name: &'static str,
    links: &'static [&'static str],
    allows: fn(f64) -> bool,
    /// The variance at a mean, and NaN or a negative number at a mean that cannot be.
    variance: fn(f64) -> f64,
    deviance: fn(f64, f64) -> f64,
    /// Whether the variance is known in full, and not only up to a factor.
    fixed_scale: bool,
}

fn entropy(y: f64, mean: f64) -> f64 {
    if y == 0.0 { 0.0 } else { y * (y / mean).ln() }
}

static FAMILIES: [Family; 5] = [
    Family {
        name: "gaussian",
        links: &["identity", "inverse", "log"],
        allows: |_| true,
        variance: |_| 1.0,
        deviance: |y, mean| (y - mean).powi(2),
        fixed_scale: false,
    },
    Family {
        name: "poisson",
        links: &["log", "sqrt", "identity"],
        allows: |y| y >= 0.0,
        variance: |mean| mean,
        deviance: |y, mean| 2.0 * (entropy(y, mean) - y + mean),
        fixed_scale: true,
    },
    Family {
        name: "gamma",
        links: &["inverse", "identity", "log"],
        allows: |y| y > 0.0,
        variance: |mean| mean * mean.abs(),
        deviance: |y, mean| 2.0 * (y / mean - 1.0 - (y / mean).ln()),
        fixed_scale: false,
    },
    Family {
        name: "inverseGaussian",
        links: &["inverseOfSquare", "inverse", "identity", "log"],
        allows: |y| y > 0.0,
        variance: |mean| mean.powi(3),
        deviance: |y, mean| (y / mean - 1.0).powi(2) / y,
        fixed_scale: false,
    },
    Family {
        name: "binomial",
        links: &["logit", "probit"],
        allows: |y| y == 0.0 || y == 1.0,
        variance: |mean| mean * (1.0 - mean),
        deviance: |y, mean| 2.0 * (entropy(y, mean) + entropy(1.0 - y, 1.0 - mean)),
        fixed_scale: true,
    },
];

struct Glm<'a> {
    family: &'a Family,
    link: &'a Link,
    x: Dense,
    y: &'a [f64],
}

impl Glm<'_> {
    /// NaN if a mean is out of the family's range.
    fn deviance(&self, beta: &[f64]) -> f64 {
        let means = dense::apply(&self.x, beta).into_iter().map(self.link.mean);
        let of_row = |(mean, y): (f64, &f64)| {
            if (self.family.variance)(mean) >= 0.0 { (self.family.deviance)(*y, mean) } else { f64::NAN }
        };
        means.zip(self.y).map(of_row).sum()
    }

    /// The regression whose coefficients are the step of Fisher scoring from `beta`, and Pearson's statistic there.
    fn step(&self, beta: &[f64]) -> Result<(LeastSquares, f64)> {
        let (mut misses, mut weights, mut pearson) = (Vec::new(), Vec::new(), 0.0);
        for (score, y) in dense::apply(&self.x, beta).into_iter().zip(self.y) {
            let (mean, slope) = ((self.link.mean)(score), (self.link.slope)(score));
            // A row that is fitted with certainty says nothing more.
            let precision = Some(1.0 / (self.family.variance)(mean)).filter(|value| value.is_finite()).unwrap_or(0.0);
            misses.push(if slope == 0.0 { 0.0 } else { (y - mean) / slope });
            weights.push(slope * slope * precision);
            pearson += (y - mean).powi(2) * precision;
        }
        Ok((least_squares::weighted(&self.x, &misses, &weights)?, pearson))
    }
}

fn train(call: &mut Call) -> Result<Value> {
    let name = call.choice(3, &FAMILIES.each_ref().map(|family| family.name))?;
    let family = FAMILIES.iter().find(|family| family.name == name).unwrap_or(&FAMILIES[0]);
    let link = Link::named(call.choice(4, family.links)?)?;
    let (tolerance, max_iterations) = (call.number_or(5, Domain::Positive, 1e-6)?, call.natural_or(6, 100)?);
    let data = Training::read(call, None)?;
    if let Some(y) = data.y.iter().find(|y| !(family.allows)(**y)) {
        return Err(invalid!("the {name} family cannot have the value {y}"));
    }
    let glm = Glm { family, link, x: ending_in_ones(&data.x)?, y: &data.y };
    let mut beta = [vec![0.0; data.x.ncols()], vec![(link.score)(mean(&data.y))]].concat();
    ensure!(
        beta[data.x.ncols()].is_finite(),
        "the mean of the dependent variable is out of the range of the {} link",
        link.name
    );
    let (mut deviance, mut iterations) = (glm.deviance(&beta), 0);
    while iterations < max_iterations {
        iterations += 1;
        let steps = std::iter::successors(Some(glm.step(&beta)?.0.beta), |step| Some(scaled(step, 0.5)));
        let mut trials =
            steps.take(MAX_HALVINGS).map(|step| moved(&beta, 1.0, &step)).map(|beta| (glm.deviance(&beta), beta));
        let Some((lower, next)) = trials.find(|(trial, _)| *trial <= deviance) else { break };
        let gain = (deviance - lower) / 2.0;
        (deviance, beta) = (lower, next);
        if gain < tolerance * deviance.min(1.0) || gain == 0.0 {
            break;
        }
    }
    let (fit, pearson) = glm.step(&beta)?;
    let df = if data.y.len() > fit.rank { (data.y.len() - fit.rank) as f64 } else { f64::NAN };
    let (dispersion, law) =
        if family.fixed_scale { (1.0, Law::STANDARD_NORMAL) } else { (pearson / df, Law::Student { df }) };
    let fields = vec![
        ("coefficients", output::table(coefficient_columns(&beta, fit.standard_errors(dispersion), law))?),
        ("link", link.name.into()),
        ("tolerance", tolerance.into()),
        ("family", name.into()),
        ("xColNames", Vector::from_texts(data.names).into()),
        ("residualDeviance", deviance.into()),
        ("iterations", iterations.into()),
        ("dispersion", dispersion.into()),
    ];
    model(call, "Generalized Linear Model", "glmPredict", fields)
}
