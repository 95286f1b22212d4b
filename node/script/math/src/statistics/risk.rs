//! Value at risk, and the expected loss beyond it.

use rand::Rng;
use rand_distr::StandardNormal;

use crate::input::{Arguments, Domain};
use crate::numeric::special::{normal_density, normal_quantile, normal_tails};
use crate::numeric::{mean, quantile, sorted, variance};
use crate::{Call, Library, Result, ensure};

const SIMULATED_RETURNS: usize = 100_000;

pub fn register(library: &mut Library) {
    library.add("valueAtRisk(returns, method, [confidenceLevel=0.95])", |call| Ok(tail(call)?.0.abs().into()));
    library.add("condValueAtRisk(returns, method, [confidenceLevel=0.95])", |call| Ok(tail(call)?.1.abs().into()));
}

/// The return at the edge of the bad tail, and the mean of those inside it.
fn tail(call: &mut Call) -> Result<(f64, f64)> {
    let (mut returns, share) = (call.finite(0)?, 1.0 - call.number_or(2, Domain::Level, 0.95)?);
    ensure!(!returns.is_empty() && returns.iter().all(|value| *value > -1.0), "returns must be numbers above -1");
    ensure!(call.given(1), "method must be given");
    let method = call.choice(1, &["normal", "logNormal", "historical", "monteCarlo"])?;
    if method == "logNormal" {
        returns.iter_mut().for_each(|value| *value = value.ln_1p());
    }
    let (center, deviation, z) = (mean(&returns), variance(&returns).sqrt(), normal_quantile(share));
    match method {
        "normal" => return Ok((center + deviation * z, center - deviation * normal_density(z) / share)),
        "logNormal" => {
            let inside = (center + deviation * deviation / 2.0).exp() * normal_tails(z - deviation).below / share;
            return Ok(((center + deviation * z).exp_m1(), inside - 1.0));
        }
        "monteCarlo" => {
            let noise = call.context.random()?.sample_iter::<f64, _>(StandardNormal);
            returns = noise.take(SIMULATED_RETURNS).map(|noise| center + deviation * noise).collect();
        }
        _ => {}
    }
    let returns = sorted(returns);
    let edge = quantile(&returns, share);
    let worse = &returns[..returns.partition_point(|value| *value < edge)];
    Ok((edge, if worse.is_empty() { edge } else { mean(worse) }))
}
