//! Random forests and AdaBoost.

use rand::Rng;
use rand::rngs::StdRng;

use super::tree::{Binned, Grower, leaf};
use super::{Model, model, require_classes};
use crate::input::{self, Arguments, Domain};
use crate::numeric::dense::{self, Dense};
use crate::numeric::{add_scaled, ascending, dot, largest, mean, position_of_max, scaled};
use crate::source::Training;
use crate::{Call, Library, Result, Value, Vector, admit, check, ensure, output};

pub fn register(library: &mut Library) {
    let signature = |name: &str, classes: &str, depth: usize, rest: &str| {
        format!(
            "{name}(ds, yColName, xColNames, {classes}[maxFeatures=0], [numTrees=10], [numBins=32], \
             [maxDepth={depth}], [minImpurityDecrease=0.0], {rest}, [randomSeed])"
        )
    };
    for (kind, classes, option) in
        [("Classifier", "numClasses, ", "algorithm='SAMME.R'"), ("Regressor", "", "loss='linear'")]
    {
        let forest = signature(&format!("randomForest{kind}"), classes, FOREST_DEPTH, "[numJobs=-1]");
        library.add(&forest, move |call| train(call, kind, false));
        let boost =
            signature(&format!("adaBoost{kind}"), classes, BOOST_DEPTH, &format!("[learningRate=0.1], [{option}]"));
        library.add(&boost, move |call| train(call, kind, true));
    }
    library.add("treeEnsemblePredict(model, X)", predict);
}

const FOREST_DEPTH: usize = 32;
const BOOST_DEPTH: usize = 10;

/// How the trees' answers are combined; for boosting, also how each tree reweights the rows for the next.
#[derive(Clone, Copy, PartialEq)]
enum Rule {
    Average,
    /// SAMME: a weighted vote for one class each.
    Vote,
    /// SAMME.R: the sum of the logarithms of the classes' shares.
    Odds,
    /// AdaBoost.R2: the weighted median.
    Median,
}

impl Rule {
    fn of(boosted: bool, option: &str) -> Self {
        match option {
            _ if !boosted => Self::Average,
            "SAMME" => Self::Vote,
            "SAMME.R" => Self::Odds,
            _ => Self::Median,
        }
    }
}

fn log_shares(shares: &[f64]) -> Vec<f64> {
    shares.iter().map(|share| share.max(f64::EPSILON).ln()).collect()
}

fn features_per_split(call: &Call, at: usize, features: usize, boosted: bool) -> Result<usize> {
    let count = match call.number_or(at, Domain::NotNegative, 0.0)? {
        0.0 if boosted => features as f64,
        0.0 => (features as f64).sqrt(),
        share if share <= 1.0 && call.arg(at).ty().is_floating() => share * features as f64,
        count if count.fract() == 0.0 && count <= features as f64 => count,
        _ => return Err(call.wrong(at, "a share up to 1, or a count up to the number of columns")),
    };
    Ok((count as usize).max(1))
}

fn train(call: &mut Call, kind: &str, boosted: bool) -> Result<Value> {
    let data = Training::read(call, None)?;
    let classes = (kind == "Classifier").then(|| call.natural(3)).transpose()?;
    classes.map_or(Ok(()), |classes| require_classes(&data.y, classes).and(admit(classes)))?;
    let first = 3 + usize::from(classes.is_some());
    let (count, bins) = (call.natural_or(first + 1, 10)?, call.natural_or(first + 2, 32)?);
    let features: Vec<Binned> = dense::columns(&data.x).map(|column| Binned::new(column, bins)).collect();
    let grower = Grower {
        features: &features,
        targets: &data.y,
        classes,
        features_per_split: features_per_split(call, first, features.len(), boosted)?,
        max_depth: call.natural_or(first + 3, if boosted { BOOST_DEPTH } else { FOREST_DEPTH })?,
        min_gain: call.number_or(first + 4, Domain::NotNegative, 0.0)?,
    };
    let mut random = call.generator(first + 6 + usize::from(boosted))?;
    let mut fields: Vec<(&str, Value)> = vec![
        ("xColNames", Vector::from_texts(data.names).into()),
        ("maxFeatures", grower.features_per_split.into()),
        ("numTrees", count.into()),
        ("numBins", bins.into()),
        ("maxDepth", grower.max_depth.into()),
        ("minImpurityDecrease", grower.min_gain.into()),
    ];
    fields.extend(classes.map(|classes| ("numClasses", classes.into())));
    let (trees, votes): (Vec<Value>, Vec<f64>) = if boosted {
        let (key, options) = if classes.is_some() {
            ("algorithm", &["SAMME.R", "SAMME"][..])
        } else {
            ("loss", &["linear", "square", "exponential"][..])
        };
        let (rate, option) = (call.number_or(first + 5, Domain::Positive, 0.1)?, call.choice(first + 6, options)?);
        fields.extend([("learningRate", rate.into()), (key, option.into())]);
        Booster { grower: &grower, x: &data.x, rate, option }.run(count, &mut random)?
    } else {
        call.optional(first + 5, Call::int)?;
        (0..count).map(|_| Ok((output::matrix(bagged(&grower, &mut random)?)?, 1.0))).collect::<Result<_>>()?
    };
    fields.extend([("model", Value::tuple(trees)), ("treeWeights", output::reals(votes))]);
    model(
        call,
        &format!("{} {kind}", if boosted { "AdaBoost" } else { "Random Forest" }),
        "treeEnsemblePredict",
        fields,
    )
}

