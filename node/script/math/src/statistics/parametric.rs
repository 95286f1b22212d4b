//! Tests of means and variances, and the chi-squared tests.

use crate::input::{Arguments, Domain, require_same_len};
use crate::numeric::dense;
use crate::numeric::law::Law;
use crate::numeric::special::Tails;
use crate::numeric::{mean, scaled, variance};
use crate::output::{record, table};
use crate::{Call, Library, Result, Type, Value, Vector, ensure};

pub fn register(library: &mut Library) {
    library.add("tTest(X, [Y], [mu=0.0], [confLevel=0.95], [equalVar=false])", t_test);
    library.add("zTest(X, [Y], [mu=0.0], [sigmaX=1.0], [sigmaY=1.0], [confLevel=0.95])", z_test);
    library.add("fTest(X, Y, [ratio=1.0], [confLevel=0.95])", f_test);
    library.add("chiSquareTest(X, [Y])", chi_square_test);
}

/// The columns that give the p-value of each of the three alternatives.
pub fn alternatives(subject: &str, assumed: f64, tails: Tails) -> Vec<(&'static str, Vector)> {
    let claims = ["not equal to", "less than", "greater than"].map(|claim| format!("{subject} is {claim} {assumed}"));
    vec![
        ("alternativeHypothesis", Vector::from_texts(claims)),
        ("pValue", Vector::from_reals(vec![tails.two_sided(), tails.below, tails.above])),
    ]
}

/// Adds each alternative's confidence interval. `bound` gives the one that has this probability below it.
fn with_intervals(
    mut columns: Vec<(&str, Vector)>,
    level: f64,
    least: f64,
    bound: &dyn Fn(f64) -> f64,
) -> Result<Value> {
    let keeping_infinities = |bounds: [f64; 3]| {
        Vector::new(Type::Double, bounds.map(|bound| if bound.is_nan() { crate::NULL_REAL } else { bound }).to_vec())
    };
    columns.push(("lowerBound", keeping_infinities([bound((1.0 - level) / 2.0), least, bound(1.0 - level)])));
    columns.push(("upperBound", keeping_infinities([bound((1.0 + level) / 2.0), bound(level), f64::INFINITY])));
    table(columns)
}

/// The statistic, and the table, for a mean or a difference of means.
fn test_mean(call: &Call, law: Law, estimate: f64, error: f64, level: f64) -> Result<(f64, Value)> {
    let assumed = call.number_or(2, Domain::Any, 0.0)?;
    let statistic = (estimate - assumed) / error;
    let columns =
        alternatives(if call.given(1) { "difference of mean" } else { "true mean" }, assumed, law.tails(statistic));
    let bound = |probability| estimate + error * law.quantile(probability);
    Ok((statistic, with_intervals(columns, level, f64::NEG_INFINITY, &bound)?))
}

fn t_test(call: &mut Call) -> Result<Value> {
    let (x, level, pooled) = (call.sample(0, 2)?, call.number_or(3, Domain::Level, 0.95)?, call.flag(4, false)?);
    let (n, x_error) = (x.len() as f64, variance(&x) / x.len() as f64);
    let (method, estimate, squared_error, df) = match call.optional(1, |call, at| call.sample(at, 2))? {
        None => ("One sample t-test", mean(&x), x_error, n - 1.0),
        Some(y) => {
            let (m, y_error, difference) = (y.len() as f64, variance(&y) / y.len() as f64, mean(&x) - mean(&y));
            if pooled {
                let common = ((n - 1.0) * variance(&x) + (m - 1.0) * variance(&y)) / (n + m - 2.0);
                ("Two sample t-test", difference, common / n + common / m, n + m - 2.0)
            } else {
                let df = (x_error + y_error).powi(2) / (x_error.powi(2) / (n - 1.0) + y_error.powi(2) / (m - 1.0));
                ("Welch two sample t-test", difference, x_error + y_error, df)
            }
        }
    };
    let (statistic, stat) = test_mean(call, Law::Student { df }, estimate, squared_error.sqrt(), level)?;
    Ok(record(vec![
        ("stat", stat),
        ("df", df.into()),
        ("confLevel", level.into()),
        ("method", method.into()),
        ("tValue", statistic.into()),
    ]))
}

