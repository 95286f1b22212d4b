//! Moving regressions, and moving averages with given weights.

use tickwell_script_value::parallel::{self, CHUNK};
use tickwell_script_value::{Call, NULL_REAL, Result, Value, Vector, cancel, ensure};

use crate::families::min_periods;
use crate::forms::{NUMERIC, along, along_reals, lead};
use crate::kernel::Joint;
use crate::live::{Catalog, Walk};
use crate::stat::Stat;
use crate::window::Window;

const MAX_WEIGHTS: usize = 1024;

pub(crate) fn register(catalog: &mut Catalog) {
    for (name, results) in
        [("mslr", [Joint::Intercept, Joint::Slope]), ("mmse", [Joint::Slope, Joint::MeanSquaredError])]
    {
        let signature = format!("{name}(Y, X, window, [minPeriods])");
        catalog.add_several(&signature, move |call, walk| regression(call, results, walk));
    }
}

fn regression(call: &mut Call, results: [Joint; 2], walk: Walk) -> Result<Value> {
    let data = call.args[..2].to_vec();
    let window = Window::of_data(call, lead(&data), 2)?;
    let least = min_periods(call, 3, &window)?;
    let [first, second] = results.map(|joint| {
        along(&data, NUMERIC, &mut |columns| {
            window.require(least, columns, Stat::Joint(joint).compute(columns, walk.moving(&window))?, walk)
        })
    });
    Ok(Value::tuple([first?, second?]))
}

/// The last weight goes with the newest row. Those of null rows are left out of the divisor.
pub(crate) fn moving_average(data: &Value, weights: &Vector, walk: Walk) -> Result<Value> {
    ensure!(
        (1..=MAX_WEIGHTS).contains(&weights.len()),
        "there must be 1 to {MAX_WEIGHTS} weights, not {}",
        weights.len()
    );
    ensure!(!weights.has_nulls(), "the weights must not be null");
    let weights = weights.reals()?;
    let average = |window: &[f64]| {
        let terms = window.iter().zip(weights.iter()).filter(|(x, _)| **x != NULL_REAL);
        let (sum, total) = terms.fold((0.0, 0.0), |(sum, total), (x, weight)| (sum + x * weight, total + weight));
        sum / total
    };
    along_reals(data, &|values| {
        if let Walk::Live(pass) = walk {
            let mut of_full = |window: &[f64]| if window.len() == weights.len() { average(window) } else { NULL_REAL };
            return pass.of_windows(values, &Window::Rows(weights.len()), &mut of_full);
        }
        let mut results = vec![NULL_REAL; values.len()];
        let full = results.get_mut(weights.len() - 1..).unwrap_or_default();
        for (batch, results) in full.chunks_mut(16 * CHUNK).enumerate() {
            cancel::check()?;
            parallel::update(results, &|start, out| {
                let windows = values[batch * 16 * CHUNK + start..].windows(weights.len());
                out.iter_mut().zip(windows).for_each(|(out, window)| *out = average(window));
            });
        }
        Ok(results)
    })
}
