//! Naive Bayes classifiers, for normal features and for counts.

use tickwell_script_value::{Groups, sort};

use super::{Model, each_row, labels_or_null, model};
use crate::input::{Arguments, Domain, require_same_len};
use crate::numeric::dense::{self, Dense};
use crate::numeric::{dot, position_of_max, spread};
use crate::{Call, Library, Result, Value, Vector, ensure, output};

pub fn register(library: &mut Library) {
    library.add("gaussianNB(Y, X, [varSmoothing=1e-9])", gaussian);
    library.add("multinomialNB(Y, X, [varSmoothing=1.0])", multinomial);
    library.add("naiveBayesPredict(model, X)", predict);
}

/// The sorted labels of the first argument, and each row's position among them.
pub fn classes(call: &Call, rows: usize) -> Result<(Vector, Vec<u32>)> {
    let labels = call.vector(0)?;
    require_same_len(labels.len(), rows, "Y and the columns of X")?;
    ensure!(
        labels.is_flat() && !labels.is_empty() && !labels.has_nulls(),
        "Y must be a vector of labels without nulls"
    );
    let groups = Groups::by(&labels)?;
    let order = sort::order_by(&labels.take(&groups.firsts), true)?;
    let groups = groups.renumbered(&order);
    Ok((labels.take(&groups.firsts), groups.ids))
}

struct Labelled {
    x: Dense,
    labels: Vector,
    ids: Vec<u32>,
    sizes: Vec<f64>,
}

impl Labelled {
    fn read(call: &Call) -> Result<Self> {
        let x = call.finite_grid(1)?;
        let (labels, ids) = classes(call, x.nrows())?;
        let mut sizes = vec![0.0; labels.len()];
        ids.iter().for_each(|id| sizes[*id as usize] += 1.0);
        Ok(Self { x, labels, ids, sizes })
    }

    /// Sums a function of the value, the feature and the class into a column for each class.
    fn sums(&self, term: &dyn Fn(f64, usize, usize) -> f64) -> Result<Dense> {
        let mut sums = dense::zeros(self.x.ncols(), self.labels.len())?;
        for (feature, column) in dense::columns(&self.x).enumerate() {
            for (value, class) in column.iter().zip(self.ids.iter().map(|id| *id as usize)) {
                sums[(feature, class)] += term(*value, feature, class);
            }
        }
        Ok(sums)
    }

    fn finish(self, call: &mut Call, name: &str, smoothing: f64, mut inner: Vec<(&str, Value)>) -> Result<Value> {
        let priors = self.sizes.iter().map(|size| size / self.ids.len() as f64).collect();
        inner.extend([("classes", self.labels.into()), ("prior", output::reals(priors))]);
        model(
            call,
            name,
            "naiveBayesPredict",
            vec![("model", output::record(inner)), ("varSmoothing", smoothing.into())],
        )
    }
}

fn gaussian(call: &mut Call) -> Result<Value> {
    let (data, smoothing) = (Labelled::read(call)?, call.number_or(2, Domain::Positive, 1e-9)?);
    let widest = dense::columns(&data.x).map(spread).fold(0.0, f64::max) / data.ids.len() as f64;
    let floor = smoothing * if widest > 0.0 { widest } else { 1.0 };
    let means = data.sums(&|value, _, class| value / data.sizes[class])?;
    let variances =
        data.sums(&|value, feature, class| ((value - means[(feature, class)]).powi(2) + floor) / data.sizes[class])?;
    data.finish(
        call,
        "GaussianNB",
        smoothing,
        vec![("mean", output::matrix(means)?), ("variance", output::matrix(variances)?)],
    )
}

fn multinomial(call: &mut Call) -> Result<Value> {
    let (data, smoothing) = (Labelled::read(call)?, call.number_or(2, Domain::NotNegative, 1.0)?);
    ensure!(data.x.as_slice().iter().all(|count| *count >= 0.0), "X must hold counts, none negative");
    let counts = data.sums(&|value, _, class| value + smoothing.max(1e-10) / data.sizes[class])?;
    let totals: Vec<f64> = dense::columns(&counts).map(|column| column.iter().sum()).collect();
    let logs = dense::build(counts.nrows(), counts.ncols(), &|feature, class| {
        (counts[(feature, class)] / totals[class]).ln()
    })?;
    data.finish(call, "MultinomialNB", smoothing, vec![("logProbability", output::matrix(logs)?)])
}

fn predict(call: &mut Call) -> Result<Value> {
    let model = Model::read(call)?;
    let (inner, normal) = (model.part("model")?, model.text("modelName")? == "GaussianNB");
    let (priors, centers) = (inner.numbers("prior")?, inner.grid(if normal { "mean" } else { "logProbability" })?);
    let variances = normal.then(|| inner.grid("variance")).transpose()?;
    if priors.len() != centers.ncols()
        || variances.as_ref().is_some_and(|variances| variances.shape() != centers.shape())
    {
        return Err(Model::damaged("model"));
    }
    let likelihood = |point: &[f64], class: usize| match &variances {
        None => dot(point, dense::column(&centers, class)),
        Some(variances) => {
            let term = |at: usize| {
                (point[at] - centers[(at, class)]).powi(2) / variances[(at, class)] + variances[(at, class)].ln()
            };
            -(0..point.len()).map(term).sum::<f64>() / 2.0
        }
    };
    let best = |point: &[f64]| {
        position_of_max(
            &priors.iter().enumerate().map(|(class, prior)| prior.ln() + likelihood(point, class)).collect::<Vec<_>>(),
        )
    };
    labels_or_null(&inner.field("classes")?, each_row(&model.features(call, centers.nrows())?, best)?)
}