fn z_test(call: &mut Call) -> Result<Value> {
    let summary = |at, sigma_at| -> Result<(f64, f64)> {
        let sample = call.sample(at, 1)?;
        Ok((mean(&sample), call.number_or(sigma_at, Domain::Positive, 1.0)?.powi(2) / sample.len() as f64))
    };
    let (x, level) = (summary(0, 3)?, call.number_or(5, Domain::Level, 0.95)?);
    let (y, method) =
        if call.given(1) { (summary(1, 4)?, "Two sample z-test") } else { ((0.0, 0.0), "One sample z-test") };
    let (statistic, stat) = test_mean(call, Law::STANDARD_NORMAL, x.0 - y.0, (x.1 + y.1).sqrt(), level)?;
    Ok(record(vec![
        ("stat", stat),
        ("confLevel", level.into()),
        ("method", method.into()),
        ("zValue", statistic.into()),
    ]))
}

fn f_test(call: &mut Call) -> Result<Value> {
    let (x, y) = (call.sample(0, 2)?, call.sample(1, 2)?);
    let (assumed, level) = (call.number_or(2, Domain::Positive, 1.0)?, call.number_or(3, Domain::Level, 0.95)?);
    let law = Law::F { numerator: x.len() as f64 - 1.0, denominator: y.len() as f64 - 1.0 };
    let ratio = variance(&x) / variance(&y);
    let columns = alternatives("ratio of variances", assumed, law.tails(ratio / assumed));
    Ok(record(vec![
        ("numeratorDf", (x.len() - 1).into()),
        ("stat", with_intervals(columns, level, 0.0, &|probability| ratio / law.quantile(1.0 - probability))?),
        ("denominatorDf", (y.len() - 1).into()),
        ("confLevel", level.into()),
        ("fValue", (ratio / assumed).into()),
        ("method", "F test to compare two variances".into()),
    ]))
}

fn chi_square_test(call: &mut Call) -> Result<Value> {
    let counts = call.finite_grid(0)?;
    let observed = counts.as_slice();
    ensure!(
        observed.len() > 1 && observed.iter().all(|count| *count >= 0.0),
        "X must be two or more counts, none negative"
    );
    let (method, shares, df) = if call.arg(0).as_vector().is_some_and(Vector::is_flat) {
        let shares = call.optional(1, |call, at| call.finite(at))?.unwrap_or_else(|| vec![1.0; observed.len()]);
        require_same_len(observed.len(), shares.len(), "X and Y")?;
        ("Chi-squared test for given expected values", shares, observed.len() - 1)
    } else {
        ensure!(!call.given(1), "Y must not be given when X is a matrix or a table");
        ensure!(counts.nrows().min(counts.ncols()) > 1, "X must have at least two rows and two columns");
        let rows = dense::apply(&counts, &vec![1.0; counts.ncols()]);
        let shares = dense::columns(&counts).flat_map(|column| scaled(&rows, column.iter().sum())).collect();
        ("Pearson's Chi-squared test", shares, (counts.nrows() - 1) * (counts.ncols() - 1))
    };
    ensure!(shares.iter().all(|share| *share > 0.0), "every expected count must be positive");
    let expected = scaled(&shares, mean(observed) / mean(&shares));
    let statistic: f64 =
        observed.iter().zip(expected).map(|(seen, expected)| (seen - expected).powi(2) / expected).sum();
    Ok(record(vec![
        ("pValue", Law::chi_square(df as f64).tails(statistic).above.into()),
        ("df", df.into()),
        ("chiSquaredValue", statistic.into()),
        ("method", method.into()),
    ]))
}
