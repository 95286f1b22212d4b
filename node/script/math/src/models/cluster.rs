//! K-means clustering, by Lloyd's iteration.

use rand::Rng;
use rand::distr::weighted::WeightedIndex;
use rand::rngs::StdRng;

use super::{Model, each_row, labels_or_null, model, squared_distance};
use crate::input::Arguments;
use crate::numeric::dense::{self, Dense};
use crate::numeric::{add_scaled, position_of_max};
use crate::{Call, Library, Result, Value, check, ensure, output};

pub fn register(library: &mut Library) {
    library.add("kmeans(X, k, [maxIter=300], [randomSeed], [init='random'])", train);
    library.add("kmeansPredict(model, X)", |call| {
        let model = Model::read(call)?;
        let centers = model.grid("centers")?.transpose();
        let clusters = each_row(&model.features(call, centers.nrows())?, |point| nearest(&centers, point).0)?;
        labels_or_null(&output::positions(0..centers.ncols()).into(), clusters)
    });
}

/// The position of the nearest centre, and its squared distance. Points and centres are columns here.
fn nearest(centers: &Dense, point: &[f64]) -> (usize, f64) {
    let distances = dense::columns(centers).map(|center| squared_distance(center, point)).enumerate();
    distances.min_by(|a, b| a.1.total_cmp(&b.1)).unwrap_or((0, 0.0))
}

/// K-means++: each further centre is drawn with a chance that grows with its distance from those so far.
fn spread_out(points: &Dense, count: usize, random: &mut StdRng) -> Result<Vec<usize>> {
    let (mut picked, mut distances) = (Vec::new(), vec![f64::INFINITY; points.ncols()]);
    while picked.len() < count {
        check()?;
        let chances = distances.iter().sum::<f64>().is_finite().then(|| WeightedIndex::new(&distances).ok()).flatten();
        let next = match chances {
            Some(chances) => random.sample(chances),
            None => random.random_range(0..points.ncols()),
        };
        for (distance, point) in distances.iter_mut().zip(dense::columns(points)) {
            *distance = distance.min(squared_distance(point, dense::column(points, next)));
        }
        picked.push(next);
    }
    Ok(picked)
}

fn train(call: &mut Call) -> Result<Value> {
    let (points, count, mut random) = (call.finite_grid(0)?.transpose(), call.natural(1)?, call.generator(3)?);
    ensure!(count <= points.ncols() && !points.is_empty(), "k can be at most the number of rows, {}", points.ncols());
    let mut centers = match call.arg(4) {
        Value::Matrix(_) => call.finite_grid(4)?.transpose(),
        _ => match call.choice(4, &["random", "k-means++", "kmeans++"])? {
            "random" => {
                dense::pick_columns(&points, &rand::seq::index::sample(&mut random, points.ncols(), count).into_vec())?
            }
            _ => dense::pick_columns(&points, &spread_out(&points, count, &mut random)?)?,
        },
    };
    ensure!(centers.shape() == (points.nrows(), count), "init must have k rows, and the columns of X");
    let assign = |centers: &Dense| -> Result<(Vec<usize>, Vec<f64>)> {
        dense::columns(&points).map(|point| check().map(|()| nearest(centers, point))).collect()
    };
    let (mut labels, mut distances) = assign(&centers)?;
    for _ in 0..call.natural_or(2, 300)? {
        let mut sizes = vec![0.0; count];
        labels.iter().for_each(|label| sizes[*label] += 1.0);
        centers.as_mut_slice().fill(0.0);
        for (point, label) in dense::columns(&points).zip(&labels) {
            add_scaled(dense::column_mut(&mut centers, *label), 1.0 / sizes[*label], point);
        }
        // An empty cluster starts again at the point that is worst served.
        for empty in (0..count).filter(|at| sizes[*at] == 0.0) {
            let farthest = position_of_max(&distances);
            dense::column_mut(&mut centers, empty).copy_from_slice(dense::column(&points, farthest));
            distances[farthest] = 0.0;
        }
        let before = labels;
        (labels, distances) = assign(&centers)?;
        if labels == before {
            break;
        }
    }
    let centers = output::matrix(centers.transpose())?;
    let fields = vec![("centers", centers.clone()), ("model", centers), ("labels", output::positions(labels).into())];
    model(call, "KMeans", "kmeansPredict", fields)
}
