//! Fitted models. Each is a plain dictionary whose `predict` is a built-in function of the model and new data.

mod bayes;
mod cluster;
mod curve;
mod ensemble;
mod kernel;
mod mixture;
mod neighbors;
mod saved;
mod tree;

use tickwell_script_value::Error;

use crate::input::{self, Arguments};
use crate::numeric::dense::{self, Dense};
use crate::numeric::spectral::Svd;
use crate::numeric::{dot, largest, position_of_max};
use crate::{Call, Dict, Library, Result, Text, Value, check, ensure, invalid, output, source};

pub fn register(library: &mut Library) {
    library.add("predict(model, X, rest...)", |call| {
        let Value::Function(function) = Model::read(call)?.field("predict")? else {
            return Err(Model::damaged("predict"));
        };
        let args = call.args.to_vec();
        crate::memory::descend(|| call.apply(&function, args))
    });
    library
        .add("pca(ds, [colNames], [k], [normalize=false], [maxIter], [svdSolver='auto'], [randomState])", components);
    bayes::register(library);
    cluster::register(library);
    curve::register(library);
    ensemble::register(library);
    kernel::register(library);
    mixture::register(library);
    neighbors::register(library);
    saved::register(library);
}

/// A model's dictionary: its name, its own fields, and the function that predicts with it.
pub fn model(call: &mut Call, name: &str, predictor: &str, mut fields: Vec<(&str, Value)>) -> Result<Value> {
    fields.insert(0, ("modelName", name.into()));
    fields.push(("predict", call.context.function(predictor)?.into()));
    Ok(output::record(fields))
}

/// A model as the first argument. Scripts can edit it, so every field is checked when it is read.
pub struct Model(Dict);

impl Model {
    pub fn read(call: &Call) -> Result<Self> {
        call.dict(0).map(Self)
    }

    pub fn damaged(field: &str) -> Error {
        invalid!("the model has no valid '{field}'")
    }

    pub fn field(&self, name: &str) -> Result<Value> {
        self.0.field(name).ok_or_else(|| Self::damaged(name))
    }

    /// A dictionary inside this one.
    pub fn part(&self, name: &str) -> Result<Self> {
        if let Value::Dict(part) = self.field(name)? { Ok(Self(part)) } else { Err(Self::damaged(name)) }
    }

    pub fn text(&self, name: &str) -> Result<Text> {
        self.field(name)?.as_str().map(Text::from).ok_or_else(|| Self::damaged(name))
    }

    pub fn number(&self, name: &str) -> Result<f64> {
        self.field(name)?.as_real().ok_or_else(|| Self::damaged(name))
    }

    /// Not empty.
    pub fn grid(&self, name: &str) -> Result<Dense> {
        input::grid(&self.field(name)?).ok().filter(|grid| !grid.is_empty()).ok_or_else(|| Self::damaged(name))
    }

    /// Not empty.
    pub fn numbers(&self, name: &str) -> Result<Vec<f64>> {
        Ok(self.grid(name)?.data.into())
    }

    /// The second argument as `width` columns, picked from a table by the names that the model was trained on.
    pub fn features(&self, call: &Call, width: usize) -> Result<Dense> {
        let x = match (call.arg(1), self.0.field("xColNames")) {
            (Value::Table(table), Some(names)) => {
                let (frame, names) = (table.frame()?, names.to_vector()?);
                input::columns(
                    &names.texts()?.iter().map(|name| frame.column(name).cloned()).collect::<Result<Vec<_>>>()?,
                )?
            }
            _ => call.grid(1)?,
        };
        ensure!(x.ncols() == width, "the model takes {width} columns, but X has {}", x.ncols());
        Ok(x)
    }
}

/// Answers for each row on its own. A row with a null has none.
fn each_row<T>(x: &Dense, answer: impl Fn(&[f64]) -> T) -> Result<Vec<Option<T>>> {
    let of_row = |at| {
        let row = dense::row(x, at);
        check().map(|()| largest(&row).is_finite().then(|| answer(&row)))
    };
    (0..x.nrows()).map(of_row).collect()
}

fn reals_or_null(answers: Vec<Option<f64>>) -> Value {
    output::reals(answers.into_iter().map(|answer| answer.unwrap_or(f64::NAN)).collect())
}

/// The labels at the positions that are the answers.
fn labels_or_null(labels: &Value, answers: Vec<Option<usize>>) -> Result<Value> {
    let rows: Vec<u32> =
        answers.into_iter().map(|at| at.map_or(tickwell_script_value::NO_ROW, |at| at as u32)).collect();
    Ok(labels.to_vector()?.take(&rows).into())
}

fn squared_distance(a: &[f64], b: &[f64]) -> f64 {
    a.iter().zip(b).map(|(a, b)| (a - b).powi(2)).sum()
}

pub fn require_classes(labels: &[f64], classes: usize) -> Result<()> {
    ensure!(classes > 1, "numClasses must be at least 2");
    let stray = labels.iter().find(|label| label.fract() != 0.0 || !(0.0..classes as f64).contains(*label));
    stray.map_or(Ok(()), |label| Err(invalid!("the classes must be integers from 0 to {}, not {label}", classes - 1)))
}

/// The decomposition is always exact, so the solver's arguments are only checked.
fn components(call: &mut Call) -> Result<Value> {
    call.natural_or(4, 1).and(call.choice(5, &["auto", "full", "randomized"])).and(call.optional(6, Call::int))?;
    let standardized = call.flag(3, false)?;
    let Svd { values, vt, .. } = Svd::new(&source::condensed(call, true, standardized)?)?;
    let count = call.natural_or(2, values.len())?;
    ensure!(count <= values.len(), "k can be at most {}, the number of columns or of rows", values.len());
    // A component's sign is arbitrary; making its largest loading negative keeps it the same from run to run.
    let sign = |at| {
        let loadings = dense::row(&vt, at);
        -loadings[position_of_max(&loadings.iter().map(|loading| loading.abs()).collect::<Vec<_>>())].signum()
    };
    let (signs, total): (Vec<f64>, f64) = ((0..count).map(sign).collect(), dot(&values, &values));
    Ok(output::record(vec![
        ("components", output::matrix(dense::build(vt.ncols(), count, &|row, at| signs[at] * vt[(at, row)])?)?),
        ("explainedVarianceRatio", output::reals(values[..count].iter().map(|value| value * value / total).collect())),
        ("singularValues", output::reals(values[..count].to_vec())),
    ]))
}