/// A tree on rows drawn with replacement.
fn bagged(grower: &Grower, random: &mut StdRng) -> Result<Dense> {
    let rows = grower.targets.len();
    let mut draws = vec![0.0; rows];
    (0..rows).for_each(|_| draws[random.random_range(0..rows)] += 1.0);
    grower.grow(&draws, random)
}

struct Booster<'a> {
    grower: &'a Grower<'a>,
    x: &'a Dense,
    rate: f64,
    option: &'a str,
}

impl Booster<'_> {
    /// Stops early at a tree that is perfect, or no better than chance.
    fn run(&self, count: usize, random: &mut StdRng) -> Result<(Vec<Value>, Vec<f64>)> {
        let (rows, rule, classes) = (self.x.nrows(), Rule::of(true, self.option), self.grower.outputs().max(2) as f64);
        let (mut weights, mut trees, mut votes) = (vec![1.0 / rows as f64; rows], Vec::new(), Vec::new());
        while trees.len() < count {
            let tree = self.grower.grow(&weights, random)?;
            let answers = (0..rows).map(|row| leaf(&tree, self.x, row)).collect::<Result<Vec<_>>>()?;
            let losses = self.losses(&answers);
            let error = dot(&losses, &weights);
            let vote = self.rate * ((1.0 - error) / error.max(f64::EPSILON) * (classes - 1.0)).ln();
            let useless = rule != Rule::Odds && vote <= 0.0;
            if !useless || trees.is_empty() {
                trees.push(output::matrix(tree.clone())?);
                votes.push(if useless || rule == Rule::Odds { 1.0 } else { vote });
            }
            if useless || error <= 0.0 {
                break;
            }
            let growth = |row: usize| match rule {
                Rule::Odds => {
                    let logs = log_shares(answers[row]);
                    self.rate * (mean(&logs) - logs[self.grower.targets[row] as usize])
                }
                _ => vote * losses[row],
            };
            let logs: Vec<f64> = (0..rows).map(|row| weights[row].ln() + growth(row)).collect();
            let top = logs[position_of_max(&logs)];
            weights = logs.iter().map(|log| (log - top).exp()).collect();
            weights = scaled(&weights, 1.0 / weights.iter().sum::<f64>());
            ensure!(largest(&weights).is_finite(), "the weights of the rows overflowed; lower learningRate");
        }
        Ok((trees, votes))
    }

    /// How wrong each answer is, from 0 to 1.
    fn losses(&self, answers: &[&[f64]]) -> Vec<f64> {
        let rows = answers.iter().zip(self.grower.targets);
        if self.grower.classes.is_some() {
            return rows.map(|(shares, class)| f64::from(position_of_max(shares) != *class as usize)).collect();
        }
        let misses: Vec<f64> = rows.map(|(answer, target)| (answer[0] - target).abs()).collect();
        let loss = |share: f64| match self.option {
            "square" => share * share,
            "exponential" => 1.0 - (-share).exp(),
            _ => share,
        };
        scaled(&misses, 1.0 / largest(&misses).max(f64::MIN_POSITIVE)).into_iter().map(loss).collect()
    }
}

fn predict(call: &mut Call) -> Result<Value> {
    let model = Model::read(call)?;
    let rule = Rule::of(model.field("learningRate").is_ok(), &model.text("algorithm").unwrap_or_default());
    let trees = model.field("model")?.to_vector()?.iter().map(|tree| input::grid(&tree)).collect::<Result<Vec<_>>>()?;
    let (votes, classifier) = (model.numbers("treeWeights")?, model.field("numClasses").is_ok());
    if votes.len() != trees.len() {
        return Err(Model::damaged("model"));
    }
    let (x, total) = (model.features(call, model.field("xColNames")?.size()?)?, votes.iter().sum::<f64>());
    let of_row = |row| {
        check()?;
        let answers = trees.iter().map(|tree| leaf(tree, &x, row)).collect::<Result<Vec<_>>>()?;
        if largest(&dense::row(&x, row)).is_nan() {
            return Ok(f64::NAN);
        }
        if rule == Rule::Median {
            let (values, mut passed): (Vec<f64>, f64) = (answers.iter().map(|answer| answer[0]).collect(), 0.0);
            let middle = ascending(&values).into_iter().find(|at| {
                passed += votes[*at];
                passed >= total / 2.0
            });
            return Ok(middle.map_or(f64::NAN, |at| values[at]));
        }
        let mut sums = vec![0.0; answers[0].len()];
        for (answer, vote) in answers.into_iter().zip(&votes) {
            let scores = match (rule, position_of_max(answer)) {
                (Rule::Vote, best) => (0..answer.len()).map(|class| f64::from(class == best)).collect(),
                (Rule::Odds, _) => log_shares(answer),
                _ => answer.to_vec(),
            };
            add_scaled(&mut sums, vote / total, &scores);
        }
        Ok(if classifier { position_of_max(&sums) as f64 } else { sums[0] })
    };
    Ok(output::reals((0..x.nrows()).map(of_row).collect::<Result<_>>()?))
}
