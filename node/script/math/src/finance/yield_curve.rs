//! The Nelson-Siegel curve of yields, and Svensson's, which has a second hump.

use crate::elementwise::map_costly;
use crate::input::{Arguments, require_same_len};
use crate::minimize::problem::Bounds;
use crate::minimize::{Method, bounds};
use crate::models::{Model, model};
use crate::{Call, Library, Result, Value, ensure, output};

pub fn register(library: &mut Library) {
    for (name, humps) in [("ns", 1), ("nss", 2)] {
        let signature = format!("{name}(maturity, yield, [method='nm'], [maxIter], [bounds], [initialGuess], [seed])");
        library.add(&signature, move |call| fit(call, name, humps));
    }
    library.add("nssPredict(model, T)", |call| {
        let model = Model::read(call)?;
        let parameters = model.numbers("params")?;
        if !matches!((model.text("modelName")?.as_str(), parameters.len()), ("ns", 4) | ("nss", 6)) {
            return Err(Model::damaged("params"));
        }
        map_costly(call.take(1), &|years| if years < 0.0 { f64::NAN } else { curve(&parameters, years) })
    });
}

/// The parameters are the level, the slope, the size of each hump, and then the time scale of each.
fn curve(parameters: &[f64], years: f64) -> f64 {
    let (betas, scales) = parameters.split_at(parameters.len() / 2 + 1);
    let decay = |scale: f64| if years == 0.0 { 1.0 } else { -(-years / scale).exp_m1() * scale / years };
    let hump = |(beta, scale): (&f64, &f64)| beta * (decay(*scale) - (-years / scale).exp());
    betas[0] + betas[1] * decay(scales[0]) + betas[2..].iter().zip(scales).map(hump).sum::<f64>()
}

fn fit(call: &mut Call, name: &str, humps: usize) -> Result<Value> {
    let (years, yields) = (call.numbers(0)?, call.numbers(1)?);
    require_same_len(years.len(), yields.len(), "maturity and yield")?;
    let points: Vec<(f64, f64)> =
        years.into_iter().zip(yields).filter(|(years, rate)| !(years + rate).is_nan()).collect();
    ensure!(
        !points.is_empty() && points.iter().all(|(years, _)| *years >= 0.0),
        "there must be yields, at maturities of 0 or more"
    );
    let each = |beta: f64, scale: f64| [vec![beta; 2 + humps], vec![scale; humps]].concat();
    let guess = call.optional(5, |call, at| call.finite(at))?.unwrap_or_else(|| each(0.01, 1.0));
    require_same_len(guess.len(), 2 + 2 * humps, "initialGuess and the parameters")?;
    let method = Method::read(call, [2, 3, 6], "nm")?;
    let range = match method.name {
        "de" if !call.given(4) => {
            let most = 5.0 * points.iter().map(|(_, rate)| rate.abs()).fold(0.0, f64::max);
            Bounds::new(&each(-most, 0.01), &each(most, 30.0))?
        }
        _ => bounds(call, 4, guess.len())?,
    };
    let misfit =
        |parameters: &[f64]| Ok(points.iter().map(|(years, rate)| (curve(parameters, *years) - rate).powi(2)).sum());
    let (parameters, summary) = method.minimize(&misfit, guess, range)?;
    model(call, name, "nssPredict", vec![("params", output::reals(parameters)), ("fminResult", summary)])
}
