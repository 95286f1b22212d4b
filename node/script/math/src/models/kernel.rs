//! Models that sum a kernel over their training rows: kernel ridge regression and density estimation.

use super::mixture::{log_density, moments};
use super::{Model, each_row, model, reals_or_null, squared_distance};
use crate::input::{Arguments, Domain};
use crate::numeric::dense::{self, Lu};
use crate::numeric::{dot, length, scaled};
use crate::source::Training;
use crate::{Call, Library, Result, Text, Value, Vector, ensure, invalid, output};

const KERNELS: [&str; 9] =
    ["linear", "rbf", "poly", "polynomial", "sigmoid", "laplacian", "cosine", "additive_chi2", "chi2"];

pub fn register(library: &mut Library) {
    library.add(
        "kernelRidge(ds, yColName, xColNames, [alpha=1.0], [kernel='linear'], [gamma=0], [degree=3], \
         [coef0=1], [swColName])",
        ridge,
    );
    library.add("kernelRidgePredict(model, X)", |call| {
        let model = Model::read(call)?;
        let [gamma, degree, offset] = [model.number("gamma")?, model.number("degree")?, model.number("coef0")?];
        let kernel = Kernel { name: model.text("kernel")?, gamma, degree, offset };
        kernel_sums(call, &model, "xFit", "coefficients", &|known, point| kernel.of(known, point))
    });
    library.add("gaussianKde(X, [weights], [bwMethod='scott'])", density);
    library.add("gaussianKdePredict(model, X)", |call| {
        let model = Model::read(call)?;
        let lower = model.grid("cov")?;
        if !lower.is_square() || lower.ncols() != model.grid("X")?.ncols() {
            return Err(Model::damaged("cov"));
        }
        kernel_sums(call, &model, "X", "weights", &|known, point| log_density(&lower, known, point).exp())
    });
}

/// For each new row, the kernel between it and each of the model's `rows`, times that row's weight, summed.
fn kernel_sums(
    call: &Call,
    model: &Model,
    rows: &str,
    weights: &str,
    kernel: &dyn Fn(&[f64], &[f64]) -> f64,
) -> Result<Value> {
    let (known, factors) = (model.grid(rows)?.transpose(), model.numbers(weights)?);
    if factors.len() != known.ncols() {
        return Err(Model::damaged(weights));
    }
    let sum =
        |point: &[f64]| dense::columns(&known).zip(&factors).map(|(known, factor)| factor * kernel(known, point)).sum();
    Ok(reals_or_null(each_row(&model.features(call, known.nrows())?, sum)?))
}

struct Kernel {
    name: Text,
    gamma: f64,
    degree: f64,
    offset: f64,
}

impl Kernel {
    fn of(&self, a: &[f64], b: &[f64]) -> f64 {
        let sum = |term: fn(f64, f64) -> f64| a.iter().zip(b).map(|(a, b)| term(*a, *b)).sum::<f64>();
        let chi_squared = || sum(|a, b| if a + b == 0.0 { 0.0 } else { (a - b).powi(2) / (a + b) });
        match self.name.as_str() {
            "linear" => dot(a, b),
            "rbf" => (-self.gamma * squared_distance(a, b)).exp(),
            "poly" | "polynomial" => (self.gamma * dot(a, b) + self.offset).powf(self.degree),
            "sigmoid" => (self.gamma * dot(a, b) + self.offset).tanh(),
            "laplacian" => (-self.gamma * sum(|a, b| (a - b).abs())).exp(),
            "cosine" => dot(a, b) / (length(a) * length(b)).max(f64::MIN_POSITIVE),
            "additive_chi2" => -chi_squared(),
            "chi2" => (-self.gamma * chi_squared()).exp(),
            _ => f64::NAN,
        }
    }
}

fn ridge(call: &mut Call) -> Result<Value> {
    let (data, alpha) = (Training::read(call, Some(8))?, call.number_or(3, Domain::Positive, 1.0)?);
    let gamma =
        Some(call.number_or(5, Domain::Any, 0.0)?).filter(|gamma| *gamma != 0.0).unwrap_or(1.0 / data.x.ncols() as f64);
    let (degree, offset) = (call.number_or(6, Domain::Any, 3.0)?, call.number_or(7, Domain::Any, 1.0)?);
    let (kernel, points) =
        (Kernel { name: call.choice(4, &KERNELS)?.into(), gamma, degree, offset }, data.x.transpose());
    let system = dense::build(data.y.len(), data.y.len(), &|a, b| {
        data.weights[a] * kernel.of(dense::column(&points, a), dense::column(&points, b)) + alpha * f64::from(a == b)
    })?;
    let target = data.y.iter().zip(&data.weights).map(|(y, weight)| y * weight).collect();
    let dual =
        Lu::new(&system)?.solve(target).ok_or_else(|| invalid!("the kernel matrix is singular; change alpha"))?;
    let fields = vec![
        ("coefficients", output::reals(dual)),
        ("xColNames", Vector::from_texts(data.names).into()),
        ("xFit", output::matrix(data.x)?),
        ("alpha", alpha.into()),
        ("kernel", kernel.name.into()),
        ("gamma", gamma.into()),
        ("degree", degree.into()),
        ("coef0", offset.into()),
    ];
    model(call, "kernelRidge", "kernelRidgePredict", fields)
}

fn density(call: &mut Call) -> Result<Value> {
    let x = call.finite_grid(0)?;
    ensure!(x.nrows() > x.ncols() && !x.is_empty(), "X must have more rows than columns");
    let weights = call.optional(1, |call, at| call.weights(at, x.nrows()))?.unwrap_or_else(|| vec![1.0; x.nrows()]);
    let weights = scaled(&weights, 1.0 / weights.iter().sum::<f64>());
    let (effective, size) = (1.0 / dot(&weights, &weights), x.ncols() as f64);
    let bandwidth = match call.arg(2).clone() {
        Value::Function(rule) => {
            let data = call.arg(0).clone();
            let found = call.apply(&rule, [data])?.as_real().filter(|width| Domain::Positive.holds(*width));
            found.ok_or_else(|| invalid!("bwMethod must return a positive number"))?
        }
        given if given.ty().is_numeric() => call.number(2, Domain::Positive)?,
        _ => {
            let factor = if call.choice(2, &["scott", "silverman"])? == "scott" { 1.0 } else { (size + 2.0) / 4.0 };
            (effective * factor).powf(-1.0 / (size + 4.0))
        }
    };
    let (_, mut covariance) = moments(&x.transpose(), &weights)?;
    covariance
        .as_mut_slice()
        .iter_mut()
        .for_each(|value| *value *= bandwidth * bandwidth * effective / (effective - 1.0));
    let lower = dense::cholesky(&covariance)?
        .ok_or_else(|| invalid!("the columns of X must vary, and not depend on each other"))?;
    let fields = vec![
        ("X", output::matrix(x)?),
        ("cov", output::matrix(lower)?),
        ("weights", output::reals(weights)),
        ("bandwidth", bandwidth.into()),
    ];
    model(call, "gaussianKde", "gaussianKdePredict", fields)
}
