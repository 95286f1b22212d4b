//! Prediction from the nearest training rows.

use super::bayes::classes;
use super::{Model, each_row, labels_or_null, model, reals_or_null};
use crate::input::{Arguments, require_same_len};
use crate::numeric::{dense, mean, sorted};
use crate::{Call, Library, Result, Value, ensure, output};

pub fn register(library: &mut Library) {
    library.add("knn(Y, X, type, nNeighbor, [power=2])", train);
    library.add("knnPredict(model, X)", predict);
}

fn train(call: &mut Call) -> Result<Value> {
    let (x, kind, count) = (call.finite_grid(1)?, call.choice(2, &["regressor", "classifier"])?, call.natural(3)?);
    ensure!(count <= x.nrows(), "nNeighbor can be at most the number of rows, {}", x.nrows());
    let mut inner = Vec::new();
    let y = if kind == "classifier" {
        let (labels, ids) = classes(call, x.nrows())?;
        inner.push(("classes", labels.into()));
        ids.into_iter().map(f64::from).collect()
    } else {
        call.finite(0)?
    };
    require_same_len(y.len(), x.nrows(), "Y and the columns of X")?;
    inner.extend([("X", output::matrix(x)?), ("Y", output::reals(y))]);
    let power = call.natural_or(4, 2)?;
    let fields = vec![
        ("nNeighbor", count.into()),
        ("model", output::record(inner)),
        ("power", power.into()),
        ("type", kind.into()),
    ];
    model(call, "KNN", "knnPredict", fields)
}

fn predict(call: &mut Call) -> Result<Value> {
    let model = Model::read(call)?;
    let (inner, count, power) =
        (model.part("model")?, model.number("nNeighbor")? as usize, model.number("power")? as i32);
    let (known, y) = (inner.grid("X")?.transpose(), inner.numbers("Y")?);
    if y.len() != known.ncols() || !(1..=y.len()).contains(&count) {
        return Err(Model::damaged("model"));
    }
    let nearest = |point: &[f64]| {
        let distance = |other: &[f64]| point.iter().zip(other).map(|(a, b)| (a - b).abs().powi(power)).sum::<f64>();
        let mut ranked: Vec<(f64, usize)> = dense::columns(&known).map(distance).zip(0..).collect();
        ranked.select_nth_unstable_by(count - 1, |a, b| a.0.total_cmp(&b.0).then(a.1.cmp(&b.1)));
        ranked[..count].iter().map(|(_, row)| y[*row]).collect::<Vec<f64>>()
    };
    let x = model.features(call, known.nrows())?;
    if model.text("type")? != "classifier" {
        return Ok(reals_or_null(each_row(&x, |point| mean(&nearest(point)))?));
    }
    // A tie goes to the smallest class.
    let vote = |point: &[f64]| {
        let votes = sorted(nearest(point));
        votes.chunk_by(|a, b| a == b).rev().max_by_key(|run| run.len()).map_or(0, |run| run[0] as usize)
    };
    labels_or_null(&inner.field("classes")?, each_row(&x, vote)?)
}
